import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, special

import photonfit as pf
from photonfit.deconvolution import psf_from_beads, psf_from_optics
from photonfit.deconvolution.kernel import prepare_kernel
from photonfit.io import read_volume


def spot(shape, centre, sigmas):
    return np.exp(
        -sum(((x - c) / s) ** 2 for x, c, s in zip(np.indices(shape), centre, sigmas, strict=True))
        / 2
    )


def widths(image):
    """Full widths at half maximum through the brightest voxel."""
    peak, found = np.unravel_index(image.argmax(), image.shape), []
    for axis in range(image.ndim):
        line = image[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        fine = np.interp(np.arange(0, len(line) - 1, 0.01), np.arange(len(line)), line)
        runs, _ = ndimage.label(fine >= line.max() / 2)
        found.append(0.01 * np.count_nonzero(runs == runs[fine.argmax()]))
    return np.array(found)


def centred(kernel, shape):
    kernel = np.pad(kernel, max(shape))
    return kernel[
        tuple(slice((k - n) // 2, (k + n) // 2) for k, n in zip(kernel.shape, shape, strict=True))
    ]


@pytest.mark.parametrize(("level", "taken_off"), [(3, 0), (200, 0), (200, 200)])
def test_a_measured_psf_is_cleaned_centred_and_normalised(level, taken_off):
    measured = np.random.default_rng(0).poisson(level + 5000 * spot((40, 45), (14, 27), (2, 3)))
    kernel, findings = prepare_kernel(measured - taken_off)
    truth = spot((31, 31), (15, 15), (2, 3))
    assert np.abs(centred(kernel, truth.shape) - truth / truth.sum()).sum() < 0.06
    assert kernel.sum() == pytest.approx(1)
    assert "psf-centred" in {finding.code for finding in findings}


@pytest.mark.parametrize(
    "psf",
    [
        np.ones((11, 11)),
        np.random.default_rng(0).random((11, 11)),
        spot((15, 15), (7, 7), (6, 6)),
        spot((15, 15), (7, 7), (12, 12)),
        spot((15, 15, 15), (7, 7, 7), (3, 2, 2)),
        1 / (1 + np.abs(np.arange(-20, 21))) ** 2,
        psf_from_optics(numerical_aperture=1.2, wavelength=520, pixel_size=(0.3, 0.1, 0.1)),
    ],
)
def test_a_clean_kernel_is_only_normalised(psf):
    kernel, findings = prepare_kernel(psf)
    np.testing.assert_allclose(centred(kernel, psf.shape), psf / psf.sum(), atol=1e-9)
    assert not findings


def test_a_psf_with_other_voxels_is_resampled():
    def named(values, y, x):
        return xr.DataArray(values, dims=["Y", "X"], attrs={"pixel_size": {"Y": y, "X": x}})

    image = named(1000 * spot((41, 41), (20, 20), (4, 4)), 0.1, 0.1)
    same = pf.deconvolve(image, spot((25, 25), (12, 12), (3, 3)), iterations=10)
    other = pf.deconvolve(
        image, named(spot((61, 21), (30, 10), (7.5, 2.4)), 0.04, 0.125), iterations=10
    )
    np.testing.assert_allclose(other.image, same.image, atol=0.03 * same.image.max())
    assert [finding.code for finding in other.findings] == ["psf-resampled"]


def test_a_low_aperture_gives_the_airy_pattern_and_the_paraxial_depth():
    psf = psf_from_optics(numerical_aperture=0.2, wavelength=500, pixel_size=(1.0, 0.15, 0.15))
    line = psf[len(psf) // 2, psf.shape[1] // 2, psf.shape[2] // 2 :]
    v = 2 * np.pi * 0.2 / 0.5 * 0.15 * np.arange(len(line)) + 1e-9
    np.testing.assert_allclose(line / line[0], (2 * special.j1(v) / v) ** 2, atol=0.005)
    assert widths(psf)[0] == pytest.approx(1.772 * 0.5 / 0.2**2, rel=0.02)


def test_closing_the_pinhole_narrows_the_psf_to_the_product_of_two():
    def width(pinhole):
        return widths(
            psf_from_optics(
                numerical_aperture=0.5, wavelength=500, pixel_size=(0.03, 0.03), pinhole=pinhole
            )
        )[0]

    assert width(0) / width(None) == pytest.approx(0.72 * 0.965, rel=0.02)
    assert width(0) < width(1) < width(5) == pytest.approx(0.93 * width(None), rel=0.02)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"wavelength": 0.52}, "nm"),
        ({"refractive_index": 1.0}, "immersion"),
        ({"pixel_size": (1e-7, 1e-7)}, "µm"),
    ],
)
def test_impossible_optics_are_refused(change, words):
    with pytest.raises(pf.InputError, match=words):
        psf_from_optics(
            **{"numerical_aperture": 1.4, "wavelength": 520, "pixel_size": (0.1, 0.1)} | change
        )


def test_beads_give_the_psf_despite_a_pair_and_one_at_the_edge():
    places = [
        (15.3, 20.5, 20),
        (14, 60.2, 25.7),
        (16.5, 22, 70.4),
        (15, 70, 66),
        (15, 70, 73),
        (15, 1, 45),
    ]
    mean = 20 + sum(800 * spot((31, 96, 96), place, (2.5, 1.6, 1.6)) for place in places)
    psf = psf_from_beads(100 + np.random.default_rng(0).poisson(mean))
    truth = spot((21, 21, 21), (10, 10, 10), (2.5, 1.6, 1.6))
    assert np.abs(centred(psf, truth.shape) - truth / truth.sum()).sum() < 0.1
    np.testing.assert_allclose(widths(psf), widths(truth), rtol=0.04)


def test_noise_is_not_taken_for_beads():
    with pytest.raises(pf.InputError, match="No bead"):
        psf_from_beads(np.random.default_rng(0).poisson(20, (64, 64)))


def test_real_beads_get_narrower_on_every_axis(real_data):
    beads = read_volume(real_data / "psf" / "beads.tif")
    crop = beads[8:, 50:112, 45:108]
    result = pf.deconvolve(crop, psf_from_beads(beads), background=1.0, iterations=10)
    assert (widths(result.image) < 0.75 * widths(crop.values - 1.0)).all()
