import itertools

import numpy as np
import pytest
from scenes import counts, photograph, psnr

import photonfit as pf
from photonfit.blocks import Job
from photonfit.denoising import LocalLikelihood, chosen_scales, scales
from photonfit.denoising.likelihood import local_likelihood, oriented_median
from photonfit.denoising.windows import windows

STEP = np.where(np.arange(64) < 32, 1.0, 0.2) * np.ones((64, 1))


def plain(image, shape, fusion):
    """The Poisson method without the median, pixel by pixel."""
    result, z = np.empty(image.shape), scales.PUBLISHED["poisson"]
    for pixel in np.ndindex(image.shape):
        taken = []
        for window in windows(image.ndim, shape):
            places = window.offsets + pixel
            inside = ((places >= 0) & (places < image.shape)).all(axis=1)
            nested = [places[inside & (window.scales <= j)] for j in range(7)]
            mean = [image[tuple(part.T)].mean() for part in nested]
            j = 0
            while j < 6 and all(
                len(nested[i]) * (a * np.log(a / mean[j + 1]) - a + mean[j + 1]) <= z[i]
                for i, a in enumerate(mean[: j + 1])
            ):
                j += 1
            taken += map(tuple, nested[j])
        result[pixel] = np.mean([image[at] for at in (set(taken) if fusion == "union" else taken)])
    return result


@pytest.mark.parametrize(
    ("size", "shape", "fusion"),
    [
        ((9, 21), "sector", "union"),
        ((19, 6), "line", "weighted"),
        ((40,), "line", "union"),
        ((3, 5, 6), "sector", "weighted"),
    ],
)
def test_kernel_matches_the_plain_method(size, shape, fusion):
    image = np.float32(np.random.default_rng(0).gamma(20, 1, size))
    options = {"thresholds": scales.PUBLISHED["poisson"], "shape": shape, "fusion": fusion}
    found, _ = local_likelihood(
        image, np.ones_like(image), Job(), noise="poisson", median=False, **options
    )
    np.testing.assert_allclose(found, plain(image.astype(float), shape, fusion), rtol=1e-4)


def test_median_removes_a_lone_scale_and_keeps_a_border():
    border = np.uint8(np.where(STEP > 0.5, 6, 1))
    specked = border.copy()
    specked[10, 10] = 0
    np.testing.assert_array_equal(oriented_median(specked, (0, 1)), border)


@pytest.mark.parametrize("noise", scales.NOISES)
def test_simulated_thresholds_just_meet_their_condition_on_new_noise(noise):
    sizes, rng = windows(2, "sector")[1].sizes, np.random.default_rng(5)
    level = {"poisson": 8.0, "gaussian": 0.0, "bernoulli": 0.4}[noise]
    z = np.array(scales.simulated_thresholds(sizes, noise, level))
    np.testing.assert_allclose(np.diff(z, 2), 0, atol=1e-9)
    assert z[0] > z[-1] > 0
    shape = (sizes[-1], 20_000)
    draws = {"poisson": rng.poisson(level, shape), "gaussian": rng.normal(size=shape)}
    samples = draws.get(noise, rng.random(shape) < level)
    means = samples.cumsum(axis=0)[sizes - 1] / sizes[:, None]

    def loss(z):
        stop = scales.choose(means, sizes[:, None], noise, z[None])
        adaptive = [np.take_along_axis(means, np.minimum(stop, j), 0) for j in range(7)]
        return max(
            np.sqrt(abs(sizes[j] * scales.divergence(means[j], adaptive[j], noise))).mean()
            for j in range(7)
        )

    assert loss(z) < 1.06 * np.sqrt(np.pi) < loss(0.7 * z)


@pytest.mark.parametrize(
    ("noise", "shape"), list(itertools.product(scales.NOISES, ["line", "sector"]))
)
def test_each_noise_is_removed_and_the_edge_stays(noise, shape):
    rng = np.random.default_rng(0)
    truth, image = {
        "poisson": (20 * STEP, rng.poisson(20 * STEP)),
        "gaussian": (STEP - 5, rng.normal(STEP - 5, 0.15)),
        "bernoulli": (0.8 * STEP, rng.random(STEP.shape) < 0.8 * STEP),
    }[noise]
    result = pf.denoise(image, method=LocalLikelihood(noise=noise, windows=shape))
    assert np.mean((result - truth) ** 2) < 0.2 * np.mean((image - truth) ** 2)
    assert (result[:, 30] - result[:, 33]).mean() > 0.6 * np.ptp(truth)


def test_chosen_scales_are_short_at_an_edge():
    lengths = chosen_scales(2 * counts(50 * STEP) + 100, pf.Detector(2, 100))
    assert 1 <= lengths.min() <= lengths.max() <= 17
    assert lengths[:, 31:33].mean() < 0.8 * lengths[:, 8:14].mean()


@pytest.mark.parametrize(
    ("name", "poisson", "gaussian"), [("cameraman", 26.75, 27.97), ("boat", 26.19, 27.64)]
)
def test_published_figures_are_met(real_data, name, poisson, gaussian):
    truth = photograph(real_data, name)
    result = pf.denoise(counts(truth / 10), method="local-likelihood")
    assert psnr(result, truth / 10) > poisson - 0.3
    noisy = np.random.default_rng(0).normal(truth, 25.5)
    result = pf.denoise(noisy, method=LocalLikelihood(noise="gaussian", sigma=25.5))
    assert psnr(result, truth) > gaussian - 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "pink"}, "pink"),
        ({"sigma": 2.0}, "gaussian"),
        ({"thresholds": (1, 2)}, "6 numbers"),
        ({"noise": "bernoulli", "thresholds": "published"}, "simulated"),
        ({"noise": "bernoulli"}, "zeros and ones"),
    ],
)
def test_unusable_options_are_refused(options, message):
    with pytest.raises(pf.InputError, match=message):
        pf.denoise(counts(20 * STEP), method=LocalLikelihood(**options))
