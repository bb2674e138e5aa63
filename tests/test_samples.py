import runpy
from pathlib import Path

import numpy as np
import pytest
import tifffile

import photonfit as pf
from photonfit import samples

FOLDER = Path(__file__).parents[1] / "sample_data"


@pytest.mark.parametrize(("name", "axes"), [("confocal", "TYX"), ("camera", "TZYX")])
def test_a_sample_follows_its_stored_truth(name, axes):
    series, detector = pf.read(samples.path(name)), samples.truth(name)
    assert "".join(series.dims) == axes
    maps = pf.read(FOLDER / f"{name}.truth.ome.tif").to_numpy()
    t = np.arange(1, len(series) + 1).reshape(-1, *[1] * maps[0].ndim)
    mean = detector.to_counts(maps[0] * np.exp(-np.nan_to_num(maps[1]) * t))
    residuals = (series.to_numpy() - mean) / np.sqrt(detector.variance(mean))
    # Two million samples know their mean and standard deviation to 0.0007.
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.003)
    assert 0.2 < np.mean(maps[0] == 0) < 0.8


@pytest.mark.parametrize("name", samples.NAMES)
def test_a_sample_lets_all_three_values_be_measured(name):
    fit, truth = pf.calibrate(pf.read(samples.path(name))), samples.truth(name)
    assert fit.model_holds
    for key in ("gain", "offset", "read_noise"):
        estimate = getattr(fit, key)
        assert estimate.status == "measured"
        assert abs(estimate.value - getattr(truth, key)) < 3.5 * estimate.error


def test_the_script_makes_the_specimens_that_are_stored(tmp_path):
    runpy.run_path(str(FOLDER / "make.py"))["write"](tmp_path)
    for name in samples.NAMES:
        made, stored = (tifffile.imread(x / f"{name}.truth.ome.tif") for x in (tmp_path, FOLDER))
        np.testing.assert_allclose(made, stored, rtol=1e-5)
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 6e6


def test_an_unknown_sample_lists_the_known_ones():
    with pytest.raises(pf.InputError, match="'confocal', 'camera'"):
        samples.path("../napari")
