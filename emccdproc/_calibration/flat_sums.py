"""Measure the mean and variance of flats at one illumination, and check that it was steady."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._detector.nonlinearity import NonLinearity
from .._errors import CalibrationError, warn
from .._io import FrameStream, RawBatch
from .._pipeline import Driver

_BATCH_SAMPLES = 1 << 21
# A difference between two frames of more than this many sigmas is taken for a cosmic ray.
_OUTLIER_SIGMAS = 12.0
# A variance is measured only if it has at least this many degrees of freedom.
_LEAST_DOF = 100
# A flat counts as saturated if more than this share of its samples are.
_MOST_SATURATED = 1e-4
# Correlations between the noise of neighbours are measured at these distances along x and y.
_LAGS = (1, 2, 3, 8)
# Adjacent pixels that correlate by more than this along one axis show smear.
_SMEAR_CORRELATION = 0.02
# A correlation along both axes shows light that varies, and the variance is then too high by at
# least that share. The first value draws a warning, and the second a refusal. The third is the
# correlation at the longest lag along one axis at which the flats are refused.
_DOUBTFUL_CORRELATION, _REFUSED_CORRELATION, _REFUSED_BANDS = 0.01, 0.04, 0.2
# The flats are refused if variance over mean in this brightest share of the pixels exceeds that in
# the fainter half by this factor.
_BRIGHT_SHARE, _REFUSED_EXCESS = 0.03, 1.3


@dataclass(frozen=True)
class Level:
    """A point of the photon transfer curve, in adu, with the error of its variance."""

    name: str
    mean: float
    variance: float
    error: float
    saturated: bool = False


@dataclass(frozen=True)
class FlatReader:
    """Turns raw batches into adu above ``bias``, with NaN for masked samples."""

    hidden: np.ndarray
    units_per_adu: float
    bias: np.ndarray
    nonlinearity: NonLinearity | None = None

    @property
    def batch_size(self) -> int:
        """An even number of frames, so that no pair is split."""
        return 2 * max(1, _BATCH_SAMPLES // 2 // self.hidden.size)

    def prepare(self, raw: RawBatch) -> tuple[np.ndarray, int]:
        """Return the samples of a batch, and the number of them that are saturated."""
        chunk = raw.chunk
        hidden = self.hidden if chunk.mask is None else self.hidden | chunk.mask
        ceiling = min(chunk.ceiling, 65535) if chunk.data.dtype == np.uint16 else chunk.ceiling
        samples = chunk.data / self.units_per_adu - self.bias
        if self.nonlinearity is not None:
            samples = self.nonlinearity.correct(samples)
        saturated = int(np.count_nonzero(~hidden & (chunk.data >= ceiling)))
        return np.where(hidden, np.nan, samples), saturated


class FlatSums:
    """Sums over frames, and over their pairs' mean ("signal") and difference ("noise")."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        #: Each pixel's number of samples and their sum.
        self.counts, self.totals = np.zeros((2, *shape))
        #: The number of pairs of samples, their signal, and their noise squared and to the fourth:
        #: for all pixels, the fainter half, and the brightest few.
        self.moments = np.zeros((3, 4))
        #: By axis (x, y) and lag: the number of neighbours, their noise's product, and its square.
        self.neighbours = np.zeros((2, len(_LAGS), 3))
        #: The number of pairs to which a flicker of the lamp was fitted, and of saturated samples.
        self.tallies = np.zeros(2)

    def arrays(self) -> tuple[np.ndarray, ...]:
        """Return all the arrays of sums."""
        return self.counts, self.totals, self.moments, self.neighbours, self.tallies

    def add_pairs(self, first: np.ndarray, second: np.ndarray) -> None:
        """Add pairs of successive frames."""
        signal, noise = (first + second) / 2, (first - second) / math.sqrt(2)
        good = ~np.isnan(noise)
        if not good.any():
            return
        scene = np.nansum(signal, axis=0) / np.maximum(good.sum(axis=0), 1)
        noise = np.where(good, noise, 0)
        if scene.size > 1:
            # Flicker scales the whole scene. It is fitted to each pair, at one degree of freedom.
            lit = np.quantile(scene[good.any(axis=0)], 0.01) > 0
            pattern = good * (np.maximum(scene, 0) if lit else 1.0)
            weight = np.maximum(pattern.sum(axis=(1, 2), keepdims=True), 1e-300)
            noise -= pattern * noise.sum(axis=(1, 2), keepdims=True) / weight
            self.tallies[0] += np.count_nonzero(good.any(axis=(1, 2)))
        # Cosmic rays are left out; but rare electrons in faint frames belong to the variance.
        spread = np.quantile(np.abs(noise[good]), [0.5, 0.999])
        good &= np.abs(noise) <= max(_OUTLIER_SIGMAS * spread[0] / 0.6745, 4 * spread[1])
        noise *= good

        middle, bright = np.quantile(scene[good.any(axis=0)], [0.5, 1 - _BRIGHT_SHARE])
        for sums, part in zip(self.moments, (True, scene <= middle, scene >= bright), strict=True):
            squares = noise[good & part] ** 2
            sums += squares.size, signal[good & part].sum(), squares.sum(), np.sum(squares**2)
        for by_lag, turned in zip(self.neighbours, (noise, noise.swapaxes(1, 2)), strict=True):
            for sums, lag in zip(by_lag, _LAGS, strict=True):
                products = turned[..., lag:] * turned[..., :-lag]
                sums += np.count_nonzero(products), products.sum(), np.sum(products**2)

    @property
    def dof(self) -> float:
        """The degrees of freedom of the noise."""
        return float(self.moments[0, 0] - self.tallies[0])

    def level(self, name: str) -> Level:
        """Return the mean and the variance as a point of the photon transfer curve."""
        n, signal, squares, fourths = self.moments[0]
        error = math.sqrt(max(fourths - squares**2 / n, 0)) / self.dof
        saturated = bool(self.tallies[1] > _MOST_SATURATED * self.counts.sum())
        return Level(name, signal / n, squares / self.dof, error, saturated)

    def correlations(self) -> np.ndarray:
        """Return the neighbours' correlation by axis and lag, or 0 where not significant."""
        n, variance = self.moments[0, 0], max(self.moments[0, 2] / self.dof, 1e-300)
        counts, products, squares = np.moveaxis(self.neighbours, -1, 0)
        scale = np.maximum(counts, 1) * variance
        # Fitting the flicker makes the pixels of a small frame correlate negatively.
        found = products / scale + (1 - self.dof / n) * (counts > 0)
        return found * (np.abs(found) > 5 * np.sqrt(squares) / scale)


