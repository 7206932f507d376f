"""Following a TIFF file from page to page, as far as it was written.

tifffile works from a file's index or description, which an aborted run lacks or contradicts.
"""

from __future__ import annotations

import os
import struct
from typing import IO, NamedTuple

from ..base import damaged
from .pages import KIND

_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _SAMPLES, _JSON = 256, 257, 258, 259, 277, 51123
# The tags for the places and the lengths of strips, and of tiles.
_PLACES, _LENGTHS = (273, 324), (279, 325)
_WHOLE_NUMBERS = {3: "H", 4: "I", 16: "Q"}
_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}


class Page(NamedTuple):
    """A page whose samples and JSON are all in the file."""

    path: str
    #: Where its tags and its samples begin.
    offset: int
    samples: int
    shape: tuple[int, int]
    #: The stored type, if it is one run of grey, uncompressed samples. Micro-Manager's are.
    plain: str | None
    #: Where Micro-Manager's JSON begins, and its length.
    json: tuple[int, int]
    #: Whether all its other tags are there too. OME's description is written at the file's end.
    intact: bool


def whole_pages(path: str) -> tuple[list[Page], bool]:
    """Return the complete pages, and whether the file ends in the middle of a further one."""
    pages: list[Page] = []
    with open(path, "rb") as file:
        reader = _Reader(file, os.path.abspath(path))
        try:
            offset, seen = reader.first(), set()
            while offset:
                if offset in seen:
                    raise damaged(path, KIND, "its pages form a loop")
                seen.add(offset)
                page, offset = reader.page(offset)
                pages.append(page)
        except EOFError:
            return pages, True
    return pages, not pages


class _Reader:
    """Reads TIFF pages. It raises `EOFError` for any that is cut off or was never filled in."""

    def __init__(self, file: IO[bytes], path: str) -> None:
        self._file, self._path, self._size = file, path, os.path.getsize(path)
        start = file.read(4)
        self._order, self._big = "<" if start[:2] == b"II" else ">", b"+" in start
        self._word, self._width = ("Q", 8) if self._big else ("I", 4)

    def first(self) -> int:
        return self._unpack(self._width, self._word)[0]

    def page(self, offset: int) -> tuple[Page, int]:
        """Return the page whose tags begin here, and where those of the next begin."""
        (count,) = self._unpack(offset, "Q" if self._big else "H")
        at, step, tags = offset + (8 if self._big else 2), 4 + 2 * self._width, {}
        intact = True
        for entry in range(at, at + count * step, step):
            code, kind, n, place = self._unpack(entry, f"HH2{self._word}")
            length = n * _BYTES.get(kind, 1)
            place = place if length > self._width else entry + 4 + self._width
            intact &= place + length <= self._size
            tags[code] = kind, n, place

        def numbers(*codes: int) -> tuple[int, ...]:
            kind, n, place = next((tags[code] for code in codes if code in tags), (0, 0, 0))
            return self._unpack(place, f"{n}{_WHOLE_NUMBERS[kind]}") if n else ()

        places, lengths = numbers(*_PLACES), numbers(*_LENGTHS)
        if not (places and all(places) and all(lengths)):
            raise EOFError
        self._require(max(map(sum, zip(places, lengths, strict=True))))
        ny, nx, bits, compression, samples = (
            (numbers(code) or (1,))[0] for code in (_HEIGHT, _WIDTH, _BITS, _COMPRESSION, _SAMPLES)
        )
        simple = (len(places), compression, samples) == (1, 1, 1) and bits in (8, 16)
        plain = f"{self._order}u{bits // 8}" if simple else None
        _, length, place = tags.get(_JSON, (0, 0, 0))
        self._require(place + length)
        page = Page(self._path, offset, places[0], (ny, nx), plain, (place, length), intact)
        return page, self._unpack(at + count * step, self._word)[0]

    def _require(self, end: int) -> None:
        if end > self._size:
            raise EOFError

    def _unpack(self, at: int, layout: str) -> tuple[int, ...]:
        length = struct.calcsize(self._order + layout)
        self._require(at + length)
        self._file.seek(at)
        return struct.unpack(self._order + layout, self._file.read(length))
