"""Time inside the solvers: τ runs from −1 to 1 over the frames used. A decay is exp(slope · τ)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from photonfit.blocks import kernel
from photonfit.inputs import Bools, Floats, Indices

GENTLE_SLOPE = 2.0
"""Up to this |slope|, six quadrature nodes stand for all frames to better than 1e-4."""


class Timeline(NamedTuple):
    """The frames from the first one used to the last."""

    tau: Floats
    step: float
    """Of τ, from one frame to the next. Zero for bins, which may be unevenly spaced."""
    weight: Floats
    """One for a frame that is used, zero for one that is not. For a bin, its frames."""
    light: Floats
    """The factor that the pixels of a frame share."""
    few_nodes: Floats
    many_nodes: Floats
    """Gauss rules for sums over the frames used: rows of τ, of weights and of log light."""

    @classmethod
    def of(cls, used: Bools) -> "Timeline":
        """For frames of which the first and the last are used."""
        tau = np.linspace(-1.0, 1.0, len(used))
        few, many = (
            np.vstack([rule, np.zeros(rule.shape[1])])
            for rule in (_gauss_rule(tau[used], 6), _gauss_rule(tau[used], 40))
        )
        return cls(
            tau, float(tau[1] - tau[0]), used.astype(np.float64), np.ones(len(used)), few, many
        )

    def with_light(self, light: Floats) -> "Timeline":
        """The same frames under another light. The nodes get its smooth course."""
        used = self.weight > 0
        course = np.polyfit(self.tau[used], np.log(light[used]), min(4, int(used.sum()) - 1))
        few, many = (
            np.vstack([nodes[:2], np.polyval(course, nodes[0])])
            for nodes in (self.few_nodes, self.many_nodes)
        )
        return self._replace(light=light, few_nodes=few, many_nodes=many)

    def binned(self, members: Sequence[Indices]) -> tuple["Timeline", float]:
        """For the means of these groups of frames, and half the τ that a typical one spans."""
        tau = np.array([np.average(self.tau[part], weights=self.light[part]) for part in members])
        light = np.array([self.light[part].mean() for part in members])
        weight = np.array([len(part) for part in members], np.float64)
        spread = np.median([self.tau[part].var() for part in members])
        return self._replace(tau=tau, step=0.0, weight=weight, light=light), math.sqrt(3 * spread)

    @property
    def origin(self) -> float:
        """The τ at which brightness is quoted: one frame before the first."""
        return -1.0 - self.step


@kernel
def fill_decay(out: Floats, amplitude: float, slope: float, tau: Floats, step: float) -> None:
    """out[t] = amplitude · exp(slope · τ_t), by repeated multiplication."""
    if step == 0:
        value, ratio, before = amplitude, 1.0, 0.0
        for t in range(len(out)):
            if abs(tau[t] - before - step) > 1e-12:
                step = tau[t] - before
                ratio = math.exp(slope * step)
            value, before = value * ratio, tau[t]
            out[t] = value
        return
    value, ratio, leap = amplitude * math.exp(-slope), math.exp(slope * step), 1.0
    head = min(len(out), 32)
    for t in range(head):
        out[t] = value * leap
        leap *= ratio
    for t in range(len(out) - head):
        out[t + 32] = out[t] * leap


@kernel
def fill_samples(y: Floats, w: Floats, row: Floats, base: float, used: Floats) -> None:
    """y = row − base and w = `used` for the samples that are present and used, else both zero."""
    for t in range(len(row)):
        value, weight = row[t] - base, used[t]  # loads inside a condition would not vectorise
        weight = weight if value == value else 0.0
        y[t], w[t] = value if weight > 0 else 0.0, weight


def _gauss_rule(points: Floats, size: int) -> Floats:
    """Nodes and weights that sum polynomials over `points` exactly (Golub and Welsch)."""
    if len(points) <= 2 * size:
        return np.array([points, np.ones(len(points))])
    jacobi = np.zeros((size + 1, size + 1))
    before, now = np.zeros(len(points)), np.full(len(points), len(points) ** -0.5)
    for j in range(size):
        jacobi[j, j] = np.sum(points * now * now)
        after = (points - jacobi[j, j]) * now - jacobi[j, j - 1] * before
        jacobi[j + 1, j] = math.sqrt(np.sum(after * after))
        before, now = now, after / jacobi[j + 1, j]
    nodes, vectors = np.linalg.eigh(jacobi[:size, :size])
    return np.array([nodes, len(points) * vectors[0] ** 2])
