"""Finding the level at which the frames saturate, whether or not the model gives it.

A converter cuts values off, and so does a register that fills, with read noise added afterwards.
Both make a *pile* of values at the top of the histogram, where light alone gives ever fewer. A
register that fills gradually makes no pile, but bright pixels then vary less than their photon
noise requires.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .._detector.model import EMGainModel, raw_detector
from .._detector.physics import Detector
from .._io.binning import Binning
from .batch import Batch

#: The full scale of the smallest converter in use, 12 bits, less a margin.
_LOWEST_CLIP = 4000
#: The width of a pile in read noises, and how many such widths below it serve for comparison.
_PILE_WIDTH, _WIDTHS_BELOW = 8.0, 4
#: A pile or a lack of variance counts if light alone gives it less often than this.
_CHANCE = 1e-7
#: A register is full if a pixel has less than this share of the expected variance. An error of the
#: gain and a serial smear together do not lower the variance that far.
_LEAST_VARIANCE = 0.45
#: How many of a batch's brightest pixels have their variance measured, and in how many frames.
_PIXELS, _FRAMES = 32, 256
_NO_SAMPLES = np.zeros(0, np.int64)


def saturation_level(
    model: EMGainModel, raw: np.ndarray, ceiling: float, *, whole_numbers: bool
) -> float:
    """Return the raw value from which samples are known to be saturated.

    ``ceiling`` is the highest value that the frames' data type can hold.
    """
    if model.saturation is not None:
        return min(ceiling, float(model.saturation.value))
    if whole_numbers and (raw.dtype == np.uint16 or raw.max() <= 65535):
        return min(ceiling, 65535)
    return ceiling


@dataclass(frozen=True)
class ClipLevel:
    """The known saturation, and the evidence for a lower one. It merges by addition."""

    saturation: float = math.inf
    #: The highest raw value, and how far below it samples of the same pile may lie.
    value: float = 0.0
    spread: float = 0.0
    #: The number of samples at each whole raw value near the highest.
    histogram: Counter[int] = field(default_factory=Counter)
    #: For each batch's highest value, the places of the samples in its pile and their numbers.
    #: A place is a flat index into the oriented frames of all time bins.
    piles: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    #: The lowest signal, in adu above bias, at which a pixel has too little variance. It is also
    #: ``surely_full`` if fainter pixels were compared, which rules out a wrong gain as the cause.
    full: float = math.inf
    surely_full: float = math.inf

    @classmethod
    def of(
        cls,
        batch: Batch,
        highest: np.ndarray,
        spoiled: np.ndarray,
        model: EMGainModel,
        binning: Binning | None = None,
    ) -> tuple[ClipLevel, np.ndarray]:
        """Return a batch's `ClipLevel`, and the flat indices of its known saturated samples.

        ``highest`` is each pixel's highest raw value. The samples ``spoiled`` by hits are ignored.
        """
        greatest, detector = float(highest.max()), raw_detector(model)
        if spoiled.size and greatest >= min(_LOWEST_CLIP, batch.saturation):
            highest = _highest_without(batch, highest, spoiled)
            greatest = float(highest.max())
        if greatest < min(_LOWEST_CLIP, batch.saturation):
            return cls(batch.saturation), _NO_SAMPLES

        def reaching(level: float) -> np.ndarray:
            samples = batch.reaching(level, highest)
            return samples[~np.isin(samples, spoiled)] if spoiled.size else samples

        full = _full_levels(batch, highest, greatest, detector)
        if greatest >= batch.saturation:
            known = cls(batch.saturation, batch.saturation, 0.0, Counter(), {}, *full)
            return known, reaching(batch.saturation)
        # Where photon noise is no wider than a pile, only equal values show a clip.
        spread, signal = _PILE_WIDTH * max(detector.noise, 0.5), greatest - batch.bias.flat[0]
        spread *= signal > max(10 * spread, 2 * spread**2 / detector.gain)
        samples = reaching(greatest - (1 + _WIDTHS_BELOW) * max(spread, 1))
        values = batch.raw.flat[samples]
        levels, counts = np.unique(np.rint(values).astype(int), return_counts=True)
        frames, pixels = np.divmod(samples[values >= greatest - spread], highest.size)
        if frames.size > 4 and len(batch) > 3 and not (np.ptp(frames) or _is_full_scale(greatest)):
            return cls(batch.saturation), _NO_SAMPLES  # a glitch, which has no photon noise either
        bins = 0 if binning is None else binning.of(frames + batch.start)
        piles = {round(greatest): np.unique(bins * highest.size + pixels, return_counts=True)}
        histogram = Counter(dict(zip(levels.tolist(), counts.tolist(), strict=True)))
        return cls(batch.saturation, greatest, spread, histogram, piles, *full), _NO_SAMPLES

    def __add__(self, other: ClipLevel) -> ClipLevel:
        value, spread = max((self.value, self.spread), (other.value, other.spread))
        lowest = value - (1 + _WIDTHS_BELOW) * max(spread, 1)
        histogram = Counter(
            {level: n for level, n in (self.histogram + other.histogram).items() if level >= lowest}
        )
        piles: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for level, pile in (*self.piles.items(), *other.piles.items()):
            if level >= round(value) - spread:
                piles[level] = _joined([piles[level], pile]) if level in piles else pile
        return ClipLevel(
            min(self.saturation, other.saturation),
            value,
            spread,
            histogram,
            piles,
            min(self.full, other.full),
            min(self.surely_full, other.surely_full),
        )

    @property
    def pile(self) -> np.ndarray:
        """The raw values near the highest and their numbers, as two rows."""
        top = [
            item for item in self.histogram.items() if item[0] >= round(self.value) - self.spread
        ]
        return np.array(sorted(top), int).reshape(-1, 2).T

    @property
    def is_clip(self) -> bool:
        """Whether values pile up at the top, below the known saturation."""
        equal, total = self.histogram[round(self.value)], self.histogram.total()
        if equal >= 2 and _is_full_scale(self.value):
            return True
        # The highest sample defines the top, so it is no evidence itself.
        widths = 1 + _WIDTHS_BELOW
        tests = (equal, 1 / (widths * max(self.spread, 1))), (self.pile[1].sum(), 1 / widths)
        return any(n > 4 and special.bdtrc(n - 2, total - 1, p) < _CHANCE for n, p in tests)

    @property
    def ceiling(self) -> float:
        """The raw value at which samples are cut off, whether it was known or found."""
        if not self.is_clip:
            return self.saturation
        levels, counts = self.pile
        return float(levels[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])

    @property
    def onset(self) -> float:
        """The raw value from which a sample is saturated: the ceiling, less any read noise."""
        return (
            self.ceiling - (round(self.value) > self.ceiling) * self.spread / 2
            if self.is_clip
            else self.saturation
        )

    def clipped(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the places and numbers of the samples at a clip level that the model lacks."""
        return _joined(list(self.piles.values())) if self.is_clip else (_NO_SAMPLES, _NO_SAMPLES)


