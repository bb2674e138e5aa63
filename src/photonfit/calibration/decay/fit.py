"""The decay stage: which frames, which kind of decay, what light and what plateau."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from photonfit.blocks import Job
from photonfit.calibration.data.request import FEWEST_FRAMES, Request, span
from photonfit.calibration.data.rows import as_rows
from photonfit.calibration.data.sample import Sample
from photonfit.calibration.decay import plateau
from photonfit.calibration.decay.light import MATTERS, Light, shared_light
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import Census, PixelBlock, examine
from photonfit.calibration.decay.state import SLOPE, VAR_SLOPE
from photonfit.calibration.decay.timeline import Timeline
from photonfit.errors import InputError
from photonfit.estimate import Z95, Estimate, around, reaching
from photonfit.inputs import Bools, Floats, mean_present
from photonfit.noise.frames import steady_runs
from photonfit.noise.measure import Measurement
from photonfit.significance import variance_score

_BACKGROUND = 1.3
"""The plateau must be above the offset by this many times their 95% errors to show a background."""
_UNEVEN = 2.5
"""A pixel within so many standard deviations of the dark pixels' own offsets is one of them."""
_UNLIT = 0.03
"""A frame with less than this share of the specimen's contrast is unlit."""
_SHORTEST_RUN = 0.1
"""A steady run with a smaller share of the frames does not stand for the recording."""
_LIGHT_TURNS = 3
"""The shared light and the decays are fitted in turn. By then neither moves."""
_HEADROOM = 1.3
"""The table of the E-step reaches this far above the pilot's brightest pixel."""
_CLEARLY = 4.0
"""Standard errors that chance reaches once in 15,000 recordings."""
_TOGETHER = 14.0
"""The χ² of a common rate that chance reaches once in 5,000 recordings."""
_LEAST_SLOPE = 0.005
"""A fall by 1% over the series is worth reporting, however dim the specimen."""


@dataclass(frozen=True)
class Decays:
    """What the pilot's decays show."""

    model: Model
    frames_used: Bools
    stepped: Bools
    """The frames that were left out because the light was different."""
    unlit: Bools
    unlit_level: float
    """Those of them that show no specimen, and their mean in ADU."""
    plateau: Estimate
    """In ADU. Undetermined if neither the decays nor an even background show it."""
    from_curvature: bool
    """Whether the decays seem clean exponentials, so that the likelihood may refine it."""
    top: float
    """The darkest level of the frames used, which no plateau exceeds."""
    errors: Floats
    """The standard errors of the model's ψ. That of the read variance is at a given offset."""
    light: Light
    census: Census

    @property
    def span(self) -> slice:
        """From the first frame used to the last."""
        return span(self.frames_used)


