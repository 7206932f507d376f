"""Finding frames with a trail, a flash or a readout glitch.

A thin sample of every frame shows which frames are suspect. Only those are compared, block by
block, with the frames around them.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from .._detector.physics import Detector
from .._kernels import cosmic
from .batch import Batch
from .outliers import FLASH, GLITCH, TRAIL, Event

#: The fewest frames whose scatter says what is usual.
LEAST_FRAMES = 8
#: One pixel in so many is sampled, but at least so many; in at most so many bands of rows.
_THINNING, _LEAST_SAMPLED, _BANDS = 32, 2048, 8
#: A frame is compared with those this far before and after it, so that an event may last as long.
_LAG = 4
#: An excess counts from this many sigma, and so many electrons more for the tail of a single one.
_SIGMAS, _ELECTRONS = 6.0, 15.0
#: The side of a block, in pixels. Two by two of them stand for an aperture.
_BLOCK = 4


class FrameMonitor:
    """Watches the level of frames of one oriented shape."""

    def __init__(self, detector: Detector, bias: np.ndarray) -> None:
        self._detector, size = detector, bias.size
        self._length = min(cosmic.STRETCH, size)
        slots = size // self._length
        n = min(slots, max(_LEAST_SAMPLED, size // _THINNING) // self._length)
        bands = int(np.clip(n // 16, 1, _BANDS))
        steps = np.arange(n // bands * bands)
        # Steps of the golden ratio keep the stretches from lining up in a few columns.
        chosen = (steps + steps * 0.618034 % 1) * slots / steps.size
        self._starts = chosen.astype(np.int64).reshape(bands, -1) * self._length
        pixels = self._starts[..., None] + np.arange(self._length)
        self._bias = bias.ravel()[pixels].sum(axis=(1, 2), dtype=float)

    def suspects(self, batch: Batch) -> np.ndarray:
        """The frames whose sampled level jumps beyond the batch's own scatter, strongest first."""
        raw, detector = batch.stack()[0], self._detector
        sums = np.empty((len(raw), len(self._starts)), np.float32)
        cosmic.band_sums(raw.reshape(len(raw), -1), self._starts, self._length, sums)
        rows = np.minimum(self._starts // raw.shape[2], batch.drift.shape[1] - 1)
        n = self._starts.shape[1] * self._length
        drift = batch.drift if not rows.any() else batch.drift[:, rows].mean(axis=2)
        sums = (sums - (self._bias + n * drift).astype(np.float32)) / np.float32(detector.gain)
        frames = np.arange(len(raw))
        if batch.mask.size:
            y, x = np.divmod(self._starts[:, ::4].ravel(), raw.shape[2])
            hidden = batch.mask[:, y, x].sum(axis=1)
            frames = frames[hidden <= hidden.min() + y.size // 8]
            sums = sums[frames]
        if len(frames) < LEAST_FRAMES:
            return frames[:0]
        levels = np.vstack([sums.T, sums.sum(axis=1)]) if sums.shape[1] > 1 else sums.T
        pixels = np.append(np.full(len(levels) - 1, n), n * sums.shape[1])[:, None]
        before = np.hstack([levels[:, _LAG : 2 * _LAG], levels[:, :-_LAG]])
        after = np.hstack([levels[:, _LAG:], levels[:, -2 * _LAG : -_LAG]])
        jump = np.abs(
            levels - np.clip(levels, np.minimum(before, after), np.maximum(before, after))
        )

        some = slice(None, None, len(frames) // 256 + 1)
        level, step = np.median([levels[:, some], np.abs(levels - before)[:, some]], 2)[..., None]
        level = np.maximum(level, 0)
        photons = np.sqrt(pixels * detector.analogue_variance(level / pixels))
        rest = _SIGMAS * np.sqrt(np.maximum((step / 0.954) ** 2 - photons**2, 0))
        # Scintillation is log-normal, so its upward tail is longer than its scatter suggests.
        rest *= np.exp(np.minimum(rest / (2 * level + 1), 2))
        strength = (jump / (np.hypot(_SIGMAS * photons, rest) + _ELECTRONS)).max(axis=0)
        found = np.flatnonzero(strength > 1)
        return frames[found[np.argsort(-strength[found], kind="stable")]]

    def describe(self, number: int, frame: np.ndarray, others: np.ndarray) -> Event | None:
        """What a frame holds that the others do not, if that is more than their light in motion.

        Both are in electrons, with NaN for samples to ignore.
        """
        counts = np.sum(~np.isnan(others), axis=0)
        valid = ~np.isnan(frame) & (counts > 0)
        mean = np.nansum(others, axis=0) / np.maximum(counts, 1)
        now, usual, n = (_blocks(np.where(valid, a, 0)) for a in (frame, mean, 1.0))
        if not n.any():
            return None
        excess, level = now - usual, np.maximum(usual, 0) / np.maximum(n, 1)
        sky = max(float(np.median(level[n > 0])), float(level[n > 0].mean()) * 0.1, 1e-3)
        variance = n * self._detector.analogue_variance(np.maximum(level, sky))
        sigma = np.sqrt(variance * (1 + 1 / len(others)))

        # Clouds and occultations take light away, but only the readout gives less than none.
        below = -_SIGMAS * np.sqrt(n * (self._detector.dark_variance + 1e-3))
        rows_below = now.sum(axis=1) < -np.sqrt(np.sum(below**2, axis=1))
        if rows_below.any():
            kind, part = GLITCH, rows_below[:, None] & (n > 0)
        else:
            # Sources vary by themselves, so an event is measured beside them.
            sources = usual > n * sky + (_SIGMAS * sigma + _ELECTRONS) / math.sqrt(len(others))
            sources = ndimage.maximum_filter(sources, 3)
            sources &= sources.mean() < 0.75
            part = ~sources & (excess > _SIGMAS * sigma + _ELECTRONS)
            total = excess[~sources].sum()
            wide = total > _SIGMAS * math.sqrt(np.sum(sigma[~sources] ** 2)) + _ELECTRONS
            part = ~sources if wide and total > 2 * excess[part].sum() else part
            gained, lost = excess[part].sum(), -excess[~part & (usual > n * sky)].sum()
            if not part.any() or lost > gained / 2:
                return None
            kind = _kind(np.where(sources, 0, excess), sigma, ~sources & (n > 0))

        strength = np.abs(excess) * part
        y, x = np.minimum(
            _BLOCK * np.add(ndimage.center_of_mass(strength), 0.5), np.subtract(frame.shape, 1)
        ).astype(int)
        apertures = [_apertures(a * part) for a in (excess, usual - n * sky, variance)]
        best = np.argmax(np.abs(apertures[0]))
        charge, source, noise = (float(a.flat[best]) for a in apertures)
        return Event(
            number,
            kind,
            int(y * frame.shape[1] + x),
            float(excess[part].sum()),
            (charge, max(source, 0.0), noise),
            extended=kind != FLASH or int(part.sum()) > min(16, part.size // 2),
        )


def _blocks(image: np.ndarray) -> np.ndarray:
    for axis in (0, 1):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], _BLOCK), axis)
    return image


def _apertures(blocks: np.ndarray) -> np.ndarray:
    return 4 * ndimage.uniform_filter(blocks, 2, mode="constant")


def _kind(excess: np.ndarray, sigma: np.ndarray, valid: np.ndarray) -> str:
    """Name an excess by its shape: some whole rows or columns, a line, or anything else."""
    for axis in (1, 0):
        n = np.maximum(valid.sum(axis), 1)
        means, errors = excess.sum(axis) / n, np.sqrt(np.sum(sigma**2 * valid, axis)) / n
        lines = means > np.maximum(4 * errors, means.max() / 4)
        if lines.any() and (~lines & valid.any(axis)).any():
            filled = (excess > np.expand_dims(means, axis) / 3 - 2 * sigma) | ~valid
            if np.compress(lines, filled, 1 - axis).mean() > 0.9:
                others = means[~lines & valid.any(axis)]
                if np.median(others) < means.max() / 10 and _is_even(excess, sigma, lines, axis):
                    return GLITCH
    weights = np.maximum(excess - 3 * sigma, 0)
    if np.count_nonzero(weights) < 4:
        return FLASH
    places = np.argwhere(weights > 0).T
    narrow, long = np.linalg.eigvalsh(np.cov(places, aweights=weights[weights > 0] ** 2, bias=True))
    return TRAIL if long > 9 * (narrow + 1 / 12) else FLASH


def _is_even(excess: np.ndarray, sigma: np.ndarray, lines: np.ndarray, axis: int) -> bool:
    """Whether each of these lines has about one excess from end to end."""
    chosen, noise = (np.compress(lines, a, 1 - axis) for a in (excess, sigma))
    means = chosen.mean(axis, keepdims=True)
    return bool(np.mean((chosen - means) ** 2 - noise**2) < 0.5 * np.mean(means**2))
