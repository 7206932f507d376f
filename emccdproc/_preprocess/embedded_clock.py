"""A clock or frame counter that the capture program wrote over each frame's first pixels."""

from dataclasses import replace

import numpy as np

from .._io import FEWEST_IN_BATCH, Chunk

#: The longest time stamp that is looked for, in pixels.
_LONGEST = 32
#: The number of frames that are examined for one.
_FRAMES = 64
#: The values that a pixel of 16 bits can hold.
_WORD = 1 << 16


def clock_length(cube: np.ndarray) -> int:
    """Return how many pixels at the start of the first row hold digits, and not light.

    A real pixel falls from one frame to the next about as often as it rises. A clock's high digits
    never fall, except where they wrap. Its low ones range over all 16 bits or, if they are decimal
    digits, lie far below the bias.
    """
    first = cube[:FEWEST_IN_BATCH, 0, :_LONGEST]
    if (
        len(cube) < FEWEST_IN_BATCH
        or ((first[1:] < first[:-1]) & (first[1:] > 0)).any(axis=0).all()
    ):
        return 0
    values = cube[:_FRAMES, 0, : 2 * _LONGEST].astype(np.int64)
    values = values[values[:, -1] != 0]  # not the frames that the camera dropped
    if len(values) < FEWEST_IN_BATCH:
        return 0
    falls = np.count_nonzero(np.diff(values, axis=0) % _WORD >= _WORD // 2, axis=0)
    lowest, highest = values.min(axis=0), values.max(axis=0)
    far_below = highest < np.median(lowest[len(lowest) // 2 :]) / 2
    steps = np.median(np.abs(np.diff(values, axis=0)), axis=0)
    digits = (falls == 0) | far_below | (steps > _WORD // 16)
    length = int(np.argmin(digits))
    ticks = (highest > lowest)[:length].any() and not falls[:length].all()
    # A clock cannot be recognised in frames with almost no read noise, nor from one pixel in only a
    # few frames.
    noisy = np.median(falls[length:]) >= len(values) / 8
    certain = length > 1 or len(values) >= 2 * FEWEST_IN_BATCH
    return length if ticks and noisy and certain and length <= _LONGEST else 0


def without_clock(chunk: Chunk) -> Chunk:
    """Return the frames with any clock's pixels marked as missing."""
    if not (length := clock_length(chunk.data)):
        return chunk
    clock = np.zeros(chunk.data.shape[1:], bool)
    clock[0, :length] = True
    missing = (
        np.broadcast_to(clock, chunk.data.shape) if chunk.missing is None else chunk.missing | clock
    )
    return replace(chunk.accompanied(clock), missing=missing)
