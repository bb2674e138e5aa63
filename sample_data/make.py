"""Simulate the sample recordings: python sample_data/make.py"""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.spatial import KDTree

import photonfit as pf


def stem(rng, size=160):
    """A section of a plant stem: walls of cells, chloroplasts near the rim, vessels further in."""
    y, x = np.indices((size, size)) - (size - 1) / 2
    radius = np.hypot(y, x) / (0.45 * size) * (1 + 0.025 * np.cos(5 * np.arctan2(y, x) + 1))
    centres = [(0.0, 0.0)]
    for ring, count in [(0.22, 6), (0.43, 13), (0.61, 22), (0.77, 28), (0.92, 40), (1.06, 46)]:
        angle = 2 * np.pi * (np.arange(count) + rng.normal(0, 0.13, count) + rng.random()) / count
        distance = 0.45 * size * (ring + rng.normal(0, 0.012, count))
        distance /= 1 + 0.025 * np.cos(5 * angle + 1)
        centres += zip(distance * np.sin(angle), distance * np.cos(angle), strict=True)
    distances, cells = KDTree(centres).query(np.stack([y, x], axis=-1), k=2)
    inside = cells < len(centres) - 46
    walls = np.exp(-(((distances[..., 1] - distances[..., 0]) / 2.3) ** 2)) * inside.any(axis=-1)
    woody = np.exp(-(((radius - 0.52) / 0.12) ** 2))
    green = [centre for centre in centres[42:110] if rng.random() < 0.85]
    plastids = sum(
        np.exp(-((np.hypot(y - cy, x - cx) / rng.uniform(2.2, 3.0)) ** 4))
        for cy, cx in green + rng.normal(0, 0.9, (len(green), 2))
    )
    parts = [
        (7.0 * walls * (1 - woody), 0.018),
        (12.0 * walls * woody, 0.007),
        (13.0 * plastids, 0.040),
        (1.5 * inside[..., 0] * (1 - walls), 0.024),
    ]
    return combine(parts, blur=0.6, peak=13.0)


def cell(rng, shape=(8, 80, 80)):
    """A cell on a coverslip: a nucleus with nucleoli, and mitochondria in a dim cytoplasm."""
    z, y, x = np.indices(shape) - (np.array(shape).reshape(3, 1, 1, 1) - 1) / 2
    angle = np.arctan2(y, x)
    outline = 31 * (1 + 0.16 * np.cos(3 * angle + 0.6) + 0.05 * np.cos(7 * angle))
    body = np.hypot(np.hypot(y, x) / outline, (z + 1.5) / 6.5) < 1
    nucleus = np.sqrt(((y + 2) / 11) ** 2 + ((x - 1) / 14) ** 2 + (z / 3.6) ** 2) < 1
    nucleoli = sum(
        np.exp(-((y - cy) ** 2 + (x - cx) ** 2 + (2 * z) ** 2) / 9) for cy, cx in [(-4, -4), (1, 6)]
    )
    chromatin = 1 + 2.0 * gaussian_filter(rng.normal(size=shape), 1.4)
    threads = np.zeros(shape)
    for start in np.linspace(0, 2 * np.pi, 30, endpoint=False):
        heading = start + rng.normal(0, 0.5) + np.cumsum(rng.normal(0, 0.2, 40))
        steps = 0.4 * np.stack([np.sin(heading), np.cos(heading)])
        origin = rng.uniform(13, 22) * np.array([[np.sin(start)], [np.cos(start)]])
        rows, columns = np.clip(origin + np.cumsum(steps, axis=1) + 40, 0, 79).astype(int)
        threads[rng.integers(1, 6), rows, columns] = 1
    cytoplasm = body & ~nucleus
    parts = [
        (22.0 * cytoplasm, 0.045),
        (nucleus * (70.0 * chromatin + 90.0 * nucleoli), 0.020),
        (650.0 * gaussian_filter(threads * cytoplasm, (0.8, 0.4, 0.4)), 0.085),
    ]
    return combine(parts, blur=(0.4, 0.7, 0.7), peak=150.0)


def neurons(rng, size=128):
    """Three cultured neurons with their dendrites, on a background that is all but dark."""
    y, x = np.indices((size, size))
    bodies = np.zeros((size, size))
    dendrites = np.zeros((size, size))
    for row, column, radius in [(36, 38, 10), (58, 96, 8), (98, 52, 9)]:
        angle = np.arctan2(y - row, x - column)
        outline = radius * (1 + 0.15 * np.cos(3 * angle + rng.uniform(0, 2 * np.pi)))
        bodies += np.exp(-((np.hypot(y - row, x - column) / outline) ** 4))
        for start in np.linspace(0, 2 * np.pi, 6, endpoint=False):
            heading = start + rng.normal(0, 0.3) + np.cumsum(rng.normal(0, 0.09, 110))
            path = np.cumsum(0.5 * np.stack([np.sin(heading), np.cos(heading)]), axis=1)
            rows, columns = np.rint(path + np.array([[row], [column]])).astype(int)
            inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < size)
            thickness = np.linspace(1.0, 0.3, len(heading))
            np.add.at(dendrites, (rows[inside], columns[inside]), thickness[inside])
    parts = [(10.0 * bodies, 0.012), (7.0 * dendrites * (1 - np.minimum(bodies, 1)), 0.028)]
    brightness, rate = combine(parts, blur=1.3, peak=12.0)
    stray_light = 0.05  # photons a frame, which do not bleach
    total = brightness + stray_light
    return total, np.nan_to_num(rate) * brightness / total


