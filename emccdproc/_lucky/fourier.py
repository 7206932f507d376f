"""Fourier selection: each spatial frequency of the image is the mean of its own best frames.

A frame's weights at all frequencies make a kernel, and the image is the sum of the frames, each
convolved with its own. Every frequency has the noise of the same number of frames, so the noise is
white, as in a stack of whole frames. Frequency zero is that very stack's, so the flux is the same.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from astropy.table import QTable
from scipy import fft, ndimage

from .._estimator.expected_flux import Noise, expected_flux
from .._estimator.result import Estimate
from .._observation import Setup
from .._preprocess.batch import Batch
from .._preprocess.memory import LARGE_FRAME
from .frequency_scores import FrequencyScores
from .measures import in_groups
from .shifts import phase_ramps, shifted
from .stack import Stacker

#: The selection is a step function of the score. To give it a derivative, it is smoothed by a
#: Gaussian with this sigma.
_NEAR_THRESHOLD = 0.3
#: The variance is at least this fraction of that of the stack of whole frames, so that a pixel
#: which saw no photon still has an error.
_LEAST_VARIANCE = 0.3


@dataclass
class FourierSums:
    """The sums over frames for one number of frames kept.

    The first five have a leading axis for the phases of the fine grid (see `Stacker.phases`).
    """

    #: The spectrum of what Fourier selection adds to the stack of the best whole frames.
    change: np.ndarray
    #: Images: the variance that stays in a sample's own pixel, that which kernels spread to
    #: others, and the weight of the samples that are not missing.
    direct_variance: np.ndarray
    spread_variance: np.ndarray
    coverage: np.ndarray
    #: The spectrum, in the box around the guide, of the bias that comes from selecting frames whose
    #: noise happened to raise their score.
    noise_bias: np.ndarray
    #: The transfer function by which the sub-pixel shifts change the base image, less 1.
    base_change: np.ndarray
    #: ``spread`` sums the squared kernels without their central pixels. ``direct`` sums the central
    #: pixels, and ``overlap`` does so for the frames that are also in the stack of whole frames.
    spread: np.ndarray
    direct: np.ndarray
    overlap: np.ndarray


class _Weights(NamedTuple):
    """The weights with which each frame of a group enters the image."""

    #: At each frequency of the padded frames: its weight, less that in the stack of whole frames.
    change: np.ndarray
    #: The central pixel of its kernel, and the sum of the squares of the other pixels.
    direct: np.ndarray
    spread: np.ndarray
    #: At each frequency of the box: the slope of its weight against its score, smoothed.
    slope: np.ndarray


class FourierPass:
    """Adds up the selected frequencies of the aligned frames, for each number of frames kept.

    ``base``, a stack of whole frames on the fine grid, is taken from each frame first. A missing
    sample is then a zero, which stands for the base's value and disturbs no other pixel.
    """

    def __init__(
        self,
        stacker: Stacker,
        scores: FrequencyScores,
        thresholds: dict[int, np.ndarray],
        table: QTable,
        base: tuple[Estimate, Setup],
    ) -> None:
        self.stacker, self.scores, self.thresholds = stacker, scores, thresholds
        self.preprocessor, fine = stacker.preprocessor, stacker.oversample
        self._base = self._by_phase(base[0].flux - (base[1].dark.level if base[1].dark else 0))
        self._gain = base[0].detector.gain
        self._steps = np.rint(table["shift"].value * fine).astype(int)
        self._anchor = np.rint([table.meta["mean_y"], table.meta["mean_x"]]).astype(int)
        origin = scores.alignment.guide.origin
        positions = np.nan_to_num(np.column_stack([table["x"].value, table["y"].value]))
        #: From the anchor to the middle of each frame's box, as (y, x).
        self._box_offsets = (np.rint(positions - origin) + origin)[:, ::-1] - self._anchor
        #: The (x, y) by which the steps of the grid fall short of aligning each frame.
        self._remainders = self._anchor[::-1] - positions - table["shift"].value
        self._shape = self.preprocessor.geometry.trimmed_shape
        # With room, so that no light wraps round from one edge to the other.
        self._padded = tuple(fft.next_fast_len(n + scores.size, True) for n in self._shape)

    def _by_phase(self, image: np.ndarray) -> np.ndarray:
        """Split an image on the fine grid into one image for each phase."""
        fine = self.stacker.oversample
        return np.array([image[0, j::fine, i::fine] for j, i in self.stacker.phases], np.float32)

    def empty(self) -> dict[int, FourierSums]:
        """Return the sums of no frames."""
        phases, box, size = len(self._base), self.scores.slope.shape, self.scores.size
        # Large frames come in runs short enough for float32 to round far below the noise.
        real, spectral = ("f4", "c8") if self._base[0].size >= LARGE_FRAME else ("f8", "c16")
        return {
            n: FourierSums(
                change=np.zeros((phases, self._padded[0], self._padded[1] // 2 + 1), spectral),
                direct_variance=np.zeros(self._base.shape, real),
                spread_variance=np.zeros(self._base.shape, real),
                coverage=np.zeros(self._base.shape, real),
                noise_bias=np.zeros((phases, *box), complex),
                base_change=np.zeros(box, complex),
                spread=np.zeros((size, size)),
                direct=np.zeros(()),
                overlap=np.zeros(()),
            )
            for n in self.thresholds
        }

    def add(self, state: dict[int, FourierSums], batch: Batch) -> None:
        """Add a batch."""
        for frames in in_groups(self.scores.usable_in(batch), math.prod(self._padded)):
            self._add_frames(state, batch, frames)

    def _add_frames(self, state: dict[int, FourierSums], batch: Batch, frames: np.ndarray) -> None:
        numbers = batch.start + frames
        scores, covariance = self.scores.of(self.preprocessor, batch, frames)
        light, variance = (
            self.stacker.path.upright(cube, numbers) for cube in self._light(batch, frames)
        )
        weights = {n: self._weigh(sums, n, scores, numbers) for n, sums in state.items()}
        for index, phase in enumerate(self.stacker.phases):
            moves = self.stacker.moves(self._steps[numbers], phase)
            residuals = shifted(light, moves, np.nan)
            residuals -= self._base[index]
            seen = ~np.isnan(residuals)
            residuals[~seen] = 0
            spectra = fft.rfft2(residuals, self._padded)
            for n, weight in weights.items():
                state[n].change[index] += np.einsum("fyx,fyx->yx", spectra, weight.change)
            del spectra  # in large frames, each of these arrays takes megabytes
            with_speckle = _speckle_variance(residuals)
            del residuals
            noise = shifted(variance, moves, 0)
            with_speckle += noise
            offsets = self._box_offsets[numbers] + moves
            moved_covariance = covariance * phase_ramps((self.scores.size,) * 2, *offsets.T[::-1])
            for n, weight in weights.items():
                sums = state[n]
                sums.direct_variance[index] += np.tensordot(weight.direct**2, noise, 1)
                sums.spread_variance[index] += np.tensordot(weight.spread, with_speckle, 1)
                sums.coverage[index] += np.tensordot(weight.direct, seen.astype(np.float32), 1)
                # Stein's lemma: the mean of noise times weight equals the covariance of the noise
                # with the score, times the derivative of the weight with respect to the score.
                sums.noise_bias[index] += np.sum(moved_covariance * weight.slope, axis=0)

    def _weigh(
        self, sums: FourierSums, n: int, scores: np.ndarray, numbers: np.ndarray
    ) -> _Weights:
        """Return these frames' weights when ``n`` are kept, and add their kernels to ``sums``."""
        best, middle = self.scores.rank[numbers] < n, self.scores.size // 2
        above, counts = scores - self.thresholds[n], self.scores.counts[n].astype(np.float32)
        selected = np.where(self.scores.slope > 0, above > 0, best[:, None, None])
        # A weight's phase moves the frame by the part of a pixel that is left.
        ramps = phase_ramps(sums.spread.shape, *self._remainders[numbers].T)
        ramps = np.where(self.scores.slope > 0, ramps, np.complex64(1))
        kernels = self.scores.kernels(selected * ramps / counts)
        sums.base_change += np.sum(selected * (ramps - 1), axis=0) / counts
        direct = kernels[:, middle, middle].copy()
        kernels[:, middle, middle] = 0
        squares = kernels**2
        sums.spread += squares.sum(axis=0)
        sums.direct += direct.sum()
        sums.overlap += direct @ best
        kernels[:, middle, middle] = direct - best / n
        change = fft.fft(fft.rfft(kernels, self._padded[1]), self._padded[0], axis=1)
        step = np.exp(-0.5 * (above / _NEAR_THRESHOLD) ** 2)
        slope = ramps * step / (math.sqrt(2 * math.pi) * _NEAR_THRESHOLD * counts)
        return _Weights(change, direct, squares.sum(axis=(1, 2)), slope)

    def _light(self, batch: Batch, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the frames in electrons less dark and smear, and their variance.

        Missing samples are NaN, with a variance of 0.
        """
        preprocessor, detector = self.preprocessor, self.scores.detector
        gain, dark = self._gain, self.stacker.setup.dark
        light = preprocessor.samples(batch, frames=frames) / np.float32(gain)
        light -= np.float32(detector.serial_moments[0] / detector.gain)
        light[:, self.stacker.dead] = np.nan
        variance = detector.analogue_variance(light).astype(np.float32, copy=False)
        if batch.variance is not None:
            variance += preprocessor.geometry.to_result(batch.variance[frames]) / gain**2
        if preprocessor.frame_transfer is not None:
            light -= preprocessor.streaks(batch, frames=frames) / np.float32(gain)
        if dark is not None:
            light -= dark.level
        variance[np.isnan(light)] = 0
        return light, variance

    def merge(
        self, state: dict[int, FourierSums], other: dict[int, FourierSums]
    ) -> dict[int, FourierSums]:
        """Add the second sums to the first."""
        for n, sums in state.items():
            for field in fields(sums):
                getattr(sums, field.name)[...] += getattr(other[n], field.name)
        return state

    def finish(self, state: dict[int, FourierSums]) -> dict[int, FourierSums]:
        """Return the sums for each number, which `sharpen` takes."""
        return state

    def sharpen(self, stack: Estimate, sums: FourierSums, n: int) -> Estimate:
        """Return the stack of the best ``n`` whole frames, corrected to Fourier selection."""
        middle, interleaved = self.scores.size // 2, self.stacker.interleaved
        rows, columns = (slice(middle, middle + n) for n in self._shape)
        change = fft.irfft2(sums.change, self._padded)[:, rows, columns]
        change += _convolved(_filled(self._base), self.scores.kernels(sums.base_change[None])[0])
        bias = fft.irfft2(sums.noise_bias, sums.spread.shape) * self.scores.noise_in_reach
        corner = self._anchor - [part.start for part in self.preprocessor.geometry.trim] - middle
        change -= shifted(
            self.scores.with_sums(bias, 0.0), np.tile(corner, (len(bias), 1)), 0, self._shape
        )

        spread = _convolved(sums.spread_variance, sums.spread / max(sums.spread.sum(), 1e-30))
        # The summed variance was estimated from the samples, so it is as noisy as a mean of n
        # frames. Replace it with its expected value, as is done for the errors of a count.
        per_electron = 1 + stack.detector.excess_variance
        counts = np.where(sums.coverage > 0, n, 0)
        to_flux = n / per_electron
        direct = expected_flux(sums.direct_variance * to_flux, counts, Noise(per_electron, 0))
        variance = interleaved(list(direct * (counts > 0) / to_flux + spread))
        # Where samples are missing, the stack of whole frames stands in for them.
        covered = np.clip(interleaved(list(sums.coverage)) / max(float(sums.direct), 1e-30), 0, 1)
        borrowed = (1 - covered) * (1 - covered + 2 * covered * sums.overlap)
        variance = np.maximum(
            variance + borrowed * stack.variance, _LEAST_VARIANCE * stack.variance
        )
        return replace(stack, flux=stack.flux + interleaved(list(change)), variance=variance)


def _speckle_variance(residuals: np.ndarray) -> np.ndarray:
    """Return the variance due to speckle in each sample, from products of adjacent pixels.

    Such products contain no photon noise. A stack of whole frames keeps the speckles inside the
    star's image, but the kernels of Fourier selection spread them out as extra noise.
    """
    products = np.zeros_like(residuals)
    np.multiply(residuals[:, 1:], residuals[:, :-1], out=products[:, 1:])
    products[:, :, 1:] += residuals[:, :, 1:] * residuals[:, :, :-1]
    products /= 2
    return products


def _filled(images: np.ndarray) -> np.ndarray:
    """Return the images with the nearest value in place of each NaN."""
    missing = np.isnan(images)
    if not missing.any():
        return images
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return images[tuple(nearest)]


def _convolved(images: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return each image convolved with a kernel centred on ``size // 2``, mirrored at the edges."""
    half = len(kernel) // 2
    padded = np.pad(images, [(0, 0), (half, half), (half, half)], "symmetric")
    shape = padded.shape[1:]
    full = fft.irfft2(fft.rfft2(padded) * fft.rfft2(kernel, shape), shape)
    return full[:, 2 * half :, 2 * half :]
