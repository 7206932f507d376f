"""Seeing a meridian flip in the frames themselves.

The sum over x of I(x)**2 (I(x + d) - I(x - d)) is called the asymmetry here. It peaks at the offset
d of each fainter star from a brighter one, wherever the two lie in the frame, and it changes sign
when the field turns over. It is zero for a single star and for an equal pair. The telescope's own
aberrations turn with the camera, so their part keeps its sign.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .._preprocess.batch import Batch
from .alignment import Alignment
from .following import Viewer
from .measures import in_groups
from .shifts import frequencies

#: A run is cut into about so many blocks, of at least so many frames. Their scatter is the noise.
_BLOCKS, _LEAST_FRAMES = 32, 3
#: Each side of a flip needs so many blocks.
_LEAST_BLOCKS = 2
#: In standard errors, which a star must reach on both sides of a flip.
_SIGNIFICANCE = 6.0
#: So many of the most significant offsets are examined.
_OFFSETS = 24
#: The cosine between the asymmetries of two parts that show the same stars, and the most by which
#: the seeing changes their strength.
_LEAST_COSINE, _MOST_RATIO = 0.8, 3.0
#: Nearer than so many speckle widths or cells, the asymmetry is that of the star's own image.
_OWN_IMAGE = 1.5
#: Whole frames are sampled so that on average no more than so many pixels of each are used.
_PIXELS_PER_FRAME = 128 * 128
#: The cost of one more flip in the log-likelihood, and the most that one frame may add to that.
_FLIP_COST, _MOST_EVIDENCE = 15.0, 5.0
#: A frame is sure if a flip on its other side is less likely by this much, in the same measure.
_SURE = 4.0

#: For each scale and block: the sum of the asymmetries' spectra, and that of I**3, which scales it.
Blocks = dict[tuple[str, int], tuple[np.ndarray, float]]


@dataclass(frozen=True)
class Reversal:
    """Asymmetry that changes sign in a run: its scale, its flat indices and their weights."""

    scale: str
    offsets: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Asymmetry:
    """Measures it at two scales: speckles in the guide's ``window``, and the whole ``field``."""

    alignment: Alignment
    viewer: Viewer
    n_frames: int

    @property
    def _block(self) -> int:
        return max(math.ceil(self.n_frames / _BLOCKS), _LEAST_FRAMES)

    def add(self, blocks: Blocks, batch: Batch, frames: np.ndarray, windows: np.ndarray) -> None:
        """Add some frames of a batch, which have these cleaned windows."""
        numbers = batch.start + frames
        step = min(math.ceil(self.viewer.first.bad.size / _PIXELS_PER_FRAME), self._block)
        scales = [("window", numbers, self._speckles(windows))]
        for some in in_groups(frames[numbers % step == 0], self.viewer.first.bad.size):
            scales.append(("field", batch.start + some, self._field(batch, some)))
        for scale, which, images in scales:
            spectra, cubes = _asymmetry(images)
            for block in np.unique(which // self._block).tolist():
                own = which // self._block == block
                sums = spectra[own].sum(axis=0, dtype=float), float(cubes[own].sum())
                add_blocks(blocks, {(scale, block): sums})

    def reversal(self, blocks: Blocks) -> Reversal | None:
        """The clearest change of sign over any stretch of the run, if there is one."""
        best, found = _SIGNIFICANCE, None
        for scale in ("window", "field"):
            if (strongest := self._strongest(blocks, scale)) is None:
                continue
            numbers, offsets, values, errors = strongest
            for start, stop in itertools.combinations(range(1, len(numbers) + 1), 2):
                inside = np.zeros(len(numbers), bool)
                inside[start:stop] = True
                significance, weights = _agreement(values[~inside], -values[inside], errors)
                if significance > best:
                    best, found = significance, Reversal(scale, offsets, weights)
        return found

    def is_unchanged_at(self, blocks: Blocks, frame: int) -> bool:
        """Whether the stars are seen to lie the same way before and after a frame."""
        for scale in ("window", "field"):
            # Aberrations keep their sign too, but they do not reach the scale of the field.
            if scale == "window" and not self.alignment.companions:
                continue
            if (strongest := self._strongest(blocks, scale)) is not None:
                numbers, _, values, errors = strongest
                after = numbers >= round(frame / self._block)
                if _agreement(values[~after], values[after], errors)[0] > _SIGNIFICANCE:
                    return True
        return False

    def sides(self, reversal: Reversal, batch: Batch, frames: np.ndarray) -> np.ndarray:
        """For some frames of a batch: how much they have of a reversal's asymmetry, and I**3."""
        if reversal.scale == "field":
            images = self._field(batch, frames)
        else:
            images = self._speckles(self.alignment.windows(self.viewer.preprocessor, batch, frames))
        spectra, cubes = _asymmetry(images)
        maps = fft.irfft2(1j * spectra).reshape(len(frames), -1)
        return np.column_stack([maps[:, reversal.offsets] @ reversal.weights, cubes])

    def _field(self, batch: Batch, frames: np.ndarray) -> np.ndarray:
        """The views without the dark rings around their stars, which the edges cut unevenly."""
        return np.maximum(self.viewer.views(batch, frames), 0)

    def _speckles(self, windows: np.ndarray) -> np.ndarray:
        """The windows, filtered so that speckles stand clear of the halo and the photon noise."""
        shape = _fast_shape(windows)
        fy, fx = frequencies(shape)
        exponent = -2 * (np.pi * self.alignment.fwhm) ** 2 * (fy**2 + fx**2)
        band = np.exp(exponent * 0.25**2) - np.exp(exponent * 0.75**2)
        return fft.irfft2(fft.rfft2(windows, shape) * band.astype(np.float32), shape)

    def _strongest(self, blocks: Blocks, scale: str) -> tuple[np.ndarray, ...] | None:
        """The blocks with light; the offsets with most asymmetry; its values; a block's errors."""
        numbers = np.array(sorted(number for name, number in blocks if name == scale))
        if len(numbers) < 4 * _LEAST_BLOCKS:
            return None
        cubes = np.array([blocks[scale, number][1] for number in numbers])
        lit = cubes > max(0.1 * np.median(cubes), 0)
        if lit.sum() < 4 * _LEAST_BLOCKS:
            return None
        spectra = np.array([blocks[scale, number][0] for number in numbers[lit]])
        maps = fft.irfft2(1j * spectra) / cubes[lit, None, None]
        # Steps between blocks give the noise, but for the two largest, which flips may have made.
        steps = np.sort(np.diff(maps, axis=0) ** 2, axis=0)[:-2].mean(axis=0) / 2
        noise = np.maximum(ndimage.gaussian_filter(steps, 1, mode="wrap"), steps)
        noise = np.maximum(noise, max(float(np.median(noise)), 1e-20))
        # Speckles that outlive a block make neighbouring blocks alike, and their steps too small.
        longer = np.mean((maps[2:] - maps[:-2]) ** 2, axis=0) / 2
        shorter = np.mean(np.diff(maps, axis=0) ** 2, axis=0) / 2
        alike = np.clip(np.median(longer / np.maximum(shorter, 1e-20)) - 1, 0, 0.9)
        noise *= (1 + alike) / (1 - alike) ** 2
        dy, dx = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in noise.shape), indexing="ij")
        least = _OWN_IMAGE * (self.alignment.fwhm if scale == "window" else 2)
        power = np.mean(maps**2, axis=0) / noise * (np.hypot(dy, dx) > least)
        offsets = np.argsort(-power, axis=None)[:_OFFSETS]
        offsets = offsets[power.flat[offsets] > 0]
        values = maps.reshape(len(maps), -1)[:, offsets]
        return (numbers[lit], offsets, values, noise.flat[offsets] ** 0.5) if offsets.size else None


