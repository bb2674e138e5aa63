"""A made-up calibration in which every field differs, for tests of what stores or shows one."""

import math
from dataclasses import fields, is_dataclass, replace

import numpy as np

from photonfit.calibration.result import Calibration, Curves, Method, Source, SplitHalf
from photonfit.estimate import Estimate, Finding


def measured(value, error):
    return Estimate(value, 0.8 * error**2, (value - 2 * error, value + 2 * error), "measured")


def made_up(shape=(6, 7), frames=9, **changes):
    rng = np.random.default_rng(0)

    def noise(size=shape):
        return rng.uniform(0.5, 2, size)

    rate = noise() / 100
    rate.flat[0] = np.nan
    axes = ("T", *"PCZYX"[5 - len(shape) :])
    fit = Calibration(
        gain=measured(2.2, 0.01),
        offset=Estimate(100.0, math.nan, (100.0, 100.0), "given"),
        read_noise=Estimate(3.0, math.inf, (0.0, 7.5), "undetermined"),
        read_variance=Estimate(9.0, math.inf, (0.0, math.inf), "undetermined"),
        brightness=50 * noise(),
        rate=rate,
        brightness_error=noise(),
        rate_error=noise() / 1000,
        rate_noise=noise() / 2000,
        left_out=rng.integers(0, 9, shape, np.uint8),
        frames_used=np.arange(frames) > 1,
        light=noise(frames),
        offset_map=100 + noise(),
        noise_map=3 * noise(),
        estimator="likelihood",
        reason="It fits.",
        bounds_apply=True,
        log_likelihood=-1234.5,
        converged=True,
        iterations=4,
        findings=(Finding("dark-pixels", "1 of 42 pixels is dark, σ aside."),),
        halves=(SplitHalf("left and right", measured(2.1, 0.1), measured(2.3, 0.1), True),),
        curves=Curves(
            noise(frames),
            noise(frames),
            noise(5),
            noise(5),
            noise(5) > 1,
            noise(8),
            noise(8),
            noise((4, 5)),
            np.array([np.arange(90.0, 110.0), 500 * noise(20), 500 * noise(20)]),
        ),
        missing_samples=3,
        time_axis=0,
        frame_interval=0.25,
        options={"estimator": "auto", "offset": 100.0, "mask": False, "decay": None},
        source=Source("célula 1.tif", axes, {"Z": 0.5, "Y": 0.2, "X": 0.1}),
        version="0.1.0",
        excess_noise=Estimate(1.4, math.nan, (1.3, 1.5), "measured"),
        background=measured(2.5, 0.2),
        plateau_deviation=0.3,
        bleached=measured(0.4, 0.01),
        field_half_life=measured(9.5, 0.4),
        line_correlation=(0.25, 0.05),
        line_axis="Y",
        error_budget={
            "gain": {"noise": 0.006, "line correlation": 0.008},
            "offset": {},
            "read_noise": {"noise": 1.5, "offset": math.inf},
        },
        method=Method(histograms=True, gain_tied=True, excess_noise=True, sampled_pixels=30),
    )
    return replace(fit, **changes)


def assert_same(actual, expected):
    """Field by field and bit by bit, types of arrays included."""
    if is_dataclass(expected):
        for field in fields(expected):
            assert_same(getattr(actual, field.name), getattr(expected, field.name))
    elif isinstance(expected, tuple):
        assert isinstance(actual, tuple)
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(actual, expected, strict=True)
    else:
        np.testing.assert_equal(actual, expected)
