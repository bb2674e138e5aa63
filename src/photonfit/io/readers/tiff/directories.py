"""The few tags that are needed of every page. tifffile would parse them all, ten times slower."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import tifffile

from photonfit.io.readers.stored import damaged, reading
from photonfit.io.readers.tiff.pages import Pages, pages_like, quiet

DESCRIPTION = 270
_FORM = (256, 257, 258, 259, 339)
"""Width, height, bits, compression and the kind of number."""
_STRIPS, _TILES = (273, 279), (324, 325)
_INTEGERS = {1: "B", 3: "H", 4: "I", 13: "I", 16: "Q", 18: "Q"}
_LAST_BYTES = 64
"""Some writers end a file with an empty directory, and a little padding."""

Tags: TypeAlias = dict[int, tuple[int, int, bytes]]
"""By code: the type, the count, and the value or its position."""


class File:
    """An open TIFF file. A page is known by the position of its directory of tags."""

    def __init__(self, tiff: tifffile.TiffFile, path: Path) -> None:
        if not tiff.pages:
            raise damaged(path, "it holds no image")
        self.tiff, self.path, self.first = tiff, path, tiff.pages.first
        self.size, self._form = tiff.filehandle.size, tiff.tiff
        self._entry = struct.Struct(tiff.byteorder + ("HHQ8s" if tiff.is_bigtiff else "HHI4s"))

    def read(self, start: int, length: int) -> bytes:
        """Read bytes, and refuse a file that ends before them."""
        if start + length > self.size:
            raise damaged(self.path, f"it breaks off before byte {start + length:,}")
        self.tiff.filehandle.seek(start)
        return self.tiff.filehandle.read(length)

    def chain(self, *, open_ended: bool = False) -> list[int]:
        """List every page. A writer that is `open_ended` links to a page before it writes it."""
        found: dict[int, None] = {}
        page = self.first.offset
        while page and not (open_ended and page == self.size):
            if page in found:
                raise damaged(self.path, "its pages are linked in a circle")
            table, following = self._table(page)
            if not table:
                # A copy that was broken off may have its full size, and zeros for the rest.
                if not open_ended and page + _LAST_BYTES < self.size:
                    raise damaged(self.path, f"it is blank after page {len(found)}")
                break
            found[page], page = None, following
        return list(found)

    def tags(self, page: int) -> Tags:
        """Read a page's tags. Of two with one code, the first counts."""
        entries = list(self._entry.iter_unpack(self._table(page)[0]))
        return {code: (kind, count, value) for code, kind, count, value in reversed(entries)}

    def text(self, page: int, code: int) -> str:
        """A tag's text; empty if the page has no such tag."""
        _, count, value = self.tags(page).get(code, (0, 0, b""))
        return self._value(value, count).decode(errors="replace")

    def page(self, page: int) -> tifffile.TiffPage:
        """Have tifffile parse a page in full."""
        if page == self.first.offset:
            return self.first
        self.tiff.filehandle.seek(page)
        return tifffile.TiffPage(self.tiff, index=1)

    def alike(self, tags: Tags, model: Tags) -> bool:
        """Whether two pages have one size and type."""
        return all(
            tags.get(code) == model.get(code)
            or self._numbers(tags, code) == self._numbers(model, code)
            for code in _FORM
        )

    def pages(self, pages: Sequence[int]) -> tuple[list[Pages], list[int]]:
        """Where the pixels of pages of one form lie, and which of these pages have any."""
        key = self.page(pages[0])
        starts_tag, lengths_tag = _TILES if key.is_tiled else _STRIPS
        model = self.tags(pages[0])
        offsets, counts, written = [], [], []
        for number, page in enumerate(pages):
            tags = self.tags(page)
            if not self.alike(tags, model):
                raise damaged(self.path, "its pages differ in size or type")
            starts = self._numbers(tags, starts_tag)
            lengths = self._numbers(tags, lengths_tag) or key.databytecounts
            if any(starts) and any(lengths):
                offsets.append(starts)
                counts.append(lengths)
                written.append(number)
        return [pages_like(key, offsets, counts)] if written else [], written

    def _table(self, page: int) -> tuple[bytes, int]:
        form = self._form
        size = form.tagsize * struct.unpack(form.tagnoformat, self.read(page, form.tagnosize))[0]
        table = self.read(page + form.tagnosize, size + form.offsetsize)
        return table[:size], struct.unpack(form.offsetformat, table[size:])[0]

    def _value(self, value: bytes, length: int) -> bytes:
        if length <= len(value):
            return value[:length]
        return self.read(struct.unpack(self._form.offsetformat, value)[0], length)

    def _numbers(self, tags: Tags, code: int) -> tuple[int, ...]:
        kind, count, value = tags.get(code, (3, 0, b""))
        form = f"{self._form.byteorder}{count}{_INTEGERS[kind]}"
        return struct.unpack(form, self._value(value, struct.calcsize(form)))


@contextmanager
def opened(path: Path) -> Iterator[File]:
    """A file in which tifffile leaves alone the dialects that are laid out here."""
    own = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False, "is_scanimage": False}
    with reading(path), quiet(), tifffile.TiffFile(path, **own) as tiff:  # type: ignore[arg-type]
        yield File(tiff, path)