def fit_decays(pilot: Sample, noise: Measurement, request: Request, job: Job) -> Decays:
    """By quasi-likelihood, with the variance that the noise stage measured."""
    rows = as_rows(pilot.series)
    noise.digitiser.restore(rows)
    used, stepped = _steady_frames(rows, request.frames)
    frames = span(used)
    unlit, unlit_level = _unlit(rows, used, stepped)
    rows = rows[:, used] - pilot.own_offset[:, None]
    top, pattern, fades = plateau.highest_plateau(rows, noise)
    floor = pattern is not None
    margin = noise.limits[1] - noise.darkest if not noise.counts_photons else 0.1 * noise.gain.value
    model = Model(
        noise.pixel_gain,
        noise.offset.value,
        noise.variance.value,
        Timeline.of(used[frames]),
        decay=request.decay is not False,
        dark_level=-math.inf if pattern is None else top + margin + _UNEVEN * pattern,
        digitiser=noise.digitiser,
        band=noise.filtering.band,
        table_rows=max(pilot.series.size // 4, 2**13),
    )
    if model.offset > top and request.known.offset is None and noise.line.determined:
        model = model.with_plateau((top + min(noise.limits[0], top)) / 2)
    trial = model.with_plateau(top) if floor else model
    blocks = examine(pilot, trial, frames, job)
    if request.decay is None and not _decays(blocks, trial):
        model, trial = replace(model, decay=False), replace(trial, decay=False)
        blocks = examine(pilot, trial, frames, job)

    level, clean = around(top, margin / Z95), False
    if pattern is not None:
        level = plateau.floor_level(rows, top, pattern, noise)
    lowest = noise.offset.interval[0] if noise.offset.status == "given" else noise.limits[0]
    limits = min(lowest, top), top
    if model.decay and not floor and noise.line.determined:
        level, trial, blocks = _least_squares(pilot, frames, blocks, trial, limits, job)
    light = shared_light(blocks, trial)
    if not floor:
        level, clean = _allow_for_shape(level, blocks, trial, light)
        # Least squares is drawn up to a floor whose pixels are each too dim to show that it fades.
        told = Z95 * level.error < top - limits[0] and not (fades and level.interval[1] > top)
        if not (model.decay and told and noise.line.determined):
            level = Estimate(model.offset, math.nan, (limits[0], top + margin), "undetermined")
    level = replace(level, value=float(np.clip(level.value, *limits)))
    model = _with_background(model, level, noise, request)
    if model.background and not floor and _dark_share(blocks) > plateau.FLOOR_SHARE:
        # Pixels that only just stand out do so partly by chance, and drag any fitted plateau with
        # them. The dark ones lie a little above it, so it is between the two.
        level, clean = reaching(replace(level, value=(level.value + top) / 2), top), False
        model = replace(model, background=(level.value - model.offset) / model.gain)

    for turn in range(_LIGHT_TURNS + 1):
        blocks = examine(pilot, model, frames, job)
        if turn == _LIGHT_TURNS or request.published_model or not (light.flicker or light.trend):
            break
        factor = model.time.light * shared_light(blocks, model).factor
        model = replace(model, time=model.time.with_light(factor))
    photons = np.concatenate([block.peak(model)[block.used] for block in blocks])
    model = replace(model, photons=_HEADROOM * float(photons.max(initial=1.0)))
    census = Census.of(block.census(model) for block in blocks)
    errors = _errors(model, level, noise, request)
    return Decays(
        model,
        used,
        stepped,
        unlit,
        unlit_level,
        level,
        clean,
        top + margin,
        errors,
        light,
        census,
    )


def _least_squares(
    pilot: Sample,
    frames: slice,
    blocks: list[PixelBlock],
    model: Model,
    limits: tuple[float, float],
    job: Job,
) -> tuple[Estimate, Model, list[PixelBlock]]:
    """The plateau of least squares, and the pilot fitted about it."""
    # A far start makes bright pixels look unsteady, and those that remain are a biased few.
    for _ in range(3):
        value, error = plateau.project(blocks, model, *limits, Job(job.workers))
        moved, model = abs(value - model.plateau), model.with_plateau(value)
        blocks = examine(pilot, model, frames, job)
        if moved < max(error, math.sqrt(model.plateau_variance)):
            break
    return around(value, error), model, blocks


def _allow_for_shape(
    level: Estimate, blocks: Sequence[PixelBlock], model: Model, light: Light
) -> tuple[Estimate, bool]:
    """The plateau if the decays may be other than exponentials, and whether they seem not to be."""
    census = Census.of(block.census(model) for block in blocks)
    steady = not (light.flicker or light.trend or census.slow_share or census.is_restless)
    if census.is_restless or level.error == math.inf:
        return around(level.value, math.inf), steady and model.decay
    change, error = plateau.with_shared_bend(blocks)
    # A slight second component moves the plateau far, and shows in little else.
    if steady and abs(change) < _CLEARLY * error:
        return reaching(level, level.value + Z95 * error / 2), True
    return around(level.value + change, math.hypot(error, 0.5 * change * (not steady))), False


def _with_background(model: Model, level: Estimate, noise: Measurement, request: Request) -> Model:
    """A background if the plateau is clearly above the offset. Else the better known is both."""
    if level.status == "undetermined":
        return model
    offset, known = noise.offset, request.known
    doubt = math.hypot(offset.interval[1] - offset.value, level.value - level.interval[0])
    is_free = known.offset is None and known.variance is None
    if level.value - offset.value <= _BACKGROUND * doubt:
        return model.with_plateau(level.value) if is_free and level.error < offset.error else model
    if not model.decay:  # a background is then brightness like any other
        return model
    if request.published_model:
        return model.with_plateau(level.value) if is_free else model
    return replace(model, background=(level.value - offset.value) / model.gain)


def _dark_share(blocks: Sequence[PixelBlock]) -> float:
    return 1 - float(np.concatenate([block.lit for block in blocks]).mean())


def _errors(model: Model, level: Estimate, noise: Measurement, request: Request) -> Floats:
    offset = noise.offset if model.offset == noise.offset.value else level
    variance = request.known.variance_error
    if request.known.variance is None and noise.line.determined:
        variance = noise.line.error_at(model.offset)
    errors = np.array(
        [noise.gain.error, offset.reach, variance, level.reach * bool(model.background)]
    )
    # What nothing limits is taken to be as uncertain as it is large.
    sizes = [model.gain, abs(noise.line.centre - model.offset), 0.0, 0.0]
    return np.where(np.isfinite(errors), errors, sizes)


def _steady_frames(rows: Floats, allowed: Bools) -> tuple[Bools, Bools]:
    """The best run without a step in the light, and the frames of the other runs."""
    frames = np.flatnonzero(allowed)
    series = rows[:: max(1, rows.size // 2**18), frames].T
    runs = [frames[run] for run in steady_runs(series)]
    used, present = np.zeros((2, len(allowed)), bool)
    present[np.concatenate(runs)] = True
    if present.sum() < FEWEST_FRAMES:
        raise InputError(
            f"Too few frames: only {present.sum()} hold finite values, and at least "
            f"{FEWEST_FRAMES} are needed."
        )
    # An unlit run may be the longest, but it has little contrast and little noise.
    best = max(runs, key=lambda run: len(run) * float(np.nanvar(rows[:, run[len(run) // 2]])))
    used[best if len(best) >= max(FEWEST_FRAMES, _SHORTEST_RUN * present.sum()) else present] = True
    return used, present & ~used


def _unlit(rows: Floats, used: Bools, stepped: Bools) -> tuple[Bools, float]:
    """The frames of `stepped` that hardly follow the specimen's image, and their level."""
    if not stepped.any():
        return stepped, math.nan
    image, others = mean_present(rows[:, used], 1), rows[:, stepped]
    image = np.nan_to_num(image - mean_present(image))
    levels, unlit = mean_present(others, 0), stepped.copy()
    dim = np.abs(image @ np.nan_to_num(others - levels)) < _UNLIT * (image @ image)
    unlit[stepped] = dim & (others > levels).any(axis=0)
    return unlit, float(levels[unlit[stepped]].mean()) if unlit.any() else math.nan


def _decays(blocks: Sequence[PixelBlock], model: Model) -> bool:
    """Whether the rates differ from zero, together or each in its own way, by enough to matter."""
    state = np.concatenate([block.state[block.lit] for block in blocks])
    state = state[np.isfinite(state[:, VAR_SLOPE])]
    if len(state) == 0:
        return True
    slope, weight = state[:, SLOPE], 1 / state[:, VAR_SLOPE]
    together = np.sum(weight * slope) ** 2 / weight.sum()
    squares = np.minimum(weight * slope**2, 100.0)
    apart = variance_score(squares.mean(), len(slope)) > _CLEARLY
    if not (together > _TOGETHER or apart):
        return False
    signal = max(together, np.sum(weight * slope**2) - len(slope))
    share = signal / (len(slope) * len(model.time.tau))
    return bool(share > MATTERS / 2 or math.sqrt(signal / weight.sum()) > _LEAST_SLOPE)
