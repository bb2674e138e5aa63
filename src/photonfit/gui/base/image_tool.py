"""The panel of a tool that makes one image of another, for all its channels in one Run."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qtpy.QtWidgets import QApplication, QWidget

from photonfit.blocks import Job, Progress, ProgressCallback
from photonfit.channels import Part, by_part
from photonfit.detector import as_detector
from photonfit.errors import InputError
from photonfit.gui.base.chooser import DetectorChooser
from photonfit.gui.base.form import stack
from photonfit.gui.base.recording import RecordingChooser
from photonfit.gui.base.saving import IMAGE_SUFFIXES, Format, ask_path
from photonfit.gui.base.tool import Showing, Task, ToolWidget
from photonfit.gui.base.views import SIDE_BY_SIDE, NextSteps, Row, Views
from photonfit.gui.layers.channels import Channel, channels_of
from photonfit.gui.layers.detectors import RESCALED, SHARED_DETECTOR, Chosen
from photonfit.gui.layers.history import find_result
from photonfit.gui.layers.results import add_result
from photonfit.gui.layers.source import CALIBRATED, Layer, Source, Viewer
from photonfit.gui.layers.writing import methods, writer
from photonfit.inputs import Array, Floats, is_lazy
from photonfit.io import write_image

_FILE = Format("OME-TIFF or OME-Zarr", ".ome.tif", IMAGE_SUFFIXES, write_image)
_VIEWS = {
    "Before": "The layer that the tool was given.",
    "After": "The result.",
    SIDE_BY_SIDE: "Both, side by side.",
}


@dataclass(frozen=True, eq=False)
class Done:
    """What a tool made of one channel."""

    image: Array
    method: str
    """A sentence for a methods section."""
    notes: Sequence[str] = ()
    """Warnings."""
    chosen: Chosen | None = None
    """The detector of the result, for the next tool."""
    status: Sequence[str] = ()
    """Sentences to show under Run."""
    frame_means: Sequence[Floats] = field(default=(), repr=False)
    """Before and after a correction of bleaching, unless its result is lazy."""
    iterations: int | None = None
    """Of a deconvolution."""
    scales: Array | None = field(default=None, repr=False)
    """The lengths of the windows that denoising chose, if they were asked for."""


class ChannelResult(NamedTuple):
    """A channel, the detector that was used for it, and what came of it."""

    channel: Channel
    chosen: Chosen
    done: Done


Work: TypeAlias = Callable[[Chosen, Job], Done]
Outcome: TypeAlias = list[ChannelResult]


class ImageTool(ToolWidget):
    """A panel whose result is an image.

    A subclass sets `role`, adds a `detector` and its other inputs, and writes `plan`.
    """

    role: str
    """What the result is: "denoised"."""
    detector: DetectorChooser
    advice = ""
    """For a layer that has been through a step which must not come first."""
    needs_gain, reads_volumes = True, False

    def __init__(
        self,
        napari_viewer: Viewer,
        *,
        label: str,
        tooltip: str,
        after: Collection[str],
        leads_to: Sequence[str] = (),
    ) -> None:
        super().__init__(napari_viewer)
        self.recording = self.add(RecordingChooser(self, label=label, tooltip=tooltip, after=after))
        self.image = self.recording.image
        self.views, self.files = Views(self.viewer, _VIEWS, self._shown), Row("")
        self.files.add(
            "Save…", "Write all channels for Fiji, with axes, scales and steps.", self._ask
        )
        self.files.add("Copy methods", "A paragraph on every step from the raw counts.", self._copy)
        self.next = NextSteps(self.viewer, leads_to, lambda: next(iter(self.made()), None))
        self._after = QWidget()
        stack(self._after, self.views, self.files, self.next)
        self.next.setVisible(bool(leads_to) and hasattr(self.viewer, "window"))
        self.footer.addWidget(self._after)
        self.idle_only.append(self._after)
        self.recording.follow()
        self.image.changed.connect(self._forget)
        self.layers_changed.connect(self._offer)
        self._offer()

    def plan(self, channel: Channel) -> Work:
        """Read the inputs, and return what a worker does with this channel."""
        raise NotImplementedError

    def look(self, source: Source, image: Array) -> dict[str, Any]:
        """The options of the result's layer."""
        return source.look

    def present(self, outcome: Outcome) -> str:
        """Show anything beyond the layers, and return what to say under Run."""
        return f"{self.role.capitalize()}."

    def clear(self) -> None:
        """Take away what `present` showed in the panel."""

    def watch(self, progress: Progress) -> str | None:
        """See the progress, as `Task.watch` does."""
        return None

    def sources(self) -> list[Source]:
        """The layers to work on."""
        return self.recording.sources(volume=self.reads_volumes)

    def made(self) -> list[Layer]:
        """The results of the chosen layers."""
        found = (find_result(self.viewer, x, self.role) for x in self.recording.layers())
        return [layer for layer in found if layer is not None]

    def prepare(self) -> Task[Any]:
        self.clear()
        sources = self.sources()
        for source in sources:
            self.recording.refuse_processed(source, self.advice)
        channels, needs_gain = channels_of(sources), self.needs_gain
        plans = [
            (x, self.detector.chosen(x, needs_gain=needs_gain), self.plan(x)) for x in channels
        ]
        may_skip = self.role not in RESCALED

        def work(progress: ProgressCallback) -> tuple[list[Array], Outcome]:
            return _run(plans, Job.create(None, progress), needs_gain, may_skip)

        show = partial(self._show, sources)
        return Task(work, show, [source.layer for source in sources], self.watch)

    def write(self, path: Path, *, overwrite: bool = False) -> None:
        """Write the result as OME-TIFF or, by its name, OME-Zarr."""

        def prepare() -> Task[None]:
            if not self.made():
                raise InputError("The chosen layer has no result yet. Press Run first.")
            write = partial(writer([Source.of(x) for x in self.made()]), path, overwrite=overwrite)
            return Task(lambda p: write(progress=p), lambda _: f"Wrote {path}", stage="writing")

        self.start(prepare)

    def _show(self, sources: list[Source], result: tuple[list[Array], Outcome]) -> Showing:
        images, outcome = result
        yield from self.views.choosing("Before")
        for source, image in zip(sources, images, strict=True):
            own = [entry for entry in outcome if entry.channel.source is source]
            steps = {self.role: said(own, outcome, lambda _, done: [done.method], " ")}
            if not source.steps:
                steps = {CALIBRATED: said(own, [], lambda chosen, _: [chosen.method], " ")} | steps
            passed = {x.part.place.get("C", 0): done.chosen for x, _, done in own if done.chosen}
            lone = passed.get(0) if source.length("C") == 1 else None
            metadata = {"detector": as_detector(lone.fit)} if lone else {}
            how: dict[str, Any] = {"steps": steps, "detectors": passed, "metadata": metadata}
            yield add_result(
                self.viewer, source, self.role, image, **how, **self.look(source, image)
            )
        self.views.choose("After")
        values = said(outcome, outcome, lambda chosen, _: chosen.values, "\n")
        status = "\n".join(filter(None, [self.present(outcome), values]))
        shared = [SHARED_DETECTOR]
        notes = said(outcome, outcome, lambda chosen, done: [*chosen.remarks, *done.notes], "\n")
        self.doubt.say(
            "\n".join(filter(None, [notes, *shared * outcome[0].chosen.shared])), "warning"
        )
        self.viewer.layers.selection.active = self.made()[0]
        self._offer()
        lazy = " It is too large for memory, so it is computed as you look at it."
        return status + lazy * any(map(is_lazy, images))

    def _shown(self, view: str) -> list[Layer]:
        return self.recording.layers() * (view != "After") + self.made() * (view != "Before")

    def _offer(self) -> None:
        self._after.setVisible(bool(self.made()))

    def _forget(self) -> None:
        """Clear what was said of one layer, so that it is not read as of another."""
        if self.state != "running":
            self.status.say("")
            self.doubt.say("")
            self.clear()
        self._offer()

    def _ask(self) -> None:
        source = Source.of(self.made()[0])
        file = Path(source.attrs.get("path", ""))
        name = " ".join([file.name.partition(".")[0], *source.steps]) if file.name else source.name
        if target := ask_path(self, _FILE, file.parent, name):
            self.write(target.path, overwrite=target.overwrite)

    def _copy(self) -> None:
        QApplication.clipboard().setText(methods([Source.of(layer) for layer in self.made()]))


