"""The likelihood of the histograms, its optimiser's step, and the levels that sort the samples."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from direct import chance_below, draw
from scipy import optimize, stats

from photonfit.blocks import Job
from photonfit.likelihood.grid import Grid
from photonfit.likelihood.response import VALUES, Response
from photonfit.noise import histograms, levels
from photonfit.noise.em import _limited_step
from photonfit.noise.strata import Strata
from photonfit.noise.transfer import Line

RESPONSE = Response(8.0, 100.0, 16.0, 1.3, 0.05, 0.1, 0.04, 5.0, (0.8, 0.2), step=1.0)
SIGNAL = np.array([4.0, 20.0])


def strata_of(others, unevenness):
    """Return the histograms of gamma-distributed light, raw or less the mean of other samples."""
    rng = np.random.default_rng(0)
    grid = Grid.covering(-70, 160, 1, 1) if others else Grid.covering(60, 280, 1, 1)
    counts = []
    for signal, variance in zip(SIGNAL, unevenness, strict=True):
        light = np.full(100_000, signal)
        if variance:
            light = rng.gamma(signal**2 / variance, variance / signal, len(light))
        samples = draw(rng, light, RESPONSE)
        if others:
            rest = draw(rng, np.full((others, len(light)), signal), RESPONSE).mean(axis=0)
            samples = np.round(samples - rest)
        counts.append(np.bincount(grid.index(samples), minlength=grid.bins))
    level = RESPONSE.offset + SIGNAL
    return Strata(
        grid=grid,
        counts=np.array(counts, float),
        centre=np.zeros(2) if others else level,
        edges=np.stack([level - 1, level + 1], axis=1),
        level=level,
        variance=RESPONSE.variance + RESPONSE.gain * SIGNAL + unevenness,
        unevenness=unevenness,
        unevenness_error=np.full(2, 0.01),
        lopsidedness=2 * unevenness**2 / SIGNAL,
        lasting=np.full(2, 0.5),
        subtracted=float(others),
        noisy_pixels=False,
        quiet_level=-np.inf,
    )


@pytest.mark.parametrize("others", [0, 7], ids=["raw", "subtracted"])
def test_the_expected_histograms_are_those_of_a_monte_carlo(others):
    unevenness = np.array([3.0, 40.0])
    strata = strata_of(others, unevenness)
    own = np.zeros((2, histograms.OWN))
    own[:, histograms.SIGNAL] = SIGNAL
    own[:, histograms.UNEVENNESS] = unevenness
    expected = histograms.evaluate(strata, RESPONSE, own).expected
    chi_square, bins = histograms.chi_square(strata, expected)
    assert (chi_square < stats.chi2.isf(1e-4, bins)).all()


@pytest.mark.parametrize("others", [0, 7], ids=["raw", "subtracted"])
def test_the_score_and_the_information_are_those_of_finite_differences(others):
    strata = strata_of(others, np.array([3.0, 40.0]))
    own = np.array([[4.2, 3.0, 1.0, 0.5], [19.5, 40.0, 20.0, 2.0]])
    found = histograms.evaluate(strata, RESPONSE, own)

    def chance(step):
        moved = RESPONSE.at(RESPONSE.values + step[:VALUES])
        return histograms.probabilities(strata, moved, own + step[VALUES:])

    steps = 1e-5 * np.eye(VALUES + histograms.OWN)
    slopes = np.stack([(chance(step) - chance(-step)) / 2e-5 for step in steps], axis=1)
    scores = slopes / chance(0 * steps[0])[:, None]
    information = strata.samples[:, None, None] * scores @ slopes.transpose(0, 2, 1)
    deviation = np.sqrt(np.einsum("jkk->jk", information)) + 1e-6
    score = np.einsum("jkb,jb->jk", scores, strata.counts)
    np.testing.assert_allclose(found.score / deviation, score / deviation, atol=0.02)
    scale = deviation[:, :, None] * deviation[:, None]
    np.testing.assert_allclose(found.information / scale, information / scale, atol=0.005)


def test_read_noise_that_is_clipped_at_zero_does_not_wrap_around_to_the_last_bins():
    camera = Response(1.0, -5.0, 100.0, step=1.0)
    grid = Grid.covering(0, 70, 1, 1)
    strata = replace(strata_of(0, np.zeros(2)), grid=grid, centre=SIGNAL - 5, variance=SIGNAL + 100)
    own = np.zeros((2, histograms.OWN))
    own[:, histograms.SIGNAL] = SIGNAL
    below = [chance_below(grid.centres[:-1] + 0.5, signal, camera) for signal in SIGNAL]
    expected = np.diff(below, prepend=0, append=1)
    np.testing.assert_allclose(histograms.probabilities(strata, camera, own), expected, atol=1e-6)


def test_the_limited_step_is_that_of_a_bounded_solver():
    rng = np.random.default_rng(0)
    for _ in range(200):
        units = 10 ** rng.uniform(-3, 3, 8)
        design = rng.normal(size=(12, 8)) + 2 * rng.normal(size=(12, 1))
        target = 3 * rng.normal(size=12)
        # Some limits are absent, some hold the start, and some exclude it.
        lowest = rng.choice([-np.inf, -0.5, 0.0, 0.1], 8)
        highest = np.maximum(lowest, 0) + rng.choice([np.inf, 0.3, 1.0], 8)
        fitted = np.append(True, rng.random(7) < 0.8)
        limits = (lowest[fitted], highest[fitted])
        expected = optimize.lsq_linear(design[:, fitted], target, limits, "bvls", tol=1e-13).x

        design = design / units
        parabola = (design.T @ target, design.T @ design)
        found = _limited_step(*parabola, lowest * units, highest * units, fitted) / units
        np.testing.assert_allclose(found[fitted], expected, atol=1e-5)
        assert not found[~fitted].any()


def cells_of(counts):
    run = SimpleNamespace(stretches=SimpleNamespace(counts=counts), guide=counts.mean(axis=1))
    line = Line(np.array([2.0]), 120.0, np.array([49.0]), 0.0, 0.0, np.ones(1))
    return levels.predict_levels([run], line, Job(1))


@pytest.mark.parametrize(("stretches", "frames"), [(1, 1), (1, 6), (3, 2), (4, 14)])
def test_a_level_does_not_change_with_its_sample_or_its_row_or_column(stretches, frames):
    shape = (stretches, frames, 11, 11)
    rng = np.random.default_rng(0)
    counts = rng.normal(120, 7, shape)
    before = cells_of(counts)
    counts[0, :, 5, :] += rng.normal(3, 3, (frames, 11))
    counts[0, :, :, 5] += rng.normal(3, 3, (frames, 11))
    after = cells_of(counts)
    cell = np.ravel_multi_index((0, 5, 5), (stretches, 11, 11))
    assert after.level[cell] == pytest.approx(before.level[cell], abs=1e-9)
    assert after.level[cell + 12] != before.level[cell + 12]


@pytest.mark.parametrize("name", ["level", "own_level"])
@pytest.mark.parametrize("stretches", [1, 2, 4])
def test_a_level_is_not_correlated_with_noise_that_spreads_along_rows_and_columns(name, stretches):
    noise = np.random.default_rng(0).normal(0, 5, (stretches, 4, 160, 160))
    noise = noise + 0.6 * np.roll(noise, 1, axis=-1)
    noise += np.random.default_rng(1).normal(0, 2, (stretches, 4, 1, 160))
    cells = cells_of(120 + noise)
    # The columns' own noise leaves some 5,000 independent cells.
    assert abs(np.corrcoef(getattr(cells, name), cells.mean)[0, 1]) < 0.05
