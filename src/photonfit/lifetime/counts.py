"""Levenberg-Marquardt on the Poisson deviance, for any model written in Python."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from photonfit.errors import InputError
from photonfit.estimate import rounded
from photonfit.inputs import Floats, as_array, whole

TOLERANCE = 1e-6
"""A fit ends when the deviance can fall by less than this: within 0.001 errors of the optimum."""
_STALLED, _NEAR_ENOUGH = 1e30, 1e-3
"""With this damping no step helps any more. Rounding does that when counts are huge, a little
short of the tolerance, so the second one then holds."""
_POOR_STEP, _GOOD_STEP = 0.3, 0.7
"""Shares of the promised fall, near the quarter and three quarters usual for a trust region."""
_SINGULAR = 1e-12
"""An eigenvalue of the scaled Fisher matrix below this is rounding."""


@dataclass(frozen=True, eq=False)
class CountsFit:
    """The parameters that make a histogram most likely, as `fit_counts` returns them.

    Attributes
    ----------
    parameters
        The fitted values, in the order of `start`.
    errors
        One standard deviation. Infinite for a parameter that the counts do not determine.
    covariance
        The inverse of the Fisher matrix.
    deviance
        Twice the log-likelihood that the model loses against a perfect fit.
    iterations
        The number of steps taken.
    converged
        Whether the optimum was reached.

    References
    ----------
    T. A. Laurence and B. A. Chromy, "Efficient maximum likelihood estimator fitting of
    histograms", Nature Methods 7, 338 (2010). https://doi.org/10.1038/nmeth0510-338

    Examples
    --------
    >>> fit = fit_counts(lambda p: p[0], [21, 29, 27, 23], [1])
    >>> print(f"{fit.parameters[0]:.1f} ± {fit.errors[0]:.1f}", fit.converged)
    25.0 ± 2.5 True
    """

    parameters: Floats
    errors: Floats
    covariance: Floats
    deviance: float
    iterations: int
    converged: bool

    def __repr__(self) -> str:
        values = ", ".join(
            f"{rounded(value, error)} ± {rounded(error, error)}"
            for value, error in zip(self.parameters, self.errors, strict=True)
        )
        verdict = "converged" if self.converged else "NOT converged"
        return f"CountsFit({values}; deviance {self.deviance:.1f}, {verdict})"


def fit_counts(
    model: Callable[[Floats], ArrayLike],
    counts: ArrayLike,
    start: ArrayLike,
    *,
    jacobian: Callable[[Floats], ArrayLike] | None = None,
    bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
    max_iterations: int = 200,
) -> CountsFit:
    """Fit any model to a histogram of counts by Poisson maximum likelihood.

    The deviance 2·Σ(f − y + y·log(y/f)) of counts y and model f is minimised as Laurence and
    Chromy describe [1]_. Unlike least squares, this holds however few counts a bin has.

    Parameters
    ----------
    model
        Takes the array of parameters and returns the expected counts, shaped like `counts`.
    counts
        The histogram, with any number of axes.
    start
        First guesses. The model must be positive there wherever something was counted.
    jacobian
        Takes the parameters and returns the model's derivatives, with the parameter axis last.
        Without it, central differences are used.
    bounds
        The lowest and the highest values: a number each, or one for each parameter.
    max_iterations
        The fit stops unconverged after this many steps.

    Returns
    -------
    CountsFit
        The parameters, their errors and covariance, and whether the fit converged.

    Raises
    ------
    InputError
        If a count is negative or not finite, or the model is not valid at `start`.

    References
    ----------
    .. [1] T. A. Laurence and B. A. Chromy, "Efficient maximum likelihood estimator fitting of
       histograms", Nature Methods 7, 338 (2010). https://doi.org/10.1038/nmeth0510-338

    Examples
    --------
    >>> t = np.arange(6)
    >>> fit_counts(lambda p: p[0] * np.exp(-t / p[1]), [64, 32, 16, 8, 4, 2], [10, 5])
    CountsFit(64.0 ± 7.2, 1.44 ± 0.16; deviance 0.0, converged)
    """
    shaped = np.asarray(as_array(counts, "histogram"), dtype=float)
    y = shaped.ravel()
    if (bad := y[~((y >= 0) & np.isfinite(y))]).size:
        kind = "a negative count" if bad[0] < 0 else "a count that is not finite"
        raise InputError(f"The histogram holds {kind} ({bad[0]:g}). Give the raw counts.")
    point, low, high = _start_and_bounds(start, bounds)
    whole(max_iterations, "max_iterations")
    size = np.where(point == 0, 1.0, np.abs(point))

    def expected(parameters: Floats) -> Floats:
        with np.errstate(all="ignore"):  # a trial step may leave the model's domain
            return _flat(model(parameters.copy()), shaped.shape, "model")

    def slopes(parameters: Floats) -> Floats:
        if jacobian is None:
            return _differences(expected, parameters, size, low, high)
        given = _flat(jacobian(parameters.copy()), (*shaped.shape, point.size), "jacobian")
        return given.reshape(y.size, point.size)

    f = expected(point)
    if not np.isfinite(current := deviance(y, f)):
        raise InputError(
            f"At start={point.tolist()} the model is negative, not finite, or zero where counts "
            "were seen. Start where it is positive."
        )
    damping, iterations = 1e-3, 0
    while True:
        inverse = np.divide(1.0, f, out=np.zeros_like(f), where=f > 1e-150)
        derivatives = slopes(point)
        fisher = (derivatives.T * inverse) @ derivatives
        curvature = (derivatives.T * (y * inverse**2)) @ derivatives
        gradient = (y * inverse - 1) @ derivatives
        free = ~((point <= low) & (gradient < 0) | (point >= high) & (gradient > 0))
        # The Fisher matrix judges convergence: it stays sound however far off the amplitude is.
        remaining = gradient @ _step(fisher, gradient, _SINGULAR, free)
        if not remaining >= TOLERANCE or iterations == max_iterations:
            break
        # A parameter near zero says nothing about its own scale; its error does.
        size = np.minimum(size, np.maximum(np.diag(fisher), 1e-300) ** -0.5)
        curvature += np.diag(np.where(np.diag(curvature) > 0, 0.0, np.diag(fisher)))
        while damping < _STALLED:
            trial = _bounded(point, curvature, gradient, damping, free, low, high)
            if (value := deviance(y, trial_f := expected(trial))) < current:
                break
            damping *= 10
        else:
            break
        promise = max(gradient @ (trial - point), 1e-300)
        damping = adapted(damping, (current - value) / promise)
        point, f, current, iterations = trial, trial_f, value, iterations + 1

    converged = bool(remaining < (TOLERANCE if damping < _STALLED else _NEAR_ENOUGH))
    covariance = _covariance(fisher)
    return CountsFit(
        point, np.sqrt(np.diag(covariance)), covariance, current, iterations, converged
    )


def adapted(damping: float, gain: float) -> float:
    """The damping after a step that gave the share `gain` of the fall it promised.

    Lowering it after every success would let steps that overshoot zigzag for hundreds of rounds.
    """
    if gain < _POOR_STEP:
        return damping * 4
    return damping if gain < _GOOD_STEP else max(damping / 10, _SINGULAR)


def deviance(counts: Floats, expected: Floats) -> float:
    """Twice the log-likelihood that `expected` loses against a perfect fit."""
    seen = counts > 0
    if not (np.isfinite(expected).all() and (expected >= 0).all() and expected[seen].all()):
        return np.inf
    terms = expected - counts
    with np.errstate(over="ignore"):
        terms[seen] += counts[seen] * np.log(counts[seen] / expected[seen])
    return max(2 * float(terms.sum()), 0.0)


def _start_and_bounds(
    start: ArrayLike, bounds: tuple[ArrayLike, ArrayLike]
) -> tuple[Floats, Floats, Floats]:
    point = np.array(as_array(start, "start"), dtype=float, ndmin=1)
    if point.ndim > 1 or not np.isfinite(point).all():
        raise InputError(f"start must be a list of finite numbers, not {point.tolist()}.")
    try:
        low, high = (np.broadcast_to(np.asarray(side, float), point.shape) for side in bounds)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"bounds must be (lowest, highest), each one number or {point.size}, not {bounds!r}."
        ) from error
    if not ((low <= point) & (point <= high) & (low < high)).all():
        raise InputError(f"start={point.tolist()} must lie inside bounds={bounds!r}.")
    return point, low, high


def _flat(values: ArrayLike, shape: tuple[int, ...], name: str) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape != shape and array.size != 1:
        raise InputError(f"The {name} returned shape {array.shape}. It must return {shape}.")
    return np.broadcast_to(array, shape).ravel()


def _differences(
    function: Callable[[Floats], Floats], point: Floats, size: Floats, low: Floats, high: Floats
) -> Floats:
    columns = []
    for k, step in enumerate(np.diag(1e-6 * np.maximum(np.abs(point), size) + 1e-60)):
        while True:
            before, after = np.maximum(point - step, low), np.minimum(point + step, high)
            change = (value := function(after)) - function(before)
            # The step of a parameter that is all but zero can be lost in rounding.
            if step[k] > 1e-7 or not np.abs(change).max() < 1e-11 * np.abs(value).max():
                break
            step = step * 1e3
        columns.append(change / (after[k] - before[k]))
    return np.stack(columns, axis=1)


def _step(matrix: Floats, gradient: Floats, damping: float, free: ArrayLike) -> Floats:
    """Marquardt's step in the `free` parameters. NaN if the derivatives are not finite."""
    if not (np.isfinite(matrix).all() and np.isfinite(gradient).all()):
        return np.full_like(gradient, np.nan)
    moving = np.logical_and(free, np.diag(matrix) > 0)
    scale = np.diag(matrix)[moving] ** -0.5
    scaled = matrix[np.ix_(moving, moving)] * scale * scale[:, None] + damping * np.eye(scale.size)
    step = np.zeros_like(gradient)
    step[moving] = scale * np.linalg.solve(scaled, scale * gradient[moving])
    return step


