"""Fluorescence lifetimes, and any other model of counts, by Poisson maximum likelihood."""

from photonfit.lifetime.counts import CountsFit, fit_counts
from photonfit.lifetime.fit import fit_lifetimes
from photonfit.lifetime.result import LifetimeFit

__all__ = ["CountsFit", "LifetimeFit", "fit_counts", "fit_lifetimes"]
