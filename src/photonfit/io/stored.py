"""What the reader of each format returns, and the parts that the readers share."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from photonfit.errors import InputError
from photonfit.inputs import Array

UNNAMED, SLICES, COLOUR = "?", "z", "S"
"""Axes that a reader cannot settle: nameless, what Fiji calls "slices", and red, green, blue."""

MAX_PLANES = 10**7
MAX_PLANE_BYTES = 2**34
MAX_BYTES = 10**13
CHUNK_BYTES = 2**25

_MICROMETRES = {"nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "millimeter": 1e3, "m": 1e6, "meter": 1e6}
_MICROMETRES |= dict.fromkeys(["µm", "μm", "um", "\\u00b5m", "micron", "micrometer"], 1.0)
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0}
_SECONDS |= dict.fromkeys(["ms", "msec", "millisecond"], 1e-3)
_SECONDS |= dict.fromkeys(["µs", "μs", "us", "\\u00b5s", "usec", "microsecond"], 1e-6)
_SECONDS |= dict.fromkeys(["h", "hr", "hour"], 3600.0)


@dataclass(frozen=True)
class Stored:
    """An image as its file holds it."""

    data: Array
    """A dask array."""
    axes: str
    """One letter an axis: of PTCZYXH, or UNNAMED, SLICES or COLOUR."""
    pixel_size: Mapping[str, float | None] = field(default_factory=dict)
    """In µm, by axis. None where the file does not say."""
    frame_interval: float | None = None
    notes: tuple[str, ...] = ()


def micrometres(value: Any, unit: object = "µm") -> float | None:
    """A length from a header; None unless it is a positive number in a known unit."""
    return _converted(value, unit, _MICROMETRES)


def seconds(value: Any, unit: object = "s") -> float | None:
    """A duration from a header; None unless it is a positive number in a known unit."""
    return _converted(value, unit, _SECONDS)


def damaged(path: Path, cause: str) -> InputError:
    """The error for a file that does not hold what it should."""
    return InputError(
        f"{path} is damaged or incomplete: {cause.rstrip('.')}. Copy or save it again."
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what a format's library raises into an InputError. On damage that can be anything."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check who may.") from error
    except Exception as error:
        raise damaged(path, " ".join(str(error).split())[:200] or type(error).__name__) from error


def require_sane(path: Path, shape: Sequence[int], itemsize: int) -> None:
    """Refuse a header that claims an absurd size, before anything is built from it."""
    if min(shape, default=0) < 1:
        raise InputError(f"{path} holds no image: its shape is {tuple(shape)}.")
    *others, rows, columns = sorted([1, *shape])
    if (
        math.prod(others) > MAX_PLANES
        or rows * columns * itemsize > MAX_PLANE_BYTES
        or math.prod(shape) * itemsize > MAX_BYTES
    ):
        raise InputError(
            f"{path} claims a size of {' × '.join(map(str, shape))}, past the limits of "
            f"{MAX_PLANES:,} planes, {MAX_PLANE_BYTES / 1e9:.0f} GB a plane and "
            f"{MAX_BYTES / 1e12:.0f} TB. Its header is probably damaged; if not, split it."
        )


def pick_series(path: Path, series: int | None, kinds: Sequence[object]) -> list[int]:
    """Which images of a file to read: the one asked for, or all if they are of one kind."""
    if series is not None and series >= len(kinds):
        raise InputError(f"series is {series}, but {path} has series 0 to {len(kinds) - 1} only.")
    if series is None and len(set(kinds)) > 1:
        listed = "; ".join(f"{number}: {kind}" for number, kind in enumerate(kinds[:6]))
        raise InputError(
            f"{path} holds {len(kinds)} images that differ ({listed}). "
            "Choose one with series (--series)."
        )
    return list(range(len(kinds))) if series is None else [series]


ReadPlanes: TypeAlias = Callable[[NDArray[np.intp], range, NDArray[Any]], None]
"""Fills `out[i]` with a run of rows of plane `numbers[i]`, given (numbers, rows, out)."""


@dataclass(frozen=True)
class Planes:
    """An array that is read plane by plane, and no more of it than is asked for.

    It holds no open file, so it can be sent to another process and needs no closing.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: ReadPlanes
    row_axis: int
    """The axes before this one count the planes."""
    row_step: int = 1
    """The fewest rows that can be read without waste."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[int | slice, ...]) -> NDArray[Any]:
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        ranges = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        *lead, rows = map(np.atleast_1d, ranges[: self.row_axis + 1])
        shape = tuple(len(part) for part in ranges if part.ndim)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        numbers = np.ravel(
            np.ravel_multi_index(np.ix_(*lead), self.shape[: len(lead)]) if lead else 0
        )
        run = range(rows.min(), rows.max() + 1)
        out = np.empty((len(numbers), len(run), *self.shape[self.row_axis + 1 :]), self.dtype)
        with reading(self.path):
            self.read(numbers, run, out)
        step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
        part = out[(slice(None), slice(None, None, step), *key[self.row_axis + 1 :])]
        return np.ascontiguousarray(part).reshape(shape)

    def lazy(self) -> Array:
        """As a dask array."""
        require_sane(self.path, self.shape, self.dtype.itemsize)
        steps = (1,) * self.row_axis + (self.row_step, *self.shape[self.row_axis + 1 :])
        return chunked(self, steps)


def chunked(source: Any, steps: Sequence[int]) -> Array:
    """A dask array over `source` whose chunks are multiples of `steps`, near CHUNK_BYTES.

    Chunks take the same share of each axis, so that neither one frame nor the whole history of
    a few rows touches much of the file.
    """
    import dask.array as da

    shape = tuple(source.shape)
    chunks = [min(step, size) for step, size in zip(steps, shape, strict=True)]
    while 2 * math.prod(chunks) * source.dtype.itemsize <= CHUNK_BYTES and tuple(chunks) != shape:
        axis = int(np.argmin(np.divide(chunks, shape)))
        chunks[axis] = min(2 * chunks[axis], shape[axis])
    return da.from_array(
        source,
        chunks=tuple(chunks),
        name=f"read-{os.urandom(16).hex()}",
        fancy=False,
        meta=np.empty((0,) * len(shape), source.dtype),
    )


def _converted(value: Any, unit: object, factors: Mapping[str, float]) -> float | None:
    name = str(unit).strip().lower().replace("metre", "meter")
    try:
        result = float(value) * (factors.get(name) or factors[name.removesuffix("s")])
    except (KeyError, TypeError, ValueError):
        return None
    return result if 0 < result < math.inf else None
