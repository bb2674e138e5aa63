"""The columns of the array that holds what is known of each pixel.

A pixel's mean is offset + amplitude · exp(slope · τ), with the amplitude in ADU.
"""

AMPLITUDE, SLOPE = 0, 1
VAR_AMPLITUDE, COVARIANCE, VAR_SLOPE = 2, 3, 4
"""For known detector values."""
AMPLITUDE_BY, SLOPE_BY = 5, 8
"""Three columns each: how the fit moves with gain, offset and read variance."""
COLUMNS = 11

STEEPEST = 60.0
"""The limit of |slope|: a fall by e^120 over the series."""
