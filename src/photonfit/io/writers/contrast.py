"""How a viewer or a page should first show an image."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_SAMPLE, _PERCENTILES = 10**6, (0.5, 99.5)
"""Round choices: about so many pixels are looked at, and those outside these ranks saturate."""


def display_range(values: NDArray[Any]) -> tuple[float, float]:
    """Contrast limits that a few wild pixels do not set."""
    sample = np.ravel(values)[:: values.size // _SAMPLE * 2 + 1].astype(float)
    finite = sample[np.isfinite(sample)]
    low, high = map(float, np.percentile(finite, _PERCENTILES)) if finite.size else (0.0, 1.0)
    return low, high if high > low else low + (abs(low) or 1.0)
