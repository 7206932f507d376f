"""What the header of each file says of the telescope's pointing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.wcs import WCS

from .._errors import AlignmentWarning, warn
from .._io import FrameStream
from .._io.header import card_value, solution_key, split_header

_PIER_CARDS = ("PIERSIDE", "PIER-SID", "SIDEPIER")
#: In pixels. A rotation that moves the frame's corners by less than this is not warned of.
_HARMLESS_TURN = 1.0


@dataclass(frozen=True)
class Pointings:
    """The run's distinct celestial WCSs, of which the first is that of the first frame."""

    solutions: list[WCS]
    #: Each frame's index in ``solutions``, or -1 if it has no WCS. Empty if the run has only one
    #: header.
    index: np.ndarray
    #: The frames at which the side of the pier changes.
    pier_changes: list[int]

    @classmethod
    def of(cls, stream: FrameStream) -> Pointings:
        """Read each file's WCS and pier side, if there are several and the first has either."""
        has_wcs = stream.wcs is not None and stream.wcs.has_celestial
        if not (has_wcs or _pier_side(stream.header)) or sum(1 for _ in stream.sources()) < 2:
            return cls([], np.zeros(0, int), [])
        solutions: list[WCS] = []
        known: dict[Any, int] = {}
        index: list[int] = []
        changes, side = [], ""
        for source in stream.sources_with_headers():
            if (now := _pier_side(source.header)) and side and now != side:
                changes.append(len(index))
            side = now or side
            if (key := solution_key(source.header, source.wcs)) not in known:
                wcs = split_header(source.header, source.wcs, source.name)[1]
                usable = has_wcs and wcs is not None and wcs.has_celestial
                known[key] = len(solutions) if usable else -1
                solutions += [wcs] * usable
            index += [known[key]] * source.n_frames
        return cls(solutions, np.array(index), changes)

    def flipped(self, shape: tuple[int, int], name: str) -> np.ndarray | None:
        """Return a mask of frames whose WCS is turned by 180°, or `None`.

        Warn of other rotations.
        """
        if len(self.solutions) < 2:
            return None
        half = np.array(shape[::-1]) / 2
        corners = half * np.array([[1, 1], [1, -1], [0, 0]])
        places = np.array([self._in_first(wcs, half + corners) for wcs in self.solutions])
        turned = places[:, :2] - places[:, 2:]
        errors = np.array(
            [np.linalg.norm(turned - s * corners[:2], axis=2).max(axis=1) for s in (1, -1)]
        )
        # A frame without a WCS lies as the last one with a WCS does.
        latest = np.maximum.accumulate(np.where(self.index >= 0, np.arange(len(self.index)), 0))
        error = errors.min(axis=0)[self.index[latest]]
        if (off := np.flatnonzero(error > _HARMLESS_TURN)).size:
            warn(
                f"The WCS of {name} shows that the field is rotated or rescaled from frame "
                f"{off[0]} on, which moves its corners by up to {error[off].max():.1f} pixels. "
                "Frames are only shifted and turned by half turns, so stars far from the guide "
                "are smeared. Reduce the parts of the run separately.",
                AlignmentWarning,
            )
        flipped = (errors[1] < errors[0])[self.index[latest]]
        return flipped if flipped.any() else None

    def is_solved_across(self, frame: int) -> bool:
        """Return whether a frame and the one before it each have a WCS of their own."""
        before, after = self.index[frame - 1 : frame + 1]
        return bool(min(before, after) >= 0 and before != after)

    def guide_place(self, positions: np.ndarray, usable: np.ndarray) -> np.ndarray | None:
        """Return the guide's (x, y) under the first WCS, from its positions in the raw frames.

        Each WCS holds for the mean of the positions in its own frames.
        """
        usable = usable & (self.index >= 0) if self.solutions else np.zeros(0, bool)
        if not usable.any():
            return None
        index = self.index[usable]
        counts = np.bincount(index)
        sums = np.column_stack([np.bincount(index, axis) for axis in positions[usable].T])
        used = np.flatnonzero(counts)
        places = [self._in_first(self.solutions[k], sums[k, None] / counts[k])[0] for k in used]
        place = np.average(places, axis=0, weights=counts[used])
        return place if np.isfinite(place).all() else None

    def _in_first(self, wcs: WCS, pixels: np.ndarray) -> np.ndarray:
        """Convert rows of (x, y) from the pixels of ``wcs`` to those of the first WCS."""
        if wcs is self.solutions[0]:
            return pixels
        return np.column_stack(self.solutions[0].world_to_pixel(wcs.pixel_to_world(*pixels.T)))


def _pier_side(header: Any) -> str:
    """Return ``"E"``, ``"W"`` or ``""``. Mounts write "EAST", "E" or "pierEast"."""
    stated = (card_value(header, key) for key in _PIER_CARDS if key in (header or ()))
    side = str(next(stated, "")).strip().upper().removeprefix("PIER")[:1]
    return side if side in ("E", "W") else ""
