"""The Denoise widget."""

from typing import Any

from magicgui.widgets import CheckBox, ComboBox

from photonfit.blocks import Job
from photonfit.denoising import LocalLikelihood, Skellam, chosen_scales, denoise
from photonfit.denoising.api import pixels_of
from photonfit.denoising.check import noise_doubt
from photonfit.denoising.windows import LENGTHS
from photonfit.gui.base.chooser import DetectorChooser
from photonfit.gui.base.fields import NumberEdit
from photonfit.gui.base.form import set_visible
from photonfit.gui.base.image_tool import Done, ImageTool, Outcome, Work, said
from photonfit.gui.layers.channels import Channel
from photonfit.gui.layers.detectors import Chosen
from photonfit.gui.layers.results import add_result
from photonfit.gui.layers.source import MOST_AXES, Source, Viewer
from photonfit.tiles import stays_lazy

METHODS = [
    ("Automatic", "auto"),
    ("Local likelihood", "local-likelihood"),
    ("Skellam: exact Bayes", "bayes"),
    ("Skellam: linear", "linear"),
    ("Skellam: Bayes threshold", "bayes-threshold"),
    ("Skellam: piecewise linear", "piecewise-linear"),
    ("Skellam: one threshold", "threshold"),
    ("Skellam: scaled threshold", "scaled-threshold"),
    ("Skellam: Haar-Fisz", "haar-fisz"),
]
_SCALES: dict[str, Any] = {
    "unit": "pixels",
    "colormap": "viridis",
    "contrast_limits": (LENGTHS[0], LENGTHS[-1]),
    "colorbar": True,
}


