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
from photonfit.estimate import rounded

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
    "confocal_700v.tif": "62.7",
    "confocal_700v_short.tif": "62.7",
    "confocal_575v.tif": "17.7",
    "confocal_575v_ripple.tif": "17.7",
    "emccd_gradient.tif": "1.18",
    "emccd_flat.tif": "0.97 to 1.11",
    "flat_bright.tif": "0.277",
    "bright_object.nd2": "about 5",
    "readout_along_y.tif": "84",
    "photon_counting.tif": "1",
    "moving.tif": "1",
    "nuclei_8bit.tif": "none",
}
DARK_FRAMES = {"emccd_flat.tif": "emccd_dark.tif", "flat_bright.tif": "flat_dark.tif"}
"""A flat field has no gain without them."""


def covers(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


def quoted(estimate) -> str:
    if estimate.status == "given":
        return "given"
    low, high = (rounded(end, 2 * estimate.error) for end in estimate.interval)
    if estimate.status == "undetermined":
        return f"({low} to {high})"
    return f"{rounded(estimate.value, 2 * estimate.error)} ({low} to {high})"


def levels_from(fit) -> str:
    if fit.counts_photons:
        return "counts"
    if not fit.em_ran:
        return "no EM"
    return "histograms, decays" if fit.method.decays else "histograms"


def real() -> str:
    gains, others, widths = [], [], []
    for name, reference in CROSS_CHECKS.items():
        stack = pf.read(DATA / "series" / name)
        dark = pf.read(DATA / "series" / DARK_FRAMES[name]) if name in DARK_FRAMES else None
        for c in range(stack.sizes.get("C", 1)):
            channel = stack.isel(C=c, missing_dims="ignore").compute()
            fit = pf.calibrate(channel, dark=dark)
            peer = peer_gain(channel.values.reshape(len(channel), -1, channel.shape[-1]))
            title = Path(name).stem + (f", channel {c}" if "C" in stack.dims else "")
            row = [title, reference, "undetermined", "", levels_from(fit)]
            if fit.gain.status == "measured":
                width = np.ptp(fit.gain.interval) / 2 / fit.gain.value
                row[2:4] = f"{fit.gain.value:.4g}", f"±{width:.1%}"
                if name != PERHAPS_SIMULATED:
                    widths.append(width)
            gains.append([*row, "fails" if np.isnan(peer) else f"{peer:.4g}"])
            if fit.em_ran and not fit.counts_photons:
                others.append([title, *map(quoted, (fit.offset, fit.read_noise, fit.excess_noise))])
    header = ["Recording", "Cross-check", "Gain", "95% interval", "EM on", "anscombe-transform"]
    return (
        f"Of {len(gains) - 1} channels of [real recordings](data.md), {len(widths)} got a gain: "
        "the two flat fields with their dark frames, and the rest with no hints. Its 95% interval "
        f"was ±{np.median(widths):.1%} at the median and ±{max(widths):.1%} at the widest. The EM "
        f"ran on {len(others)}, which is all with a gain but the photon counter. "
        f"{Path(PERHAPS_SIMULATED).stem} may be simulated, and is not counted."
        f"\n\n{table(header, gains)}\n\n"
        "The other values of those fits, with their 95% intervals. A range alone is undetermined."
        f"\n\n{table(['Recording', 'Offset in ADU', 'Read noise in ADU', 'F²'], others)}"
    )


def series(case, seed):
    truth = simulate(case, seed)
    fit = pf.calibrate(truth.stack, workers=1)
    held = [covers(getattr(fit, n), getattr(truth, n)) for n in ("gain", "offset", "read_noise")]
    return [abs(fit.gain.value / truth.gain - 1), *held, fit.method.decays]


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
    header = ["Case", "Worst gain error", *each("Covered"), "EM on the decays"]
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
            "The gain is in ADU per photon. These recordings were at hand while the method was "
            "written. The cross-checks of steady_light "
            "([why it differs](methods.md#how-far-to-trust-it)), flat_bright and emccd_gradient "
            "are independent; the others come from a simpler estimator on the same files or on "
            "others of that detector. anscombe-transform gives one pixel's gain, which behind a "
            "slow amplifier is less than that along the line.",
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
