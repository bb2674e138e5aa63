"""Smooth a calibration's bleaching rates, and undo the bleaching."""

from photonfit.bleaching.correction import BleachingWarning, correct_bleaching
from photonfit.bleaching.rates import smooth_rate

__all__ = ["BleachingWarning", "correct_bleaching", "smooth_rate"]
