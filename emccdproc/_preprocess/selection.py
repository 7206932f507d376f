"""The user's ``protect`` and ``exclude``: where nothing is dropped, and frames to leave out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .geometry import Geometry, parse_section

_NO_END = np.iinfo(np.int64).max
# A longer list that holds only 0 and 1 is assumed to be a column of flags.
_MOST_LISTED = 7
_NUMBERS = (int, float, np.integer, np.floating)
# A range may have no end, so the search for a frame outside a set stops at this number.
_LONGEST_SEARCH = 2**24


@dataclass(frozen=True)
class FrameSet:
    """Frame numbers, from 0, as the (start, stop, step) of ranges."""

    ranges: tuple[tuple[int, int, int], ...] = ()

    @classmethod
    def parse(cls, frames: Any) -> FrameSet:
        """Return the set for frame numbers, ranges and slices, or for a boolean for each frame."""
        if frames is None or isinstance(frames, FrameSet):
            return frames or cls()
        single = isinstance(frames, range | slice | str) or not np.iterable(frames)
        items: list[Any] = [frames] if single else list(frames)
        if len(items) > 1 and all(isinstance(item, bool | np.bool_) for item in items):
            items = np.flatnonzero(items).tolist()
        _refuse_flags(items)
        ranges = set()
        for item in items:
            whole = isinstance(item, int | np.integer) and not isinstance(item, bool)
            span: Any = slice(item, item + 1) if whole else item
            if isinstance(span, range | slice):
                span = span.start or 0, _NO_END if span.stop is None else span.stop, span.step or 1
                if (
                    all(isinstance(n, int | np.integer) and n >= 0 for n in span)
                    and span[0] < span[1]
                ):
                    ranges.add((int(span[0]), int(span[1]), int(span[2])))
                    continue
            raise InputError(
                "exclude must be frame numbers counted from 0, ranges of them, or a boolean for "
                f"each frame, such as [77, range(100, 120)]. It cannot hold {item!r}."
            )
        return cls(tuple(sorted(ranges)))

    def with_frames(self, frames: Sequence[np.ndarray]) -> FrameSet:
        """Return the set with these frame numbers too. Evenly spaced ones share a range."""
        ranges: list[tuple[int, int, int]] = []
        for frame in np.unique(np.concatenate([np.zeros(0, int), *frames])).tolist():
            first, stop, step = ranges[-1] if ranges else (0, 0, 0)
            if ranges and (stop - first == 1 or frame == stop - 1 + step):
                ranges[-1] = first, frame + 1, frame - (stop - 1)
            else:
                ranges.append((frame, frame + 1, 1))
        return FrameSet(tuple(sorted({*self.ranges, *ranges})))

    def first_outside(self) -> int:
        """Return the lowest frame number that is not in the set."""
        start, length = 0, 1024
        while start < _LONGEST_SEARCH and (inside := self.among(start, length)).all():
            start, length = start + length, 2 * length
        return start + int(inside.argmin())

    def among(self, start: int, n_frames: int) -> np.ndarray:
        """Return whether each of ``n_frames`` frames, from number ``start`` on, is in the set."""
        chosen = np.zeros(n_frames, bool)
        for first, stop, step in self.ranges:
            if first < start + n_frames and stop > start:
                offset = first - start if first >= start else (first - start) % step
                chosen[offset : min(stop - start, n_frames) : step] = True
        return chosen

    def kept(self, n_frames: np.ndarray) -> np.ndarray:
        """Return the number of frames outside the set, in consecutive bins of these lengths."""
        if not self.ranges:
            return n_frames
        out = self.among(0, int(n_frames.sum())).astype(int)
        return n_frames - np.add.reduceat(out, np.cumsum(n_frames) - n_frames)

    def beyond(self, n_frames: int) -> list[int]:
        """Return the first frames of the ranges that lie wholly past the end of a run."""
        return [first for first, _, _ in self.ranges if first >= n_frames]


def _refuse_flags(items: list[Any]) -> None:
    """Refuse a column of 0 and 1, which as frame numbers would leave out two frames only."""
    if len(items) <= 2 or not all(isinstance(i, int | np.integer) and i in (0, 1) for i in items):
        return
    # A table of outliers may list the first two frames a few times, but does so in order.
    if len(items) > _MOST_LISTED or items != sorted(items):
        raise InputError(
            f"exclude has {len(items)} numbers that are all 0 or 1, which would leave out only "
            "frames 0 and 1. To leave out the frames that a column marks, give it as "
            "booleans, such as exclude=(column == 1)."
        )


def parse_region(region: Any, geometry: Geometry) -> np.ndarray:
    """Return the ``protect`` argument as a boolean image in the shape of the untrimmed frames."""
    image = np.zeros(geometry.shape, bool)
    if isinstance(region, str) or _is_sequence_of(region, slice):
        section = region if isinstance(region, str) else tuple(region)
        image[parse_section(section, geometry.shape, "protect")] = True
    elif hasattr(region, "to_mask"):  # a photutils aperture, at one position or several
        masks = region.to_mask(method="exact")
        for mask in masks if isinstance(masks, list) else [masks]:
            if (weights := mask.to_image(geometry.shape)) is not None:
                image |= weights > 0
    elif _is_sequence_of(region, _NUMBERS) and len(region) == 3:
        y, x = np.ogrid[: image.shape[0], : image.shape[1]]
        image = np.hypot(x - region[0], y - region[1]) <= region[2]
    elif isinstance(region, np.ndarray) and region.dtype == bool:
        if region.shape not in (geometry.shape, geometry.trimmed_shape):
            raise InputError(f"protect has shape {region.shape}, but the frames {geometry.shape}.")
        image[... if region.shape == geometry.shape else geometry.trim] = region
        return image
    elif isinstance(region, list | tuple | np.ndarray) and not _is_sequence_of(region, _NUMBERS):
        for part in region:
            image |= parse_region(part, geometry)
        return image
    else:
        raise InputError(
            "protect must be a circle (x, y, radius), a section such as '[10:20, 30:40]', a "
            f"boolean image, a photutils pixel aperture, or a list of these; not {region!r}."
        )
    if not image.any():
        raise InputError(
            f"protect={region!r} covers no pixel of frames that are {image.shape[1]} pixels in x "
            f"by {image.shape[0]} in y."
        )
    return image


def _is_sequence_of(value: Any, kinds: Any) -> bool:
    sequence = isinstance(value, list | tuple) or np.ndim(value) == 1
    return sequence and len(value) > 0 and all(isinstance(item, kinds) for item in value)
