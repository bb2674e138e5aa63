"""The E-step for any detector, beside the published one and a slow, obvious likelihood."""

from dataclasses import replace

import numpy as np
import pytest
from direct import chance_below, draw, posterior

from photonfit.calibration.decay import state
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.timeline import Timeline
from photonfit.calibration.em import any_detector, quadrature, table, tables
from photonfit.calibration.em.statistics import block_statistics
from photonfit.likelihood.response import Response

CAMERA = Response(2.2, 100.0, 9.0)
PHOTOMULTIPLIER = Response(40.0, 155.0, 25.0, 4 / 3, step=1)
EMCCD = Response(60.0, 400.0, 200.0, 2.0, step=1)
SLOW = replace(PHOTOMULTIPLIER, pulse_shares=(0.75, 0.25))
PUBLISHED = np.arange(state.SHARED) != state.EXCESS


def model_of(response, frames, photons, background=0.0):
    time = Timeline.of(np.ones(frames, bool))
    values = (response.gain, response.offset, response.variance, time, background)
    return Model(*values, photons=photons, excess=response.excess, detector=response)


def block_of(counts, model):
    zeros = np.zeros(len(counts))
    return PixelBlock(counts.T.copy(), model, np.ones(len(counts), bool), zeros, zeros)


@pytest.mark.parametrize(
    ("camera", "photons"),
    # The bins follow the photon peaks only at levels where a sample may have no photon.
    [(CAMERA, 200.0), (Response(10.0, 100.0, 9.0), 11.0)],
    ids=["camera", "peaks"],
)
def test_with_equal_pulses_the_entries_are_the_published_e_step(camera, photons):
    gain, offset, variance = camera.values[:3]
    codes, _ = table.tabulate(camera, camera, photons)
    for row, level in list(enumerate(table.row_levels(photons)))[2::7]:
        bins = np.arange(1, int(codes.last[row]))
        counts = codes.first[row] + bins / codes.per_width[row]
        entries = codes.entries[codes.start[row] + bins]
        log_density, mean, spread = posterior(counts, level, gain, offset, variance)
        read = counts - offset - gain * mean
        expected = [
            mean - level,
            (read * mean - gain * spread) / variance,
            read / variance,
            ((read**2 + gain**2 * spread) / variance - 1) / (2 * variance),
        ]
        # A bin averages the density, so the two agree in the mean over samples and not exactly.
        weight = np.exp(log_density) / codes.per_width[row]
        assert weight @ np.abs(entries[:, table.LOG_DENSITY] - log_density) < 0.01
        for column, score in enumerate(expected, table.BY_LEVEL):
            if level > 0.01:
                assert weight @ (entries[:, column] - score) ** 2 < 0.005 * weight @ score**2


def test_with_equal_pulses_the_information_is_that_of_the_quadrature():
    levels = table.row_levels(200.0)
    _, found = table.tabulate(CAMERA, CAMERA, 200.0)
    published = tables.posterior_table(CAMERA.gain, CAMERA.variance, levels[-1], 2**19)
    expected = quadrature.score_products(published, CAMERA.gain, CAMERA.variance, np.log(levels))
    deviation = np.sqrt(np.einsum("jaa->ja", expected[:, :4, :4]))
    difference = (found - expected)[:, :4] / deviation[:, :, None]
    assert np.abs(difference[..., :4] / deviation[:, None]).max() < 0.03
    assert np.abs(difference[..., -1] / (deviation[:, :1] + deviation[:, :1] ** 2)).max() < 0.03


