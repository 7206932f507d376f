"""Runs that were aborted: which frames of a file are whole, and the warning about the rest."""

from __future__ import annotations

import bisect
import os
from dataclasses import replace
from typing import IO

import numpy as np

from ..._errors import AbortedRunWarning, CutShortError, warn
from ..source import cube_shape
from ..stored import Stored

#: What programs put for the number of frames until they close the file.
UNCOUNTED = (0, 1)
# A camera's bias leaves hardly any sample at zero. If less than this share of the first frame is
# non-zero, zeros may be data, and do not show where the writing stopped.
LEAST_NONZERO = 0.9


def warn_aborted(path: str, n_frames: int, planned: int | None = None, more: str = "") -> None:
    """Warn that a file ends early. Every format does so through this function."""
    of = f" of the {planned} in its header" if planned and planned > n_frames else ""
    taken = f"Its {n_frames} whole frames{of} are used" if n_frames else "It is left out"
    warn(
        f"{path} is incomplete, as after a run that was aborted. {taken}. {more}{' ' * bool(more)}"
        "If the run did finish, copy the file again.",
        AbortedRunWarning,
    )


def cut_short(path: str, where: str = "before its first frame is complete") -> CutShortError:
    """Return the error for a file that ends too early to give any frame."""
    return CutShortError(f"{path} is truncated: it ends {where}. Copy it again.")


def frames_within(stored: Stored, size: int) -> int:
    """Return how many whole frames of this layout fit into a file of ``size`` bytes."""
    return max((size - stored.offset + stored.gap) // stored.strides[0], 0)


def written_frames(file: IO[bytes], stored: Stored) -> int:
    """Return the number of frames before any zeros that pad the file or reserve room."""
    n_frames, (step, _, sample) = stored.shape[0], stored.strides
    length = step - stored.gap
    if n_frames == 0:
        return 0
    file.seek(stored.offset)
    first = np.frombuffer(file.read(length), np.uint8)
    nonzero = first[: length // sample * sample].reshape(-1, sample).any(axis=1)
    if nonzero.mean() < LEAST_NONZERO:
        return n_frames
    # A frame is whole if it reaches the last sample that the first frame has filled.
    last = int(np.flatnonzero(nonzero)[-1]) * sample

    def unwritten(frame: int) -> bool:
        file.seek(stored.offset + frame * step + last)
        return not any(file.read(sample))

    if not unwritten(n_frames - 1):
        return n_frames
    return bisect.bisect_left(range(n_frames), True, key=unwritten)


def whole_frames(
    name: str, stored: Stored, *, counted: bool = True, padded: bool = False, more: str = ""
) -> Stored:
    """Return the layout of the file's whole frames, and warn if the run was aborted.

    Unless they were ``counted``, the number in ``stored`` is ignored and the file's size decides.
    A file that may be ``padded`` is searched for unwritten frames even if it has its full size.
    """
    room = frames_within(stored, os.path.getsize(stored.path))
    room = min(room, stored.shape[0]) if counted else room
    if counted and room == stored.shape[0] and not padded:
        return stored
    with open(stored.path, "rb") as file:
        n_frames = written_frames(file, stored.part(0, room))
    if counted and n_frames == stored.shape[0]:
        return stored
    if not n_frames:
        raise cut_short(name)
    warn_aborted(name, n_frames, stored.shape[0] if counted else None, more)
    return replace(stored, shape=cube_shape((n_frames, *stored.shape[1:]), name))