def _run(
    plans: list[tuple[Channel, Chosen, Work]], job: Job, needs_gain: bool, may_skip: bool
) -> tuple[list[Array], Outcome]:
    """An image for each layer. With `may_skip`, a channel that fails stays as it was recorded."""
    outcome: Outcome = []
    errors: list[InputError] = []

    def one(part: Part, _: Job) -> Array:
        channel, chosen, work = plans[number := len(outcome)]
        try:
            chosen = chosen.measured(needs_gain=needs_gain)
            done = work(chosen, job.part("", number / len(plans), (number + 1) / len(plans)))
        except InputError as error:
            errors.append(InputError(channel.about(str(error))))
            if not may_skip or len(errors) == len(plans):
                raise errors[0] from error
            image, chosen = part.data.data.astype(np.float32), Chosen(None, stand_in=True)
            done = Done(image, "It was left as recorded.", [f"Left as it was. {error}"])
        # The layer's array takes the pixels over.
        outcome.append(ChannelResult(channel, chosen, replace(done, image=None)))
        return done.image

    sources = dict.fromkeys(channel.source for channel, _, _ in plans)
    each = [[x.part for x, _, _ in plans if x.source is source] for source in sources]
    return [by_part(parts, one, Job()) for parts in each], outcome


def said(
    own: Outcome, among: Outcome, say: Callable[[Chosen, Done], Sequence[str]], between: str
) -> str:
    """Join what `say` gives for the channels `own`.

    A line names its channel unless it is said of all those `among`.
    """
    lines = [
        line if among and all(line in say(x.chosen, x.done) for x in among) else channel.about(line)
        for channel, chosen, done in own
        for line in say(chosen, done)
        if line
    ]
    return between.join(dict.fromkeys(lines))
