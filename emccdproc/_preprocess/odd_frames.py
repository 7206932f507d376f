"""Finding frames with a trail, a flash or a readout glitch.

A few pixels of every frame show which frames are suspect. Only those are compared, block by block,
with the frames around them. The numbered equations are those of `cosmic_rays`.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from .._detector.physics import Detector
from .._io.binning import Binning
from .._kernels import cosmic
from .._kernels.jit import read_only
from .batch import Batch
from .bright_events import rows_of
from .outliers import FLASH, GLITCH, TRAIL, Event

#: The fewest frames from which the normal scatter of the level can be measured.
_LEAST_FRAMES = 8
#: The most frames of a batch that are examined whole, and the frames that each is compared with.
_MOST_SUSPECTS, _NEARBY_FRAMES = 64, 6
#: A frame is compared only with others of its own group if the batch has this many of them.
_FEWEST_PEERS = 2
#: The number of sampled pixels over the square root of the frame's size, and the most bands of rows
#: in which they are summed. That is one pixel in 32 for 512 x 512. A trail across a frame of any
#: size then gets the same number of samples.
_SAMPLED, _BANDS = 16, 8
#: A frame is compared with those this far before and after it, so that an event may last as long.
_LAG = 4
#: The limit of equation (10): a number of sigmas, plus electrons that allow for the long tail of
#: the register's output for one electron.
_SIGMAS, _ELECTRONS = 6.0, 15.0
#: A frame is suspect from this many sigmas; equation (9). Noise alone then has a frame examined in
#: one batch of a hundred.
_SUSPECT_SIGMAS = 5.0
#: Along its rows, a glitch varies by no more than this share of its height.
_MOST_UNEVEN = 0.35
#: The side of a block, in pixels. Two by two of them stand for an aperture.
_BLOCK = 4
#: In blocks: the length of the shortest trail, and the width of the largest star.
_SHORTEST_TRAIL, _WIDEST_STAR = 7.5, 5
#: The least share of a star's light within that width. The rest is in its far wings.
_STAR_SHARE = 0.75
#: The median step between two Gaussian values, in sigmas.
_MEDIAN_STEP = 0.954
#: If sources cover this share of the blocks, too few are left, and events are sought in all.
_MOST_SOURCES = 0.75


class FrameMonitor:
    """Finds large outliers in frames of one oriented shape, within the ``watched`` pixels."""

    def __init__(
        self, detector: Detector, bias: np.ndarray, watched: np.ndarray, binning: Binning
    ) -> None:
        self._binning = binning
        self._detector, self._watched, size = detector, watched, bias.size
        self._length = min(cosmic.STRETCH, size)
        slots = size // self._length
        n = int(np.clip(_SAMPLED * math.sqrt(size) / self._length, 1, slots))
        bands = int(np.clip(n // 8, 1, _BANDS))
        steps = np.arange(n // bands * bands)
        # Steps of the golden ratio keep the stretches from lining up in a few columns.
        chosen = (steps + steps * 0.618034 % 1) * slots / steps.size
        self._starts = chosen.astype(np.int64).reshape(bands, -1) * self._length
        pixels = self._starts[..., None] + np.arange(self._length)
        self._bias = bias.ravel()[pixels].sum(axis=(1, 2), dtype=float)

    def search(
        self, batch: Batch, large: list[int], known: set[int], ignored: dict[int, list[np.ndarray]]
    ) -> list[Event]:
        """Return the events in a batch's suspect frames, and in the frames listed in ``large``.

        Frames with a ``known`` event are examined last, as that may be all that makes them suspect.
        ``ignored`` holds, for each frame, indices of the pixels whose charge is explained already.
        """
        suspects = self._suspects(batch).tolist() if len(batch) >= _LEAST_FRAMES else []
        suspects = list(dict.fromkeys(large + sorted(suspects, key=known.__contains__)))
        if not suspects:
            return []
        quiet = np.setdiff1d(np.arange(len(batch)), [*suspects, *known])
        quiet = quiet if quiet.size >= cosmic.LEAST_FRAMES - 1 else np.arange(len(batch))
        found = []
        for frame in suspects[:_MOST_SUSPECTS]:
            others = self._peers(batch, frame, quiet)
            others = others[np.argsort(np.abs(others - frame), kind="stable")]
            frames = np.append(frame, others[others != frame][:_NEARBY_FRAMES])
            cube = rows_of(batch, frames, 0, batch.bias.shape[0])
            cube /= self._detector.gain
            cube[0].flat[~self._watched] = np.nan
            for image, number in zip(cube, frames.tolist(), strict=True):
                for pixels in ignored.get(number, ()):
                    image.flat[pixels] = np.nan
            event = self._describe(batch.start + frame, cube[0], cube[1:])
            # Light that comes to stay, or that leaves, differs from the frames on one side only.
            sides = (cube[1:][side] for side in (frames[1:] < frame, frames[1:] > frame))
            if event and all(
                self._describe(0, cube[0], side) for side in sides if 1 < len(side) < len(cube) - 1
            ):
                found.append(event)
        return found

    def _peers(self, batch: Batch, frame: int, quiet: np.ndarray) -> np.ndarray:
        """Return the frames to compare one with: those of its group, or else the ``quiet`` ones."""
        if self._binning.labels is not None:
            groups = self._binning.of(batch.start + np.arange(len(batch)))
            alike = np.flatnonzero((groups == groups[frame]) & ~batch.skipped)
            for peers in (np.intersect1d(alike, quiet), alike):
                if np.count_nonzero(peers != frame) >= _FEWEST_PEERS:
                    return peers
        return quiet

    def _suspects(self, batch: Batch) -> np.ndarray:
        """Return the frames whose level jumps by more than equation (9) allows, strongest first."""
        raw, detector = read_only(batch.raw), self._detector
        sums = np.empty((len(raw), len(self._starts)), np.float32)
        cosmic.band_sums(raw.reshape(len(raw), -1), self._starts, self._length, sums)
        rows = np.minimum(self._starts // raw.shape[2], batch.drift.shape[1] - 1)
        n = self._starts.shape[1] * self._length
        drift = batch.drift if not rows.any() else batch.drift[:, rows].mean(axis=2)
        sums = (sums - (self._bias + n * drift).astype(np.float32)) / np.float32(detector.gain)
        frames = np.arange(len(raw))
        if (mask := batch.mask).size:
            y, x = np.divmod(self._starts[:, ::4].ravel(), raw.shape[2])
            hidden = mask[:, y, x].sum(axis=1)
            frames = frames[hidden <= hidden.min() + y.size // 8]
            sums = sums[frames]
        if len(frames) < _LEAST_FRAMES:
            return frames[:0]
        levels = np.vstack([sums.T, sums.sum(axis=1)]) if sums.shape[1] > 1 else sums.T
        pixels = np.append(np.full(len(levels) - 1, n), n * sums.shape[1])[:, None]
        # The levels are extrapolated linearly beyond the ends of the batch.
        ends = np.hstack([levels[:, :_LAG], levels, levels[:, :_LAG]])
        far = min(2 * _LAG, len(frames) - _LAG)
        ends[:, :_LAG] = 3 * levels[:, _LAG : 2 * _LAG] - 2 * levels[:, far : far + _LAG]
        ends[:, -_LAG:] = 3 * levels[:, -2 * _LAG : -_LAG] - 2 * levels[:, -far - _LAG : -far]
        before, after = ends[:, : -2 * _LAG], ends[:, 2 * _LAG :]
        jump = np.maximum(levels - np.maximum(before, after), np.minimum(before, after) - levels)

        some = slice(None, None, len(frames) // 256 + 1)
        ranked = np.sort([levels[:, some], np.abs(levels[:, some] - before[:, some])])
        level, step = np.maximum(ranked[..., ranked.shape[2] // 2, None], 0)  # the medians
        photons = np.sqrt(pixels * detector.analogue_variance(level / pixels))
        rest = _SUSPECT_SIGMAS * np.sqrt(np.maximum((step / _MEDIAN_STEP) ** 2 - photons**2, 0))
        # Scintillation is log-normal, so its upward tail is longer than its scatter suggests.
        rest *= np.exp(np.minimum(rest / (2 * level + 1), 2))
        strength = (jump / (np.hypot(_SUSPECT_SIGMAS * photons, rest) + _ELECTRONS)).max(axis=0)
        found = np.flatnonzero(strength > 1)
        return frames[found[np.argsort(-strength[found], kind="stable")]]

    def _describe(self, number: int, frame: np.ndarray, others: np.ndarray) -> Event | None:
        """Return the glitch, trail or flash that a frame has and the ``others`` lack, or `None`.

        Light that has only moved within the frame is no event. The images are in electrons, with
        NaN for samples to ignore.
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

        # Sources vary by themselves, so an event is measured beside them.
        sources = usual > n * sky + (_SIGMAS * sigma + _ELECTRONS) / math.sqrt(len(others))
        sources = ndimage.maximum_filter(sources, 3)
        clear = (n > 0) & ~(sources & (sources.mean() < _MOST_SOURCES))
        # Clouds take light away too, but leave none below zero, and do not keep to whole rows.
        dark_noise = np.sqrt(n.sum(axis=1) * (self._detector.dark_variance + 1e-3))
        part = (now.sum(axis=1) < -_SIGMAS * dark_noise)[:, None] & (n > 0)
        part |= _glitch(-excess, sigma, clear)
        kind = GLITCH
        if not part.any() and not (part := _glitch(excess, sigma, clear)).any():
            part = _brightened_blocks(excess, sigma, clear)
            if not part.any() or -excess[~part & sources].sum() > excess[part].sum() / 2:
                return None
            kind = TRAIL if _is_a_line(excess * part, sigma) else FLASH

        star = _star_sized(excess, part) if kind == FLASH else None
        extended = star is None
        if star is None:
            y, x = _BLOCK * np.add(ndimage.center_of_mass(np.abs(excess) * part), 0.5)
        else:
            # The centroid is used to test whether the flash recurs. The highest pixel would not do,
            # as only the wings are left of a pulse whose core is explained already.
            covered = star.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[: frame.shape[0], : frame.shape[1]]
            light = np.where(covered & valid, np.maximum(frame - mean, 0), 0)
            y, x = np.rint(ndimage.center_of_mass(light**2))
        pixel = np.ravel_multi_index((int(y), int(x)), frame.shape, mode="clip")
        apertures = [_apertures(a * part) for a in (excess, usual - n * sky, variance)]
        best = np.argmax(np.abs(apertures[0]))
        charge, source, noise = (float(a.flat[best]) for a in apertures)
        aperture = charge, max(source, 0.0), noise
        return Event(kind, number, int(pixel), float(excess[part].sum()), aperture, extended)