class DenoiseWidget(ImageTool):
    """Removes photon and read noise from a layer."""

    role, tab = "denoised", "Denoise"
    advice = "Its noise is no longer the detector's. Denoise the raw layer, and correct after."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(
            napari_viewer,
            label="Image",
            tooltip="A raw image, volume or time series.",
            after=("converted",),
            leads_to=("Correct bleaching", "Measure regions"),
        )
        self.detector = self.add(DetectorChooser(self.viewer, self.image))
        tip = "Neighbours along this axis help each other. Clear it if they show different things."
        self.along = [self.add(CheckBox(visible=False, tooltip=tip)) for _ in range(MOST_AXES)]
        """By axis. Those of the frame are always used, and are not shown."""
        self.method = self._choice(
            "Method", METHODS, "Automatic is the most accurate. The others are published methods."
        )
        self.tuning = self._choice(
            "Parameters",
            [("Least estimated risk", "risk"), ("From moments", "moments")],
            "How the strength of the rule is set in each band.",
        )
        self.prior = self._choice(
            "Prior",
            [("Laplace", "laplace"), ("Gaussian", "gaussian")],
            "The law assumed for true differences. Laplace keeps edges better.",
        )
        self.noise = self._choice(
            "Noise",
            [("Poisson", "poisson"), ("Gaussian", "gaussian"), ("Bernoulli", "bernoulli")],
            "Poisson for counts, Gaussian for noise of one size, Bernoulli for zeros and ones.",
        )
        self.sigma = self.add(
            NumberEdit(label="Noise σ (ADU)", tooltip="One standard deviation.", empty="measured")
        )
        self.windows = self._choice(
            "Windows",
            [("Sectors", "sector"), ("Lines", "line")],
            "Sectors suit flat regions, lines fine texture.",
        )
        self.fusion = self._choice(
            "Fusion",
            [("Weighted by size", "weighted"), ("Union of the windows", "union")],
            "How the means of the directions become one value.",
        )
        self.thresholds = self._choice(
            "Thresholds",
            [("Best known", None), ("Published", "published"), ("Simulated", "simulated")],
            "When a window stops growing: the paper's values, or ones from a simulated flat image.",
        )
        self.median = self.add(
            CheckBox(
                value=True,
                text="Median filter the scales",
                tooltip="Removes the specks that are left where a window stopped by chance.",
            )
        )
        self.scales = self.add(
            CheckBox(
                text="Show the chosen scales",
                tooltip="Adds a layer of the windows' mean length, which is short near edges.",
            )
        )
        self.hot_pixels = self.add(
            CheckBox(
                value=True,
                text="Replace hot pixels",
                tooltip="Those that stand alone in every frame, as no image of the optics can.",
            )
        )
        self.image.changed.connect(self._offer_axes)
        for choice in (self.method, self.noise):
            choice.changed.connect(self._offer_options)
        self._offer_axes()
        self._offer_options()

    def plan(self, channel: Channel) -> Work:
        source, method, image = channel.source, self._method(), channel.part.data
        left = [axis for axis in range(source.data.ndim) if axis not in channel.fixed]
        ticked = [axis for axis in _further(source) if self.along[axis].value]
        axes = [left.index(axis) for axis in (*ticked, *_frame(source))]
        options: dict[str, Any] = {"axes": axes, "lazy": stays_lazy(source.data)}
        hot = self.hot_pixels.value
        local = method if isinstance(method, LocalLikelihood) else None
        with_scales = local is not None and self.scales.value
        along = ", ".join(str(image.dims[axis]) for axis in axes)
        sentence = f"Noise was removed along {along} by photonfit (method {self.method.value})."

        def work(chosen: Chosen, job: Job) -> Done:
            pixels, scales = pixels_of(image, chosen.fit, hot, job), None
            first = job.part("", 0.0, 0.5 if with_scales else 1.0).relay
            result = denoise(image, pixels, method=method, progress=first, **options)
            if with_scales:
                second = job.part("", 0.5, 1.0).relay
                scales = chosen_scales(image, pixels, method=local, progress=second, **options)
            poisson = local is None or local.noise == "poisson"
            doubt = noise_doubt(image, chosen.fit, axes) if poisson else None
            remarks = pixels.remarks
            whole, notes = " ".join([sentence, *remarks]), [doubt] if doubt else []
            return Done(result, whole, notes, chosen.passed_on, status=remarks, scales=scales)

        return work

    def present(self, outcome: Outcome) -> str:
        for channel, _, done in outcome:
            if (scales := done.scales) is not None:
                how: dict[str, Any] = {"fixed": channel.fixed, "label": channel.part.label}
                add_result(
                    self.viewer, channel.source, "window length", scales, **how, **_SCALES
                ).visible = True
        return f"Denoised. {said(outcome, outcome, lambda _, x: x.status, ' ')}".strip()

    def _choice(self, label: str, choices: list[Any], tooltip: str) -> ComboBox:
        return self.add(ComboBox(label=label, choices=choices, tooltip=tooltip))

    def _method(self) -> str | Skellam | LocalLikelihood:
        name = self.method.value
        if name == "auto":
            return "auto"
        if name != "local-likelihood":
            prior = self.prior.value if name == "bayes" else "laplace"
            return Skellam(name, tuning=self.tuning.value, prior=prior)
        return LocalLikelihood(
            noise=self.noise.value,
            sigma=self.sigma.read() if self.noise.value == "gaussian" else None,
            windows=self.windows.value,
            fusion=self.fusion.value,
            median=self.median.value,
            thresholds=self.thresholds.value,
        )

    def _offer_options(self) -> None:
        name = self.method.value
        local = name == "local-likelihood"
        set_visible(self.tuning, not local and name != "auto")
        set_visible(self.prior, name == "bayes")
        set_visible(self.sigma, local and self.noise.value == "gaussian")
        for field in (self.noise, self.windows, self.fusion, self.thresholds):
            set_visible(field, local)
        for box in (self.median, self.scales):
            set_visible(box, local)

    def _offer_axes(self) -> None:
        source = self.image.peek()
        further = _further(source) if source else []
        for axis, box in enumerate(self.along):
            set_visible(box, axis in further)
            if source and axis in further:
                box.text = f"Average along axis {source.describe(axis)}"
                box.value = True


def _frame(source: Source) -> list[int]:
    """The axes named Y and X, else the last two that are not known to be something else."""
    named = [axis for axis, name in enumerate(source.axes) if name in ("Y", "X")]
    free = [axis for axis in range(source.data.ndim) if axis not in source.separate]
    return named if len(named) == 2 else free[-2:]


def _further(source: Source) -> list[int]:
    """The axes beyond the frame that can be averaged along."""
    long = [axis for axis, size in enumerate(source.data.shape[:MOST_AXES]) if size > 1]
    return [axis for axis in long if axis not in (*_frame(source), *source.separate)]
