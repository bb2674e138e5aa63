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
        picked = Picked.of(console.noted(image) if self.batch.as_json else image, self.channels)
        for part in picked.parts():
            place = f", {part.label}" * bool(part.place)
            with self.batch.surviving(f"{file}{place}"):
                self._fit(file, picked, part, place)

    def _fit(self, file: Path, picked: Picked, part: Part, place: str) -> None:
        index = {axis: picked.numbers[i] if axis == "C" else i for axis, i in part.place.items()}
        stem = options.stem(file) + "".join(f"_{axis.lower()}{i}" for axis, i in index.items())
        output, name = self.batch.output, f"{picked.image.name}{place}"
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
        (saved, maps, report, detector), overwrite = paths, self.batch.overwrite
        io.save(fit, saved, overwrite=overwrite)
        io.export_maps(fit, maps, overwrite=overwrite)
        io.write_report(fit, report, overwrite=overwrite)
        if fit.gain.status != "undetermined":
            io.write_detector(fit, detector, overwrite=overwrite)
        elif overwrite:  # that of an earlier run would pass for this one's
            detector.unlink(missing_ok=True)


def _cells(fit: Calibration) -> dict[str, str]:
    rows = {row.key: row for row in summary.rows(fit)}
    return {
        "gain (ADU/photon)": rows["gain"].value,
        "95% interval": rows["gain"].interval,
        "offset (ADU)": rows["offset"].value,
        "read noise (ADU)": rows["read_noise"].value,
        "bleached": f"{fit.bleached.value:.0%}"
        if fit.bleached.status == "measured"
        else "undetermined",
    }


def _row(fit: Calibration) -> dict[str, object]:
    """The numbers of the summary. An undetermined value is left blank, so that none averages it."""
    row: dict[str, object] = {}
    for key, unit in _UNITS.items():
        estimate = getattr(fit, key)
        known = estimate.status != "undetermined"
        row[f"{key}_{unit}"] = estimate.value if known else None
        row[f"{key}_low"], row[f"{key}_high"] = estimate.interval
        bounded = known and fit.bounds_apply and estimate.crb >= 0
        row[f"{key}_bound_sd"] = math.sqrt(estimate.crb) if bounded else None
        row[f"{key}_status"] = estimate.status
    seconds = fit.frame_interval or math.nan
    for key, estimate, scale in (
        ("bleached", fit.bleached, 1.0),
        ("half_life_frames", fit.field_half_life, 1.0),
        ("half_life_s", fit.field_half_life, seconds),
    ):
        row[key] = scale * estimate.value if estimate.status != "undetermined" else None
        row[f"{key}_low"], row[f"{key}_high"] = (scale * end for end in estimate.interval)
    return row | {
        "model_holds": fit.model_holds,
        "converged": fit.converged,
        "estimator": fit.estimator,
        "findings": " ".join(finding.code for finding in fit.findings),
        "frames_used": int(fit.frames_used.sum()),
        "frame_interval_s": fit.frame_interval,
    }
