"""Whether the errors of regions' rates hold, and how long many regions take."""

import sys
from pathlib import Path

import numpy as np
from bench_calibrate import series
from measure import seconds, table

import photonfit as pf

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from patches import DETECTORS, squares

SEEDS = range(101, 111)


def errors() -> str:
    rows = []
    for detector in DETECTORS:
        found = []
        for seed in SEEDS:
            stack, labels, _, rate = squares(detector, seed)
            summary = pf.measure_regions(stack, labels).summary
            z = (summary.rate - rate) / summary.rate_error
            found.append([z.mean(), z.std()])
        (least, narrowest), (most, widest) = np.min(found, axis=0), np.max(found, axis=0)
        rows.append(
            [detector, f"{least:+.2f}", f"{most:+.2f}", f"{narrowest:.2f}", f"{widest:.2f}"]
        )
    return table(
        ["Detector", "Lowest mean", "Highest mean", "Least spread", "Largest spread"], rows
    )


def speed() -> str:
    stack, (y, x) = series(200, (512, 512)), np.indices((512, 512))
    labels, fit = np.minimum(y // 16 * 32 + x // 16 + 1, 1000), pf.calibrate(stack)
    ours = seconds(lambda: pf.measure_regions(stack, labels, fit, workers=2), 5)
    ratio = ours / seconds(lambda: pf.calibrate(stack, workers=2), 5)
    return (
        f"A thousand regions of a 200 × 512 × 512 series take {ours:.2f} s on two threads, "
        f"{ratio:.2f} times as long as its calibration."
    )


if __name__ == "__main__":
    print(
        f"## Regions\n\nThe rates' errors divided by their error bars, in each of {len(SEEDS)} "
        "simulated series that set no constant. Each has 200 regions of 8 × 8 pixels from 1 to 100 "
        "photons on a background, and 100 frames, and is calibrated from itself. The mean should "
        f"be 0 and the spread 1.\n\n{errors()}\n\n{speed()}"
    )
