"""The exact posterior mean of a Skellam difference, from a table over the sum and the difference.

The likelihood of the mean x of a difference y with variance s is proportional to
((s + x)/(s − x))^(y/2) · I_y(√(s² − x²)) on |x| ≤ s. The sum t stands in for s.
"""

from functools import cache

import numpy as np

from photonfit.blocks import kernel
from photonfit.denoising.haar import Singles
from photonfit.inputs import Floats

WHOLE = 16
"""Sums up to this have a row each. Above it, rows are a quarter of an octave apart."""
SUMS = np.concatenate([np.arange(WHOLE), WHOLE * 2 ** (np.arange(105) / 4)])
STEPS = np.maximum(np.sqrt(SUMS / WHOLE), 1)
"""The distance between the columns of each row."""
COLUMNS = 41
NORMAL = 2000
"""From this sum on the Skellam law is normal, and its Bessel function would overflow."""


def posterior_table(spread: float, prior: str) -> Floats:
    """Posterior means, in `STEPS`, under a "laplace" or "gaussian" prior of this deviation."""
    x, likelihood = _likelihood()
    cost = np.sqrt(2) * np.abs(x) / spread if prior == "laplace" else 0.5 * np.square(x / spread)
    density = np.exp(cost.min(axis=1, keepdims=True) - cost)
    moments = np.einsum("syx,ksx->ksy", likelihood, np.stack([density, density * x]))
    return np.asarray(moments[1] / np.maximum(moments[0], 1e-300) / STEPS[:, None])


def posterior_mean(table: Floats, y: Singles, t: Singles) -> Singles:
    """Read a `posterior_table`. Beyond its last column the mean goes on in a straight line."""
    t = np.maximum(t, np.float32(0))
    rows = np.where(t <= WHOLE, t, WHOLE + 4 * np.log2(np.maximum(t / WHOLE, 1)))
    steps: Singles = np.sqrt(np.maximum(t / WHOLE, 1))
    columns: Singles = np.divide(np.abs(y), steps)
    means = _interpolate(table, rows.ravel(), columns.ravel()).reshape(y.shape)
    result: Singles = np.sign(y) * means * steps
    return result


@cache
def _likelihood() -> tuple[Floats, Floats]:
    """Nodes x for each sum, and likelihood times node width for each sum, difference and node."""
    from scipy.special import ive

    sums = np.maximum(SUMS, 1e-6)[:, None]
    # The nodes crowd around zero, where a narrow prior lies.
    edges = np.sinh(np.linspace(-4, 4, 130)) / np.sinh(4) * np.minimum(sums, 15 * np.sqrt(sums))
    nodes = (edges[:, 1:] + edges[:, :-1]) / 2
    s, x, y = sums[:, None], nodes[:, None], (STEPS[:, None] * np.arange(COLUMNS))[..., None]
    log = -0.5 * (y - x) ** 2 / s
    s, x, y = (array[SUMS < NORMAL] for array in (s, x, y))
    root = np.sqrt(s * s - x * x)
    log[: len(s)] = y / 2 * np.log((s + x) / (s - x)) + np.log(ive(y, root) + 1e-305) + root
    return nodes, np.exp(log - log.max(axis=2, keepdims=True)) * np.diff(edges)[:, None]


@kernel
def _interpolate(table: Floats, rows: Singles, columns: Singles) -> Singles:
    result = np.empty_like(rows)
    for n in range(rows.size):
        row = min(rows[n], len(table) - 1)
        i, j = min(int(row), len(table) - 2), int(min(columns[n], COLUMNS - 2))
        a, b = row - i, columns[n] - j
        low = table[i, j] + b * (table[i, j + 1] - table[i, j])
        high = table[i + 1, j] + b * (table[i + 1, j + 1] - table[i + 1, j])
        result[n] = min(low + a * (high - low), columns[n] + 1)
    return result
