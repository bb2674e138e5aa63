"""Explain noise that is correlated along both axes, which no detector's photon noise is.

Each cause correlates another part of the noise:

=========================  ====================  ==========================
Cause                      The dimmer samples    What the light adds to it
=========================  ====================  ==========================
Smoothing or resampling    correlated            correlated
A ripple in the read-out   correlated            not
Detail of the specimen     not                   correlated
=========================  ====================  ==========================
"""

from dataclasses import dataclass

import numpy as np

from photonfit.inputs import Floats
from photonfit.noise.bins import Curve, error
from photonfit.noise.curves import CumulantCurves
from photonfit.significance import is_significant

NEGLIGIBLE = 0.008
"""A weaker correlation moves the gain by less than real detectors follow the model."""
_DIM_SHARE = 0.5
"""This share of the samples counts as dim. The noise of a moving specimen lies in the others."""
_LEANS = 2.5
"""So many standard errors decide between two causes of a correlation that is beyond doubt."""


@dataclass(frozen=True)
class BothAxes:
    """The correlation of neighbours along both axes, by its cause. A ripple does no harm."""

    smoothing: float = 0.0
    """The correlation, if the data was clearly smoothed or sharpened."""
    specimen: float = 0.0
    """The correlation, if the specimen clearly passes the strongest filter."""
    possible_specimen: float = 0.0
    """The same, or else what both axes show beyond one standard error. It is never below zero."""


def along_both_axes(
    curves: CumulantCurves, weights: Floats, axis: str, along: Floats, across: Floats
) -> BothAxes:
    """Return what both axes share, and its cause.

    `along` and `across` are replicates of the correlation of what the light adds, along the more
    correlated `axis` and along the other.
    """
    other_axis = "Y" if axis == "X" else "X"
    dim_along = dim_correlation(curves.near[axis], weights)
    dim_across = dim_correlation(curves.near[other_axis], weights)
    dim = _shared(dim_along, dim_across)
    if dim is not None and not 0 < dim[0] < 2 * dim_along[0]:
        dim = None  # smoothing is positive along both axes, and a ripple only by chance
    lit = _shared(along, across)

    if lit is None:
        if dim is None or _falls_short(across, dim):
            beyond_error = min(along[0], across[0]) - error(across)
            return BothAxes(possible_specimen=max(float(beyond_error), 0.0))
        return BothAxes(smoothing=float(dim[0]))
    if dim is not None:
        return BothAxes(smoothing=float(max(lit[0], dim[0], key=abs)))
    if lit[0] > 0 and _falls_short(dim_across, lit):
        return BothAxes(specimen=float(lit[0]), possible_specimen=float(lit[0]))
    return BothAxes(smoothing=float(lit[0]))


def dim_correlation(by_order: dict[int, list[Curve]], weights: Floats) -> Floats:
    """Return replicates of the correlation of the dimmer samples' whole noise along an axis."""
    curves = by_order[max(by_order)]  # only the strongest filter rejects a dim specimen
    variance, first_lag, second_lag = (curve.value for curve in curves)
    count = np.where(weights > 0, curves[-1].count, 0.0)
    is_dim = np.cumsum(count) - count < _DIM_SHARE * count.sum()
    pooled = np.where(is_dim & (count > 0), weights * variance[0], 0.0)
    # A row or a column may share some noise at every lag, which the second lag takes off.
    return np.asarray((first_lag - second_lag) @ pooled / (variance @ pooled))


def _shared(along: Floats, across: Floats) -> Floats | None:
    """Return replicates of a correlation that clearly shows along both axes, or None."""
    across_error = float(error(across))
    if is_significant(abs(across[0]), across_error, matters=NEGLIGIBLE):
        return across
    # Where the two axes are alike, they tell more together than either does alone.
    are_alike = across[0] > max(along[0] / 2, _LEANS * across_error)
    mean = (along + across) / 2
    if are_alike and is_significant(mean[0], float(error(mean)), matters=NEGLIGIBLE):
        return mean
    return None


def _falls_short(value: Floats, other: Floats) -> bool:
    """Return whether a correlation is nearer to zero than to another, and measurably less."""
    difference = other - value
    return bool(value[0] < other[0] / 2 and difference[0] > _LEANS * error(difference))
