"""Gain, offset and read noise, and each pixel's brightness and bleaching rate."""

from photonfit.calibration.result import Calibration

__all__ = ["Calibration"]
