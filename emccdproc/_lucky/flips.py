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

#: A run is divided into about this many blocks of consecutive frames, each at least this long. The
#: scatter between blocks measures the noise of the asymmetry.
_BLOCKS, _LEAST_FRAMES = 32, 3
#: The number of blocks needed on each side of a flip, the fewest that have a scatter.
_LEAST_BLOCKS = 2
#: The asymmetry must reach this many standard errors on both sides of a flip.
_SIGNIFICANCE = 6.0
#: The number of offsets d that are examined, the most significant first.
_OFFSETS = 24
#: Two parts of a run show the same stars if their asymmetries, as vectors over the offsets, have at
#: least this cosine, and lengths that differ by at most this factor, which allows for the seeing.
_LEAST_COSINE, _MOST_RATIO = 0.8, 3.0
#: Offsets within this many speckle widths (or pairs of binned pixels, for the whole field) are
#: ignored, because the asymmetry there is that of a star's own image.
_OWN_IMAGE = 1.5
#: Only every n-th frame is examined whole, to keep the average cost to this many pixels per frame.
_PIXELS_PER_FRAME = 128 * 128
#: The penalty in log-likelihood for each flip, and the most that one frame can contribute. The
#: second is smaller, so that one bad frame cannot make a flip.
_FLIP_COST, _MOST_EVIDENCE = 15.0, 5.0
#: A frame's orientation counts as known if its log-odds are at least this far from zero.
_SURE = 4.0

#: Maps (scale, block number) to the summed spectrum of the asymmetry and the sum of I**3, which
#: normalises it. The scale is "window" or "field", as in `Asymmetry`.
Blocks = dict[tuple[str, int], tuple[np.ndarray, float]]
#: A block is left out if its sum of I**3 is below this fraction of the median, as under cloud.
_LEAST_LIGHT = 0.1


@dataclass(frozen=True)
class Reversal:
    """A change of the asymmetry's sign in a run.

    ``offsets`` are flat indices into the map of the asymmetry at ``scale``, and ``weights`` combine
    the values there into one number for each frame.
    """

    scale: str
    offsets: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Asymmetry:
    """Measures the asymmetry at two scales: the guide's ``window``, and the whole ``field``."""

    alignment: Alignment
    viewer: Viewer
    n_frames: int

    @property
    def _block(self) -> int:
        return max(math.ceil(self.n_frames / _BLOCKS), _LEAST_FRAMES)

    def add(self, blocks: Blocks, batch: Batch, frames: np.ndarray, windows: np.ndarray) -> None:
        """Add the asymmetry of some frames of a batch to ``blocks``, given their windows."""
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
        """Return the most significant change of sign in the run, or `None` if there is none."""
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
        """Return whether the stars are seen to lie the same way before and after a frame."""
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
        """Return two columns for these frames: the reversal's weighted asymmetry, and sum(I**3)."""
        if reversal.scale == "field":
            images = self._field(batch, frames)
        else:
            images = self._speckles(self.alignment.windows(self.viewer.preprocessor, batch, frames))
        spectra, cubes = _asymmetry(images)
        maps = fft.irfft2(1j * spectra).reshape(len(frames), -1)
        return np.column_stack([maps[:, reversal.offsets] @ reversal.weights, cubes])

    def _field(self, batch: Batch, frames: np.ndarray) -> np.ndarray:
        """Return the binned frames with negative values set to zero.

        Filtering leaves a negative ring around each star, which looks asymmetric where an edge cuts
        it.
        """
        return np.maximum(self.viewer.views(batch, frames), 0)

    def _speckles(self, windows: np.ndarray) -> np.ndarray:
        """Return the windows, band-pass filtered to suppress the halo and the photon noise."""
        shape = _fast_shape(windows)
        fy, fx = frequencies(shape)
        exponent = -2 * (np.pi * self.alignment.fwhm) ** 2 * (fy**2 + fx**2)
        band = np.exp(exponent * 0.25**2) - np.exp(exponent * 0.75**2)
        return fft.irfft2(fft.rfft2(windows, shape) * band.astype(np.float32), shape)

    def _strongest(self, blocks: Blocks, scale: str) -> tuple[np.ndarray, ...] | None:
        """Return the asymmetry at its most significant offsets, or `None` with too few blocks.

        The result holds the numbers of the blocks that have light, the offsets as flat indices, the
        values as (blocks, offsets), and the standard error of one block at each offset.
        """
        numbers = np.array(sorted(number for name, number in blocks if name == scale))
        if len(numbers) < 4 * _LEAST_BLOCKS:
            return None
        cubes = np.array([blocks[scale, number][1] for number in numbers])
        lit = cubes > max(_LEAST_LIGHT * np.median(cubes), 0)
        if lit.sum() < 4 * _LEAST_BLOCKS:
            return None
        spectra = np.array([blocks[scale, number][0] for number in numbers[lit]])
        maps = fft.irfft2(1j * spectra) / cubes[lit, None, None]
        # Differences between successive blocks give the noise. The two largest are left out,
        # because flips may have caused them.
        steps = np.sort(np.diff(maps, axis=0) ** 2, axis=0)[:-2].mean(axis=0) / 2
        noise = np.maximum(ndimage.gaussian_filter(steps, 1, mode="wrap"), steps)
        noise = np.maximum(noise, max(float(np.median(noise)), 1e-20))
        # Speckles that last longer than a block correlate successive blocks, so that their
        # differences understate the noise. Correct for that correlation.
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
    """Return masks of the frames that are flipped relative to the first, and of uncertain ones.

    ``sides`` holds `Asymmetry.sides` for every frame.
    """
    values, cubes = sides[:, 0], np.maximum(sides[:, 1], 0)
    values = values / np.maximum(cubes, np.median(cubes[cubes > 0]))
    variance = max(np.mean(np.diff(values[cubes > 0]) ** 2) / 2, 1e-30)
    level = np.mean(np.abs(ndimage.uniform_filter1d(values, max(len(values) // _BLOCKS, 1))))
    evidence = np.clip(2 * level * values / variance, -_MOST_EVIDENCE, _MOST_EVIDENCE)

    def carried(each: np.ndarray) -> np.ndarray:
        """Return the log-odds that each frame's asymmetry is positive, given the frames so far."""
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
    """Return the spectrum of each image's asymmetry, and each image's sum of I**3.

    The spectrum is purely imaginary, so only its imaginary part is returned.
    """
    shape, squares = _fast_shape(images), np.maximum(images, 0) ** 2
    spectra = fft.rfft2(images, shape) * np.conj(fft.rfft2(squares, shape))
    return 2 * spectra.imag, np.sum(squares * images, axis=(1, 2), dtype=float)


def _agreement(one: np.ndarray, other: np.ndarray, errors: np.ndarray) -> tuple[float, np.ndarray]:
    """Return how significantly two sets of blocks share an asymmetry, and a weight per offset.

    The significance is in standard errors, and is 0 if the two differ in pattern or strength.
    """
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