def _bounded(
    point: Floats,
    curvature: Floats,
    gradient: Floats,
    damping: float,
    free: ArrayLike,
    low: Floats,
    high: Floats,
) -> Floats:
    """The next point. Parameters that would cross a bound stop on it and the others make up."""
    trial = point + _step(curvature, gradient, damping, free)
    clipped = np.clip(trial, low, high)
    if not (stopped := clipped != trial).any():
        return trial
    trial = np.where(stopped, clipped, point)
    rest = gradient - curvature @ (trial - point)
    return np.clip(trial + _step(curvature, rest, damping, ~stopped & free), low, high)


def _covariance(fisher: Floats) -> Floats:
    """The inverse, with an infinite variance for each parameter that is not determined."""
    if not np.isfinite(fisher).all():
        return np.full_like(fisher, np.nan)
    scale = np.where(np.diag(fisher) > 0, np.diag(fisher), 1.0) ** -0.5
    values, vectors = np.linalg.eigh(fisher * scale * scale[:, None])
    known = values > _SINGULAR
    covariance: Floats = (vectors[:, known] / values[known]) @ vectors[:, known].T
    covariance *= scale * scale[:, None]
    unknown = np.flatnonzero((vectors[:, ~known] ** 2).sum(axis=1) > 1e-6)
    covariance[unknown, unknown] = np.inf
    return covariance
