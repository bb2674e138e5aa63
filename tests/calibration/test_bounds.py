import numpy as np
import pytest
from direct import posterior

import photonfit as pf


def monte_carlo(u, k, frames, detector, draws):
    """The inverse of the mean products of the scores, as in the paper."""
    gain, offset, variance = detector.gain, detector.offset, detector.read_variance
    t = np.arange(1, frames + 1)[:, None]
    information = np.zeros((3 + 2 * len(u),) * 2)
    for s in range(len(u)):
        r = pf.simulate(np.full(draws, u[s]), k[s], frames, detector, rng=s)
        v = u[s] * np.exp(-k[s] * t)
        _, m, spread = posterior(r, v, gain, offset, variance)
        w = r - offset - gain * m
        scores = [
            (w * m - gain * spread) / variance,
            w / variance,
            ((w**2 + gain**2 * spread) / variance - 1) / (2 * variance),
            (m - v) / u[s],
            -(m - v) * t,
        ]
        own, scores = [0, 1, 2, 3 + 2 * s, 4 + 2 * s], np.reshape(scores, (5, -1))
        information[np.ix_(own, own)] += scores @ scores.T / draws
    return np.linalg.inv(information).diagonal()


@pytest.mark.parametrize("detector", [pf.Detector(5, 150, 8), pf.Detector(168, 114, 64)])
def test_quadrature_agrees_with_monte_carlo(detector):
    u, k = np.array([3.0, 12.0, 40.0]), np.array([0.01, 0.2, 0.05])
    bounds = pf.cramer_rao(u, k, 30, detector)
    found = [bounds.gain, bounds.offset, bounds.read_variance]
    found += list(np.c_[bounds.brightness, bounds.rate].ravel())
    assert found == pytest.approx(monte_carlo(u, k, 30, detector, 1500), rel=0.05)


def test_the_published_bounds_are_reproduced():
    rng = np.random.default_rng(0)
    u, k = rng.uniform(5, 150, 20_000), rng.uniform(1e-4, 1e-2, 20_000)
    bounds = pf.cramer_rao(u, k, 200, pf.Detector(5, 150, 1000**0.5))
    found = 100 * np.array([bounds.gain, bounds.offset, bounds.read_noise])
    assert found == pytest.approx([0.0104, 11.1, 0.169], rel=0.15)


def test_a_known_detector_without_read_noise_leaves_the_poisson_bound():
    known = ("gain", "offset", "read_noise")
    bounds = pf.cramer_rao([4.0, 0.0], 0.0, 50, pf.Detector(1, 0, 0.05), known=known, decay=False)
    assert bounds.brightness[0] == pytest.approx(4 / 50, rel=1e-4)
    assert np.isnan([bounds.gain, bounds.brightness[1]]).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0.0], 0.01, 50, pf.Detector(2, 0, 3)), "some brightness"),
        (([-1.0], 0.01, 50, pf.Detector(2, 0, 3)), "negative"),
        (([5.0], 0.01, 2, pf.Detector(2, 0, 3)), "frames"),
        (([5.0], 0.01, 50, pf.Detector(2, 0, 0)), "read noise"),
        (([5.0, 6.0], [0.1] * 3, 50, pf.Detector(2, 0, 3)), "shape"),
    ],
)
def test_impossible_scenes_are_refused(arguments, cause):
    with pytest.raises(pf.InputError, match=cause):
        pf.cramer_rao(*arguments)
