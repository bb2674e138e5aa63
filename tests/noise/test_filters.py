import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from photonfit.noise import cells, filters
from photonfit.noise.filters import Filter
from photonfit.noise.frames import steady_runs


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_high_pass_is_a_convolution_with_its_weights(order):
    image = filtered = np.random.default_rng(0).normal(size=(20, 23))
    for _ in range(order):
        filtered = filters.high_pass(filtered)
    np.testing.assert_allclose(
        filtered, signal.convolve2d(image, filters.space_weights(order), "valid"), atol=1e-12
    )
    assert filters.space_weights(order).sum() == pytest.approx(0, abs=1e-12)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 99))
def test_the_weighted_mean_skips_missing_pixels(rows, columns, seed):
    rng = np.random.default_rng(seed)
    image, weights = rng.normal(500, 5, (rows, columns)), np.outer([1, 2, 1], [1, 2, 1]) * 1.0
    present = rng.random(image.shape) < 0.8
    present[0, 0] = True
    total, share = (ndimage.convolve(x * present, weights, mode="constant") for x in (image, 1.0))
    expected = total / np.where(share > 0, share, np.nan)
    found = filters.weighted_mean(np.where(present, image, np.nan), weights)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("filter_", [Filter(0), Filter(1), Filter(4), Filter(2, 2)])
def test_each_filter_gives_the_cumulants_of_one_sample(filter_):
    rng = np.random.default_rng(0)
    light = 4 * np.exp(-0.01 * np.arange(80))[:, None, None] * np.ones((150, 150))
    counts = 3.0 * rng.poisson(light) + rng.normal(100, 2, light.shape)
    stretches = filters.detrend(counts, 20)
    (second,) = cells.cumulants(stretches, [filter_])
    (third,) = cells.cumulants(stretches, [filter_], power=3)
    photons = light.mean()
    assert np.nanmean(second.value) == pytest.approx(9 * photons + 4, rel=0.01)
    assert np.nanmean(second.level[np.isfinite(second.value)]) == pytest.approx(
        100 + 3 * photons, abs=0.05
    )
    if not filter_.time:
        assert np.nanmean(third.value) == pytest.approx(27 * photons, rel=0.05)


def test_flicker_is_taken_out_of_the_variance():
    rng = np.random.default_rng(0)
    light = rng.uniform(50, 500, (60, 60)) * rng.normal(1, 0.05, (40, 1, 1))
    (second,) = cells.cumulants(filters.detrend(rng.poisson(light) * 1.0, 20), [Filter()])
    assert second.value.mean() == pytest.approx(light.mean(), rel=0.015)


def test_covariances_are_those_along_the_line_alone():
    white = np.random.default_rng(0).normal(size=(40, 100, 101))
    stretches = filters.detrend(white[..., 1:] + 0.5 * white[..., :-1], 20)
    along, across = (
        [np.nanmean(lag.value) for lag in cells.covariances(stretches, 2, range(3), axis)]
        for axis in (-1, -2)
    )
    assert along == pytest.approx([1.25, 0.5, 0], abs=0.02)
    assert across[1:] == pytest.approx([0, 0], abs=0.02)


def test_a_step_parts_the_frames_and_a_flash_does_not():
    level = 100 * np.exp(-0.01 * np.arange(60))
    level[:15], level[40] = 5, 300
    runs = steady_runs(np.random.default_rng(0).poisson(level[:, None], (60, 500)) * 1.0)
    assert [run.tolist() for run in runs] == [[*range(15)], [*range(15, 40), *range(41, 60)], [40]]
