"""Print how often the gain's interval holds the truth behind a slow amplifier, and how wide it is.

This sets `_DEPENDENT_PATCHES` in photonfit/noise/gain.py. With that at one, the column "scatter"
shows the factor that is needed: the gain's actual error over the one that it reports.

    python benchmarks/fit_line_correlation.py [draws] [first seed]
"""

import sys
from pathlib import Path

import numpy as np
from scipy import signal

import photonfit as pf

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from microscopes import specimen

RUN_IN = 16
"""So many columns let the amplifier settle, and are cut off."""


def draw(pulse: str, frames: int, seed: int) -> tuple[np.ndarray, float]:
    """Return the counts of a photomultiplier, and its effective gain along the line."""
    rng = np.random.default_rng([seed, frames])
    side = 192 if frames == 1 else 96
    image, _ = specimen(rng, (side, side + RUN_IN), rng.uniform(1.4, 1.9))
    brightest = np.exp(rng.uniform(np.log(8), np.log(150)))
    light = (brightest * image + rng.uniform(0.05, 1)) * np.ones((frames, 1, 1))
    excess = rng.uniform(0.15, 0.5)
    height = rng.uniform(10, 50)
    charge = rng.gamma(rng.poisson(light) / excess + 1e-12, excess)
    carried = rng.uniform(0.08, 0.4)
    if pulse == "next pixel":
        charge = signal.lfilter([1 - carried, carried], [1], charge)
    elif pulse == "geometric":
        charge = signal.lfilter([1 - carried], [1, -carried], charge)
    read = rng.normal(300, height * rng.uniform(0.1, 0.5), charge.shape)
    return np.round(height * charge + read)[..., RUN_IN:], height * (1 + excess)


def main(draws: int = 100, first_seed: int = 0) -> None:
    """Print a row for each kind of pulse and each length of series."""
    print("pulse       frames  coverage  half-width  rms error  scatter")
    for pulse in ("none", "next pixel", "geometric"):
        for frames in (1, 2, 3, 5, 8):
            rows = []
            for seed in range(first_seed, first_seed + draws):
                stack, truth = draw(pulse, frames, seed)
                gain = pf.measure_noise(stack, workers=1).gain
                low, high = gain.interval
                error = gain.value - truth
                width = (high - low) / (2 * truth)
                rows.append((low <= truth <= high, width, error / truth, error / gain.error))
            holds, widths, errors, scores = np.transpose(rows)
            print(
                f"{pulse:12}{frames:6}{holds.mean():10.0%}{np.median(widths):12.1%}"
                f"{np.sqrt(np.mean(errors**2)):11.1%}{scores.std():9.2f}"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
