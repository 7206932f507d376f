"""The one pass over the frames: sums of their Fourier transforms, in subsets for the errors."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from .._detector.model import EMGainModel, raw_detector
from .._errors import InputError
from .._kernels import speckle
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .holes import without_holes
from .window import Window

#: The scatter of this many subsets gives an error that is itself good to 13 %.
N_SUBSETS = 32
#: The (vy, vx) of the bispectrum's planes, in steps of the frequency grid. The atmosphere keeps
#: only short steps coherent; the longer ones bridge the dark fringes of an equal pair.
OFFSETS = np.array(
    [(0, 1), (1, 0), (1, 1), (-1, 1), (0, 2), (2, 0), (2, 2), (-2, 2), (0, 4), (4, 0)]
)
# Frames are transformed in groups of about this many samples, which stay in the processor's cache.
_GROUP_SAMPLES = 1 << 18
# A masked sample gets the mean of a box this wide, in pixels, over this many frames.
_FILL_WIDTH, _FILL_FRAMES = 7, 16


@dataclass
class SubsetSums:
    """Sums over some frames, on the half plane of `scipy.fft.rfft2`, in powers of adu."""

    n_frames: int
    transform: np.ndarray
    power: np.ndarray
    asymmetry: np.ndarray

    def absorb(self, other: SubsetSums) -> None:
        """Add the sums over other frames."""
        self.n_frames += other.n_frames
        self.transform += other.transform
        self.power += other.power
        self.asymmetry += other.asymmetry


@dataclass
class FourierSums:
    """The reducer's state."""

    bispectrum: np.ndarray
    #: The sum of the whole trimmed frames. All else is for the window.
    light: np.ndarray
    subsets: dict[int, SubsetSums] = field(default_factory=dict)
    statistics: FrameStatistics = field(default_factory=FrameStatistics)
    #: The highest raw value in each frame, for each batch.
    peaks: list[np.ndarray] = field(default_factory=list)
    #: For each pixel, the number of frames in which it was masked.
    holes: np.ndarray | int = 0
    #: The frame-transfer smear that was subtracted, in adu.
    transferred: float = 0.0


@dataclass(frozen=True)
class Spectra:
    """Means over frames in electrons, on the half plane. All still hold their photon bias."""

    window: Window
    #: The mean of the whole trimmed frames, as an image.
    exposure: np.ndarray
    #: The number of frames in each subset.
    counts: np.ndarray
    #: The mean transform.
    mean: np.ndarray
    #: For each subset, the mean of |X - mean|^2. It is the power less that of whatever is the same
    #: in all frames: the long exposure, the sky, hot pixels and patterns in the bias.
    variances: np.ndarray
    #: For each subset, Im X(u) Q*(u), where Q is the transform of the smoothed frame's square. That
    #: is the bispectrum summed over its other frequency. It is odd in u, so it has no photon bias.
    asymmetries: np.ndarray | None
    #: X(u) X(v) X*(u + v) for each v in `OFFSETS`.
    bispectrum: np.ndarray | None
    statistics: FrameStatistics
    saturated_frames: int
    #: For each pixel, the share of the frames in which it was not masked.
    coverage: np.ndarray
    #: Electrons per frame that add photon noise but are missing from ``mean``: the frame-transfer
    #: smear that was subtracted, and the equivalent of the noise that dividing by a flat field
    #: adds.
    transferred: float

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the window that these spectra come from."""
        return self.window.shape

    @property
    def n_frames(self) -> int:
        """The number of frames that were used."""
        return int(self.counts.sum())

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of the transform over all frames."""
        return self.average(self.variances)

    @cached_property
    def independent_frames(self) -> float:
        """The effective number of frames for the noise of smooth features in the power.

        It is less than `n_frames` because the light fills only part of the frame, which correlates
        the noise at neighbouring frequencies.
        """
        variance = self.variance
        halo = np.maximum(np.abs(self.mean) ** 2 - 4 * variance / self.n_frames, 0)
        # The mean's zero frequency depends on the bias level; the floor is twice the electrons.
        electrons = max(np.quantile(variance, 0.1) / 2, 1e-30)
        crowding = 1 + 2 * (halo[1:, 0].sum() / 2 + halo[:, 1:].sum()) / electrons**2
        return self.n_frames / min(crowding, variance.size / 8)

    def average(self, by_subset: np.ndarray) -> np.ndarray:
        """Return the mean over all frames of something whose first axis runs over the subsets."""
        shares = (self.counts / self.n_frames).astype(by_subset.dtype)
        return np.tensordot(shares, by_subset, 1).astype(float)

    @property
    def error_weights(self) -> np.ndarray:
        """Weights that turn the subsets' departures from their mean into its standard error.

        The error is the root of the sum of the squares of the weighted departures.
        """
        return np.sqrt(self.counts / self.n_frames / (len(self.counts) - 1))


