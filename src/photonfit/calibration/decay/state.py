"""The places of the values that all pixels share, and the columns of what is known of each.

A pixel's mean is the plateau + amplitude · light · exp(slope · τ), with the amplitude in ADU.
"""

GAIN, OFFSET, VARIANCE, EXCESS, PLATEAU = range(5)
"""The values ψ that all pixels share: α, c, σ², F², and c + α·b for a background of b photons. The
first four have the same places in a `Response`."""
SHARED = 5

AMPLITUDE, SLOPE = 0, 1
VAR_AMPLITUDE, COVARIANCE, VAR_SLOPE = 2, 3, 4
"""The covariance of those two, if ψ were known."""
AMPLITUDE_BY = 5
SLOPE_BY = AMPLITUDE_BY + SHARED
"""A column for each value of ψ: how the pixel's fit moves with it."""
COLUMNS = SLOPE_BY + SHARED

STEEPEST = 60.0
"""The limit of |slope|, which is a fall by e^120 over the series."""
