"""The EM and its bounds on detectors that are no ideal cameras."""

import numpy as np
import pytest
from detectors import CAMERAS, TUBES, flawed, pulses, still_amplifier
from microscopes import simulate
from scipy import ndimage, signal

import photonfit as pf
from photonfit.estimate import Z95

NAMES = ("gain", "offset", "read_variance", "excess_noise")


def truths(truth):
    return truth.gain, truth.offset, truth.read_noise**2, truth.excess_noise


def holds(estimate, truth):
    """One in twenty 95% intervals misses, so this allows three standard deviations."""
    return estimate.interval[0] - estimate.error <= truth <= estimate.interval[1] + estimate.error


@pytest.mark.parametrize(
    ("excess", "read_noise", "most"), [(1.3, 64, 10), (2.0, 14, 1.5)], ids=["pmt", "emccd"]
)
def test_behind_an_amplifier_the_errors_are_near_their_bounds(excess, read_noise, most):
    draws, ratios = 12, []
    for seed in range(300, 300 + draws):
        truth = still_amplifier(excess, read_noise, most, seed, size=48, frames=100)
        fit = pf.calibrate(truth.stack)
        assert fit.estimator == "likelihood"
        assert fit.method.excess_noise
        found = [getattr(fit, name) for name in NAMES]
        ratios.append(
            [(e.value - t) ** 2 / e.crb for e, t in zip(found, truths(truth), strict=True)]
        )
    # The mean of so many χ² is within a factor of two of its expectation.
    assert 0.5 < np.mean(ratios) < 2.5


@pytest.mark.parametrize("case", [*CAMERAS, *TUBES])
def test_a_flawed_detector_has_narrow_intervals_that_hold_the_truth(case):
    misses, errors = [], []
    for seed in range(300, 303):
        truth = flawed(case, seed)
        fit = pf.calibrate(truth.stack)
        assert fit.estimator == "likelihood"
        for name, true in zip(NAMES, truths(truth), strict=True):
            assert holds(getattr(fit, name), true), name
        assert fit.gain.error < 0.025 * truth.gain
        misses.append(abs(fit.offset.value - truth.offset) / truth.gain)
        errors.append(fit.offset.error / truth.gain)
    # A few draws hardly tell the offset, and say so, so the median stands for the usual one.
    photons = 0.1 if case in TUBES else 1.0
    assert np.median(misses) < photons
    assert np.median(errors) < photons


@pytest.mark.parametrize("case", ["ideal", "moving spots", "dim pmt", "scmos", "eight frames"])
def test_every_value_has_a_bound_that_its_interval_respects(case):
    fit = pf.calibrate(simulate(case, 301, size=96).stack)
    assert (fit.estimator, fit.bounds_apply) == ("likelihood", True)
    assert all(0 < getattr(fit, name).crb < np.inf for name in NAMES)
    # The side that no physical limit cuts.
    assert fit.gain.error >= 0.999 * fit.gain.crb**0.5
    assert fit.offset.value - fit.offset.interval[0] >= 0.999 * Z95 * fit.offset.crb**0.5
    excess = fit.excess_noise
    assert excess.interval[1] - excess.value >= 0.999 * Z95 * excess.crb**0.5


def test_a_value_that_the_recording_hardly_tells_has_a_large_bound_and_no_blank():
    stack = pf.simulate(np.linspace(3000, 9000, 900), 0, 60, pf.Detector(2, 100, 3), rng=300)
    fit = pf.calibrate(stack)
    assert fit.offset.status == "undetermined"
    assert (100 * fit.gain.value) ** 2 < fit.offset.crb < np.inf


@pytest.mark.parametrize("case", ["even background", "moving spots", "slow amplifier"])
def test_the_error_budget_adds_up_to_the_intervals(case):
    fit = pf.calibrate(simulate(case, 302, size=96).stack)
    assert "line correlation" in fit.error_budget["gain"]
    for name in ("gain", "offset", "read_noise"):
        total = np.linalg.norm(list(fit.error_budget[name].values()))
        # A one-sided term is quoted by the mean of its sides, which adds up to a little less.
        assert 0.7 < total / getattr(fit, name).error < 1.001, name


def test_the_levels_come_from_the_decays_only_where_the_specimen_is_still():
    still, moving = (
        pf.calibrate(simulate(case, 303, size=96).stack) for case in ("dim pmt", "moving spots")
    )
    assert (still.method.decays, still.method.gain_tied, still.method.exact_maps) == (1, 0, 1)
    assert (moving.method.histograms, moving.method.decays, moving.method.gain_tied) == (1, 0, 1)
    assert "moves" in moving.reason


