"""The calibration on real recordings, and on simulated microscopes that depart from its model."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from bench_accuracy import each, listed, peer_gain
from measure import DATA, table
from scipy import ndimage

import photonfit as pf

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from microscopes import CASES, SPECIMEN, simulate

SEEDS = range(100, 140)
"""Those below 100 served to set thresholds."""
PERHAPS_SIMULATED = "moving.tif"
CROSS_CHECKS = {
    "bleaching.tif": "1.9",
    "mitochondria.tif": "1.8 to 2.2",
    "scmos_tirf.tif": "2.2 to 2.3",
    "steady_light.tif": "0.2591",
    "late_shutter.tif": "29",
    "calcium.tif": "101",
    "two_photon.npy": "1130",
    "frap_droplet.tif": "0.56",
    "mitosis.tif": "95 to 115",
    "photon_counting.tif": "1",
    "moving.tif": "1",
    "nuclei_8bit.tif": "none",
}


def covers(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


def real() -> str:
    rows, widths = [], []
    for name, reference in CROSS_CHECKS.items():
        stack = pf.read(DATA / "series" / name)
        for c in range(stack.sizes.get("C", 1)):
            channel = stack.isel(C=c, missing_dims="ignore").compute()
            fit = pf.calibrate(channel)
            peer = peer_gain(channel.values.reshape(len(channel), -1, channel.shape[-1]))
            measured = fit.gain.status == "measured"
            counts = any(finding.code == "photon-counting" for finding in fit.findings)
            width = np.ptp(fit.gain.interval) / 2 / fit.gain.value
            widths += [width] * (measured and name != PERHAPS_SIMULATED)
            rows.append(
                [
                    Path(name).stem + f", channel {c}" * ("C" in stack.dims),
                    reference,
                    f"{fit.gain.value:.4g}" if measured else "undetermined",
                    f"±{width:.1%}" * measured,
                    "counts" if counts else "EM" if fit.estimator == "likelihood" else "noise",
                    "fails" if np.isnan(peer) else f"{peer:.4g}",
                ]
            )
    header = ["Recording", "Cross-check", "Gain", "95% interval", "From", "anscombe-transform"]
    sources = [row[4] for row in rows if row[0] != Path(PERHAPS_SIMULATED).stem]
    return (
        f"Of {len(sources)} channels of [real recordings](data.md), {len(widths)} got a gain with "
        f"no hints. Its 95% interval was ±{np.median(widths):.1%} at the median and "
        f"±{max(widths):.1%} at the widest. The EM gave {sources.count('EM')} of them; for the "
        "others its model did not hold, or the detector counts photons. "
        f"{Path(PERHAPS_SIMULATED).stem} may be simulated, and is not counted."
        f"\n\n{table(header, rows)}"
    )


def series(case, seed):
    truth = simulate(case, seed)
    fit = pf.calibrate(truth.stack, workers=1)
    held = [covers(getattr(fit, n), getattr(truth, n)) for n in ("gain", "offset", "read_noise")]
    return [abs(fit.gain.value / truth.gain - 1), *held, fit.estimator == "likelihood"]


def still(case, seed):
    truth = simulate(case, seed, size=128, frames=100)
    if np.quantile(truth.photons.mean(axis=0), 0.1) > 10:
        return [np.nan] * 3
    fit = pf.calibrate(truth.stack, workers=1)
    return [
        abs(fit.offset.value - truth.offset) / truth.gain,
        abs(fit.excess_noise.value - truth.excess_noise),
        fit.offset.status == "measured",
    ]


def microscopes(pool) -> str:
    rows = []
    for case in CASES:
        error, *covered, em = np.array(list(pool.map(partial(series, case), SEEDS))).T
        row = [case, f"{error.max():.1%}", *listed(np.mean(covered, axis=1), ".0%")]
        row += [f"{em.mean():.0%}", "", ""]
        if case not in (*SPECIMEN, "eight frames"):
            found = np.array(list(pool.map(partial(still, case), SEEDS[::2])))
            offset, excess, _ = np.nanmax(found, axis=0)
            row[-2:] = f"{offset:.2f}", f"{excess:.2f}"
        rows.append(row)
    header = ["Case", "Worst gain error", *each("Covered"), "EM ran"]
    return table([*header, "Worst offset error", "Worst F² error"], rows)


def image(kind, seed):
    truth = simulate("ideal", seed, size=512, frames=1, optics=0.5 * (kind == "undersampled"))
    counts = truth.stack[0].astype(float)
    if kind == "smoothed":
        counts = ndimage.gaussian_filter(counts, np.random.default_rng(seed).uniform(0.35, 1))
    gain, loss = pf.measure_noise(counts, workers=1).gain, np.nan
    if gain.status != "measured":
        return [False, np.nan, np.nan, np.nan]
    if kind == "raw":
        mean = truth.gain * truth.photons[0] + truth.offset
        detectors = "auto", pf.Detector(truth.gain, truth.offset, truth.read_noise)
        auto, true = (np.mean((pf.denoise(counts, d, workers=1) - mean) ** 2) for d in detectors)
        loss = 10 * np.log10(auto / true)
    return [True, abs(gain.value / truth.gain - 1), covers(gain, truth.gain), loss]


def images(pool) -> str:
    rows = []
    for kind in ("raw", "undersampled", "smoothed"):
        found = np.array(list(pool.map(partial(image, kind), SEEDS)), float)
        _, error, covered, loss = found[found[:, 0] > 0].T
        row = [kind, f"{len(error)} of {len(found)}", "", "", ""]
        if len(error):
            row[2:4] = f"{error.max():.1%}", f"{covered.mean():.0%}"
            row[4] = f"{loss.max():.2f} dB" * (kind == "raw")
        rows.append(row)
    header = ["Image", "Gain measured", "Worst gain error", "Interval covers"]
    return table([*header, 'Worst loss of denoising with "auto"'], rows)


def run() -> str:
    parts = ["## Calibration: microscopes"]
    if DATA.is_dir():
        parts += [
            real(),
            "The gain is in ADU per photon. These recordings were "
            "at hand while the method was written. Only steady_light's cross-check is independent "
            "([why it differs](methods.md#how-far-to-trust-it)); the others come from a simpler "
            "estimator on the same files. anscombe-transform gives one pixel's gain, which behind "
            "a slow amplifier is less than that along the line.",
        ]
    with ProcessPoolExecutor() as pool:
        parts += [
            f"Simulated microscopes, {len(SEEDS)} draws each that set no constant. Detector, "
            "brightness, optics, size (112 to 160 pixels) and length (80 to 130 frames) vary from "
            "draw to draw. The last two columns are for half as many draws of 128 × 128 × 100 "
            "whose dim parts have under 10 photons; the offset's error is in photons.",
            microscopes(pool),
            "One simulated image of 512 × 512 pixels, by `measure_noise`. The undersampled ones "
            "have optics of σ 0.5 pixels; the smoothed ones are blurred after detection.",
            images(pool),
        ]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(run())
