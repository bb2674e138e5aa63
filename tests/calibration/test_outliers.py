"""Large pulses are no outliers, while hot pixels and cosmic rays are."""

import numpy as np
import pytest
from direct import draw
from scipy import ndimage, signal

import photonfit as pf
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.residuals import Tails
from photonfit.calibration.decay.timeline import Timeline
from photonfit.calibration.result import LeftOut
from photonfit.likelihood.response import Response

FRAMES, SIZE = 100, 96


@pytest.mark.parametrize(
    ("excess", "background", "delayed"),
    [(2.0, 0.01, 0.0), (1.4, 0.03, 0.4)],
    ids=["EMCCD", "photomultiplier with a slow amplifier"],
)
def test_only_the_faulty_pixels_of_a_dim_recording_are_outliers(excess, background, delayed):
    rng = np.random.default_rng(7)
    texture = ndimage.gaussian_filter(rng.normal(size=(SIZE, SIZE)), 4).clip(0)
    fading = np.exp(-np.arange(FRAMES) / FRAMES)[:, None, None]
    photons = background + 6 * texture / texture.max() * fading
    gain = 60.0
    pulses = draw(rng, gain * photons, Response(gain, 0.0, 0.0, excess))
    amplified = signal.lfilter([1 - delayed], [1, -delayed], pulses)
    stack = np.round(amplified + rng.normal(400, 5, photons.shape))
    assert "outliers" not in [finding.code for finding in pf.calibrate(stack).findings]

    places = np.arange(8, SIZE, 8)
    stack[places, places, places] += 60 * gain
    stack[:, places, places - 4] += np.round(rng.normal(0, 4 * gain, (FRAMES, len(places))))
    fit = pf.calibrate(stack)
    assert "outliers" in [finding.code for finding in fit.findings]
    for reasons in (fit.left_out[places, places], fit.left_out[places, places - 4]):
        assert np.isin(reasons, (LeftOut.OUTLIER, LeftOut.MOTION)).all()
        assert np.mean(reasons == LeftOut.OUTLIER) > 0.8


@pytest.mark.parametrize(("excess", "shares"), [(1.0, (1.0,)), (2.0, (1.0,)), (1.3, (0.7, 0.3))])
def test_the_fourth_cumulant_of_the_pulses_is_that_of_a_monte_carlo(excess, shares):
    response = Response(1.0, 0.0, 0.0, excess, pulse_shares=shares)
    time = Timeline.of(np.ones(FRAMES, bool))
    tails = Tails.of(Model(1.0, 0.0, 0.0, time, excess=excess, detector=response))
    noise = draw(np.random.default_rng(0), np.full(2_000_000, 0.5), response) - 0.5
    fourth = np.mean(noise**4) - 3 * np.mean(noise**2) ** 2
    assert fourth == pytest.approx(0.5 * tails.fourth_cumulant, rel=0.04)  # chance gives 1%
