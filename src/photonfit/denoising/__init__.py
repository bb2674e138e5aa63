"""Denoising of counts whose noise is known from the detector."""

from photonfit.denoising.api import chosen_scales, denoise
from photonfit.denoising.methods import LocalLikelihood, Skellam

__all__ = ["LocalLikelihood", "Skellam", "chosen_scales", "denoise"]
