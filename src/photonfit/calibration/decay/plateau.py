"""The plateau, toward which all pixels decay, and its split into offset and background.

It is the level of an even, steady floor if the field has one. Otherwise it comes from the curvature
of the decays. Where that tells nothing, it lies somewhere between the offset and the darkest level.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from photonfit.calibration.data.request import Request
from photonfit.calibration.decay import residuals
from photonfit.calibration.decay.checks import PixelChecks
from photonfit.calibration.decay.floor import FLOOR_SHARE, Darkest, floor_level
from photonfit.calibration.decay.light import Light, shared_light
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pilot import informative
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.estimate import Z95, ErrorBudget, Estimate
from photonfit.inputs import Bools, Floats
from photonfit.noise.budget import PHOTON_NOISE
from photonfit.noise.measure import Measurement
from photonfit.significance import is_significant

Examine: TypeAlias = Callable[[Model], list[PixelBlock]]
"""A function that fits and checks the pilot under a model."""

_COUNTER_MARGIN = 0.1
"""In photons: how well the darkest level of a photon counter is known."""
_RESTARTS, _MOST_STEPS = 3, 12
"""Safeguards. Least squares takes two or three steps, and seldom starts again."""
_LEAST_KEPT = 0.25
"""A straight line must not take the read variance through zero, so it keeps this share."""
_SHAPE = "shape of the decays"


@dataclass(frozen=True)
class Plateau:
    """The level toward which the pixels decay, in ADU."""

    level: float
    budget: ErrorBudget
    source: Literal["floor", "decays", "nothing"]
    highest: float
    """The darkest level of the frames used, with a margin for its error."""
    is_exponential: bool
    """Whether the decays seem such clean exponentials that their curvature may refine the level."""
    pattern: float = 0.0
    """How far the pixels of a floor differ beyond their noise, as a standard deviation."""

    @property
    def estimate(self) -> Estimate:
        """The level with its interval."""
        status: Literal["measured", "undetermined"] = "measured"
        if self.source == "nothing":
            status = "undetermined"
        return self.budget.estimate(self.level, status=status)


def margin(noise: Measurement) -> float:
    """Return how far the true darkest level may lie above the one that was measured."""
    if noise.initial.counts_photons:
        return _COUNTER_MARGIN * noise.response.gain
    return noise.initial.limits[1] - noise.initial.darkest


def find_plateau(
    rows: Floats,
    darkest: Darkest,
    blocks: list[PixelBlock],
    model: Model,
    noise: Measurement,
    examine: Examine,
) -> tuple[Plateau, Light]:
    """Return the plateau, and the light that the frames share about it.

    `rows` are the pilot's (pixels, frames), and `blocks` the same fitted under `model`.
    """
    offset = noise.quoted.offset
    lowest = offset.interval[0] if offset.status == "given" else noise.initial.limits[0]
    lowest = min(lowest, darkest.level)
    highest = darkest.level + margin(noise)
    has_floor = darkest.pattern is not None

    error = math.inf
    if model.decay and not has_floor and noise.initial.line.determined:
        model, blocks, error = _least_squares(blocks, model, lowest, darkest.level, examine)
    light = shared_light(blocks, model)
    checks = PixelChecks.of(block.checks(model) for block in blocks)
    is_steady = not (light.flicker or light.trend or checks.slow_share or checks.is_restless)

    if has_floor:
        level, budget = floor_level(rows, darkest, noise)
        plateau = Plateau(level, budget, "floor", highest, is_steady, darkest.pattern or 0.0)
    elif math.isfinite(error) and not checks.is_restless:
        plateau = _from_decays(blocks, model.plateau, error, highest, is_steady)
    else:
        plateau = Plateau(model.plateau, ErrorBudget(), "nothing", highest, is_steady)

    if plateau.source == "decays":
        is_vague = not Z95 * plateau.estimate.error < darkest.level - lowest
        # Least squares is drawn up to a floor whose pixels are each too dim to show that it fades.
        if is_vague or (darkest.fades and plateau.estimate.interval[1] > darkest.level):
            plateau = replace(plateau, source="nothing")
    if plateau.source == "nothing":
        level = min(max(feasible_offset(noise, darkest), lowest), darkest.level)
        budget = ErrorBudget().plus("background", (level - lowest) / Z95, (highest - level) / Z95)
        return replace(plateau, level=level, budget=budget), light

    plateau = replace(plateau, level=min(max(plateau.level, lowest), darkest.level))
    dark_share = 1 - np.concatenate([block.lit for block in blocks]).mean()
    if plateau.source == "decays" and dark_share > FLOOR_SHARE and _is_above(plateau, noise):
        # Pixels that only just stand out do so partly by chance, and drag the fit with them. The
        # dark ones lie a little above the plateau, so it is between the two.
        half = (darkest.level - plateau.level) / 2
        budget = plateau.budget.plus("dim specimen", half / Z95)
        plateau = Plateau(plateau.level + half, budget, "decays", highest, is_exponential=False)
    return plateau, light


def feasible_offset(noise: Measurement, darkest: Darkest) -> float:
    """Return the measured offset, or a lower one if the decays end clearly below that."""
    offset = noise.quoted.offset
    is_too_high = offset.value > darkest.level + margin(noise)
    if not is_too_high or offset.status == "given" or not noise.initial.line.determined:
        return offset.value
    return (darkest.level + min(offset.interval[0], darkest.level)) / 2


def split(plateau: Plateau, model: Model, noise: Measurement, request: Request) -> Model:
    """Return the model with the plateau split into offset and background.

    If the two cannot be told apart, the background is zero, and whichever of plateau and offset
    has the smaller error stands for both.
    """
    if plateau.source == "nothing":
        return model
    may_move = request.known.offset is None and request.known.variance is None
    if not _is_above(plateau, noise):
        is_better_known = plateau.estimate.error < noise.quoted.offset.error / 2
        if may_move and is_better_known and not noise.shows_read_noise:
            return at_offset(model, plateau.level, noise)
        return model
    if not model.decay:  # a background is then brightness like any other
        return model
    if request.published_model:
        return at_offset(model, plateau.level, noise) if may_move else model
    return replace(model, background=(plateau.level - model.offset) / model.gain)


def at_offset(model: Model, offset: float, noise: Measurement) -> Model:
    """Return the model with another offset, and the read variance that goes with it."""
    variance = model.variance + noise.errors.variance_by_offset * (offset - model.offset)
    return replace(model, offset=offset, variance=max(variance, _LEAST_KEPT * model.variance))


def _is_above(plateau: Plateau, noise: Measurement) -> bool:
    """Return whether the plateau is clearly above the offset."""
    offset = noise.quoted.offset
    apart = plateau.level - offset.value
    by_chance = math.hypot(
        noise.quoted.offset_budget.only(PHOTON_NOISE).above, plateau.budget.only(PHOTON_NOISE).below
    )
    # Most floors hold light, and to take a photon of it for offset is the worse mistake.
    if plateau.source == "floor" and apart > max(Z95 * by_chance, noise.response.gain):
        return True
    in_all = math.hypot(offset.interval[1] - offset.value, Z95 * plateau.budget.below)
    if plateau.source == "decays" and plateau.is_exponential:
        # The published model fits, and tells the offset far better than the histograms do.
        return is_significant(apart, in_all / Z95)
    return is_significant(apart, by_chance, matters=in_all)


def _least_squares(
    blocks: list[PixelBlock], model: Model, lowest: float, highest: float, examine: Examine
) -> tuple[Model, list[PixelBlock], float]:
    """Return the model and the pilot at the plateau of least squares, and its standard error."""
    # A far start makes bright pixels look unsteady, and those that remain are a biased few.
    for _ in range(_RESTARTS):
        level, error = _gauss_newton(blocks, model, lowest, highest)
        moved = abs(level - model.plateau)
        model = model.with_plateau(level)
        blocks = examine(model)
        if moved < max(error, math.sqrt(model.plateau_variance)):
            break
    return model, blocks, error


def _gauss_newton(
    blocks: Sequence[PixelBlock], model: Model, lowest: float, highest: float
) -> tuple[float, float]:
    """Return the plateau of weighted least squares and its error, and move the blocks along.

    Each pixel's own two values are eliminated, which leaves one equation.
    """
    chosen = informative(blocks)
    error = math.inf
    for _ in range(_MOST_STEPS):
        total = _bend_sums(blocks, chosen).sum(axis=0)
        score = total[residuals.BEND_SCORE][0]
        information = total[residuals.BEND_INFORMATION][0]
        if not information * (highest - lowest) ** 2 > 1:
            return model.plateau, math.inf
        error = 1 / math.sqrt(information)
        before = model.plateau
        # Steps from below overshoot, and at the upper limit the dimmest pixels lose their signal.
        furthest = highest - 0.3 * (highest - before)
        model = model.with_plateau(min(max(before + score / information, lowest), furthest))
        if abs(model.plateau - before) < max(0.5 * error, 0.05 * model.gain):
            break
        for block, which in zip(blocks, chosen, strict=True):
            block.fit(model, which)
    return model.plateau, error


def _from_decays(
    blocks: Sequence[PixelBlock], level: float, error: float, highest: float, is_steady: bool
) -> Plateau:
    """Return the plateau of least squares, allowing for decays that are not quite exponentials.

    A slight second component moves the plateau far, and shows in little else.
    """
    change, bent_error = _with_shared_bend(blocks)
    if is_steady and not is_significant(abs(change), bent_error):
        budget = ErrorBudget().plus(PHOTON_NOISE, error).plus(_SHAPE, 0.0, bent_error / 2)
        return Plateau(level, budget, "decays", highest, is_exponential=True)
    budget = ErrorBudget().plus(PHOTON_NOISE, bent_error)
    if not is_steady:
        budget = budget.plus(_SHAPE, abs(change) / 2)
    return Plateau(level + change, budget, "decays", highest, is_exponential=False)


def _with_shared_bend(blocks: Sequence[PixelBlock]) -> tuple[float, float]:
    """Return how the plateau changes if the decays may share a curvature, and its error then."""
    sums = _bend_sums(blocks, informative(blocks))
    own, both, bend = sums[:, residuals.BEND_INFORMATION].sum(axis=0)
    determinant = own * bend - both * both
    if not (own > 0 and determinant > 1e-9 * own * bend):
        return 0.0, math.inf
    inverse_row = np.array([bend, -both]) / determinant
    changes = sums[:, residuals.BEND_SCORE] @ inverse_row
    return float(changes.sum()), math.sqrt(max(inverse_row[0], len(changes) * changes.var()))


def _bend_sums(blocks: Sequence[PixelBlock], chosen: Sequence[Bools]) -> Floats:
    return np.concatenate([block.sums[which] for block, which in zip(blocks, chosen, strict=True)])
