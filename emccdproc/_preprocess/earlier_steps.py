"""Recognising frames that were cleaned of cosmic rays, smoothed or resampled before counting.

ccdproc's functions for these steps write no header card, so the samples themselves are tested.
Each test rests on a property that single reads have in any light.
"""

from __future__ import annotations

from collections import Counter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from .._detector.physics import Detector
from .batch import Batch
from .zero_peak import LEAST_NOISE

CLEANED = (
    "Photons seem to have been removed from the frames as cosmic rays, as cosmicray_lacosmic and "
    "cosmicray_median do to single EMCCD frames, so the flux is too low. Give the frames from "
    "before that step: emccdproc finds cosmic rays itself, by comparing frames."
)
TRUNCATED = (
    "The frames lack the large pulses that the model predicts, so the flux is wrong. They may have "
    "been through cosmicray_lacosmic or cosmicray_median, which take photons for cosmic rays, or "
    "through block_average or resampling: give the frames from before that step. If they were "
    "not, their gain is far below the model's."
)
SMOOTHED = (
    "Neighbouring pixels of the frames share their noise, as after median_filter or another "
    "filter, transform_image, wcs_project, block_replicate or rebin. Single electrons cannot be "
    "counted in such frames, so the flux and its error are wrong. Count the frames from before "
    "that step, and apply it to the result."
)

# The number of samples of a run that the tests look at.
_SAMPLES = 1 << 16
# The number for frames that still have whole numbers and their bias. They can only have been
# smoothed strongly, which fewer samples show, so a plain count is not slowed down.
_RAW_SAMPLES = 1 << 12
# The chance that one test wrongly flags good frames. It is small, because a strategy's `apply` may
# test every frame.
_FALSE_ALARM = 1e-7
# A sample this many sigmas of read noise above the bias holds an electron.
_EVENT_SIGMAS = 5.0
# From this many sigmas up, events can be counted once the read noise is allowed for.
_LOWEST_SIGMAS = 3.0
# Both of ccdproc's cleaners judge and replace a sample by a box of at least this side.
_BOX = 5
# If cleaning removed less than this share of the events, it is assumed to have found real cosmic
# rays.
_HARMLESS_SHARE = 0.01
# The largest result of `_smoothing` that is put down to the camera's electronics, along the serial
# register and across it. Real cameras reach 0.19 and about 0. Raw frames may be stored either way
# round, so the first limit applies to both of their axes.
_SERIAL_SMOOTHING, _PARALLEL_SMOOTHING = 0.25, 0.05