@pytest.mark.parametrize("background", [0.0, 2.0])
def test_with_equal_pulses_a_block_has_the_published_statistics(background):
    rng = np.random.default_rng(0)
    general = model_of(CAMERA, 100, 250.0, background)
    photons = background + rng.uniform(3, 60, (300, 1)) * np.exp(-1.2 * general.time.tau)
    counts = draw(rng, CAMERA.gain * photons, CAMERA)
    published = replace(general, detector=None)
    found = block_statistics(block_of(counts, general), general, 1e-6)
    expected = block_statistics(block_of(counts, published), published, 1e-6)

    free = PUBLISHED & (expected.expected.diagonal() > 0)
    deviation = np.sqrt(expected.expected.diagonal()[free])
    difference = (found.expected - expected.expected)[np.ix_(free, free)]
    assert np.abs(difference / np.outer(deviation, deviation)).max() < 0.02
    assert np.abs((found.score - expected.score)[free] / deviation).max() < 0.5
    assert np.abs((found.bias - expected.bias)[free] / deviation).max() < 0.05
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.003 * counts.size)


def test_a_pixel_has_the_likelihood_and_the_scores_of_a_sum_over_photon_numbers():
    response = Response(8.0, 50.0, 9.0, 4 / 3, step=1)  # so that each bin is one code
    model = model_of(response, 16, 8.0)
    tau = model.time.tau
    truth = np.array([np.log(2.0), -0.6, *response.values[:4], 0.4])

    def photons(values):
        return np.exp(values[0] + values[1] * tau) + values[-1]

    counts = draw(np.random.default_rng(0), response.gain * photons(truth), response)
    counts[3] = np.nan

    def log_likelihood(values):
        moved = response.at(np.append(values[2:6], response.values[4:]))
        edges = [
            chance_below([code - 0.5, code + 0.5], moved.gain * level, moved)
            for code, level in zip(counts, photons(values), strict=True)
            if np.isfinite(code)
        ]
        return np.log(np.diff(edges)).sum()

    fits = np.zeros((1, state.COLUMNS))
    fits[0, :2] = 2.0 * response.gain, -0.6
    out = np.zeros((1, any_detector.COLUMNS))
    codes, _ = tables.general_tables(model, response, 8.0)
    shared = (model.time, codes, response.gain, 0.4, True, np.inf)
    any_detector.evaluate(counts[None], np.ones(1, bool), np.zeros(1), *shared, fits, out)

    at_truth = log_likelihood(truth)
    scores = [(log_likelihood(truth + step) - at_truth) / 1e-6 for step in 1e-6 * np.eye(7)]
    assert out[0, any_detector.LOG_LIKELIHOOD] == pytest.approx(at_truth, abs=0.005)
    assert out[0, any_detector.BY_LOG_AMPLITUDE :] == pytest.approx(scores, rel=0.01, abs=0.002)


@pytest.mark.parametrize(
    ("response", "amplitude", "background"),
    [(PHOTOMULTIPLIER, 3, 0.0), (PHOTOMULTIPLIER, 4, 0.5), (EMCCD, 1, 0.0), (SLOW, 2, 0.0)],
    ids=["photomultiplier", "on a background", "EMCCD", "slow amplifier"],
)
def test_the_scores_have_the_expected_covariance_and_bias(response, amplitude, background):
    draws = 6000
    model = model_of(response, 100, 6.0 * amplitude, background)
    photons = np.tile(background + amplitude * np.exp(-1.2 * model.time.tau), (draws, 1))
    pixels = block_of(draw(np.random.default_rng(0), response.gain * photons, response), model)
    pixels.used[:] = True
    found = block_statistics(pixels, model, 1e-6)

    free = found.expected.diagonal() > 0
    assert free[: state.PLATEAU].all()
    deviation = np.sqrt(found.expected.diagonal()[free])
    scatter = (found.scatter - found.expected)[np.ix_(free, free)]
    # Chance gives 2%, and the pixels' own two values take another 2% from a hundred frames.
    assert np.abs(scatter / np.outer(deviation, deviation)).max() < 0.1
    assert np.abs((found.score - found.bias)[free] / deviation).max() < 3.5
    assert np.abs(found.bias[free] / deviation).max() > 5  # or the last line would test nothing