@dataclass(frozen=True)
class SpectrumReducer:
    """Sums the power spectrum of frames and, if ``phases`` is set, their bispectrum."""

    preprocessor: Preprocessor
    #: The length of the run, if it is known.
    n_frames: int | None
    phases: bool
    name: str
    window: Window
    #: The flat field, with NaN at the pixels that cannot be used.
    response: np.ndarray | None = None

    @property
    def _half_plane(self) -> tuple[int, int]:
        ny, nx = self.window.shape
        return ny, nx // 2 + 1

    def empty(self) -> FourierSums:
        """Return the state before any frame."""
        bispectrum = np.zeros((len(OFFSETS) * self.phases, 2, *self._half_plane), np.float32)
        return FourierSums(bispectrum, np.zeros(self.window.frame))

    def subset_of(self, frames: np.ndarray) -> np.ndarray:
        """Return the subset that each frame belongs to.

        Consecutive frames stay together, because their speckles may be correlated. If the length of
        the run is unknown, the subsets are filled in rotation: one frame each, then two each, then
        four, and so on.
        """
        excluded = self.preprocessor.options.exclude
        frames = frames - np.cumsum(excluded.among(0, frames[-1] + 1))[frames]
        if self.n_frames is not None:
            return frames * N_SUBSETS // max(excluded.kept(np.array([self.n_frames]))[0], 1)
        frames = np.maximum(frames, 0)
        turn = 2 ** np.log2(frames // N_SUBSETS + 1).astype(int)
        return (frames - N_SUBSETS * (turn - 1)) // turn

    def add(self, state: FourierSums, batch: Batch) -> None:
        """Add one batch."""
        self.preprocessor.cosmic_rays.screen(batch)
        self._note_peaks(state, batch)
        subsets = self.subset_of(batch.start + np.arange(len(batch)))
        size, fill = max(_GROUP_SAMPLES // batch.bias.size, 1), None
        inside = (slice(None), *self.window.section)
        for subset in np.unique(subsets).tolist():
            members = np.flatnonzero(subsets == subset)
            for group in np.split(members, range(size, len(members), size)):
                samples = np.ascontiguousarray(self.preprocessor.samples(batch, frames=group))
                if self.preprocessor.frame_transfer is not None:
                    streaks = self.preprocessor.streaks(batch, frames=group)
                    state.transferred += float(
                        streaks[inside].sum(where=~np.isnan(samples[inside]))
                    )
                    samples -= streaks
                if self.response is not None:
                    samples /= self.response
                if (batch.mask.size or self.response is not None) and (
                    holes := np.isnan(samples)
                ).any():
                    fill = self._typical_frame(batch) if fill is None else fill
                    np.copyto(samples, fill, where=holes)
                    holes = holes[inside]
                    usable = ~holes.all(axis=(1, 2))
                    samples, state.holes = samples[usable], state.holes + holes[usable].sum(axis=0)
                if len(samples):
                    state.light += samples.sum(axis=0)
                    self._add_frames(state, subset, np.ascontiguousarray(samples[inside]))
        state.statistics += batch.statistics

    def _note_peaks(self, state: FourierSums, batch: Batch) -> None:
        """Record each frame's highest value, to count saturated frames once the limit is known."""
        trimmed, inside = self.preprocessor.geometry.to_result, (slice(None), *self.window.section)
        used = ~trimmed(batch.mask)[inside] if batch.mask.size else True
        state.peaks.append(np.max(trimmed(batch.raw)[inside], axis=(1, 2), where=used, initial=0))

    def _typical_frame(self, batch: Batch) -> np.ndarray:
        """Return a smoothed mean of some frames of a batch, for filling masked samples.

        Filling them from their neighbours would copy noise, so that it would no longer be white.
        """
        some = np.unique(np.linspace(0, len(batch) - 1, _FILL_FRAMES).astype(int))
        samples = self.preprocessor.samples(batch, frames=some)
        if self.response is not None:
            samples = samples / self.response
        light = ndimage.uniform_filter(np.nansum(samples, axis=0), _FILL_WIDTH)
        known = ndimage.uniform_filter(np.isfinite(samples).sum(axis=0, dtype="f4"), _FILL_WIDTH)
        return light / np.maximum(known, np.float32(1 / _FILL_WIDTH**2))

    def _add_frames(self, state: FourierSums, subset: int, samples: np.ndarray) -> None:
        if subset not in state.subsets:
            plane = self._half_plane
            asymmetry = np.zeros(plane if self.phases else 0, "f4")
            state.subsets[subset] = SubsetSums(
                0, np.zeros(plane, "c8"), np.zeros(plane, "f4"), asymmetry
            )
        sums, transforms = state.subsets[subset], fft.rfft2(samples)
        sums.n_frames += len(samples)
        speckle.add_power(transforms, sums.transform, sums.power)
        if self.phases:
            squares = np.empty_like(samples)
            speckle.smooth_and_square(samples, squares, np.empty(samples.shape[2] + 2, "f4"))
            speckle.add_cross_phase(transforms, fft.rfft2(squares), sums.asymmetry)
            real, imag = transforms.real.copy(), transforms.imag.copy()
            speckle.add_bispectrum(real, imag, OFFSETS, state.bispectrum)

    def merge(self, state: FourierSums, other: FourierSums) -> FourierSums:
        """Return the combined sums of two sets of frames."""
        for subset, sums in other.subsets.items():
            if state.subsets.setdefault(subset, sums) is not sums:
                state.subsets[subset].absorb(sums)
        state.bispectrum += other.bispectrum
        state.light += other.light
        state.statistics += other.statistics
        state.peaks += other.peaks
        state.holes = state.holes + other.holes
        state.transferred += other.transferred
        return state

    def finish(self, state: FourierSums) -> FourierSums:
        """Return the sums unchanged, because `spectra` needs the gain measured from the run."""
        return state

    def spectra(self, state: FourierSums, model: EMGainModel, clip: ClipLevel) -> Spectra:
        """Return the mean spectra in electrons. ``clip`` is the level at which frames saturate."""
        subsets = [state.subsets[key] for key in sorted(state.subsets)]
        counts = np.array([sums.n_frames for sums in subsets], int)
        if len(subsets) < 4:
            raise InputError(
                f"{self.name}: too few usable frames ({counts.sum()}). Speckle interferometry "
                "needs at least 4, spread over the run, and usually takes about a thousand."
            )
        n, gain = int(counts.sum()), float(raw_detector(model).gain)
        mean = sum((sums.transform for sums in subsets), np.zeros(self._half_plane, complex)) / n
        variances = np.empty((len(subsets), *mean.shape), np.float32)
        for variance, sums in zip(variances, subsets, strict=True):
            about_mean = (sums.power - 2 * (sums.transform * mean.conj()).real) / sums.n_frames
            variance[:] = (about_mean + np.abs(mean) ** 2) * (n / (n - 1) / gain**2)
        asymmetries = bispectrum = None
        if self.phases:
            asymmetries = np.array([sums.asymmetry / sums.n_frames / gain**3 for sums in subsets])
            bispectrum = (state.bispectrum[:, 0] + 1j * state.bispectrum[:, 1]) / (n * gain**3)
        shape = self.window.shape
        coverage = np.ones(shape) - state.holes / n
        unseen = state.transferred / (n * gain)
        if self.response is not None:  # light that is divided by less than 1 has more noise
            response = self.response[self.window.section]
            unseen += float(np.nansum(fft.irfft2(mean, shape) * (1 / response - 1))) / gain
        return Spectra(
            window=self.window,
            exposure=state.light / (n * gain),
            counts=counts,
            mean=mean / gain,
            variances=without_holes(variances, mean, coverage),
            asymmetries=asymmetries,
            bispectrum=bispectrum,
            statistics=state.statistics,
            saturated_frames=sum(int(np.sum(peaks >= clip.onset)) for peaks in state.peaks),
            coverage=coverage,
            transferred=unseen,
        )