def add_blocks(blocks: Blocks, more: Blocks) -> Blocks:
    """Add the second sums to the first."""
    for key, (spectrum, cube) in more.items():
        before = blocks.get(key, (0.0, 0.0))
        blocks[key] = spectrum + before[0], cube + before[1]
    return blocks


def flipped_frames(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From all frames' `Asymmetry.sides`: which lie the other way than the first; which may."""
    values, cubes = sides[:, 0], np.maximum(sides[:, 1], 0)
    values = values / np.maximum(cubes, np.median(cubes[cubes > 0]))
    variance = max(np.mean(np.diff(values[cubes > 0]) ** 2) / 2, 1e-30)
    level = np.mean(np.abs(ndimage.uniform_filter1d(values, max(len(values) // _BLOCKS, 1))))
    evidence = np.clip(2 * level * values / variance, -_MOST_EVIDENCE, _MOST_EVIDENCE)

    def carried(each: np.ndarray) -> np.ndarray:
        """The log-odds of the positive side, from the frames up to each."""
        odds = itertools.accumulate(
            each.tolist(), lambda so_far, new: min(max(so_far, -_FLIP_COST), _FLIP_COST) + new
        )
        return np.fromiter(odds, float)

    before, after = (
        np.clip(carried(each) - each, -_FLIP_COST, _FLIP_COST)
        for each in (evidence, evidence[::-1])
    )
    odds = before + evidence + after[::-1]
    return (odds > 0) != (odds[0] > 0), np.abs(odds) < _SURE


def _fast_shape(cube: np.ndarray) -> tuple[int, ...]:
    return tuple(2 * fft.next_fast_len(math.ceil(n / 2), True) for n in cube.shape[1:])


def _asymmetry(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The imaginary part of each image's asymmetry's spectrum, which is all of it; and I**3."""
    shape, squares = _fast_shape(images), np.maximum(images, 0) ** 2
    spectra = fft.rfft2(images, shape) * np.conj(fft.rfft2(squares, shape))
    return 2 * spectra.imag, np.sum(squares * images, axis=(1, 2), dtype=float)


def _agreement(one: np.ndarray, other: np.ndarray, errors: np.ndarray) -> tuple[float, np.ndarray]:
    """The standard errors by which two sets of blocks share an asymmetry; and its weights."""
    if min(len(one), len(other)) < _LEAST_BLOCKS:
        return 0.0, errors
    means = one.mean(axis=0), other.mean(axis=0)
    scatter = (len(one) * one.var(axis=0) + len(other) * other.var(axis=0)) / (
        len(one) + len(other) - 2
    )
    errors = np.maximum(errors, np.sqrt(scatter))
    a, b = (mean / errors for mean in means)
    sizes = float(np.linalg.norm(a)), float(np.linalg.norm(b))
    if a @ b <= _LEAST_COSINE * math.prod(sizes) or max(sizes) > _MOST_RATIO * min(sizes):
        return 0.0, errors
    least = np.minimum(np.abs(a) * math.sqrt(len(one)), np.abs(b) * math.sqrt(len(other)))
    return float(np.max(least * (a * b > 0))), (a + b) / errors
