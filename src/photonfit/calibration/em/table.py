"""The E-step for any detector: a table of the scores of every code, at a ladder of levels.

A row belongs to one level of v photons, and has bins of its own. The rows are evenly spaced in
`row_position`, closely enough for a cubic through four of them to give any level between.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import kernel
from photonfit.inputs import Floats, Indices
from photonfit.likelihood.grid import NARROWEST_PEAK, Grid
from photonfit.likelihood.response import EXCESS, GAIN, NEVER_DARK, OFFSET, Response

LOG_DENSITY, BY_LEVEL, BY_DETECTOR = 0, 1, 2
"""The columns of an entry: the logarithm of the density, its derivative by log v, which is
E[Q | r] − v, and from there on its derivatives by α, c, σ² and F²."""
INFORMATION, COLUMNS = 7, 8
"""The last is the row's information about log v. The processor loads eight columns at once."""
MOST_PHOTONS = 4000.0
"""Brighter samples would need too many rows. They are so nearly Gaussian that quasi-likelihood
loses nothing."""

_BY_FOURTH_ROOT, _BY_ROOT = 12.0, 3.0
"""The rows for each unit of v^¼ and of √v. They are at most 0.7 standard deviations apart."""
FIRST_ROW = 1.0
"""The position of the first row, at 4·10⁻⁵ photons."""
_ROWS_IN_A_BAND = 24
"""So many rows share their bins, and one FFT."""
_REACH, _LARGEST_PULSE = 6.0, 8.0
"""The bins reach so many standard deviations from a row's mean, and so many photons further up."""
_BINS_PER_PEAK, _BINS_PER_DEVIATION = 3, 6
"""To a standard deviation of the read noise where samples may lack a photon, and of the whole
noise elsewhere. Such bins lose a few percent of the information. They hide the peaks that equal
pulses make at 15 photons and more, but those have the table of the published model."""
_MOST_BINS = 2048


class CodeTable(NamedTuple):
    """The entries of all rows, end to end, and where each row has its own."""

    entries: NDArray[np.float32]
    start: Indices
    first: Floats
    """The centre of the row's first bin, in ADU."""
    per_width: Floats
    last: Floats
    """The number of its last bin."""


@kernel
def row_position(photons: float) -> float:
    """Return where a level lies among the rows, counted from the first."""
    root = math.sqrt(photons)
    return _BY_FOURTH_ROOT * math.sqrt(root) + _BY_ROOT * root - FIRST_ROW


def row_levels(photons: float) -> Floats:
    """Return the levels of the rows that serve samples of up to so many photons."""
    position = FIRST_ROW + np.arange(math.ceil(row_position(photons)) + 3)
    root = np.sqrt(_BY_FOURTH_ROOT**2 + 4 * _BY_ROOT * position)
    return np.asarray(((root - _BY_FOURTH_ROOT) / (2 * _BY_ROOT)) ** 4)


def resolves(detector: Response) -> bool:
    """Return whether the table's bins can follow the peak of the samples that have no photon."""
    _, grid = next(_bands(detector, row_levels(NEVER_DARK)))
    return detector.core > NARROWEST_PEAK * grid.width


def tabulate(response: Response, planned: Response, photons: float) -> tuple[CodeTable, Floats]:
    """Return the table, and for each row the expected products of its scores.

    The bins are those of the `planned` detector, so that they stay the same while its values move.
    The products are as `information.rows_from_products` takes them.
    """
    levels = row_levels(photons)
    entries = []
    products = []
    grids = []
    for band, grid in _bands(planned, levels):
        band_entries, band_products = _band(response, levels[band], grid)
        entries.append(band_entries.reshape(-1, COLUMNS))
        products.append(band_products)
        grids += [grid] * len(band_entries)

    bins = np.array([grid.bins for grid in grids])
    table = CodeTable(
        entries=np.concatenate(entries),
        start=np.cumsum(bins) - bins,
        first=np.array([grid.first for grid in grids]),
        per_width=np.array([1 / grid.width for grid in grids]),
        last=bins - 1.0,
    )
    return table, np.concatenate(products)


def _bands(detector: Response, levels: Floats) -> Iterator[tuple[slice, Grid]]:
    """Yield runs of rows with their bins. In the first, samples may lack a photon."""
    dim = int(np.searchsorted(levels * detector.gain, NEVER_DARK * detector.pulse_height))
    starts = [0, *range(max(dim, 1), len(levels), _ROWS_IN_A_BAND)]
    for start, stop in zip(starts, [*starts[1:], len(levels)], strict=True):
        # A row also serves samples of the levels two rows away.
        signal = detector.gain * levels[max(start - 2, 0) : stop + 2]
        deviation = np.sqrt(detector.variance + detector.gain * signal)
        lowest = max(np.min(signal - _REACH * deviation), -_REACH * math.sqrt(detector.variance))
        low = max(detector.offset + lowest, detector.lowest)
        high = (
            detector.offset + signal[-1] + _REACH * deviation[-1] + _LARGEST_PULSE * detector.gain
        )
        width = deviation[0] / _BINS_PER_DEVIATION
        if start == 0:
            width = max(detector.core / _BINS_PER_PEAK, (high - low) / _MOST_BINS)
        yield (
            slice(start, stop),
            Grid.covering(detector.nearest_code(low), high, width, detector.step),
        )


def _band(response: Response, levels: Floats, grid: Grid) -> tuple[NDArray[np.float32], Floats]:
    """Return the entries of some rows, and the expected products of their scores."""
    signal = response.gain * levels[:, None]
    transform = grid.transform(response.narrowest_peak(float(signal[0, 0])))
    light = response.light(transform.frequencies)
    read = response.read(transform.frequencies)
    read.derivatives[OFFSET] = 1j * transform.frequencies

    # Each derivative of the probabilities is the transform of φ times a factor (methods.md, 3).
    by_level = signal * light.value
    by_detector = signal[:, None] * light.derivatives[: EXCESS + 1] + read.derivatives[: EXCESS + 1]
    by_detector[:, GAIN] += by_level / response.gain  # the photons are held, and not the signal
    twice_by_level = by_level * (1 + by_level)
    factors = [np.ones(by_level.shape), by_level, *by_detector.transpose(1, 0, 2), twice_by_level]
    spectrum = np.exp(by_level + read.value) * transform.binning(response.offset)
    sums = transform.invert(spectrum[:, None] * np.stack(factors, axis=1))

    chance, scores = grid.scores(sums[:, 0], sums[:, 1:-1])
    entries = np.zeros((len(levels), grid.bins, COLUMNS), np.float32)
    entries[..., LOG_DENSITY] = np.log(chance / grid.width)
    entries[..., BY_LEVEL : BY_DETECTOR + EXCESS + 1] = scores.transpose(0, 2, 1)
    products = scores @ sums[:, 1:].transpose(0, 2, 1)
    entries[..., INFORMATION] = products[:, 0, :1]
    return entries, products
