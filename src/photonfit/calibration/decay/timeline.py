"""Time inside the solvers: τ runs from −1 to 1 over the frames used. A decay is exp(slope · τ)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from photonfit.blocks import kernel
from photonfit.inputs import Bools, Floats, Indices

GENTLE_SLOPE = 2.0
"""Up to this |slope|, the few quadrature nodes stand for all frames to better than 1e-4."""
_FEW_NODES = 6
_MANY_NODES = 40
"""The sizes of the Gauss rules for gentle slopes and for all steeper ones."""
_LIGHT_DEGREE = 4
"""A polynomial of this degree follows the light's course, but not its flicker."""
_LEAP = 32
"""A decay is continued from the value so many frames back, so that its loop vectorises."""
_SAME_STEP = 1e-12
"""Steps of τ that differ by less are equal but for rounding."""


class Timeline(NamedTuple):
    """The frames from the first one used to the last."""

    tau: Floats
    step: float
    """The change of τ from one frame to the next. It is zero for bins, which may be uneven."""
    weight: Floats
    """One for a frame that is used, and zero for one that is not. For a bin, its frames."""
    light: Floats
    """The factor that the pixels of a frame share."""
    few_nodes: Floats
    many_nodes: Floats
    """Gauss rules for sums over the frames used: rows of τ, of weights and of log light."""

    @classmethod
    def of(cls, used: Bools) -> "Timeline":
        """Return the timeline under steady light, for frames whose first and last are `used`."""
        tau = np.linspace(-1.0, 1.0, len(used))
        steady = np.zeros(1)
        return cls(
            tau=tau,
            step=float(tau[1] - tau[0]),
            weight=used.astype(np.float64),
            light=np.ones(len(used)),
            few_nodes=_with_course(_gauss_rule(tau[used], _FEW_NODES), steady),
            many_nodes=_with_course(_gauss_rule(tau[used], _MANY_NODES), steady),
        )

    def with_light(self, light: Floats) -> "Timeline":
        """Return the same frames under another light. The nodes get its smooth course."""
        used = self.weight > 0
        degree = min(_LIGHT_DEGREE, int(used.sum()) - 1)
        course = np.polyfit(self.tau[used], np.log(light[used]), degree)
        return self._replace(
            light=light,
            few_nodes=_with_course(self.few_nodes, course),
            many_nodes=_with_course(self.many_nodes, course),
        )

    def binned(self, members: Sequence[Indices]) -> tuple["Timeline", float]:
        """Return the timeline of the means of these groups of frames, and their half-width in τ."""
        tau = np.array([np.average(self.tau[part], weights=self.light[part]) for part in members])
        light = np.array([self.light[part].mean() for part in members])
        weight = np.array([len(part) for part in members], np.float64)
        # A uniform distribution has a variance of a third of its squared half-width.
        half_width = math.sqrt(3 * np.median([self.tau[part].var() for part in members]))
        return self._replace(tau=tau, step=0.0, weight=weight, light=light), half_width

    @property
    def origin(self) -> float:
        """The τ at which brightness is quoted: one frame before the first."""
        return -1.0 - self.step


@kernel
def fill_decay(out: Floats, amplitude: float, slope: float, tau: Floats, step: float) -> None:
    """Set out[t] to amplitude · exp(slope · τ[t]), by repeated multiplication."""
    if step == 0:  # bins, which need a new ratio only where their spacing changes
        value = amplitude
        ratio = 1.0
        before = 0.0
        for t in range(len(out)):
            if abs(tau[t] - before - step) > _SAME_STEP:
                step = tau[t] - before
                ratio = math.exp(slope * step)
            value *= ratio
            before = tau[t]
            out[t] = value
        return
    first = amplitude * math.exp(-slope)
    ratio = math.exp(slope * step)
    factor = 1.0
    head = min(len(out), _LEAP)
    for t in range(head):
        out[t] = first * factor
        factor *= ratio
    for t in range(len(out) - head):
        out[t + _LEAP] = out[t] * factor


@kernel
def fill_samples(y: Floats, w: Floats, row: Floats, base: float, used: Floats) -> None:
    """Set y to row − base and w to `used`. Both are zero for a sample that is missing or unused."""
    for t in range(len(row)):
        # Both are loaded first, since a load inside a condition would not vectorise.
        value = row[t] - base
        weight = used[t]
        is_present = value == value
        weight = weight if is_present else 0.0
        y[t] = value if weight > 0 else 0.0
        w[t] = weight


def _with_course(rule: Floats, course: Floats) -> Floats:
    """Return a rule's nodes and weights, and the log light there from the polynomial `course`."""
    nodes, weights = rule[:2]
    return np.vstack([nodes, weights, np.polyval(course, nodes)])


def _gauss_rule(points: Floats, size: int) -> Floats:
    """Return nodes and weights that sum polynomials over `points` exactly (Golub and Welsch)."""
    if len(points) <= 2 * size:
        return np.array([points, np.ones(len(points))])
    # The three-term recurrence of the orthonormal polynomials fills the Jacobi matrix.
    jacobi = np.zeros((size + 1, size + 1))
    previous = np.zeros(len(points))
    current = np.full(len(points), len(points) ** -0.5)
    for j in range(size):
        jacobi[j, j] = np.sum(points * current * current)
        following = (points - jacobi[j, j]) * current - jacobi[j, j - 1] * previous
        jacobi[j + 1, j] = math.sqrt(np.sum(following * following))
        previous = current
        current = following / jacobi[j + 1, j]
    nodes, vectors = np.linalg.eigh(jacobi[:size, :size])
    return np.array([nodes, len(points) * vectors[0] ** 2])
