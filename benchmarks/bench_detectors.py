"""The calibration on simulated detectors that are no ideal cameras, and on short series."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from measure import table

import photonfit as pf

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from detectors import CAMERAS, TUBES, flawed, still_amplifier
from microscopes import simulate

SEEDS = range(100, 160)
"""Those below 100 served to set thresholds."""
SYMBOLS = ("α", "c", "σ²", "F²")
AMPLIFIERS = {
    "Photomultiplier, up to 10 photons": (1.3, 64, 10),
    "Photomultiplier, up to 200 photons": (1.3, 64, 200),
    "EMCCD, up to 1.5 photons": (2.0, 14, 1.5),
    "EMCCD, up to 20 photons": (2.0, 14, 20),
}
"""F², the read noise and the most photons."""


def score(truth):
    """Return for each value its error, coverage, half-width and squared error over the bound.

    The gain's are relative, and the others' are in photons.
    """
    if len(truth.stack) < 4:
        fit = pf.measure_noise(truth.stack, workers=1)
    else:
        fit = pf.calibrate(truth.stack, workers=1)
    rows = []
    for estimate, true, unit in (
        (fit.gain, truth.gain, truth.gain),
        (fit.offset, truth.offset, truth.gain),
        (fit.read_variance, truth.read_noise**2, truth.gain**2),
        (fit.excess_noise, truth.excess_noise, 1),
    ):
        low, high = estimate.interval
        error = estimate.value - true
        rows.append([abs(error) / unit, low <= true <= high, (high - low) / 2 / unit])
        rows[-1].append(error**2 / estimate.crb)
    return rows


def of_amplifier(settings, seed):
    return score(still_amplifier(*settings, seed))


def of_flaw(case, seed):
    return score(flawed(case, seed))


def of_short(case, frames, seed):
    return score(simulate(case, seed, size=200, frames=frames))


def bounds(pool) -> str:
    rows = []
    for name, settings in AMPLIFIERS.items():
        found = np.array(list(pool.map(partial(of_amplifier, settings), SEEDS)))
        rows.append([name, *(f"{ratio:.2f}" for ratio in found[..., 3].mean(axis=0))])
    return table(["Detector", *(f"Error² / bound: {symbol}" for symbol in SYMBOLS)], rows)


def intervals(pool, cases) -> str:
    rows = []
    for name, draw in cases.items():
        errors, covered, widths, _ = np.array(list(pool.map(draw, SEEDS))).T
        gain, offset, variance, _ = np.median(widths, axis=1)
        row = [name, *(f"{share:.0%}" for share in covered.mean(axis=1))]
        row += [f"±{gain:.1%}", f"±{offset:.2g}", f"±{variance:.2g}"]
        rows.append([*row, f"{np.median(errors[1]):.2f}", f"{errors[1].max():.2f}"])
    header = ["Case", *(f"Covered: {symbol}" for symbol in SYMBOLS)]
    header += [f"Interval: {symbol}" for symbol in SYMBOLS[:3]]
    return table([*header, "Median error of c", "Worst error of c"], rows)


def run() -> str:
    flaws = {case: partial(of_flaw, case) for case in [*CAMERAS, "moving spots", *TUBES]}
    short = {
        f"{name}, {frames}": partial(of_short, case, frames)
        for name, case in (("Camera", "even background"), ("Photomultiplier", "dim pmt"))
        for frames in (1, 2, 4, 8)
    }
    with ProcessPoolExecutor() as pool:
        parts = [
            "## Calibration: other detectors",
            "A simulated still specimen of 64 × 64 × 150 behind an effective gain of 168, in "
            f"{len(SEEDS)} draws that set no constant. Each squared error is divided by the "
            "Cramér-Rao bound that its fit quotes, and a mean of those is good to about 20%.",
            bounds(pool),
            "Simulated flaws, as many draws each. The first four are on cameras, and the rest on "
            "photomultipliers. With small pulses, a quarter are far below a gamma distribution. "
            "Intervals are median half-widths; c is in photons and σ² in photons².",
            intervals(pool, flaws),
            "Series of 200 × 200 pixels, by their number of frames. Below four frames the values "
            "are those of `measure_noise`. The camera has a background of 0.5 to 20 photons.",
            intervals(pool, short),
        ]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(run())
