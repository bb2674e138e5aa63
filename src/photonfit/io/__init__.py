"""Recordings in, results out. Whatever is written appears whole or not at all."""

from photonfit.io.detectors import read_detector, write_detector
from photonfit.io.images import write_image
from photonfit.io.recordings import read, read_as_stored, read_volume

__all__ = [
    "read",
    "read_as_stored",
    "read_detector",
    "read_volume",
    "write_detector",
    "write_image",
]
