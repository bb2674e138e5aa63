import numpy as np
import pytest

from photonfit.noise import bins, pulse
from photonfit.noise.bins import GROUPS, Curve
from photonfit.noise.digitiser import find_digitiser
from photonfit.noise.filters import Filter, space_weights
from photonfit.noise.transfer import Transfer, regress

LEVELS = np.linspace(105, 700, 24)


def curve(level, variance, seed=0, samples=400):
    """Bins whose variances scatter as those of Gaussian samples do."""
    count = np.full((2, GROUPS, len(level)), float(samples))
    drawn = variance * np.random.default_rng(seed).chisquare(count)
    return Curve(count, count * level, drawn)


def test_the_jackknife_gives_the_error_of_a_mean():
    values = np.random.default_rng(0).normal(size=GROUPS)
    replicates = np.array([values.mean(), *(np.delete(values, i).mean() for i in range(GROUPS))])
    assert bins.error(replicates) == pytest.approx(values.std(ddof=1) / GROUPS**0.5)


def test_the_regression_is_weighted_least_squares():
    found, weights = curve(LEVELS, 2 * (LEVELS - 95)), 1 / LEVELS**2
    slope, intercept = np.polyfit(LEVELS, found.value[0], 1, w=weights**0.5)
    line = regress(found, weights)
    assert (line.slope, line.zero) == pytest.approx((slope, -intercept / slope))


def test_the_error_of_the_slope_is_its_scatter():
    curves = [curve(LEVELS, 2 * (LEVELS - 95), seed) for seed in range(80)]
    lines = [Transfer.of(found, LEVELS > 0).line() for found in curves]
    assert np.std([(line.slope - 2) / line.slope_error for line in lines]) == pytest.approx(
        0.95, abs=0.2
    )


def test_a_hump_is_left_out_and_a_bend_widens_the_error():
    straight, hump = 2 * (LEVELS - 95), 1 + 0.4 * np.exp(-(((LEVELS - 400) / 40) ** 2))
    transfer = Transfer.of(curve(LEVELS, straight * hump), LEVELS > 0)
    assert transfer.band[hump > 1.05].all()
    assert transfer.line().slope == pytest.approx(2, rel=0.005)
    bent = Transfer.of(curve(LEVELS, straight * (1 + 0.06 * np.sin(LEVELS / 60))), LEVELS > 0)
    assert bent.line().slope_error > 5 * transfer.line().slope_error
    assert abs(bent.line().slope - 2) < 2 * bent.line().slope_error


@pytest.mark.parametrize("seed", range(3))
def test_only_bins_without_light_are_merged_whatever_their_order(seed):
    level = np.array([98.0, 99, 100, 101, 102, 104, 108, 120, 150, 200])
    variance = 9 + 2 * np.where(level < 103, 0, level - 100)
    order = np.random.default_rng(seed).permutation(len(level))
    labels = bins._merged(curve(level[order], variance[order]))
    assert labels[np.argsort(order)].tolist() == [0, 0, 0, 0, 0, 1, 2, 3, 4, 5]


def test_the_shares_of_a_spread_pulse_match_its_direct_sums():
    shares = 0.6 * 0.4 ** np.arange(30)
    lags = np.correlate(shares, shares, "full")[30:42] / np.sum(shares**2)
    weights = space_weights(2)
    spread = np.array([np.convolve(row, shares) for row in weights])
    assert pulse.variance_share(lags[None], Filter(2))[0] == pytest.approx(
        np.sum(spread**2) / np.sum(weights**2) / np.sum(shares**2), rel=1e-3
    )
    assert pulse.pulse_shares(lags) == pytest.approx(shares[:7], abs=2e-3)


@pytest.mark.parametrize("step", [1, 16, 0.37])
def test_the_digitiser_shows_its_step_its_clipping_and_its_padding(step):
    codes = np.random.default_rng(0).normal(100, 8, 50_000).round()
    plain = find_digitiser(np.sort(step * codes))
    assert (plain.step, plain.low_share, plain.high_share) == pytest.approx((step, 0, 0))
    clipped = find_digitiser(np.sort(step * codes.clip(88, 115)))
    assert (clipped.low, clipped.high) == pytest.approx((88 * step, 115 * step))
    assert clipped.depth == pytest.approx(step * np.mean(88 - codes[codes <= 88]), rel=0.15)
    assert find_digitiser(np.sort(np.append(step * codes, np.zeros(900)))).padding == 0
