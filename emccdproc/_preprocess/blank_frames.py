"""Frames that the camera dropped, and wrote as zeros."""

import numpy as np

from .batch import Batch


def hide_blank_frames(batch: Batch) -> None:
    """Mask the zeros that a camera writes for a frame, or the end of one, that it dropped."""
    last = batch.raw[:, -1, -1] == 0
    for frame in np.flatnonzero((batch.raw[:, 0, 0] == 0) | last):
        zeros = batch.raw[frame] == 0
        if batch.mask.size:
            zeros &= ~batch.mask[frame]
        if zeros.mean() > 0.2:
            batch.hide(np.flatnonzero(zeros) + frame * zeros.size)
            batch.statistics.blank_frames += 1
