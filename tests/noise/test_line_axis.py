"""A detector that is read out along Y is the same as one along X, on the turned image."""

import numpy as np
import pytest
import xarray as xr
from microscopes import simulate

import photonfit as pf
from photonfit.io.detectors import read_detector, write_detector

ALONG_X = pf.Detector(30.0, 200.0, 8.0, (0.3, 0.09))
ALONG_Y = pf.Detector(30.0, 200.0, 8.0, (0.3, 0.09), "Y")


def test_the_axis_is_checked_and_shown_only_if_it_is_y():
    assert "line_axis" not in repr(ALONG_X)
    assert repr(ALONG_Y).endswith("line_axis='Y')")
    with pytest.raises(pf.InputError, match="line_axis"):
        pf.Detector(1.0, line_axis="Z")


def test_a_detector_file_keeps_the_axis(tmp_path):
    for detector in (ALONG_X, ALONG_Y):
        file = tmp_path / f"{detector.line_axis}.json"
        write_detector(detector, file)
        assert ("line_axis" in file.read_text()) == (detector is ALONG_Y)
        assert read_detector(file) == detector
    file.write_text(file.read_text().replace('"Y"', "3"))
    with pytest.raises(pf.InputError, match="line_axis"):
        read_detector(file)


@pytest.mark.parametrize("named", [False, True])
def test_denoising_whitens_along_y(named):
    image = simulate("slow amplifier", 200, size=64, frames=1).stack[0, :48]
    turned = xr.DataArray(image.T, dims=list("YX")) if named else image.T
    expected = pf.denoise(image, ALONG_X).T
    np.testing.assert_allclose(pf.denoise(turned, ALONG_Y), expected, rtol=1e-4)


def test_a_region_along_y_has_the_error_of_one_along_x():
    stack = simulate("slow amplifier", 200, size=32, frames=12).stack
    labels = np.zeros((32, 32), int)
    labels[10, 4:28] = 1
    upright = pf.measure_regions(stack, labels, ALONG_X).traces
    turned = pf.measure_regions(stack.transpose(0, 2, 1), labels.T, ALONG_Y).traces
    across = pf.measure_regions(stack, labels, ALONG_Y).traces
    errors = [name for name in upright.columns if name.endswith("_error")]
    np.testing.assert_allclose(turned[errors], upright[errors], rtol=1e-6)
    assert (across[errors[0]] < upright[errors[0]]).all()