def find_earlier_steps(batch: Batch, detector: Detector, *, whole_numbers: bool) -> Counter[str]:
    """Return the warning messages for the harmful steps that a batch has been through.

    The batch must not have been searched for cosmic rays yet, since their mask would look like
    cleaning.
    """
    n_frames, height, width = batch.raw.shape
    if min(height, width) <= _BOX or not LEAST_NOISE <= detector.noise <= detector.gain:
        return Counter()
    as_read = whole_numbers and batch.bias[0].mean() > _EVENT_SIGMAS * detector.noise
    samples = _RAW_SAMPLES if as_read and not batch.mask.size else _SAMPLES
    rows = min(height, max(samples // width, 4 * _BOX))
    band = np.s_[(height - rows) // 2 : (height + rows) // 2]
    part = np.s_[:: -(-n_frames // max(samples // (rows * width), 2)), band]
    raw = batch.raw[part].astype(np.float32)
    signal = raw - batch.bias[band]
    mask = batch.mask[part] if batch.mask.size else np.zeros(raw.shape, bool)
    if mask.any() and _mask_hides_photons(raw, signal, mask, detector):
        return Counter([CLEANED])
    if mask.any():
        signal[mask] = np.nan
    elif not whole_numbers:
        # A cleaned array has no mask, but the values that were put in are not whole numbers.
        fractional = np.abs(raw - np.rint(raw)) > 0.01
        if 0 < fractional.mean() < 0.5 and _mask_hides_photons(raw, signal, fractional, detector):
            return Counter([CLEANED])
    allowed = {1: _SERIAL_SMOOTHING if as_read else _PARALLEL_SMOOTHING}
    if not batch.smear:  # which may join the pixels of a row more strongly still
        allowed[2] = _SERIAL_SMOOTHING
    if any(_smoothing(signal, axis, detector.noise) > most for axis, most in allowed.items()):
        return Counter([SMOOTHED])
    if not as_read and _lacks_large_pulses(signal, detector):
        return Counter([TRUNCATED])
    return Counter()


def _smoothing(signal: np.ndarray, axis: int, noise: float) -> float:
    """Return a lower limit on the share by which neighbours differ less than pixels two apart.

    It is 0 for independent samples. Differences are capped at a few times the read noise, so that
    bright light, whose shot noise exceeds the cap, adds the same to both.
    """
    lines = np.moveaxis(signal, axis, 0)
    near, far = (np.minimum(np.abs(lines[:-2] - b), 3 * noise) for b in (lines[1:-1], lines[2:]))
    excess = far - near
    if not (known := np.isfinite(excess)).all():
        excess, far = excess[known], far[known]
    if not far.any():
        return 0.0
    error = excess.std() / np.sqrt(excess.size)
    return float((excess.mean() + special.ndtri(_FALSE_ALARM) * error) / far.mean())


def _mask_hides_photons(
    raw: np.ndarray, signal: np.ndarray, mask: np.ndarray, detector: Detector
) -> bool:
    """Return whether samples were masked for their height, rather than for lying on bad pixels."""
    from scipy import ndimage  # slow to import

    changing = mask & ~mask.all(axis=0) if len(mask) > 1 else mask
    within_frames = np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)])
    labels, n_spots = ndimage.label(changing, within_frames)
    event = _EVENT_SIGMAS * detector.noise
    left = signal[~mask]
    if n_spots <= _HARMLESS_SHARE * np.count_nonzero(left > event) or not left.size:
        return False
    if _were_replaced(raw, mask, changing, detector.noise):
        return True
    # If the values were kept, every spot holds an event, and few as high are left on the sky.
    peaks = np.full(n_spots, -np.inf)
    np.maximum.at(peaks, labels[changing] - 1, signal[changing])
    cut = np.quantile(peaks, 0.1)
    sky = _on_sky(np.where(mask, np.nan, signal), detector)
    n_left = int(np.count_nonzero(sky > cut))
    if cut < event / 2 or n_left >= n_spots / 10:
        return False
    if cut < event + detector.gain / 2:  # hot pixels that are this faint would often be empty
        return _too_many(n_spots, n_spots + n_left, 0.5)
    # A mask of hot pixels leaves the sky's pulse heights as they were: see `_lacks_large_pulses`.
    level = max(cut - detector.gain, event)
    n_above, chance = _events_above(sky, level), -np.expm1((level - cut) / detector.gain)
    return _too_many(n_above - n_left, n_above, chance, np.sqrt(_FALSE_ALARM))


def _were_replaced(raw: np.ndarray, mask: np.ndarray, tested: np.ndarray, noise: float) -> bool:
    """Return whether the ``tested`` samples equal their local mean or median unusually often."""
    edge = [(0, 0), (_BOX // 2,) * 2, (_BOX // 2,) * 2]
    padded = np.pad(np.where(mask, np.nan, raw), edge, constant_values=np.nan)
    boxes = sliding_window_view(padded, (_BOX, _BOX), axis=(1, 2))

    def distances(chosen: np.ndarray) -> np.ndarray:
        places = np.flatnonzero(chosen)
        at = np.unravel_index(places[:: places.size // 512 + 1], raw.shape)
        around = np.delete(boxes[at].reshape(-1, _BOX**2), _BOX**2 // 2, axis=1)
        known = np.isfinite(around).any(axis=1)
        levels = [average(around[known], axis=1) for average in (np.nanmean, np.nanmedian)]
        return np.abs(raw[at][known] - levels).min(axis=0) / noise

    if np.ptp(raw[tested]) == 0:  # a fill value
        return False
    masked, others = distances(tested), distances(~mask)
    # The first tolerance finds the default replacement in few samples; the second finds the others.
    for tolerance in (0.01, 0.3):
        n_close = int(np.count_nonzero(masked < tolerance))
        chance = (np.count_nonzero(others < tolerance) + 3) / (others.size + 3)
        if n_close > masked.size / 2 and _too_many(n_close, masked.size, min(1.5 * chance, 1)):
            return True
    return False


def _lacks_large_pulses(signal: np.ndarray, detector: Detector) -> bool:
    """Return whether the sky's pulse heights stop short of the register's exponential tail.

    In any light, at least 1/e of the events above a level also lie one gain above it. A quarter of
    that is accepted, which leaves room for serial CIC and for a gain of half the model's.
    """
    sky = _on_sky(signal, detector)
    if not sky.size or abs(middle := np.median(sky)) > detector.noise:  # bright, or drifted
        return False
    sky = sky - max(middle, 0)
    for level in _LOWEST_SIGMAS * detector.noise + detector.gain * np.arange(0, 3, 0.5):
        n_above = _events_above(sky, level)
        n_beyond = int(np.count_nonzero(sky > level + detector.gain))
        if n_beyond < n_above / (4 * np.e) and _too_many(n_above - n_beyond, n_above, 0.8):
            return True
    return False


def _events_above(sky: np.ndarray, level: float) -> int:
    """Return the number of samples above a level that hold electrons.

    Twice the number that lie as far below the bias is subtracted, to allow for read noise.
    """
    return max(int(np.count_nonzero(sky > level) - 2 * np.count_nonzero(sky < -level)), 0)


def _on_sky(signal: np.ndarray, detector: Detector) -> np.ndarray:
    """Return the unmasked samples of which at most one of the four neighbours holds an event."""
    lit = (signal > _EVENT_SIGMAS * detector.noise).view(np.uint8)
    around = lit[:, :-2, 1:-1] + lit[:, 2:, 1:-1] + lit[:, 1:-1, :-2] + lit[:, 1:-1, 2:]
    inner = signal[:, 1:-1, 1:-1]
    return inner[(around <= 1) & np.isfinite(inner)]


def _too_many(count: int, trials: int, chance: float, false_alarm: float = _FALSE_ALARM) -> bool:
    """Return whether ``count`` successes in binomial ``trials`` are too many to be chance."""
    return count > 0 and bool(special.bdtrc(count - 1, trials, chance) < false_alarm)
