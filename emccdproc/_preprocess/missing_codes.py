"""Codes that a converter never gives, because it gives a neighbouring one in their place."""

from __future__ import annotations

import numpy as np

from .._detector.model import EMGainModel

# Irrational steps per pixel and per frame. Their multiples fill the interval from 0 to 1 evenly,
# and choose the samples to move. Unlike random numbers, they do not depend on how the frames are
# cut into batches.
_PIXEL_STEP, _FRAME_STEP = (5**0.5 - 1) / 2, 2**0.5 - 1


def fill_missing_codes(
    raw: np.ndarray, missing_codes: tuple[tuple[int, int, float], ...], first_frame: int
) -> np.ndarray:
    """Return a copy of whole-number frames in which each missing code has its samples again.

    Which of the samples they were is lost, but the histogram and the mean are those of an even
    converter, so that thresholds act as the model expects.
    """
    codes, stand_ins, shares = np.transpose(missing_codes)
    # A table by stored code, from 1, with an entry at either end for all values out of range.
    standing_in = np.zeros(65538, bool)
    standing_in[stand_ins.astype(int) + 1] = True
    filled = raw.copy()
    for frame, image in enumerate(filled.reshape(len(raw), -1), start=first_frame):
        pixels = np.flatnonzero(standing_in.take(image.astype(np.int32) + 1, mode="clip"))
        stored, lot = image[pixels], (pixels * _PIXEL_STEP + frame * _FRAME_STEP) % 1
        for code, stand_in, share in zip(codes, stand_ins, shares, strict=True):
            here = np.flatnonzero(stored == stand_in)
            image[pixels[here[(lot[here] >= 0) & (lot[here] < share)]]] = code
            lot[here] -= share
    return filled


def to_codes(signal: np.ndarray, model: EMGainModel) -> np.ndarray:
    """Round signals, bias included, to the values that the model's converter gives; in place."""
    if model.code_step > 1:
        signal /= model.code_step
    np.rint(signal, out=signal)
    if model.code_step > 1:
        signal *= model.code_step
    # A code with two stand-ins goes to the one of which it makes the larger share.
    for code, stand_in, _ in sorted(model.missing_codes, key=lambda row: -row[2]):
        signal[signal == code] = stand_in
    return signal
