"""The published methods, with their options."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from photonfit.blocks import Job
from photonfit.denoising import haar, rules, scales
from photonfit.denoising.haar import Plan, Singles
from photonfit.denoising.likelihood import local_likelihood
from photonfit.denoising.tiles import Units
from photonfit.denoising.windows import LENGTHS, windows
from photonfit.errors import InputError
from photonfit.inputs import number, one_of

_LEVELS, _LEVELS_OF_A_TRACE = 3, 5
"""Of the Haar transform. Along a single axis, a level gathers fewer photons. Round choices."""
_ROUNDING = 1e-3
"""Photons. Levels this near to zero, or for Bernoulli noise to one, are taken for those."""


@dataclass(frozen=True)
class Skellam:
    """A method for `denoise`: one shrinkage rule on the undecimated Haar transform [1]_.

    Parameters
    ----------
    rule
        "bayes", "linear", "bayes-threshold", "piecewise-linear", "threshold", "scaled-threshold"
        or "haar-fisz".
    tuning
        Each band's parameter has the least estimated "risk", or matches the "moments".
    prior
        "laplace" or "gaussian", for the rule "bayes".

    References
    ----------
    .. [1] K. Hirakawa and P. J. Wolfe, "Skellam shrinkage: wavelet-based intensity estimation for
       inhomogeneous Poisson data", IEEE Transactions on Information Theory (2012).
       https://doi.org/10.1109/TIT.2011.2165933

    Examples
    --------
    >>> from photonfit.denoising import Skellam, denoise
    >>> counts = np.random.default_rng(0).poisson(10.0, (64, 64))
    >>> bool(denoise(counts, method=Skellam("linear")).std() < 0.5 * counts.std())
    True
    """

    rule: str = "scaled-threshold"
    _: KW_ONLY
    tuning: str = "risk"
    prior: str = "laplace"

    def __post_init__(self) -> None:
        one_of(self.rule, "rule", rules.RULES)
        one_of(self.tuning, "tuning", ("risk", "moments"))
        if (
            one_of(self.prior, "prior", ("laplace", "gaussian")) != "laplace"
            and self.rule != "bayes"
        ):
            raise InputError(f"Only the rule 'bayes' takes a prior, and the rule is {self.rule!r}.")


@dataclass(frozen=True, kw_only=True)
class LocalLikelihood:
    """A method for `denoise`: means over the widest one-sided windows that look constant [1]_.

    Parameters
    ----------
    noise
        "poisson", "gaussian", or "bernoulli" for frames of zeros and ones.
    sigma
        The deviation of Gaussian noise in the image's units. None: measured from the image.
    windows
        "sector", or "line", which suits fine texture.
    fusion
        The directions' means are "weighted" by their sizes, or the mean is over their "union".
    median
        Whether the maps of chosen scales are median filtered.
    thresholds
        "published", "simulated" or six numbers. None: published, except for Bernoulli noise, which
        has none, and for Gaussian noise in sectors, where they blur.

    References
    ----------
    .. [1] V. Katkovnik and V. Spokoiny, the method of fitted local likelihood.

    Examples
    --------
    >>> from photonfit.denoising import LocalLikelihood, denoise
    >>> counts = np.random.default_rng(0).poisson(10.0, (64, 64))
    >>> bool(denoise(counts, method=LocalLikelihood(windows="line")).std() < 0.5 * counts.std())
    True
    """

    noise: str = "poisson"
    sigma: float | None = None
    windows: str = "sector"
    fusion: str = "weighted"
    median: bool = True
    thresholds: str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        one_of(self.noise, "noise", scales.NOISES)
        one_of(self.windows, "windows", ("line", "sector"))
        one_of(self.fusion, "fusion", ("weighted", "union"))
        if self.sigma is not None:
            number(self.sigma, "sigma", above=0)
            if self.noise != "gaussian":
                raise InputError(f"sigma is for noise='gaussian', and the noise is {self.noise!r}.")
        given = self.thresholds
        if isinstance(given, str):
            known = ("published", "simulated") if self.noise in scales.PUBLISHED else ("simulated",)
            one_of(given, f"thresholds for {self.noise} noise", known)
        elif given is not None:
            if np.shape(given) != (len(LENGTHS) - 1,):
                raise InputError(f"thresholds must be {len(LENGTHS) - 1} numbers, not {given!r}.")
            checked = tuple(number(z, "A threshold", at_least=0) for z in given)
            object.__setattr__(self, "thresholds", checked)


@dataclass(frozen=True)
class SkellamRun:
    """The `tiles.Method` of `Skellam`."""

    options: Skellam
    gives_counts = True

    def shares_parameters(self, ndim: int) -> bool:
        return True

    def fit(self, pieces: Singles, units: Units, job: Job) -> Plan:
        _, plan = self._shrink(pieces, None, job)
        return plan

    def apply(self, counts: Singles, units: Units, parameters: Plan | None, job: Job) -> Singles:
        estimate, _ = self._shrink(counts[None], parameters, job)
        return estimate.reshape(counts.shape)

    def _shrink(self, pieces: Singles, plan: Plan | None, job: Job) -> tuple[Singles, Plan]:
        options, ndim = self.options, pieces.ndim - 1
        rule = partial(rules.shrink_band, options.rule, options.tuning, options.prior)
        depth = [_LEVELS_OF_A_TRACE] if ndim == 1 else [_LEVELS] * ndim
        return haar.shrink(pieces, rule, depth, plan, job)


@dataclass(frozen=True)
class LikelihoodRun:
    """The `tiles.Method` of `LocalLikelihood`. Its parameters are a weight and the thresholds."""

    options: LocalLikelihood
    gives_counts: bool = True
    """False gives the chosen windows' lengths in place of the estimate."""

    def shares_parameters(self, ndim: int) -> bool:
        return True

    def fit(self, pieces: Singles, units: Units, job: Job) -> tuple[float, Sequence[float]]:
        noise, sigma, thresholds = self.options.noise, self.options.sigma, self.options.thresholds
        weight = 1.0
        if noise == "gaussian":
            weight = (sigma / units.gain if sigma else _deviation(pieces)) ** -2
        usual = noise == "poisson" or (noise, self.options.windows) == ("gaussian", "line")
        if thresholds == "published" or (thresholds is None and usual):
            return weight, scales.PUBLISHED[noise]
        if thresholds is not None and not isinstance(thresholds, str):
            return weight, thresholds
        level = min(
            max(float(pieces.mean()), _ROUNDING), 1 - _ROUNDING if noise == "bernoulli" else 1e9
        )
        sizes = windows(pieces.ndim - 1, self.options.windows)[1].sizes
        return weight, scales.simulated_thresholds(sizes, noise, level)

    def apply(
        self,
        counts: Singles,
        units: Units,
        parameters: tuple[float, Sequence[float]] | None,
        job: Job,
    ) -> Singles:
        options = self.options
        if options.noise == "bernoulli" and np.abs(counts - 0.5).max() > 0.5 + _ROUNDING:
            raise InputError(
                f"Bernoulli noise needs zeros and ones, but the image spans {counts.min():g} to "
                f"{counts.max():g} photons. Use noise='poisson' for counts."
            )
        weight, thresholds = parameters or self.fit(counts[None], units, job)
        estimate, lengths = local_likelihood(
            counts,
            np.full_like(counts, weight),
            job,
            noise=options.noise,
            thresholds=thresholds,
            shape=options.windows,
            fusion=options.fusion,
            median=options.median,
        )
        return estimate if self.gives_counts else lengths


def _deviation(pieces: Singles) -> float:
    """The noise's σ, from the median size of the finest differences, which edges hardly move."""
    axes = [axis for axis in range(1, pieces.ndim) if pieces.shape[axis] > 1][-2:]
    for axis in axes:
        pieces = np.diff(pieces, axis=axis)
    return max(float(np.median(np.abs(pieces))) / 0.6745 / math.sqrt(2 ** len(axes)), 1e-9)
