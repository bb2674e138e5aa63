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


def test_the_photomultiplier_has_its_stored_excess_noise_and_slow_amplifier():
    series = pf.read(samples.path("photomultiplier")).to_numpy()
    detector = samples.truth("photomultiplier")
    brightness, rate = pf.read(FOLDER / "photomultiplier.truth.ome.tif").to_numpy()
    assert np.median(brightness) < 0.1
    assert samples.path("photomultiplier").stat().st_size < 1.5e6
    photons = brightness * np.exp(-rate * np.arange(1, len(series) + 1).reshape(-1, 1, 1))
    noise = series - detector.to_counts(photons)
    variance = detector.variance(detector.to_counts(photons))
    # Some 150,000 bright samples know these to 0.5%, and their third moment to 3%.
    bright = photons > 1
    assert np.sum(noise[bright] ** 2) == pytest.approx(variance[bright].sum(), rel=0.02)
    products = (noise * np.roll(noise, -1, axis=-1))[bright]
    lag = products.sum() / np.sum(variance[bright] - detector.read_variance)
    assert lag == pytest.approx(detector.line_correlation[0], abs=0.015)
    assert noise[photons < 0.06].mean() == pytest.approx(0, abs=0.1)

    # With the amplifier undone, gamma pulses have a third cumulant of α³·(2 − 1/F²) a photon.
    def undone(values):
        return (values - 0.25 * np.roll(values, 1, axis=-1)) / 0.75

    third = np.sum(undone(noise)[bright] ** 3) / np.sum(undone(photons)[bright])
    assert third / detector.gain**3 == pytest.approx(2 - 1 / 1.3, rel=0.1)


def test_the_calibration_of_the_photomultiplier_finds_its_values_and_no_outliers():
    fit = pf.calibrate(pf.read(samples.path("photomultiplier")))
    assert abs(fit.gain.value - 60) < 3.5 * fit.gain.error < 6
    assert abs(fit.excess_noise.value - 1.3) < 3.5 * fit.excess_noise.error < 0.3
    assert abs(fit.offset.value - 150) < 3.5 * fit.offset.error < 0.6
    assert abs(fit.read_noise.value - 5) < 3.5 * fit.read_noise.error < 0.3
    assert fit.em_ran
    assert "outliers" not in [finding.code for finding in fit.findings]
    assert fit.line_correlation[0] == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("name", ["confocal", "camera"])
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
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 7.5e6


def test_an_unknown_sample_lists_the_known_ones():
    with pytest.raises(pf.InputError, match="'confocal', 'camera'"):
        samples.path("../napari")
