"""The one rule for "clearly, and by enough to matter".

With millions of samples every test rejects. So an effect counts only if it is beyond chance, which
is decided here, and also larger than a size that the caller names.
"""

import numpy as np
from scipy import special

from photonfit.inputs import Floats

FALSE_ALARMS = 3e-5
"""The chance that one check of a sound recording raises an alarm. It amounts to four standard
deviations. A calibration makes some dozens of checks, and should be doubted once in a thousand."""


def chance_limit(tests: int = 1) -> float:
    """Return the standard deviations that chance hardly exceeds in any of so many tests.

    >>> round(chance_limit(), 1), round(chance_limit(1000), 1)
    (4.0, 5.4)
    """
    return float(-special.ndtri(FALSE_ALARMS / tests))


def is_significant(effect: float, error: float, *, matters: float = 0.0, tests: int = 1) -> bool:
    """Return whether an effect is positive beyond chance, and larger than what `matters`.

    `error` is its standard error, and `tests` is the number of like effects that were looked at.
    For an effect of either sign, pass its absolute value.

    >>> is_significant(0.5, 0.1), is_significant(0.5, 0.2), is_significant(0.5, 0.1, matters=1)
    (True, False, False)
    """
    return bool(effect > chance_limit(tests) * error and effect > matters)


def variance_score(ratio: Floats | float, freedom: Floats | float) -> Floats:
    """Return how far a ratio of variances lies from one, in standard deviations.

    The cube root of a chi-square is nearly Gaussian (Wilson and Hilferty, 1931).

    >>> round(float(variance_score(1.2, 200)), 1)
    1.9
    """
    variance = 2 / (9 * np.maximum(freedom, 0.5))
    return np.asarray((np.cbrt(ratio) - 1 + variance) / np.sqrt(variance))
