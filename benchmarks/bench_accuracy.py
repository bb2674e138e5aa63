"""The calibration's errors on simulated recordings, against the bounds and the published table."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from anscombe_transform.estimate import compute_conversion_gain
from measure import table

import photonfit as pf
from photonfit.calibration.data.sample import SAMPLE_SIZE

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from flawed import FINDINGS, SETTINGS, record

RATES = (1e-4, 1e-2)
# Gain, read variance, pixels, frames, rates; squared errors of α, c and σ; SNR of û and k̂ in dB.
PUBLISHED = [
    (5, 1000, 200, 200, RATES, (0.0155, 17.3, 0.221), (30.1, 19.2)),
    (5, 1000, 200, 150, RATES, (0.0207, 77.8, 0.649), (25.8, 12.8)),
    (5, 1000, 200, 350, RATES, (0.0088, 0.875, 0.0554), (32.3, 23.8)),
    (5, 1000, 350, 200, RATES, (0.00876, 10.8, 0.134), (31.2, 19.4)),
    (10, 1000, 200, 200, RATES, (0.0297, 30.8, 0.998), (32.3, 23.4)),
    (20, 1000, 200, 200, RATES, (0.0792, 62.2, 6.14), (33.3, 25.6)),
    (30, 3000, 200, 200, RATES, (0.194, 165, 12.6), (33.2, 25.3)),
    (1, 25, 200, 200, RATES, (4.56e-4, 0.499, 0.00859), (31.0, 21.1)),
    (30, 1000, 200, 200, (6.25e-4, 1.25e-3), (0.227, 5720, 450), (28.4, 5.4)),
]


def draw(gain, variance, pixels, frames, rates, estimator, seed):
    """Errors, bounds, coverage, the maps' SNR and the verdict for one scene and its noise."""
    rng, detector = np.random.default_rng(seed), pf.Detector(gain, 150, variance**0.5)
    u, k = rng.uniform(5, 150, pixels), rng.uniform(*rates, pixels)
    fit = pf.calibrate(pf.simulate(u, k, frames, detector, rng), estimator=estimator, workers=1)
    bounds, row = pf.cramer_rao(u, k, frames, detector, workers=1), []
    sampled = SAMPLE_SIZE / (pixels * frames) if "is large" in fit.reason else 1
    for name in ("gain", "offset", "read_noise"):
        estimate, truth = getattr(fit, name), getattr(detector, name)
        covers = estimate.interval[0] <= truth <= estimate.interval[1]
        row += [(estimate.value - truth) ** 2, getattr(bounds, name) / sampled, covers]
    for found, truth in ((fit.brightness, u), (fit.rate, k)):
        row.append(np.nanmean((found - truth) ** 2) / np.mean(truth**2))
    return [*row, not fit.model_holds]


def study(pool, draws, *setting, estimator="auto"):
    """Mean squared errors, their ratios to the bounds, coverage, SNR in dB and false alarms."""
    mean = np.mean(list(pool.map(partial(draw, *setting, estimator), range(draws))), axis=0)
    return mean[0:9:3], mean[0:9:3] / mean[1:9:3], mean[2:9:3], -10 * np.log10(mean[9:11]), mean[11]


def listed(values, form=".2f"):
    return [format(value, form) for value in values]


def each(heading):
    return [f"{heading}: {symbol}" for symbol in "αcσ"]


def published(pool) -> str:
    rows, maps, ratios = [], [], []
    for *setting, errors, snr in PUBLISHED:
        ours, ratio, _, own_snr, _ = study(pool, 200, *setting)
        name = "α {}, σ² {}, S {}, T {}".format(*setting) + ", slow" * (setting[4] != RATES)
        ratios.append([*ours / errors, *ratio])
        rows.append([name, *listed(ratios[-1])])
        maps.append([name, *listed(np.transpose([own_snr, snr]).ravel(), ".1f")])
    rows.append(["Mean", *listed(np.mean(ratios, axis=0))])
    header = ["Setting", *each("Ours / published"), *each("Ours / bound")]
    of_maps = ["SNR in dB", "Brightness", "Published", "Rate", "Published"]
    return f"{table(header, rows)}\n\n{table(of_maps, maps)}"


def sizes(pool) -> str:
    rows, fast = [], (1e-3, 4e-2)
    for pixels, frames, rates, draws, estimator in [
        (200, 200, RATES, 500, "auto"),
        (10_000, 200, RATES, 200, "auto"),
        (10_000, 50, fast, 300, "auto"),
        (10_000, 50, fast, 300, "likelihood"),
        (1_000_000, 50, fast, 16, "auto"),
    ]:
        _, ratio, covered, _, alarms = study(
            pool, draws, 5, 1000, pixels, frames, rates, estimator=estimator
        )
        rows.append(
            [
                f"{pixels:,} × {frames}",
                estimator,
                draws,
                *listed(ratio),
                *listed(covered, ".0%"),
                f"{alarms:.1%}",
            ]
        )
    return table(
        [
            "Pixels × frames",
            "Estimator",
            "Draws",
            *each("Error² / bound"),
            *each("Covered"),
            "Model doubted",
        ],
        rows,
    )


def peer_gain(stack):
    try:
        return compute_conversion_gain(stack)["conversion_gain"]
    except (AssertionError, ValueError, IndexError):
        return np.nan


def flaw(case):
    results = []
    for setting in SETTINGS:
        for seed in range(2):
            recording = record(case, setting, seed, size=128)
            fit = pf.calibrate(recording.stack, workers=1)
            low, high = fit.offset.interval
            named = FINDINGS[case] in [None, *(finding.code for finding in fit.findings)]
            gains = np.array([fit.gain.value, peer_gain(recording.stack)])
            results.append(
                [*abs(gains / recording.gain - 1), low <= recording.offset <= high, named]
            )
    ours, peer, covered, named = np.array(results).T
    counts = (f"{column.sum():.0f} of {len(ours)}" for column in (covered, named))
    worst = "fails" if np.isnan(peer).all() else f"{np.nanmax(peer):.1%}"
    return [case, f"{ours.max():.1%}", worst, *counts]


def run() -> str:
    with ProcessPoolExecutor() as pool:
        header = ["Flaw", "Worst gain error", "anscombe-transform", "Offset covered", "Named"]
        parts = [
            "## Calibration: its own model",
            "Every row of the table of Jezierska et al., simulated: brightness from 5 to 150 "
            "photons, rates from 0.0001 to 0.01 (slow: 0.000625 to 0.00125), offset 150, S "
            "pixels, T frames. Each of 200 draws has its own scene, so a ratio of mean squared "
            "errors is good to about 10%; the paper's are of one scene and 100 draws. In the "
            "slow row the limits of the offset bring its error below the bound.",
            published(pool),
            "The first row's detector at other sizes. With 50 frames the rates are 0.001 to 0.04. "
            "The largest is [sampled](methods.md#size), and its bound is that of the sample.",
            sizes(pool),
            "Simulated flaws, each for four detectors and two seeds on 128 × 128 pixels.",
            table(header, pool.map(flaw, FINDINGS)),
        ]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(run())
