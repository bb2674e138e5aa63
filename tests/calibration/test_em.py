import numpy as np
import pytest
from direct import log_likelihood, posterior
from scipy import optimize

import photonfit as pf
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.timeline import Timeline
from photonfit.calibration.em.statistics import block_statistics

DETECTOR = pf.Detector(5.0, 150.0, 12.0)
PLAIN = {"estimator": "likelihood", "debias": False}


@pytest.fixture(scope="module")
def stack():
    rng = np.random.default_rng(0)
    return pf.simulate(rng.uniform(8, 40, 40), rng.uniform(0.01, 0.05, 40), 80, DETECTOR, rng=1)


def values(fit):
    return np.array([fit.gain.value, fit.offset.value, fit.read_variance.value])


def deviations(fit):
    return np.sqrt([fit.gain.crb, fit.offset.crb, fit.read_variance.crb])


def test_the_result_is_the_maximum_of_the_direct_sum(stack):
    fit = pf.calibrate(stack, **PLAIN)

    def total(psi):
        return log_likelihood(stack, fit.brightness, fit.rate, *psi).sum()

    assert fit.log_likelihood == pytest.approx(total(values(fit)), abs=1e-3)
    for step in np.diag(0.05 * deviations(fit)):
        assert max(total(values(fit) + step), total(values(fit) - step)) < total(values(fit))


@pytest.mark.parametrize(
    ("noise", "background"), [(12.0, 0.0), (2.0, 0.0), (12.0, 6.0), (2.0, 1.5)]
)
def test_gradient_and_curvature_match_differences_of_the_direct_profile(noise, background):
    rng, t = np.random.default_rng(0), np.arange(1, 41)
    light = rng.uniform(0.8, 1.2, 40)
    series = 5.0 * rng.poisson(background + 30 * light * np.exp(-0.05 * t)) + rng.normal(
        150, noise, 40
    )
    time = Timeline.of(np.ones(40, bool)).with_light(light)
    model = Model(5.01, 149.8, 1.1 * noise**2, time, background, photons=60.0)
    free = np.array([True, True, True, False, background > 0])
    psi, steps = model.psi, np.diag([2e-4, 2e-3, 2e-4 * noise**2, 0, 2e-3])[free]

    def profile(at):
        def cost(x):
            v = model.at(at).background + light * np.exp(x[0] - x[1] * t / 40)
            return -posterior(series, v, *at[:3])[0].sum()

        return -optimize.minimize(cost, [3.4, 2.0], method="BFGS", jac="3-point", tol=1e-8).fun

    pixel = PixelBlock(series[:, None], model, np.ones(1, bool), np.zeros(1), np.zeros(1))
    found = block_statistics(pixel, model, 1e-12)
    gradient = [(profile(psi + h) - profile(psi - h)) / (2 * h.sum()) for h in steps]
    curvature = np.array(
        [
            [
                -sum(a * b * profile(psi + a * g + b * h) for a in (1, -1) for b in (1, -1))
                / (4 * g.sum() * h.sum())
                for g in steps
            ]
            for h in steps
        ]
    )
    assert found.log_likelihood == pytest.approx(profile(psi), abs=1e-5)
    assert found.score[free] == pytest.approx(gradient, rel=2e-3)
    # The fourth cumulant is that of the nearest row, which shows where peaks are resolved.
    scale = np.sqrt(np.abs(np.outer(curvature.diagonal(), curvature.diagonal())))
    assert np.abs((found.observed[np.ix_(free, free)] - curvature) / scale).max() < (
        0.01 if noise > 5 else 0.04
    )


def test_plain_em_never_lowers_the_likelihood_and_reaches_the_accelerated_optimum(stack):
    fast = pf.calibrate(stack, **PLAIN)
    slow = pf.calibrate(stack, init="douglas-rachford", accelerate=False, **PLAIN)
    assert slow.converged
    assert slow.iterations > 20 * fast.iterations
    assert np.diff(slow.curves.history[:, 3]).min() >= 0
    assert np.abs((values(slow) - values(fast)) / deviations(fast)).max() < 0.1
    assert slow.log_likelihood == pytest.approx(fast.log_likelihood, abs=0.01)


def test_a_fit_that_is_cut_short_says_so(stack):
    fit = pf.calibrate(stack, accelerate=False, max_iterations=5)
    assert (fit.converged, fit.iterations, fit.model_holds) == (False, 5, False)
    assert "not-converged" in [finding.code for finding in fit.findings]
    assert "did not converge" in repr(fit)


def test_both_initialisations_reach_the_least_squares_offset(stack):
    t = np.arange(1, len(stack) + 1)[:, None]

    def residuals(x):
        return (x[0] + x[1:41] * np.exp(-x[41:] * t) - stack).ravel()

    best = optimize.least_squares(residuals, np.r_[150, [100] * 40, [0.03] * 40], x_scale="jac")
    projected, split = (
        pf.calibrate(stack, estimator="moments", init=init)
        for init in ("projection", "douglas-rachford")
    )
    assert projected.offset.value == pytest.approx(best.x[0], abs=0.02)
    assert np.abs((values(split) - values(projected)) / deviations(projected)).max() < 0.05
    assert projected.gain.value == pytest.approx(DETECTOR.gain, rel=0.15)