def test_the_e_step_gives_better_rates_than_quasi_likelihood_on_a_dim_emccd():
    truth = still_amplifier(2.0, 14, 3.0, 304)
    rate = np.log(truth.photons[0] / truth.photons[1])
    exact, quasi = (pf.calibrate(truth.stack, estimator=name) for name in ("auto", "variance"))
    used = exact.left_out == 0
    errors = [np.mean((fit.rate - rate)[used] ** 2) for fit in (exact, quasi)]
    assert errors[0] < 0.97 * errors[1]
    assert np.std(((exact.rate - rate) / exact.rate_error)[used]) == pytest.approx(1, abs=0.07)


def test_the_dark_pixels_of_a_clipped_peak_keep_their_mean():
    truth = flawed("clipped peak", 305)
    fit = pf.calibrate(truth.stack)
    dim = truth.photons[0] < np.quantile(truth.photons[0], 0.2)
    photons = (fit.mean()[:, dim].mean() - fit.offset.value) / fit.gain.value
    assert photons == pytest.approx(truth.photons[:, dim].mean() / truth.excess_noise, abs=0.02)


@pytest.mark.parametrize("frames", [1, 2, 3, 5])
def test_a_few_frames_of_a_photomultiplier_show_its_read_noise(frames):
    truth = simulate("dim pmt", 306, size=200, frames=frames)
    noise = pf.measure_noise(truth.stack)
    assert noise.read_noise.value == pytest.approx(truth.read_noise, rel=0.1)
    assert holds(noise.offset, truth.offset)
    assert noise.offset.error < 0.05 * truth.gain


def test_a_dim_field_does_not_lower_the_gain():
    rng = np.random.default_rng(307)
    y, x = np.indices((64, 64))
    light = (1.2 + 20 * np.exp(-((y - 30) ** 2 + (x - 30) ** 2) / 90)) * np.ones((60, 1, 1))
    light *= np.exp(-0.005 * np.arange(60))[:, None, None]
    fit = pf.calibrate(np.round(8 * rng.poisson(light) + rng.normal(40, 4, light.shape)))
    assert fit.model_holds
    assert fit.method.decays
    assert fit.gain.value == pytest.approx(8, rel=0.01)
    assert fit.read_noise.value == pytest.approx(4, rel=0.03)


def test_sharp_edges_behind_a_very_slow_amplifier_do_not_pass_for_excess_noise():
    rng = np.random.default_rng(310)
    scene = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 4).clip(0)
    light = 0.015 + 15 * scene / scene.max() * np.exp(-np.arange(150) / 150)[:, None, None]
    spread = signal.lfilter([0.55], [1, -0.45], 46 * pulses(rng, light, 1.5))
    noise = pf.measure_noise(np.round(spread + rng.normal(400, 5, light.shape)))
    assert holds(noise.excess_noise, 1.5)
    assert holds(noise.read_noise, 5)
    assert noise.excess_noise.error < 0.15


def test_histograms_that_are_low_by_chance_invent_no_background_under_clean_decays():
    rng = np.random.default_rng(263)  # the histograms alone put the offset 16 photons too low
    brightness, rate = rng.uniform(5, 150, 10_000), rng.uniform(0.001, 0.04, 10_000)
    fit = pf.calibrate(pf.simulate(brightness, rate, 50, pf.Detector(5, 150, 1000**0.5), rng))
    assert fit.background.value == 0
    assert fit.offset.value == pytest.approx(150, abs=3)


def test_progress_names_the_initialisation_and_then_the_em():
    stages = []
    pf.calibrate(simulate("dim pmt", 308, size=48).stack, progress=lambda p: stages.append(p.stage))
    assert list(dict.fromkeys(stages)) == ["Reading", "Initialisation", "EM", "Making the maps"]


def test_dark_frames_that_were_rejected_are_not_said_to_be_used():
    truth = simulate("ideal", 309, size=48)
    dark = np.random.default_rng(309).normal(truth.offset, truth.read_noise, (30, 48, 48)).round()
    assert pf.calibrate(truth.stack, dark=dark).method.dark_frames
    clipped = dark.clip(round(truth.offset))
    assert not pf.calibrate(truth.stack, dark=clipped).method.dark_frames
