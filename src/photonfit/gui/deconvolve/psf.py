"""Choose where the Deconvolve widget gets its point-spread function from."""

from collections.abc import Callable
from functools import partial

from magicgui.widgets import CheckBox, ComboBox, FileEdit, Widget

from photonfit.axes import length
from photonfit.deconvolution import psf_from_beads, psf_from_optics
from photonfit.deconvolution.layout import voxel_size
from photonfit.errors import InputError
from photonfit.gui.base.fields import FOR_EACH, LayerChoice, LiveChoice, NumberEdit
from photonfit.gui.base.form import set_visible
from photonfit.gui.layers.channels import Channel, channel_layers
from photonfit.gui.layers.history import is_result
from photonfit.gui.layers.source import Layer, Source, Viewer
from photonfit.inputs import Array
from photonfit.io import read_volume

LAYER, FILE, OPTICS = "layer", "file", "optics"
_MEDIA = [
    ("Oil (1.515)", 1.515),
    ("Glycerol (1.47)", 1.47),
    ("Silicone (1.406)", 1.406),
    ("Water (1.333)", 1.333),
    ("Air (1.0)", 1.0),
]


class PsfChooser:
    """Inputs that say where the point-spread function comes from."""

    def __init__(self, viewer: Viewer, image: LayerChoice) -> None:
        self._viewer, self._image = viewer, image
        self.kind = ComboBox(
            choices=[("A layer", LAYER), ("A file", FILE), ("The optics", OPTICS)],
            label="PSF from",
            tooltip="The point-spread function is the image of a point. A measured one is best.",
        )
        self.layer = LiveChoice(
            lambda: [(layer.name, layer) for layer in self._candidates()],
            lambda: next(iter(self._candidates()), None),
            label="PSF layer",
            tooltip="Its background is removed, and it is centred, normalised and resampled.",
        )
        self.file = FileEdit(label="PSF file", tooltip="An image file with a PSF or with beads.")
        self.beads = CheckBox(
            text="It shows several beads", tooltip="Find the beads and average them into a PSF."
        )
        self.aperture = NumberEdit(label="Numerical aperture", tooltip="As on the objective.")
        self.wavelength = NumberEdit(
            label="Emission (nm)",
            tooltip="The detected wavelength." + FOR_EACH,
        )
        self.medium = ComboBox(
            choices=_MEDIA, label="Immersion", tooltip="The medium and its refractive index."
        )
        self.pinhole = NumberEdit(
            label="Pinhole (Airy units)",
            tooltip="A confocal's pinhole diameter.",
            empty="widefield",
        )
        self.kind.changed.connect(self._show)
        image.changed.connect(self.layer.reset_choices)
        self.layer.reset_choices()
        self._show()

    @property
    def widgets(self) -> list[Widget]:
        optics = [self.aperture, self.wavelength, self.medium, self.pinhole]
        return [self.kind, self.layer, self.file, self.beads, *optics]

    def read(self, channel: Channel, flat: bool) -> Callable[[], Array]:
        """A function, safe to call on a worker, that gives the PSF; `flat` asks for a 2D one."""
        if self.kind.value == OPTICS:
            return self._from_optics(channel, flat)
        load: Callable[[], Array]
        if self.kind.value == FILE:
            if not self.file.value.name:  # type: ignore[union-attr]
                raise InputError("No PSF file is chosen. Choose one, or use the optics.")
            load = partial(read_volume, str(self.file.value))
        elif self.layer.value is None:
            raise InputError("There is no layer with a PSF. Open one, or use the optics.")
        else:
            layers = channel_layers(self._viewer, self.layer.value)
            layer = layers[channel.number] if len(layers) == channel.count else self.layer.value
            load = Source.of(layer, volume=True).named
        from_beads = self.beads.value

        def make() -> Array:
            psf = load()
            by_layer = "C" not in channel.part.place and length(psf, "C") == channel.count > 1
            psf = psf.isel(C=channel.number) if by_layer else channel.part.of(psf, "PSF")
            return psf_from_beads(psf) if from_beads else psf

        return make

    def _from_optics(self, channel: Channel, flat: bool) -> Callable[[], Array]:
        aperture = self.aperture.read()
        wavelength = self.wavelength.read_each(channel.count)[channel.number]
        if aperture is None or wavelength is None:
            raise InputError("Type the numerical aperture and the emission wavelength.")
        return partial(
            psf_from_optics,
            numerical_aperture=aperture,
            wavelength=wavelength,
            pixel_size=voxel_size(channel.part.data, "Type the voxel size.", flat=flat),
            refractive_index=self.medium.value,
            pinhole=self.pinhole.read(),
        )

    def _candidates(self) -> list[Layer]:
        """The layers that may hold a PSF, the likeliest first."""
        own = channel_layers(self._viewer, self._image.value) if self._image.value else []
        others = [x for x in self._image.choices if x not in own and not is_result(x)]
        return sorted(others, key=lambda layer: not is_psf(layer))

    def _show(self) -> None:
        kind = self.kind.value
        set_visible(self.layer, kind == LAYER)
        set_visible(self.file, kind == FILE)
        set_visible(self.beads, kind != OPTICS)
        for field in (self.aperture, self.wavelength, self.medium, self.pinhole):
            set_visible(field, kind == OPTICS)


def is_psf(layer: Layer) -> bool:
    """Whether the layer's name says that it holds a PSF or beads."""
    return any(word in layer.name.lower() for word in ("psf", "bead"))
