"""The work of `photonfit calibrate`: fit, print and write each position and channel."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import photonfit
from photonfit import io
from photonfit.axes import SEPARATE
from photonfit.calibration import Calibration, summary
from photonfit.channels import Part
from photonfit.cli import console, options
from photonfit.cli.batch import Batch
from photonfit.cli.channels import DetectorOptions, Picked
from photonfit.cli.stacks import Reader
from photonfit.estimate import Estimate
from photonfit.io.writers.table import add_row, read_rows

SUMMARY = "summary.csv"
_ENDINGS = (".photonfit.zarr", "_maps.ome.tif", "_report.html", "_detector.json")
_UNITS = {
    "gain": "adu_per_photon",
    "offset": "adu",
    "read_noise": "adu",
    "read_variance": "adu2",
    "excess_noise": "f2",
    "background": "photons",
}


@dataclass(frozen=True)
class Calibrations:
    """The options of one run."""

    batch: Batch
    reader: Reader
    channels: list[str] | None
    held: DetectorOptions
    settings: dict[str, Any]

    def run(self) -> None:
        """Fit every position and channel of every file."""
        if (output := self.batch.output) is not None:
            self.batch.require_free(Path(output, SUMMARY), overwrite=True)
            read_rows(Path(output, SUMMARY), "result", self.batch.overwrite)
        self.batch.run(self._file)

    def _file(self, file: Path) -> None:
        image = self.batch.opened(self.reader.recording(self.batch.source(file)))
        if self.batch.as_json:  # otherwise the reader's notes are printed with each result
            image = console.noted(image)
        picked = Picked.of(image, self.channels)
        for part in picked.parts():
            place = f", {part.label}" if part.place else ""
            with self.batch.surviving(f"{file}{place}"):
                self._fit(file, picked, part, place)

    def _fit(self, file: Path, picked: Picked, part: Part, place: str) -> None:
        """Fit, print and write one channel at one position."""
        index = dict(part.place)
        if "C" in index:  # counted in the file, not among the channels that were picked
            index["C"] = picked.numbers[index["C"]]
        stem = options.stem(file) + "".join(f"_{axis.lower()}{i}" for axis, i in index.items())
        output = self.batch.output
        name = f"{picked.image.name}{place}"
        paths = [] if output is None else self.batch.claim(Path(output), stem, _ENDINGS)
        given: dict[str, Any] = dict.fromkeys(["gain", "offset", "read_noise"])
        given |= self.held.typed(picked, part) | self.reader.companions(picked, part)
        with console.progress_bar(name) as progress:
            fit = photonfit.calibrate(part.data, **given, **self.settings, progress=progress)
        fit = replace(fit, source=replace(fit.source, name=name))
        notes = list(picked.image.attrs.get("notes", ()))
        origin = {"file": str(file), **{word: index.get(axis) for axis, word in SEPARATE.items()}}
        named = {"channel_name": fit.source.channel}
        if not self.batch.as_json:
            heading = "\n".join(map(console.one_line, [f"{file}{place}", *notes]))
            print(f"{heading}\n{fit!r}\n", flush=True)
        if paths:
            self._write(fit, paths)
            # Rewritten after each fit, so that an interrupted batch keeps its summary.
            row = origin | _row(fit) | {"result": paths[0].name} | named
            add_row(row, paths[0].with_name(SUMMARY), "result", self.batch.overwrite)
            console.say(f"Wrote {paths[0]}, its maps and report, and a row of {SUMMARY}")
        as_json = summary.as_json(fit) | origin | named | {"notes": notes}
        self.batch.done(f"{file}{place}", _cells(fit), as_json)

    def _write(self, fit: Calibration, paths: list[Path]) -> None:
        saved, maps, report, detector = paths
        overwrite = self.batch.overwrite
        io.save(fit, saved, overwrite=overwrite)
        io.export_maps(fit, maps, overwrite=overwrite)
        io.write_report(fit, report, overwrite=overwrite)
        if fit.gain.status != "undetermined":
            io.write_detector(fit, detector, overwrite=overwrite)
        elif overwrite:  # that of an earlier run would pass for this one's
            detector.unlink(missing_ok=True)


def _cells(fit: Calibration) -> dict[str, str]:
    """Return the fit's line in the table that is printed after a batch."""
    rows = {row.key: row for row in summary.rows(fit)}
    bleached = "undetermined"
    if summary.bleaching_is_known(fit):
        bleached = f"{fit.bleached.value:.0%}"
    return {
        "gain (ADU/photon)": rows["gain"].value,
        "95% interval": rows["gain"].interval,
        "offset (ADU)": rows["offset"].value,
        "read noise (ADU)": rows["read_noise"].value,
        "bleached": bleached,
    }


def _row(fit: Calibration) -> dict[str, object]:
    """Return the fit's row of the summary."""
    row: dict[str, object] = {}
    for key, unit in _UNITS.items():
        estimate = getattr(fit, key)
        row |= _columns(estimate, f"{key}_{unit}", key)
        has_bound = fit.bounds_apply and estimate.crb >= 0
        row[f"{key}_bound_sd"] = math.sqrt(estimate.crb) if has_bound else None
        row[f"{key}_status"] = estimate.status
    seconds = fit.frame_interval or math.nan
    row |= _columns(fit.bleached, "bleached", "bleached")
    row |= _columns(fit.field_half_life, "half_life_frames", "half_life_frames")
    row |= _columns(fit.field_half_life, "half_life_s", "half_life_s", scale=seconds)
    return row | {
        "model_holds": fit.model_holds,
        "converged": fit.converged,
        "estimator": fit.estimator,
        "findings": " ".join(finding.code for finding in fit.findings),
        "frames_used": int(fit.frames_used.sum()),
        "frame_interval_s": fit.frame_interval,
    }


def _columns(estimate: Estimate, heading: str, key: str, scale: float = 1.0) -> dict[str, object]:
    """Return a value and its interval. An undetermined value is blank, so that none averages it."""
    low, high = estimate.interval
    value = None if estimate.status == "undetermined" else scale * estimate.value
    return {heading: value, f"{key}_low": scale * low, f"{key}_high": scale * high}