def _is_full_scale(value: float) -> bool:
    """Return whether a value is a converter's top code, or one of the three codes below it."""
    return any(0 < 2**bits - value <= 4 for bits in range(12, 21))


def _joined(piles: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return several piles as one: their distinct places, and the total count at each."""
    places, counts = map(np.concatenate, zip(*piles, strict=True))
    places, which = np.unique(places, return_inverse=True)
    return places, np.bincount(which, counts).astype(np.int64)


def _highest_without(batch: Batch, highest: np.ndarray, spoiled: np.ndarray) -> np.ndarray:
    """Return each pixel's highest raw value, without the spoiled samples that may be saturated."""
    spoiled = spoiled[batch.raw.flat[spoiled] >= min(_LOWEST_CLIP, batch.saturation)]
    pixels, which = np.unique(spoiled % highest.size, return_inverse=True)
    y, x = np.divmod(pixels, batch.raw.shape[2])
    values = batch.raw[:, y, x] * (~batch.mask[:, y, x] if batch.mask.size else True)
    values[spoiled // highest.size, which] = 0
    highest = highest.copy()
    highest[pixels] = values.max(axis=0)
    return highest


def _full_levels(
    batch: Batch, highest: np.ndarray, greatest: float, detector: Detector
) -> tuple[float, float]:
    """Return `ClipLevel.full` and `ClipLevel.surely_full` for one batch."""
    bias = float(batch.bias.flat[0])
    top = min(greatest, batch.saturation) - bias
    signal, ratio, dof = _variance_ratios(
        batch, highest, (bias + top / 2, batch.saturation), detector
    )

    def lacking(usual: float) -> np.ndarray:
        unlikely = special.chdtr(dof, dof * ratio / (0.8 * usual)) < _CHANCE
        # A pixel that is stuck, or far below the top, says nothing about the register.
        return unlikely & (ratio < _LEAST_VARIANCE * usual) & (ratio > 0) & (signal > top / 2)

    if not lacking(1.0).any():
        return math.inf, math.inf
    fainter = _variance_ratios(batch, highest, (bias + top / 10, bias + top / 2), detector)[1]
    usual = float(np.clip(np.median(fainter), 1e-9, 1)) if fainter.size > 3 else 1.0
    level = float(signal[lacking(usual)].min(initial=math.inf))
    return level, level if fainter.size > 3 else math.inf


def _variance_ratios(
    batch: Batch, highest: np.ndarray, peaks: tuple[float, float], detector: Detector
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the signal, variance over the model's, and degrees of freedom of bright pixels.

    They are the brightest of those whose highest value lies in the range ``peaks``.
    """
    pixels = np.flatnonzero((highest >= peaks[0]) & (highest < peaks[1]))
    y, x = np.divmod(pixels[:: pixels.size // 2048 + 1], batch.raw.shape[2])
    frames = np.arange(0, len(batch), -(-len(batch) // _FRAMES))[:, None]
    lowest = batch.raw[frames[:: len(frames) // 3 + 1], y, x].min(axis=0)
    chosen = np.argsort(lowest, kind="stable")[-_PIXELS:]
    y, x = y[chosen], x[chosen]
    values = batch.raw[frames, y, x] - batch.bias[y, x].astype(float)
    seen = ~batch.mask[frames, y, x] if batch.mask.size else np.ones(values.shape, bool)
    n = np.maximum(seen.sum(axis=0), 2)
    signal = np.sum(values * seen, axis=0) / n
    variance = np.sum((values - signal) ** 2 * seen, axis=0) / (n - 1)
    expected = detector.gain**2 * detector.analogue_variance(np.maximum(signal, 1) / detector.gain)
    return signal, variance / expected, n - 1
