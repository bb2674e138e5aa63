"""Denoising against scikit-image's non-local means."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from measure import DATA, peak_megabytes, seconds, table
from scipy.ndimage import gaussian_filter, shift
from skimage.restoration import denoise_nl_means

import photonfit as pf

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from scenes import cells, counts, photograph, psnr

PHOTOGRAPHS = ("cameraman", "house", "peppers", "boat")


def non_local_means(image):
    """With its default patches, between the Anscombe transform and its unbiased inverse."""
    return denoise_nl_means(2 * np.sqrt(image + 3 / 8), h=0.6, sigma=1.0) ** 2 / 4 - 1 / 8


def best_blur(image, truth):
    return max(psnr(gaussian_filter(image * 1.0, width), truth) for width in np.arange(0.4, 6, 0.1))


def images():
    sets = {f"Cells, peak {peak}": [peak * cells(256)] for peak in (50, 5)}
    if DATA.is_dir():
        for scale in (0.1, 0.01):
            sets[f"Photographs × {scale}"] = [scale * photograph(DATA, n) for n in PHOTOGRAPHS]
    tools = {"scikit-image non-local means": non_local_means}
    for method in ("auto", "scaled-threshold", "local-likelihood"):
        tools[f"photonfit {method}"] = partial(pf.denoise, method=method, workers=1)
    large, rows, peer = counts(20 * cells(512)), [], None
    for name, tool in tools.items():
        scores = [np.mean([psnr(tool(counts(f)), f) for f in truths]) for truths in sets.values()]
        time, memory = seconds(partial(tool, large)), peak_megabytes(partial(tool, large))
        peer = peer or time
        rows.append(
            [
                name,
                *(f"{x:.2f}" for x in scores),
                f"{time:.3f}",
                f"{peer / time:.1f}×",
                f"{memory:.0f}",
            ]
        )
    return table(["", *sets, "Seconds", "Speed", "Peak MB"], rows)


def series():
    truth = np.stack([shift(10 * cells(), 0.1 * t, order=1, mode="nearest") for t in range(32)])
    stack, rows = counts(truth), []
    for name, axes in (("Frame by frame", (1, 2)), ("With time", None)):
        tool = partial(pf.denoise, stack, axes=axes, workers=1)
        rows.append([name, f"{psnr(tool(), truth):.2f}", f"{seconds(tool):.2f}"])
    return table(["Simulated drifting cells, 32 × 128 × 128", "PSNR", "Seconds"], rows)


def recordings():
    rows = []
    for name in ("mitochondria.tif", "photon_counting.tif"):
        stack = tifffile.imread(DATA / "series" / name)
        fit, frame, others = pf.calibrate(stack), stack[25], np.delete(stack, 25, 0).mean(axis=0)
        estimates = frame, pf.denoise(frame, fit)
        raw, denoised = (psnr(estimate, others) for estimate in estimates)
        rows.append([name, *(f"{x:.2f}" for x in (raw, best_blur(frame, others), denoised))])
    header = ["One real frame against the mean of the others", "Raw", "Best Gaussian blur", "auto"]
    return table(header, rows)


def run() -> str:
    method = (
        "PSNR in dB, with the image's maximum as the peak, for Poisson counts drawn from "
        "simulated cells and from cameraman, house, peppers and boat (8-bit value times the "
        "scale). Non-local means runs on the Anscombe transform with its default patches and h = "
        "0.6. Time and memory are for 512 × 512 pixels on one thread."
    )
    parts = ["## Denoising", method, images(), series()]
    return "\n\n".join([*parts, recordings()] if DATA.is_dir() else parts)


if __name__ == "__main__":
    print(run())
