"""Deconvolution against scikit-image and RedLionfish."""

import math
from functools import partial

import numpy as np
from measure import peak_megabytes, seconds, table
from scipy import ndimage
from skimage.restoration import richardson_lucy

import photonfit as pf
from photonfit.deconvolution import simulated
from photonfit.deconvolution.operators import padded_shape

PHOTONS = pf.Detector(1.0)
PEER_ITERATIONS = 10
"""The peers' iterations all cost the same, so 100 are timed as ten times this many."""


def gaussian(*sigmas):
    places = np.indices([15] * len(sigmas)) - 7
    psf = np.exp(-sum((x / sigma) ** 2 for x, sigma in zip(places, sigmas, strict=True)) / 2)
    return psf / psf.sum()


def speed():
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    rng, psf = np.random.default_rng(0), gaussian(2.0, 1.5, 1.5).astype(np.float32)
    image, _ = simulated.record(simulated.cell((78, 270, 270), rng), psf, 200, PHOTONS, rng)
    image = image.astype(np.float32)
    plain = partial(pf.deconvolve, image, psf, accelerate=False)
    target = plain(iterations=100).log_likelihood[-1]
    curve = pf.deconvolve(image, psf, iterations=35).log_likelihood
    needed = int(np.flatnonzero(curve >= target)[0]) + 1
    peers = {
        "scikit-image": lambda n: richardson_lucy(image, psf, n, clip=False),
        "RedLionfish, CPU": lambda n: doRLDeconvolutionFromNpArrays(
            image, psf, niter=n, method="cpu"
        ),
    }
    copy = 4e-6 * math.prod(padded_shape(image.shape, psf.shape))

    def memory(function):
        size = peak_megabytes(function)
        return f"{size:.0f} MB ({size / copy:.1f} copies)"

    rows, fastest = [], None
    for name, workers in (("photonfit", None), ("photonfit, one thread", 1)):
        each = (
            seconds(partial(plain, iterations=PEER_ITERATIONS, workers=workers), 2)
            / PEER_ITERATIONS
        )
        fast = partial(pf.deconvolve, image, psf, workers=workers)
        total = seconds(partial(fast, iterations=needed), 2)
        fastest = fastest or (each, total)
        rows.append((name, each, needed, total, memory(partial(fast, iterations=2))))
    for name, peer in peers.items():
        each = seconds(partial(peer, PEER_ITERATIONS), 2) / PEER_ITERATIONS
        rows.append((name, each, 100, 100 * each, memory(partial(peer, 2))))
    header = [
        "Tool",
        "An iteration",
        "Iterations",
        "To the likelihood of 100 plain ones",
        "Peak memory",
    ]
    lines = [
        (
            name,
            f"{1e3 * each:.0f} ms ({each / fastest[0]:.1f}×)",
            n,
            f"{total:.1f} s ({total / fastest[1]:.1f}×)",
            size,
        )
        for name, each, n, total, size in rows
    ]
    size = memory(partial(pf.deconvolve, image, psf))
    return f"{table(header, lines)}\n\nWith the automatic stop the peak is {size}."


def discs(shape, rng):
    specimen, places = np.full(shape, 0.03), np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(20):
        distance = np.linalg.norm(places - rng.uniform(0, shape), axis=-1)
        specimen += rng.uniform(0.3, 1) * (distance < rng.uniform(3, 11))
    return specimen


def spots(shape, rng, sigma, haze):
    specimen = np.zeros(shape)
    specimen[tuple(rng.integers(0, shape, (50, len(shape))).T)] = rng.uniform(0.3, 1, 50)
    specimen = ndimage.gaussian_filter(specimen, sigma)
    return specimen / specimen.max() + haze


def isolated(shape, rng):
    """Dark at its edges, which is the best case for a tool that ignores them."""
    return np.pad(simulated.cell(tuple(n - 40 for n in shape), rng) - 0.005, 20).clip(0)


def error(image, truth):
    return 10 * np.log10(np.mean((image - truth) ** 2))


def best_of_peer(image, psf, truth):
    best, n = math.inf, 1
    while (
        n < 600 and (found := error(richardson_lucy(image, psf, n, clip=False), truth)) < best + 0.1
    ):
        best, n = min(best, found), math.ceil(1.3 * n)
    return best


def stop(specimen, psf, peak, rng):
    image, truth = simulated.record(specimen, psf, peak, PHOTONS, rng)
    result, errors = pf.deconvolve(image, psf), []

    def watch(state):
        if state.preview is not None:
            errors.append(error(state.preview, truth))

    pf.deconvolve(image, psf, iterations=min(3 * result.iterations + 10, 200), progress=watch)
    ours = error(result.image, truth)
    return f"{max(ours - min(errors), 0):.2f} / {best_of_peer(image, psf, truth) - ours:+.2f}"


def accuracy():
    flat, deep = ((174, 174), gaussian(2.0, 2.0)), ((38, 78, 78), gaussian(2.0, 1.5, 1.5))
    specimens = {
        "Cell, 2D": (simulated.cell, *flat),
        "Cell, 3D": (simulated.cell, *deep),
        "Cell with dark edges, 2D": (isolated, *flat),
        "Discs, 2D": (discs, *flat),
        "Balls, 3D": (discs, *deep),
        "Smooth blobs, 2D": (partial(spots, sigma=3.0, haze=0.05), *flat),
        "Small spots, 2D": (partial(spots, sigma=1.0, haze=0.02), *flat),
        "Single-pixel points, 2D": (partial(spots, sigma=0.0, haze=1e-4), *flat),
    }
    rng, peaks = np.random.default_rng(2024), (5, 50, 500)
    rows = [
        (name, *(stop(make(shape, rng), psf, peak, rng) for peak in peaks))
        for name, (make, shape, psf) in specimens.items()
    ]
    return table(["Simulated specimen", *(f"{peak} photons" for peak in peaks)], rows)


def run() -> str:
    return "\n\n".join(
        [
            "## Deconvolution",
            "A simulated volume of 64 × 256 × 256 voxels with a kernel of 15³. Times include "
            f"setting up; the peers' 100 iterations are scaled from {PEER_ITERATIONS}. A copy is "
            "one padded volume in float32.",
            speed(),
            "The automatic stop, by the photons in the brightest voxel. The first figure is its "
            "loss against the best possible stop and the second its gain over scikit-image at "
            "that tool's best stop, both in dB of squared error against the truth.",
            accuracy(),
        ]
    )


if __name__ == "__main__":
    print(run())