def _blocks(image: np.ndarray) -> np.ndarray:
    """Return the sums of an image over blocks of `_BLOCK` pixels on a side."""
    for axis in (0, 1):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], _BLOCK), axis)
    return image


def _apertures(blocks: np.ndarray) -> np.ndarray:
    """Return the sums over each two by two blocks, which stand for an aperture."""
    return 4 * ndimage.uniform_filter(blocks, 2, mode="constant")


def _glitch(excess: np.ndarray, sigma: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return a mask of the whole rows or columns of blocks that share an offset the rest lack."""
    for axis in (1, 0):
        n = valid.sum(axis, keepdims=True)
        means = np.sum(excess * valid, axis, keepdims=True) / np.maximum(n, 1)
        errors = np.sqrt(np.sum(sigma**2 * valid, axis, keepdims=True)) / np.maximum(n, 1)
        lines = (means > np.maximum(_SIGMAS * errors, means.max() / 4)) & (n > 3)
        others = means[~lines & (n > 0)]
        if lines.any() and others.size and np.median(np.abs(others)) < means.max() / 4:
            blocks = lines & valid
            unevenness = np.sum(((excess - means) ** 2 - sigma**2)[blocks])
            if unevenness < _MOST_UNEVEN**2 * np.sum((means * blocks) ** 2):
                return blocks
    return np.zeros_like(valid)


def _brightened_blocks(excess: np.ndarray, sigma: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return a mask of the brightest connected group of blocks that pass equation (10).

    If most of the excess light lies outside such blocks, return all valid blocks.
    """
    lit = valid & (excess > _SIGMAS * sigma + _ELECTRONS)
    total, noise = excess[valid].sum(), math.sqrt(np.sum(sigma[valid] ** 2))
    if total > max(_SIGMAS * noise + _ELECTRONS, 2 * excess[lit].sum()):
        return valid
    # Gaps, and the sources that a trail crosses, do not end a group.
    groups = ndimage.label(ndimage.maximum_filter(lit, 3) | ~valid)[0]
    return lit & (groups == np.argmax(np.bincount(groups.ravel(), (excess * lit).ravel())))


def _star_sized(excess: np.ndarray, part: np.ndarray) -> np.ndarray | None:
    """Return a mask of the blocks with most of a flash, or `None` if they are too wide for a star.

    The number of blocks that stand out cannot tell: it grows with a star's light, and faint wings
    show only in the sum of all blocks.
    """
    light = excess * part
    sums = ndimage.uniform_filter(light, _WIDEST_STAR, mode="constant")
    centre = np.zeros_like(part)
    centre.flat[np.argmax(sums)] = True
    star = part & ndimage.maximum_filter(centre, _WIDEST_STAR)
    if star.sum() > part.size // 2:  # in a small window, a star is what stands above the rest
        star &= light > light.max() / 4
    fits = star.sum() <= part.size // 2 and light[star].sum() > _STAR_SHARE * light.sum() > 0
    return star if fits else None


def _is_a_line(excess: np.ndarray, sigma: np.ndarray) -> bool:
    """Return whether an excess is three times as long as wide, and longer than a pair of stars."""
    weights = np.maximum(excess - 3 * sigma, 0)
    places = np.argwhere(weights > 0).T
    if places.shape[1] < 4 or weights.sum() < excess.sum() / 20:
        return False
    narrow, long = np.linalg.eigvalsh(np.cov(places, aweights=weights[weights > 0] ** 2, bias=True))
    return bool(long > max(9 * (narrow + 1 / 12), _SHORTEST_TRAIL**2 / 12))
