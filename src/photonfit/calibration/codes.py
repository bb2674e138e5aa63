"""What the values themselves show: the digitiser's step, clipping and photon peaks."""

import math
from dataclasses import dataclass

import numpy as np

from photonfit.inputs import Floats


@dataclass(frozen=True)
class Codes:
    """The values that a recording takes."""

    lowest: float
    highest: float
    step: float
    """All values differ by whole multiples of this. Zero for continuous data."""
    low: float
    high: float
    """The codes at which samples pile up; infinite where they do not."""
    low_share: float
    high_share: float
    depth: float
    """How far below `low` its samples lay on average, if just a thin tail was cut; else zero."""

    def reach(self, code: float) -> bool:
        """Whether the values come down to within a few steps of `code`."""
        return bool(self.lowest - code <= 5 * self.step)


@dataclass(frozen=True)
class Peaks:
    """A histogram with a peak for each number of photons."""

    gain: float
    place: float
    """Of one of the peaks, in ADU."""
    read_noise: float


def find_codes(values: Floats) -> Codes:
    """From finite values in ascending order."""
    low, low_share = _pile(values)
    high, high_share = _pile(values[::-1])
    step = _step(np.unique(values[:: len(values) // 20000 + 1]))
    return Codes(
        float(values[0]),
        float(values[-1]),
        step,
        -math.inf if low_share < (1e-4 if low == 0 else 1e-3) else low,
        math.inf if high_share == 0 else high,
        low_share,
        high_share,
        _depth(values, low_share, step),
    )


def restore_tail(rows: Floats, code: float, depth: float) -> None:
    """Spread the samples at the lowest `code` over the tail that they came from.

    A Gaussian's tail is close to a Weibull law of shape 1.13. The draws depend on the row and the
    frame alone, so they are the same however the stack is cut into blocks.
    """
    pixel, frame = np.nonzero(rows == code)
    seed = np.nansum(rows, axis=1)[pixel] % 9973
    uniform = (0.6180339887 * frame + 0.7548776662 * seed + 0.5) % 1
    rows[pixel, frame] = code - depth / 0.957 * (-np.log(uniform + 1e-9).clip(None, 0)) ** (
        1 / 1.13
    )


def find_peaks(
    values: Floats, codes: Codes, gain: float, error: float, zero: float
) -> Peaks | None:
    """Peaks near a known `gain`, from the Fourier transform of the histogram.

    Their strength is exp(−2π²σ²/α²). Starting the likelihood on them avoids its side maxima.
    """
    width = codes.step * max(1, int(gain / 8 / codes.step)) if codes.step else gain / 8
    top = min(codes.highest, codes.lowest + width * 2**18)
    if gain < 2.1 * codes.step:
        return None
    edges = np.arange(codes.lowest - codes.step / 2, top, width)[1:]
    if len(edges) < 8:
        return None
    places = edges[:-1] + width / 2
    # The dark peak alone is no sign of further ones, nor is a clipped end: both are faded out.
    inward = np.minimum(places - max(zero, codes.low), codes.high - places) / gain
    fade = np.sin(np.pi / 2 * np.clip((inward - 0.7) / 3, 0, 1)) ** 2
    counts = np.diff(np.searchsorted(values, edges))
    size = 1 << (8 * len(counts) + 1024).bit_length()
    spectrum, frequency = np.fft.rfft(counts * fade, size), np.fft.rfftfreq(size, width)
    near = np.flatnonzero(np.abs(frequency * gain - 1) < min(0.03 + 5 * error / gain, 0.3))
    if len(near) < 3:
        return None
    best = near[np.argmax(np.abs(spectrum[near]))]
    strength = abs(spectrum[best])
    around = np.quantile(np.abs(spectrum[np.abs(frequency * gain - 1) < 0.4]), 0.25)
    if best in (near[0], near[-1]) or strength**2 <= max(
        20 * np.sum(counts * fade**2), 25 * around**2
    ):
        return None
    spacing = 1 / frequency[best]
    contrast = strength / np.sum(counts * fade) / np.sinc((width - codes.step) / spacing)
    noise = spacing * math.sqrt(-math.log(min(contrast, 0.95)) / (2 * math.pi**2))
    phase = -np.angle(spectrum[best]) / (2 * math.pi)
    return Peaks(float(spacing), float(places[0] + phase * spacing), float(noise))


def _pile(values: Floats) -> tuple[float, float]:
    """The first value, and its share if the histogram is cut off there and does not fade out."""
    count = int(np.argmax(values != values[0]))
    if count < 5:
        return float(values[0]), 0.0
    following = np.count_nonzero(values[count : 3 * count + 1] == values[count])
    piled = count > 4 * following or (count >= 20 and 2 * count > following)
    return float(values[0]), count / len(values) if piled else 0.0


def _depth(values: Floats, share: float, step: float) -> float:
    """From the pile and the density beside it, whose ratio is the length of a Gaussian tail."""
    count = round(share * len(values))
    if not (count >= 100 and share < 0.1):
        return 0.0
    edge, width = values[0] + step / 2, values[int(1.7 * count)] - values[0]
    near, far = np.diff(np.searchsorted(values, edge + width * np.arange(3)))
    if not (width > 0 and far > near > 0):
        return 0.0
    rise = math.log(far / near) / width
    length = count * math.expm1(rise * width) / (rise * near)
    # Where the histogram hardly rises inward, the cut is near its mode and far from any tail.
    return float(0.91 * length - step / 2) if rise * length > 0.4 and length > step else 0.0


def _step(distinct: Floats) -> float:
    if len(distinct) < 2:
        return 0.0
    rises = distinct - distinct[0]
    if np.array_equal(rises, np.round(rises)) and np.abs(distinct).max() < 2**23:
        return float(np.gcd.reduce(rises.astype(np.int64)))
    gaps = np.diff(distinct)
    if gaps.min() < 1e-5 * np.abs(distinct).max():  # single precision could not tell
        return 0.0
    multiples = np.round(gaps / gaps.min())
    step = rises[-1] / multiples.sum()
    return float(step) if np.abs(gaps / step - multiples).max() < 0.02 else 0.0