def test_douglas_rachford_does_not_diverge_where_the_decays_hardly_tell_the_offset():
    stack = pf.simulate(np.linspace(5, 150, 300), 0.01, 80, pf.Detector(5, 150, 30), rng=0)
    projected = pf.calibrate(stack, estimator="moments")
    split = pf.calibrate(stack, estimator="moments", init="douglas-rachford")
    assert split.gain.value == pytest.approx(projected.gain.value, rel=0.002)
    assert split.offset.value == pytest.approx(projected.offset.value, abs=1)


def test_constant_brightness_is_fitted_by_both_solvers():
    stack = pf.simulate(np.linspace(2, 12, 40), 0, 300, pf.Detector(10.0, 50.0, 3.0), rng=0)
    fast = pf.calibrate(stack, decay=False, **PLAIN)
    slow = pf.calibrate(stack, decay=False, accelerate=False, **PLAIN)
    assert np.all(fast.rate == 0)
    assert np.abs((values(fast) - [10, 50, 9]) / deviations(fast)).max() < 4
    assert np.abs((values(slow) - values(fast)) / deviations(fast)).max() < 0.1


@pytest.mark.parametrize(("frames", "rates"), [(200, (1e-4, 1e-2)), (50, (1e-3, 4e-2))])
def test_errors_are_near_the_bound_and_intervals_cover(frames, rates):
    rng, draws = np.random.default_rng(0), 24
    u, k = rng.uniform(5, 150, 4000), rng.uniform(*rates, 4000)
    detector = pf.Detector(5.0, 150.0, 1000**0.5)
    truth, bounds = [5.0, 150.0, 1000.0], pf.cramer_rao(u, k, frames, detector)
    fits = [pf.calibrate(pf.simulate(u, k, frames, detector, rng=seed)) for seed in range(draws)]
    z = (np.array([values(fit) for fit in fits]) - truth) / deviations_of(bounds)
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(draws)
    assert np.mean(z**2) < 1.2 + 3 * np.sqrt(2 / draws)
    covered = [
        estimate.interval[0] <= true <= estimate.interval[1]
        for fit in fits
        for estimate, true in zip((fit.gain, fit.offset, fit.read_variance), truth, strict=True)
    ]
    assert np.mean(covered) > 0.83
    assert sum(fit.model_holds and fit.estimator == "likelihood" for fit in fits) >= draws - 1
    fit = fits[0]
    for found, error, true in (
        (fit.brightness, fit.brightness_error, u),
        (fit.rate, fit.rate_error, k),
    ):
        assert np.nanstd((found - true) / error) == pytest.approx(1, abs=0.07)


def deviations_of(bounds):
    return np.sqrt([bounds.gain, bounds.offset, bounds.read_variance])


def test_the_correction_removes_the_bias_of_two_over_frames():
    stack = pf.simulate(np.linspace(20, 150, 20_000), 0.03, 40, pf.Detector(2.2, 100, 3), rng=0)
    assert pf.calibrate(stack, **PLAIN).gain.value == pytest.approx(2.2 * (1 - 2 / 40), rel=0.01)
    assert pf.calibrate(stack).gain.value == pytest.approx(2.2, rel=0.01)


def test_one_pass_from_the_pilot_reaches_the_optimum_of_all_pixels(monkeypatch):
    rng = np.random.default_rng(0)
    u, k = rng.uniform(10, 150, 12_000), rng.uniform(0.002, 0.02, 12_000)
    stack = pf.simulate(u, k, 100, pf.Detector(2.2, 100, 3), rng=0)
    monkeypatch.setattr("photonfit.calibration.data.sample.PILOT_SIZE", stack.size)
    whole = pf.calibrate(stack)
    monkeypatch.setattr("photonfit.calibration.data.sample.PILOT_SIZE", stack.size // 30)
    piloted = pf.calibrate(stack)
    assert np.abs((values(piloted) - values(whole)) / deviations(whole)).max() < 0.3
    assert np.max(np.abs(piloted.brightness - whole.brightness) / whole.brightness_error) < 0.2
    assert piloted.log_likelihood == pytest.approx(whole.log_likelihood, abs=3)


@pytest.mark.parametrize("most", [3.0, 13.0, 200.0])
def test_resolved_photon_peaks_do_not_trap_the_fit(most):
    rng = np.random.default_rng(0)
    u, k = rng.uniform(0.1 * most, most, 1500), rng.uniform(1e-3, 1e-2, 1500)
    fit = pf.calibrate(pf.simulate(u, k, 150, pf.Detector(168, 114, 40), rng=0))
    assert fit.model_holds
    error = values(fit) - [168, 114, 1600]
    if most > 100:  # no pixel shows the first peak, so the offset is known up to whole photons
        error[1] -= 168 * round(error[1] / 168)
        assert fit.offset.interval[0] < 114 < fit.offset.interval[1]
    assert np.abs(error / deviations(fit)).max() < 4


def test_a_flat_ridge_gives_an_undetermined_offset():
    stack = pf.simulate(np.linspace(3000, 9000, 500), 1e-4, 100, pf.Detector(2, 100, 3), rng=0)
    fit = pf.calibrate(stack, estimator="likelihood")
    assert fit.offset.status == fit.read_noise.status == "undetermined"
    assert fit.offset.interval[0] < 100 < fit.offset.interval[1]
    assert fit.gain.value == pytest.approx(2, abs=4 * fit.gain.error)
