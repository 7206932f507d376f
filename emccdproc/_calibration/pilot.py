"""Read the pilot, the first darks that are kept in memory, and choose some for a first guess."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._io import PendingBatch, RawBatch
from .._preprocess.embedded_clock import without_clock
from .._preprocess.selection import FrameSet

#: The usable samples that are kept in memory, and refined on until the model has settled.
PILOT_SAMPLES = 1 << 24
#: If most frames are blank, at most this many times PILOT_SAMPLES are read to find usable ones.
_MOST_READ = 4
#: A frame's roughness is measured on about the first number of pixels, and not at all if it has
#: fewer than the second.
_JUDGED_PIXELS, _FEWEST_PIXELS = 4096, 64
#: A frame is taken to be lit if its roughness is this many times the lower quartile of all frames'.
#: Chance does not give that much, even in 64 pixels.
_MOST_ROUGHNESS = 1.6


def read_pilot(batches: Iterator[PendingBatch], excluded: FrameSet) -> list[RawBatch]:
    """Read batches until they hold enough usable frames. Wholly excluded ones are passed over."""
    pilot, usable, read = [], 0, 0
    for batch in batches:
        if not excluded.among(batch.start, len(batch)).all():
            pilot.append(raw := batch.read())
            usable += np.count_nonzero(_roughness(raw, excluded) > 0) * raw.chunk.data[0].size
            read += raw.chunk.data.size
        if usable >= PILOT_SAMPLES or read >= _MOST_READ * PILOT_SAMPLES:
            break
    return pilot


def darkest_frames(pilot: list[RawBatch], excluded: FrameSet) -> RawBatch:
    """Return one batch's frames that are neither excluded, blank, saturated nor lit.

    The preprocessor finds such frames with a model. This choice is for making the first one.
    """
    roughness = [_roughness(raw, excluded) for raw in pilot]
    known = np.concatenate([values[values > 0] for values in roughness])
    if known.size:
        limit = _MOST_ROUGHNESS * np.quantile(known, 0.25)
        chosen = [(values > 0) & (values <= limit) for values in roughness]
    else:  # the first guess will say what is wrong with them
        chosen = [~excluded.among(raw.start, len(raw)) for raw in pilot]
    best = int(np.argmax([min(frames.mean(), 0.5) for frames in chosen]))
    chunk, frames = without_clock(pilot[best].chunk), chosen[best]
    if not frames.all():
        mask = None if chunk.mask is None else chunk.mask[frames]
        chunk = replace(chunk, data=chunk.data[frames], mask=mask, missing=None, variance=None)
    return RawBatch(pilot[best].start, pilot[best].name, chunk)


def _roughness(raw: RawBatch, excluded: FrameSet) -> np.ndarray:
    """Return each frame's roughness: the mean square root of the differences of adjacent pixels.

    It grows with the light in the frame.
    It is 0 for a frame that is excluded, or largely constant: blank, cut short or saturated.
    """
    data, kept = raw.chunk.data.reshape(len(raw), -1), ~excluded.among(raw.start, len(raw))
    if data.shape[1] < _FEWEST_PIXELS:
        return kept * 1.0
    pixels = np.arange(0, data.shape[1] - 1, data.shape[1] // _JUDGED_PIXELS | 1)
    steps = np.abs(data[:, pixels + 1].astype(np.float32) - data[:, pixels])
    level = np.mean(steps == 0, axis=1)
    usual = np.quantile(level, 0.25)
    return np.sqrt(steps).mean(axis=1) * (kept & (level <= usual + (1 - usual) / 3))
