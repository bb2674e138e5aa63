"""The gain along the line, on simulated detectors whose neighbours share their photons."""

import numpy as np
import pytest
from hypothesis import given as drawing
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from microscopes import simulate, specimen
from scipy import ndimage, signal, stats

import photonfit as pf
from photonfit.blocks import Job
from photonfit.noise.initial import Given, initialise
from photonfit.noise.sample import as_patches, plan_boxes

PULSE_HEIGHT = 20.0
EXCESS_NOISE = 1.3
GAIN = PULSE_HEIGHT * EXCESS_NOISE
OFFSET = 200.0
READ_NOISE = 6.0
PULSES = {
    "none": [1.0],
    "next pixel": [0.75, 0.25],
    "geometric": 0.7 * 0.3 ** np.arange(12),
    "three pixels": [0.4, 0.35, 0.25],
}


def initial_of(stack, **known):
    mask = np.ones(stack.shape[1:], bool)
    boxes = plan_boxes(len(stack), mask)
    patches = as_patches(boxes, [stack[box] for box in boxes], mask)
    with np.errstate(all="ignore"):
        return initialise(patches, Given(**known), Job(1))


def still_cells(rng, frames, size=96, photons=40.0):
    image, _ = specimen(rng, (size, size), optics=1.6)
    return np.broadcast_to(0.3 + photons * image, (frames, size, size))


def detected(rng, light, pulse=(1.0,)):
    """Return the counts of a photomultiplier that spreads each pulse along X."""
    spread = EXCESS_NOISE - 1
    charge = PULSE_HEIGHT * spread * rng.gamma(rng.poisson(light) / spread)
    wrapped = np.concatenate([charge[..., -16:], charge], axis=-1)
    amplified = signal.lfilter(pulse, [1.0], wrapped)[..., 16:]
    return np.round(amplified + rng.normal(OFFSET, READ_NOISE, light.shape))


def holds(gain, truth=GAIN):
    """One in twenty 95% intervals misses, so this allows three standard deviations."""
    return gain.interval[0] - gain.error <= truth <= gain.interval[1] + gain.error


def half_width(gain):
    return (gain.interval[1] - gain.interval[0]) / (2 * gain.value)


@pytest.mark.parametrize("pulse", ["next pixel", "geometric"])
@pytest.mark.parametrize(("frames", "widest"), [(1, 0.3), (3, 0.12), (8, 0.08)])
def test_the_interval_of_a_short_series_holds_the_gain(pulse, frames, widest):
    draws = 20
    gains = []
    for seed in range(200, 200 + draws):
        rng = np.random.default_rng([seed, frames])
        light = still_cells(rng, frames, size=128 if frames == 1 else 96)
        gains.append(initial_of(detected(rng, light, PULSES[pulse])).gain)
    misses = sum(not gain.interval[0] <= GAIN <= gain.interval[1] for gain in gains)
    assert misses <= stats.binom.isf(0.005, draws, 0.05)
    assert np.median([half_width(gain) for gain in gains]) < widest


@pytest.mark.parametrize("pulse", ["next pixel", "geometric", "three pixels"])
def test_a_long_series_shows_the_shape_of_the_pulse(pulse):
    rng = np.random.default_rng(200)
    initial = initial_of(detected(rng, still_cells(rng, 100), PULSES[pulse]))
    assert holds(initial.gain)
    assert half_width(initial.gain) < 0.04
    expected = np.pad(PULSES[pulse], (0, 4))[:4]
    assert np.pad(initial.pulse_shares, (0, 4))[:4] == pytest.approx(expected, abs=0.03)


def test_a_chance_correlation_stays_out_of_the_gain_but_not_out_of_its_budget():
    for seed in range(200, 215):
        rng = np.random.default_rng(seed)
        initial = initial_of(detected(rng, still_cells(rng, 8, size=64)))
        assert (initial.line_correlation, initial.line_axis) == ((), "X")
        assert initial.gain.value == initial.line.slope
        assert 0 < initial.gain_budget.deviations["line correlation"] < 0.1 * GAIN
        assert initial.gain == initial.gain_budget.estimate(initial.gain.value, limits=(0, np.inf))


def test_a_correlation_that_is_too_faint_to_apply_is_in_the_interval():
    unapplied = []
    for seed in range(200, 230):
        rng = np.random.default_rng(seed)
        initial = initial_of(detected(rng, still_cells(rng, 2, size=48), [0.9, 0.1]))
        if initial.gain.status == "measured" and not initial.line_correlation:
            unapplied.append(initial.gain)
    assert len(unapplied) >= 8
    assert np.mean([gain.interval[1] >= GAIN for gain in unapplied]) >= 0.75
    assert np.median([gain.interval[1] for gain in unapplied]) < 1.5 * GAIN


def test_a_turned_recording_has_the_same_gain_along_y():
    rng = np.random.default_rng(201)
    stack = detected(rng, still_cells(rng, 30), PULSES["geometric"])
    upright = initial_of(stack)
    turned = initial_of(stack.transpose(0, 2, 1))
    assert (upright.line_axis, turned.line_axis) == ("X", "Y")
    assert turned.gain.value == pytest.approx(upright.gain.value, rel=0.01)
    assert not turned.filtering.is_processed


@pytest.mark.parametrize("pulse", ["none", "next pixel"])
def test_a_flat_field_with_a_known_dark_point_gives_the_gain_along_the_line(pulse):
    rng = np.random.default_rng(202)
    stack = detected(rng, np.full((20, 96, 96), 30.0), PULSES[pulse])
    initial = initial_of(stack, offset=OFFSET, variance=READ_NOISE**2)
    assert holds(initial.gain)
    assert half_width(initial.gain) < 0.04
    assert bool(initial.line_correlation) == (pulse != "none")


