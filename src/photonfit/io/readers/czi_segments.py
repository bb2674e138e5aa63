"""The parts of a CZI file that pylibCZIrw does not show: which tiles it holds, and their times."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

import numpy as np

from photonfit.errors import InputError
from photonfit.inputs import Floats
from photonfit.io.readers.lazy import require_length
from photonfit.io.readers.stored import MAX_PLANES, damaged

_SEGMENT = struct.Struct("<16sqq")
_FILE = struct.Struct("<52xqq4xq")
_ENTRY = struct.Struct("<2siqi10xi")
_DIMENSION = struct.Struct("<4sii4xi")
_ATTACHMENT = struct.Struct("<12xq28x80s")
_ENTRIES, _CONTENT = 128, 256
"""Where the entries of the tiles' directory start, and the content of any other segment."""
_TAGS = 2**16
"""The most that is read of a tile's own metadata, which is a few short tags."""
_MOST_DIMENSIONS = 40
"""Well over the dozen that CZI defines, so an entry with more is damaged."""


@dataclass(frozen=True, slots=True)
class Tile:
    """A sub-block: one plane, or one field of a mosaic."""

    place: dict[str, int]
    """Its first index along each dimension, X and Y included."""
    width: int
    height: int
    reduced: bool
    """Whether it belongs to a coarser level of a pyramid."""
    pixel_type: int
    position: int


class Segments:
    """Reads from an open file, and refuses one that lacks a segment that it lists."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self._path, self._file = path, file
        self._directory, metadata, self._attachments = _FILE.unpack(self._read(0, 0, _FILE.size))
        if not self._directory:
            raise damaged(path, "it has no directory of its planes")
        self._read(metadata, 0, 0)

    def tiles(self) -> list[Tile]:
        """Read every tile that the directory lists."""
        if (count := self._count(self._directory)) > MAX_PLANES:
            raise InputError(
                f"{self._path} claims {count:,} planes, past the limit of {MAX_PLANES:,}. "
                "Its header is probably damaged; if not, split it."
            )
        require_length(self._path, self._directory + count * _ENTRY.size)
        self._read(self._directory, _ENTRIES, 0)
        tiles = [self._tile() for _ in range(count)]
        self._read(max((tile.position for tile in tiles), default=0), 0, 0)
        return tiles

    def taken(self, tile: Tile) -> float:
        """Read when a tile was taken, in seconds; NaN if it does not say."""
        head = self._read(tile.position, 0, 16 + _ENTRY.size)
        dimensions = _ENTRY.unpack_from(head, 16)[-1]
        start = max(len(head) + dimensions * _DIMENSION.size, _CONTENT)
        tags = self._read(tile.position, start, min(int.from_bytes(head[:4], "little"), _TAGS))
        if found := re.search(rb"<AcquisitionTime>\s*([^<\s]+)", tags):
            with suppress(ValueError):
                time = datetime.fromisoformat(found[1].decode())
                return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
        return np.nan

    def time_stamps(self) -> Floats:
        """The seconds in the attachment of that name; none if there is none."""
        stamps = np.empty(0)
        for position, name in self._attached():
            head = self._read(position, _CONTENT, 8)
            if name == b"TimeStamps":
                count = min(int.from_bytes(head[4:], "little"), MAX_PLANES)
                require_length(self._path, position + 8 * count)
                stamps = np.frombuffer(self._file.read(8 * count), "<f8")
        return stamps

    def _attached(self) -> Iterator[tuple[int, bytes]]:
        for number in range(self._count(self._attachments) if self._attachments else 0):
            start = _CONTENT + number * _ATTACHMENT.size
            entry = self._read(self._attachments, start, _ATTACHMENT.size)
            if not entry.startswith(b"A1"):
                return
            position, name = _ATTACHMENT.unpack(entry)
            yield position, name.partition(b"\0")[0]

    def _tile(self) -> Tile:
        schema, pixel_type, position, part, count = _ENTRY.unpack(self._file.read(_ENTRY.size))
        if schema != b"DV" or not 2 <= count <= _MOST_DIMENSIONS:
            raise damaged(self._path, "its directory of planes is broken")
        if part:
            raise InputError(f"{self._path} continues in other files. Save it as one in ZEN.")
        spans = {
            name[:1].decode(): span
            for name, *span in _DIMENSION.iter_unpack(self._file.read(count * _DIMENSION.size))
        }
        (_, width, columns), (_, height, rows) = spans["X"], spans["Y"]
        place = {name: span[0] for name, span in spans.items()}
        return Tile(place, width, height, (columns, rows) != (width, height), pixel_type, position)

    def _count(self, segment: int) -> int:
        return int.from_bytes(self._read(segment, 0, 4), "little")

    def _read(self, segment: int, start: int, length: int) -> bytes:
        """Bytes from a segment's data. All of the segment must lie within the file."""
        require_length(self._path, segment + _SEGMENT.size)
        self._file.seek(segment)
        _, allocated, used = _SEGMENT.unpack(self._file.read(_SEGMENT.size))
        require_length(self._path, segment + _SEGMENT.size + (used or allocated))
        self._file.seek(start, 1)
        return self._file.read(length)
