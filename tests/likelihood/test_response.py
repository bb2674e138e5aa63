"""The characteristic function and its transform, beside sums, draws and finite differences."""

import numpy as np
import pytest
from direct import chance_below, draw
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from photonfit.likelihood.grid import NARROWEST_PEAK, Grid
from photonfit.likelihood.response import OFFSET, VALUES, Response

TAILS = {"noise_spread": 0.1, "jumps_up": 0.2, "jumps_down": 0.05, "jump_size": 6.0}


def probabilities(response, signal, grid):
    lowest = response.offset - 6 * np.sqrt(response.variance)
    highest = response.offset + signal + 6 * np.sqrt(response.variance + response.gain * signal)
    transform = grid.transform(response.narrowest_peak(signal), (lowest, highest))
    light = response.light(transform.frequencies).value
    read = response.read(transform.frequencies).value
    return transform.invert(np.exp(signal * light + read) * transform.binning(response.offset))


def summed(response, signal, grid):
    edges = grid.centres[:-1] + grid.width / 2
    return np.diff(chance_below(edges, signal, response), prepend=0, append=1)


@pytest.mark.parametrize(
    ("response", "photons", "low", "high", "width"),
    [
        pytest.param(Response(2.2, 100.3, 9.0, step=1), 5, 80, 160, 1, id="camera"),
        pytest.param(Response(20, 100, 9.0), 2, 80, 400, 1.3, id="resolved photons"),
        pytest.param(Response(2.2, 100, 9.0, step=1), 400, 700, 1300, 7, id="bright, wide bins"),
        pytest.param(Response(40, 155, 25.0, 4 / 3, step=1), 1, 120, 700, 2, id="photomultiplier"),
        pytest.param(Response(40, 155, 25.0, 4 / 3, step=1), 20, 120, 2400, 20, id="bright pulses"),
        pytest.param(Response(60, 400, 200.0, 2.0, step=1), 0.3, 320, 1200, 4, id="EMCCD"),
        pytest.param(Response(1.7, 10.4, 0.18, step=1), 1.5, 5, 40, 1, id="noise below a code"),
        pytest.param(Response(35, 1600, 2000.0, step=16), 3, 1344, 2400, 16, id="12 bits in 16"),
        pytest.param(Response(2.2, -3, 9.0, step=1), 4, 0, 40, 1, id="clipped at zero"),
        pytest.param(Response(2.2, 0, 9.0, step=1), 10, 10, 34, 1, id="clipped at both ends"),
    ],
)
def test_the_probabilities_are_those_of_a_sum_over_photon_numbers(
    response, photons, low, high, width
):
    grid = Grid.covering(low, high, width, response.step)
    signal = photons * response.gain
    expected = summed(response, signal, grid)
    np.testing.assert_allclose(probabilities(response, signal, grid), expected, atol=2e-5)


def test_a_photon_counter_is_followed_down_to_the_narrowest_peak_of_the_grid():
    grid = Grid.covering(-2, 25, 1, 1)
    blurred = Response(1.0, 0.0, 1 / 12 + NARROWEST_PEAK**2, step=1)
    expected = summed(blurred, 3, grid)
    np.testing.assert_allclose(probabilities(blurred, 3, grid), expected, atol=1e-6)
    # With no noise at all, the transform moves a twentieth of each code to the others.
    sharp = probabilities(Response(1.0, 0.0, 1 / 12, step=1), 3, grid)
    np.testing.assert_allclose(sharp, stats.poisson.pmf(grid.centres, 3), atol=0.005)


@pytest.mark.parametrize(
    "response",
    [
        Response(30, 155, 25.0, 1.3, pulse_shares=(0.7, 0.25, 0.05), step=1),
        Response(2, 100, 9.0, noise_spread=0.3, step=1),
        Response(2, 100, 9.0, step=1, **TAILS),
    ],
    ids=["slow amplifier", "noise spread", "jumps"],
)
def test_the_probabilities_are_those_of_a_monte_carlo(response):
    signal = 0.8 * response.gain
    samples = draw(np.random.default_rng(0), np.full(500_000, signal), response)
    grid = Grid.covering(*np.quantile(samples, [1e-4, 1 - 1e-4], method="lower"), 1, 1)
    expected = len(samples) * probabilities(response, signal, grid)
    counts = np.bincount(grid.index(samples), minlength=grid.bins)
    filled = expected > 5
    chi_square = np.sum((counts - expected)[filled] ** 2 / expected[filled])
    assert chi_square < stats.chi2.isf(1e-4, filled.sum())


@given(
    gain=st.floats(0.5, 30),
    noise=st.floats(1, 10),
    photons=st.floats(0.01, 60),
    excess=st.floats(1, 2.2),
    delayed=st.floats(0, 0.4),
    spread=st.floats(0, 0.3),
    up=st.floats(0, 0.3),
    down=st.floats(0, 0.3),
)
def test_the_first_three_cumulants_follow_their_formulas(
    gain, noise, photons, excess, delayed, spread, up, down
):
    shares = np.array([1 - delayed, delayed])
    response = Response(gain, 50.0, noise**2, excess, spread, up, down, noise, tuple(shares))
    signal = gain * photons
    deviation = np.sqrt(gain * signal + noise**2)
    high = 50 + signal + 20 * deviation + 30 * gain
    grid = Grid.covering(50 - 25 * noise, high, noise / 4, 0)
    chance = probabilities(response, signal, grid)
    distance = grid.centres - 50 - signal

    along_line = gain / np.sum(shares**2)
    third = signal * along_line**2 * (2 - 1 / excess) * np.sum(shares**3)
    third += 3 * noise**3 * (up - down)
    assert chance.sum() == pytest.approx(1)
    assert chance @ distance == pytest.approx(0, abs=1e-4 * deviation)
    assert chance @ distance**2 == pytest.approx(deviation**2 + grid.width**2 / 12, rel=1e-3)
    assert chance @ distance**3 == pytest.approx(third, rel=1e-3, abs=2e-3 * deviation**3)


@pytest.mark.parametrize("term", ["light", "read"])
@pytest.mark.parametrize(
    "response",
    [
        Response(30, 155, 25.0, 1.3, pulse_shares=(0.75, 0.25), step=1, **TAILS),
        Response(2.2, 100, 9.0),
    ],
    ids=["everything", "ideal camera"],
)
def test_the_derivatives_of_the_exponents_are_their_finite_differences(response, term):
    frequencies = np.linspace(0, 1.5, 40)
    found = getattr(response, term)(frequencies).derivatives
    for index, step in enumerate(1e-5 * np.eye(VALUES)):
        # These differences are one-sided, since the ideal camera lies on the limits.
        near, middle, far = (
            getattr(response.at(response.values + times * step), term)(frequencies).value
            for times in (0.1, 1.1, 2.1)
        )
        expected = (4 * middle - 3 * near - far) / 2e-5
        tolerance = 1e-4 * np.abs(expected).max() + 1e-8
        np.testing.assert_allclose(found[index], expected, atol=tolerance, err_msg=f"{index}")
    assert not found[OFFSET].any()


def test_the_lowest_code_ends_the_first_bin_and_no_bin_splits_a_code():
    grid = Grid.covering(32, 400, 50, 16)
    codes = np.arange(0, 480, 16)
    assert np.bincount(grid.index(codes))[:-1].tolist() == [3] * (grid.bins - 1)
    assert grid.index(np.array([32, 48])).tolist() == [0, 1]
