"""Kinds of array, binning, progress and bad input."""

import dask.array as da
import numpy as np
import pytest
import xarray
from decays import BINS, WIDTH, blurred, draw, exponential, response
from scipy.ndimage import correlate

from photonfit import InputError, fit_lifetimes
from photonfit.errors import Cancelled
from photonfit.lifetime import background, tiles
from photonfit.lifetime import fit as module

COUNTS = draw(300 * exponential(2) + 0.2, 2, 11, 13)
COUNTS.flags.writeable = False


def fit(counts, **options):
    return fit_lifetimes(counts, **{"bin_width": WIDTH} | options)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(module, "TILE_SAMPLES", 12 * BINS)
    monkeypatch.setattr(tiles, "_SLAB_BYTES", 4 * 13 * BINS * 8)


@pytest.mark.parametrize("shape", [(), (5,), (1, 1), (3, 4), (2, 1, 3, 4)])
def test_maps_have_the_shape_of_the_image(shape):
    result = fit(draw(2000 * (exponential(0.5) + exponential(3)), *shape), components=2)
    assert result.lifetimes.shape == result.fractions.shape == (2, *shape)
    assert result.photons.shape == result.converged.shape == result.reasons.shape == shape
    assert "τ2" in repr(result)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (COUNTS.astype(np.uint8), {"workers": 1}),
        (COUNTS.astype(">f4"), {"workers": 3}),
        (np.moveaxis(COUNTS, -1, 1).copy(), {"axis": 1}),
        (da.from_array(COUNTS, chunks=(1, 3, 5, 100)), {}),
        (
            xarray.DataArray(
                COUNTS.transpose(3, 0, 1, 2), dims=[*"HZYX"], attrs={"bin_width": WIDTH}
            ),
            {"bin_width": None},
        ),
    ],
)
def test_binning_equals_a_fit_of_summed_neighbours_for_any_array(small_pieces, data, options):
    summed = correlate(COUNTS, np.ones((1, 5, 5, 1), int), mode="constant")
    result = fit(data, binning=5, background=0, **options)
    np.testing.assert_allclose(result.lifetimes, fit(summed, background=0).lifetimes, rtol=1e-9)
    np.testing.assert_array_equal(result.intensity, COUNTS.sum(axis=-1))


@pytest.mark.parametrize("options", [{}, {"binning": 3}, {"components": 2}])
def test_the_background_does_not_depend_on_chunks_or_threads(request, monkeypatch, options):
    whole = fit(COUNTS, workers=1, **options)
    request.getfixturevalue("small_pieces")
    monkeypatch.setattr(background, "TILE_SAMPLES", 6 * BINS)
    pieces = fit(da.from_array(COUNTS, chunks=(1, 3, 5, 100)), workers=3, **options)
    np.testing.assert_allclose(pieces.background, whole.background, rtol=1e-9)
    np.testing.assert_allclose(pieces.mean_lifetime, whole.mean_lifetime, rtol=1e-9)


def test_a_cluster_gives_the_same_maps():
    from distributed import Client, LocalCluster

    expected = fit(COUNTS, binning=3)
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster, Client(cluster):
        result = fit(da.from_array(COUNTS, chunks=(1, 4, 13, BINS)), binning=3)
        assert any("listed" in name for name in cluster.scheduler.task_prefixes)
    np.testing.assert_allclose(result.lifetimes, expected.lifetimes)


def test_a_fixed_background_is_that_of_one_pixel():
    result = fit(COUNTS, binning=3, background=0.2)
    np.testing.assert_allclose(result.background[0, :2, :2], 0.2 * np.array([[4, 6], [6, 9]]))
    assert result.lifetimes.mean() == pytest.approx(2, rel=0.02)


def test_a_nan_pixel_does_not_spoil_its_neighbours():
    counts = COUNTS.astype(float)
    counts[0, 5, 5, 9] = np.nan
    assert np.argwhere(~fit(counts, binning=3).converged).tolist() == [[0, 5, 5]]


def test_the_threshold_counts_every_bin():
    result = fit(COUNTS, threshold=350, window=(20, 200))
    np.testing.assert_array_equal(result.converged, COUNTS.sum(axis=-1) >= 350)


def test_progress_rises_to_one_and_can_cancel(small_pieces):
    seen, counts = [], draw(500 * blurred(2), 12, 12)
    fit(counts, irf=response(), progress=lambda state: seen.append(state.fraction))
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(1)

    def cancel(state):
        if state.fraction > 0.5:
            raise Cancelled

    with pytest.raises(Cancelled):
        fit(counts, progress=cancel)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": COUNTS - 1}, r"negative count \(-1\)"),
        ({"counts": np.ones((9, 3))}, "has 3 bins"),
        ({"counts": 4}, "one number"),
        ({"irf": np.ones(100)}, "length 100"),
        ({"irf": np.zeros(BINS)}, "positive peak"),
        ({"irf": np.full(BINS, np.nan)}, "NaN"),
        ({"irf": np.ones((2, BINS))}, "one curve"),
        ({"irf": response(), "irf_bin_width": 48.8}, "in ns"),
        ({"irf": "gauss"}, "'gaussian'"),
        ({"shift": 0.1}, "needs a measured response"),
        ({"irf_lifetime": 1}, "needs a measured response"),
        ({"irf": blurred(1), "irf_lifetime": -1}, "irf_lifetime"),
        ({"irf": response(), "irf_lifetime": 1}, "falls faster"),
        ({"irf": blurred(0.09), "irf_lifetime": 90}, "in ns"),
        ({"irf": np.ones(BINS), "irf_lifetime": 1}, "no rise"),
        ({"period": 10}, r"period \(10 ns\) is shorter"),
        ({"period": 1e-8}, "is shorter"),
        ({"bin_width": None}, "bin width"),
        ({"bin_width": 0}, "above 0"),
        ({"components": 4}, "1, 2 or 3"),
        ({"lifetimes": [1, 2]}, "components is 1"),
        ({"lifetimes": [2, 2], "components": 2}, "twice"),
        ({"lifetimes": [2e-9]}, "cannot be seen"),
        ({"background": -1}, "at least 0"),
        ({"window": (0, 300)}, "between 0 and 256"),
        ({"window": (0.5, 12)}, "whole number"),
        ({"binning": 2}, "odd"),
        ({"binning": 3, "counts": COUNTS[0, 0]}, "needs an image"),
        ({"axis": 7}, "axes 0 to 3"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(**{"counts": COUNTS} | options)