def test_row_noise_in_a_dim_flat_field_is_no_correlation_of_the_photons():
    rng = np.random.default_rng(203)
    read = rng.normal(0, 4, (40, 96, 96)) + rng.normal(0, 1.5, (40, 96, 1))
    stack = 2.0 * rng.poisson(8, read.shape) + 100 + read
    initial = initial_of(stack, offset=100, variance=4**2 + 1.5**2)
    assert initial.line_correlation == ()
    assert holds(initial.gain, 2)
    assert half_width(initial.gain) < 0.1


@pytest.mark.parametrize("cycles", [(0.31, 0.42), (0.4, 0.17), (0.12, 0.22)])
def test_a_ripple_in_the_electronics_is_raw_data(cycles):
    rng = np.random.default_rng(204)
    stack = detected(rng, still_cells(rng, 40, photons=15), [0.85, 0.15])
    row, column = np.indices(stack.shape[1:])
    phase = 2 * np.pi * (cycles[0] * column + cycles[1] * row + rng.random((40, 1, 1)))
    initial = initial_of(stack + 5 * np.sin(phase))
    assert not initial.filtering.is_processed
    assert holds(initial.gain)
    assert half_width(initial.gain) < 0.05


@pytest.mark.parametrize("seed", [200, 201, 202])
def test_one_bright_moving_object_leaves_the_gain_of_the_rest(seed):
    rng = np.random.default_rng(seed)
    light = still_cells(rng, 40, photons=100).copy()
    row, column = np.indices(light.shape[1:])
    for frame, (y, x) in zip(light, rng.normal(48, [1.0, 0.5], (40, 2)), strict=True):
        frame += 4000 / (1 + np.exp(np.minimum(3 * (np.hypot(row - y, column - x) - 14), 50)))
    initial = initial_of(np.round(3.0 * rng.poisson(light) + rng.normal(100, 4, light.shape)))
    assert not initial.filtering.is_processed
    assert initial.line_correlation == ()
    assert holds(initial.gain, 3)
    assert half_width(initial.gain) < 0.1


@pytest.mark.parametrize("case", ["ideal", "dim pmt", "slow amplifier"])
@pytest.mark.parametrize("processing", ["smoothed", "registered", "median"])
def test_processed_data_is_recognised(case, processing):
    truth = simulate(case, 205, size=96, frames=20)
    stack = truth.stack.astype(float)
    if processing == "smoothed":
        stack = ndimage.gaussian_filter(stack, (0, 0.45, 0.45))
    elif processing == "median":
        stack = ndimage.median_filter(stack, (1, 3, 3))
    else:
        shifts = np.random.default_rng(205).uniform(-0.5, 0.5, (len(stack), 2))
        pairs = zip(stack, shifts, strict=True)
        stack = np.array([ndimage.shift(f, by, order=1, mode="nearest") for f, by in pairs])
    initial = initial_of(stack)
    assert initial.filtering.is_processed
    assert initial.gain.status == "undetermined" or holds(initial.gain, truth.gain)


@pytest.mark.parametrize("seed", range(200, 204))
def test_a_sharp_specimen_that_jitters_is_in_the_interval(seed):
    truth = simulate("jitter", seed, size=96, frames=20, optics=0.7)
    initial = initial_of(truth.stack)
    assert initial.line_correlation == ()
    if initial.gain.status == "measured":
        assert holds(initial.gain, truth.gain)
        assert initial.gain.interval[0] > 0.7 * truth.gain


def test_an_amplifier_that_blocks_slow_signals_leaves_the_gain_undetermined():
    rng = np.random.default_rng(206)
    light = still_cells(rng, 10)
    noise = signal.lfilter([1, -0.6, -0.4], [1], rng.poisson(light) - light)
    initial = initial_of(100 + 2 * (light + noise) + rng.normal(0, 1, light.shape))
    assert initial.gain.status == "undetermined"
    assert pf.Detector(initial.gain.value, line_correlation=initial.line_correlation).gain > 0


def test_a_given_gain_is_held_for_a_photon_counter():
    rng = np.random.default_rng(207)
    counts = rng.poisson(still_cells(rng, 30, size=64, photons=5))
    assert initial_of(counts).gain.value == 1
    initial = initial_of(counts, gain=0.95)
    assert initial.counts_photons
    assert (initial.gain.value, initial.gain.status) == (0.95, "given")
    assert initial.gain_budget.terms == ()


@pytest.mark.parametrize(("power", "widest"), [(1.0, 150), (1.08, 300)])
def test_the_limits_hold_the_offset_of_a_variance_that_curves_upward(power, widest):
    rng = np.random.default_rng(208)
    signals = np.broadcast_to(np.linspace(600, 12000, 128), (30, 128, 128))
    variance = 1000 * (signals / 1000) ** power + 9
    lowest, highest = initial_of(rng.normal(100 + signals, np.sqrt(variance))).limits
    assert 100 - widest < lowest < 100 < highest


@drawing(st.data(), st.integers(1, 12), st.integers(1, 16), st.integers(2, 16))
def test_arbitrary_counts_give_a_usable_detector_or_an_input_error(data, frames, rows, columns):
    stack = data.draw(arrays("u1", (frames, rows, columns)))
    known = data.draw(st.sampled_from([{}, {"gain": 2.0}, {"offset": 0.0, "variance": 1.0}]))
    try:
        initial = initial_of(stack, **known)
    except pf.InputError:
        return
    pf.Detector(initial.gain.value, 0, 0, initial.line_correlation, initial.line_axis)
    assert initial.gain.interval[0] <= initial.gain.value <= initial.gain.interval[1]