def combine(parts, blur, peak):
    """Brightness and rate of dyes that overlap. Each pixel gets one rate, as the model asks."""
    blurred = [(gaussian_filter(dye, blur), rate) for dye, rate in parts]
    brightness = sum(dye for dye, _ in blurred)
    lit = brightness > 0.03 * brightness.max()
    rate = sum(dye * rate for dye, rate in blurred) / np.where(lit, brightness, np.nan)
    return np.where(lit, brightness * peak / brightness.max(), 0.0), rate


@dataclass(frozen=True)
class Sample:
    """How one recording is made."""

    scene: Callable
    frames: int
    detector: pf.Detector
    dtype: type
    interval: float
    """Seconds."""
    pixel_size: dict
    """µm, by axis."""
    excess_noise: float = 1.0
    """F². The detector's gain includes it."""


LAG = 0.25
"""The share of its signal that the photomultiplier's amplifier still holds one pixel later."""

# Each sample's seed is its place here, so new ones go last.
SAMPLES = {
    "confocal": Sample(
        scene=stem,
        frames=96,
        detector=pf.Detector(168, 114, 64),
        dtype=np.int16,  # the read noise reaches below zero from so low an offset
        interval=0.5,
        pixel_size={"Y": 2.5, "X": 2.5},
    ),
    "camera": Sample(
        scene=cell,
        frames=40,
        detector=pf.Detector(2.2, 100, 3),
        dtype=np.uint16,
        interval=2.0,
        pixel_size={"Z": 1, "Y": 0.4, "X": 0.4},
    ),
    "photomultiplier": Sample(
        scene=neurons,
        frames=72,
        detector=pf.Detector(60, 150, 5, line_correlation=tuple(LAG**k for k in range(1, 6))),
        dtype=np.uint16,
        interval=1.0,
        pixel_size={"Y": 0.5, "X": 0.5},
        excess_noise=1.3,
    ),
}


def amplified(signal):
    """Return a signal as a slow amplifier passes it on: with a tail along X, and the same sum."""
    return lfilter([1 - LAG], [1, -LAG], signal, axis=-1)


def scan(brightness, rate, frames, detector, excess_noise, rng):
    """Return the counts of a photomultiplier, and the brightness and rate that they show.

    Brightness is in photons of the effective gain, of which F² times as many arrive.
    """
    time = np.arange(1, frames + 1).reshape(-1, 1, 1)
    photons = rng.poisson(excess_noise * brightness * np.exp(-rate * time))
    # One pulse has a relative variance of F² − 1, and a sum of gamma pulses is gamma again.
    spread = excess_noise - 1
    pulses = rng.gamma(photons / spread, spread * detector.gain / excess_noise)
    counts = amplified(pulses) + rng.normal(detector.offset, detector.read_noise, pulses.shape)
    return counts, amplified(brightness), amplified(brightness * rate) / amplified(brightness)


def record(sample, rng):
    """Return a sample's whole-numbered counts, and its true brightness and rate."""
    brightness, rate = sample.scene(rng)
    # Rounding to whole codes adds a variance of 1/12, which counts as read noise.
    read_noise = (sample.detector.read_variance - 1 / 12) ** 0.5
    analogue = replace(sample.detector, read_noise=read_noise)
    if sample.excess_noise == 1:
        counts = pf.simulate(brightness, rate, sample.frames, analogue, rng=rng)
    else:
        counts, brightness, rate = scan(
            brightness, rate, sample.frames, analogue, sample.excess_noise, rng
        )
    return np.rint(counts).astype(sample.dtype), brightness, rate


def true_values(sample):
    """Return a sample's entry in truth.json."""
    detector = sample.detector
    values = {"gain": detector.gain, "offset": detector.offset, "read_noise": detector.read_noise}
    if sample.excess_noise != 1:
        values["excess_noise"] = sample.excess_noise
        values["line_correlation"] = detector.line_correlation
    return values


def write(folder):
    """Write every recording, its true maps and the true detector values."""
    for seed, (name, sample) in enumerate(SAMPLES.items()):
        stack, brightness, rate = record(sample, np.random.default_rng(seed))
        description = f"Simulated with {sample.detector}"
        if sample.excess_noise != 1:
            description += f" and an excess noise factor of {sample.excess_noise}"
        axes = "".join(sample.pixel_size)
        sizes = {f"PhysicalSize{axis}": size for axis, size in sample.pixel_size.items()}
        recording = {
            "axes": f"T{axes}",
            "TimeIncrement": sample.interval,
            "Description": description,
        }
        maps = {"axes": f"C{axes}", "Channel": {"Name": ["brightness", "rate"]}}
        for suffix, data, metadata in [
            ("ome.tif", stack, recording),
            ("truth.ome.tif", np.stack([brightness, rate]).astype(np.float32), maps),
        ]:
            tifffile.imwrite(
                folder / f"{name}.{suffix}",
                data,
                photometric="minisblack",
                compression="zlib",
                compressionargs={"level": 9},
                metadata={**metadata, **sizes, "UUID": f"00000000-0000-4000-8000-{seed:012d}"},
            )
    truth = {name: true_values(sample) for name, sample in SAMPLES.items()}
    (folder / "truth.json").write_text(json.dumps(truth, indent=2) + "\n")


if __name__ == "__main__":
    write(Path(__file__).parent)