@dataclass(frozen=True)
class FlatPass:
    """The reducer for the frames of one illumination."""

    preprocessor: FlatReader

    def empty(self) -> FlatSums:
        """Return the sums of no frames."""
        return FlatSums(self.preprocessor.hidden.shape)

    def add(self, state: FlatSums, batch: tuple[np.ndarray, int]) -> None:
        """Add a batch. An odd last frame counts in the mean image only."""
        samples, saturated = batch
        state.counts += np.count_nonzero(~np.isnan(samples), axis=0)
        state.totals += np.nansum(samples, axis=0)
        state.tallies[1] += saturated
        state.add_pairs(samples[: len(samples) - 1 : 2], samples[1::2])

    def merge(self, state: FlatSums, other: FlatSums) -> FlatSums:
        """Add ``other`` to ``state``, and return it."""
        for ours, theirs in zip(state.arrays(), other.arrays(), strict=True):
            ours += theirs
        return state

    def finish(self, state: FlatSums) -> FlatSums:
        """Return the sums unchanged."""
        return state


def measure_unlit(stream: FrameStream, reader: FlatReader) -> tuple[np.ndarray, Level]:
    """Return the mean image of unlit frames, and their level. Its variance is NaN for one frame."""
    sums = Driver().run(FlatPass(reader), stream)
    if not sums.counts.any():
        raise CalibrationError(f"{stream.name} has no pixel that is not masked.")
    mean = sums.totals.sum() / sums.counts.sum()
    image = np.where(sums.counts > 0, sums.totals / np.maximum(sums.counts, 1), mean)
    if sums.dof < _LEAST_DOF:
        return image, Level(stream.name, 0.0, math.nan, math.nan)
    level = sums.level(stream.name)
    return image, Level(stream.name, 0.0, level.variance, level.error)


def measure_flat(stream: FrameStream, reader: FlatReader) -> Level:
    """Return a flat's mean and variance, corrected for the variance that smear removes."""
    sums = Driver().run(FlatPass(reader), stream)
    if sums.dof < _LEAST_DOF:
        raise CalibrationError(
            f"{stream.name} has too few frames or pixels. Each illumination needs two or more "
            "frames, given together as one entry of the flats."
        )
    level = sums.level(stream.name)
    if level.saturated:
        return level
    correlations = sums.correlations()
    _check_steady(sums, correlations, stream.name)
    # Noise that a whole row shares correlates at all distances alike, and is no smear.
    near = (correlations[:, :-1] - correlations[:, -1:]) * (correlations[:, :-1] != 0)
    smeared = np.abs(near[:, 0]) > _SMEAR_CORRELATION
    if not smeared.any():
        return level
    warn(
        f"Neighbouring pixels of {stream.name} share their noise along {'xy'[smeared.argmax()]}, "
        "as smear or undershoot makes them do. The response allows for it, but the model has no "
        "smear: measure that on darks."
    )
    factor = 1 + 2 * float(near[smeared].sum())
    return Level(stream.name, level.mean, level.variance * factor, level.error * 2)


def _check_steady(sums: FlatSums, correlations: np.ndarray, name: str) -> None:
    """Refuse light that varies from place to place: its changes would pass for photon noise."""
    way_out = (
        "That adds to the variance, and would give too high a response. Use flats of steady "
        "light, or mask the parts that blink, move or twinkle."
    )
    patches, bands = correlations[:, 0].min(), correlations[:, -1].max()
    if patches > _REFUSED_CORRELATION or bands > _REFUSED_BANDS:
        raise CalibrationError(
            f"The light in {name} varies from frame to frame: neighbouring pixels change together "
            f"(correlation {max(patches, bands):.2f}), and not as smear makes them. {way_out}"
        )
    # Under steady light the variance over the mean can only fall with brightness. Below a few
    # electrons, though, the brightest pixels are just those whose noise was largest.
    _, signal, squares, fourths = sums.moments[1:].T
    if signal.min() > 0 and signal[0] / sums.moments[1, 0] > 3 * squares[0] / signal[0]:
        faint, bright = squares / signal
        if bright - 4 * math.sqrt(fourths[1]) / signal[1] > _REFUSED_EXCESS * faint:
            raise CalibrationError(
                f"The light in {name} varies from frame to frame: for their brightness, its "
                f"brightest pixels vary {bright / faint:.1f} times as much as the rest. {way_out}"
            )
    if patches > _DOUBTFUL_CORRELATION:
        warn(
            f"The light in {name} varies a little from frame to frame: neighbouring pixels change "
            f"together. The response may be too high by {patches:.0%} or more."
        )
