"""The WCS that each part of a run states, for frames that cannot be read again."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .header import solution_key, split_header
from .source import Source

if TYPE_CHECKING:
    from astropy.wcs import WCS

# This many changes are kept, from the first on. That bounds the memory if every frame has a WCS of
# its own, and only the start of a run is asked about.
_MOST_KEPT = 1000


class PointingLog:
    """The headers at which a run's WCS changes. They are parsed only when they are asked for."""

    def __init__(self) -> None:
        self._changes: list[tuple[int, tuple[Any, Any, str]]] = []
        self._key: tuple[Any, ...] = ()
        self._full_from: int | None = None

    def add(self, start: int, source: Source) -> None:
        """Note the next source, whose first frame has the number ``start``."""
        if self._full_from is not None:
            return
        if (key := solution_key(source.header, source.wcs)) and key != self._key:
            if len(self._changes) == _MOST_KEPT:
                self._full_from = start
            else:
                self._key = key
                self._changes.append((start, (source.header, source.wcs, source.name)))

    def at(self, frame: int) -> tuple[WCS | None, int]:
        """Return the last new WCS up to a frame, if it is known, and the frame that stated it."""
        stated = [change for change in self._changes if change[0] <= frame]
        if not stated or (self._full_from is not None and frame >= self._full_from):
            return None, 0
        start, cards = stated[-1]
        return split_header(*cards)[1], start
