"""The decay model of one recording: tabulated once, then fitted to any number of pixels."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from photonfit.inputs import Bools, Floats
from photonfit.lifetime.kernels import MAX_ITERATIONS, NODE_SPACING, fit_decays
from photonfit.lifetime.response import Response

Maps: TypeAlias = dict[str, NDArray[Any]]
"""Fields of `LifetimeFit` by name, with the pixels on the last axis."""

REASONS = ("", "too few photons", "counts not finite", "no decay", "out of range", "not converged")
"""Why a pixel has no fit; maps hold the position in this list."""
FITTED, DIM, NOT_FINITE, NO_DECAY, OUT_OF_RANGE, NOT_CONVERGED = range(len(REASONS))

_DECAY_EVIDENCE = 6.0
"""A decay must beat a flat line by this deviance, which background alone seldom does."""
BACKGROUND_EVIDENCE = 9.0
"""In a dark recording, a pixel's own background must lower its deviance by this."""


class Solution(NamedTuple):
    """What the kernel found, with a row for each pixel."""

    theta: Floats
    covariances: Floats
    statistics: Floats
    summed: Floats
    """The sum of the fitted curves."""

    @property
    def deviance(self) -> Floats:
        return self.statistics[:, 0]


@dataclass(frozen=True, eq=False)
class DecayModel:
    """Everything that pixels share. Times are in bins unless a result is returned."""

    response: Response
    bin_width: float
    period: float
    recorded: slice
    window: slice
    held: tuple[float | None, ...]
    """The lifetime of each component, or None if it is fitted."""
    background: float | None
    dark: bool = False
    """Whether a fitted background is zero in every pixel that does not prove otherwise."""

    @cached_property
    def nodes(self) -> Floats:
        """The tabulated lifetimes. Outside their range the window cannot measure one."""
        longest = 4 * max(self.recorded.stop, *(tau or 0.0 for tau in self.held))
        nodes: Floats = np.exp(np.arange(math.log(1 / 8), math.log(longest), NODE_SPACING))
        visible = self._decays(nodes[::8])[:, self.window].sum(axis=1) > 1e-4
        return nodes[8 * int(visible.argmax()) :]

    def fit(self, counts: Floats, pixels: Floats) -> tuple[Maps, Floats]:
        """The maps and the sum of the fitted curves, for decays that cover the fit window.

        `pixels` is how many pixels were summed to make each: a fixed background is that of one.
        """
        count = len(self.held)
        solution = self._solve_dark(counts) if self.dark else self.solve(counts, pixels)
        theta, covariances, statistics, summed = solution
        deviance, expected, evidence, iterations, _ = statistics.T
        parameters = self._free.sum() - self.dark
        with np.errstate(divide="ignore", invalid="ignore"):
            maps = self._maps(theta.T, covariances)
            maps["reduced_deviance"] = deviance / expected / (1 - parameters / counts.shape[1])
        measurable = (theta[:, :count] > 0) & np.isfinite(maps["lifetime_errors"].T)
        flat = (evidence < _DECAY_EVIDENCE) & (self.background != 0) | (maps["photons"] == 0)
        code = np.select(
            [iterations >= MAX_ITERATIONS, flat, ~measurable.any(axis=1)],
            [NOT_CONVERGED, NO_DECAY, OUT_OF_RANGE],
        )
        self._sort(maps)
        maps = {name: np.where(code == FITTED, value, np.nan) for name, value in maps.items()}
        return maps | {"_code": code.astype(np.uint8), "iterations": iterations}, summed

    def solve(self, counts: Floats, pixels: Floats | float = 1.0) -> Solution:
        """The kernel's fit of each decay."""
        (number, bins), size = counts.shape, self._free.size
        shapes = (number, size), (number, size, size), (number, 5), bins
        solution = Solution(*map(np.zeros, shapes))
        fit_decays(
            np.require(counts, float, ["C", "W"]),
            np.full(number, self.background or 0.0) * pixels,
            self._table[0],
            *self._starts,
            self._free,
            _typical_deviance(),
            *solution,
        )
        return solution

    @cached_property
    def without_background(self) -> "DecayModel":
        """The same model with the background held at zero."""
        return replace(self, background=0.0, dark=False)

    def lasting(self, solution: Solution) -> Bools:
        """Which decays outlast the window, so that a background can pass for their tail."""
        longest = self.nodes[0] * np.exp(solution.theta[:, len(self.held) : -1].max(axis=1))
        return np.asarray(longest > (self.window.stop - self.window.start) / 10)

    def _solve_dark(self, counts: Floats) -> Solution:
        held = self.without_background.solve(counts)
        # The pull spares most pixels a second fit, but misses stray photons after a short decay.
        doubtful = np.flatnonzero(~(held.statistics[:, 4] < 1.5) | ~self.lasting(held))
        gain = held.deviance[doubtful] - self.solve(counts[doubtful]).deviance
        lit = doubtful[gain > BACKGROUND_EVIDENCE]
        own = self.solve(counts[lit])
        for values, better in zip(held[:-1], own[:-1], strict=True):
            values[lit] = better
        held.summed[:] += own.summed - self.without_background.solve(counts[lit]).summed
        return held

    def curve(self, maps: Maps) -> Floats:
        """The expected counts of one pixel's `maps`, from the first bin to the last recorded."""
        decay = maps["fractions"] @ self._decays(maps["lifetimes"] / self.bin_width)
        return np.asarray(maps["photons"] * decay / decay[self.recorded].sum() + maps["background"])

    def _decays(self, lifetimes: Floats) -> Floats:
        return self.response.decays(lifetimes, self.period, self.recorded.stop)

    @cached_property
    def _free(self) -> Bools:
        fitted = [value is None for value in (*self.held, self.background)]
        return np.array([True] * len(self.held) + fitted)

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        """The kernel's table; and, for each node, the photons of a period and of the recorded
        bins that go with one photon in the window."""
        step = 1e-6
        decays, longer = self._decays(self.nodes), self._decays(self.nodes * math.exp(step))
        share = decays[:, self.window].sum(axis=1)
        shapes, other = _unit(decays[:, self.window]), _unit(longer[:, self.window])
        table = np.stack([shapes, (other - shapes) * (NODE_SPACING / step)], axis=1)
        return table, 1 / share, decays[:, self.recorded].sum(axis=1) / share

    @cached_property
    def _starts(self) -> tuple[Floats, NDArray[np.float32]]:
        """A grid of parameters for one photon, and the logarithm of the curve of each."""
        count, bins = len(self.held), self.window.stop - self.window.start
        grid = np.geomspace(max(2 * self.nodes[0], bins / 256), bins, (12, 9, 7)[count - 1])
        fitted = [k for k, tau in enumerate(self.held) if tau is None]
        mixes = [np.ones(count), *(1 + 4 * np.eye(count) if count > 1 else ())]
        backgrounds = (1e-3,) if self.background == 0 else (0.03, 0.25, 0.7)
        starts = []
        for chosen, mix, flat in product(combinations(grid, len(fitted)), mixes, backgrounds):
            lifetimes = np.array(self.held, dtype=float)
            lifetimes[fitted] = chosen
            logs = np.log(np.clip(lifetimes, *self.nodes[[0, -1]]) / self.nodes[0])
            starts.append([*(1 - flat) * mix / mix.sum(), *logs, flat / bins])
        theta = np.array(starts)
        shapes = self._table[0][np.rint(theta[:, count:-1] / NODE_SPACING).astype(int), 0]
        curves = np.einsum("sk,skb->sb", theta[:, :count], shapes) + theta[:, -1:]
        return theta, np.log(curves * bins).astype(np.float32)

    def _maps(self, theta: Floats, covariances: Floats) -> Maps:
        """What users ask for, with errors by the chain rule."""
        count = len(self.held)
        amplitudes, logs = theta[:count], theta[count:-1]
        grid = NODE_SPACING * np.arange(self.nodes.size)
        in_period, recorded = (np.log(factor) for factor in self._table[1:])
        factor = np.exp(np.interp(logs, grid, in_period))
        factor_slope = np.interp(logs, grid, np.gradient(in_period, grid))
        lifetimes = np.exp(logs) * self.nodes[0] * self.bin_width
        total = (amplitudes * factor).sum(axis=0)
        fractions = amplitudes * factor / total
        mean = (fractions * lifetimes).sum(axis=0)

        def error(change: Floats, direct: Floats | float) -> Floats:
            """Of a mean over components, each of which differs from it by `change`."""
            slopes = np.vstack(
                [change * factor / total, fractions * (change * factor_slope + direct)]
            )
            variance: Floats = np.einsum("kp,pkj,jp->p", slopes, covariances[:, :-1, :-1], slopes)
            return np.sqrt(np.abs(variance))

        fitted = np.array([tau is None for tau in self.held])[:, None]
        absent = fitted & (amplitudes == 0)
        too_long = fitted & ~absent & (logs >= grid[-1] - 1e-9)
        unknown = absent | too_long | fitted & (logs <= 0)
        errors = lifetimes * np.sqrt(np.einsum("pkk->kp", covariances)[count:-1])
        fraction_errors = [error(np.eye(count)[:, [k]] - fractions[k], 0.0) for k in range(count)]
        mean_error = error(lifetimes - mean, lifetimes * ~absent)
        return {
            # Any lifetime fits a component without photons. The mean is the one that adds nothing.
            "lifetimes": np.where(absent, mean, lifetimes),
            "lifetime_errors": np.where(unknown, np.inf, errors),
            "fractions": fractions,
            "fraction_errors": np.where(absent.any(axis=0), np.inf, fraction_errors),
            "mean_lifetime": mean,
            "mean_lifetime_error": np.where(too_long.any(axis=0), np.inf, mean_error),
            "photons": (amplitudes * np.exp(np.interp(logs, grid, recorded))).sum(axis=0),
            "background": theta[-1],
        }

    def _sort(self, maps: Maps) -> None:
        """Put the fitted components in order of lifetime; held ones keep their place."""
        fitted = [k for k, tau in enumerate(self.held) if tau is None]
        if len(fitted) > 1:
            order = maps["lifetimes"][fitted].argsort(axis=0)
            for name in ("lifetimes", "lifetime_errors", "fractions", "fraction_errors"):
                maps[name][fitted] = np.take_along_axis(maps[name][fitted], order, axis=0)


def _unit(curves: Floats) -> Floats:
    return np.asarray(curves / curves.sum(axis=1, keepdims=True))


@cache
def _typical_deviance() -> Floats:
    """The mean deviance of a Poisson count, by the leading 16 bits of its expected value.

    It is 1 only for full bins. Dividing by the number of bins would make a dim pixel's poor fit
    look good.
    """
    table = np.ones(1 << 15)
    first, last = np.array([1e-13, 100.0]).view(np.int64) >> 48
    mean = ((np.arange(first, last) << 48) + (1 << 47)).view(np.float64)[:, None]
    y = np.arange(1, 200)
    probability = np.exp(y * np.log(mean) - mean - np.log(y).cumsum())
    table[first:last] = 2 * (probability * y * np.log(y / mean)).sum(axis=1)
    return table
