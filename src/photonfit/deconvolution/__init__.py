"""Deconvolution of photon counts by EM, and point-spread functions to do it with."""

from photonfit.deconvolution.beads import psf_from_beads
from photonfit.deconvolution.closed_form import landweber
from photonfit.deconvolution.optics import psf_from_optics
from photonfit.deconvolution.restore import deconvolve
from photonfit.deconvolution.result import Deconvolution

__all__ = ["Deconvolution", "deconvolve", "landweber", "psf_from_beads", "psf_from_optics"]
