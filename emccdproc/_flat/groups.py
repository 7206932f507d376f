"""Summing flats in a bounded number of groups of consecutive frames, and counting them."""

from __future__ import annotations

import threading
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np

from .._counting.reducer import Counter, Counts
from .._detector.model import conditioned_detector
from .._io import FrameStream
from .._kernels.condition import peaks
from .._pipeline import Driver
from .._preprocess.batch import Batch
from .._preprocess.left_out import OVEREXPOSED, BadFrames
from .._preprocess.memory import LARGE_FRAME, release_freed_memory
from .._preprocess.outliers import Outliers
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel

#: The number of groups is chosen to hold this many pixels in all, which bounds the memory, but is
#: kept within this range.
_MOST_PIXELS, _GROUPS = 1 << 24, (16, 32)
#: A frame is left out if this share of its pixels saturates. Stars and hot pixels cover less.
_SATURATED_SHARE = 0.01
#: The samples that are converted to electrons at once.
_SAMPLES_AT_ONCE = 1 << 20


@dataclass
class Groups:
    """Sums over each group of ``width`` consecutive frames, and the photon counts of all frames."""

    width: int
    #: By group, two images: the sum of the usable samples in electrons, and their number in the
    #: smallest type that holds ``width``.
    sums: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    #: For each pixel, the number of saturated samples in the frames that were kept.
    n_saturated: np.ndarray | int = 0
    counts: Counts = field(default_factory=Counts)

    def add(self, index: int, total: np.ndarray, n: np.ndarray) -> None:
        """Add sums to one group. The arrays may be kept and modified later."""
        n = n.astype(np.min_scalar_type(self.width), copy=False)
        if index in self.sums:
            total += self.sums[index][0]
            n += self.sums[index][1]
        self.sums[index] = total, n

    def widen(self) -> None:
        """Join the groups in pairs."""
        narrow, self.sums, self.width = self.sums, {}, 2 * self.width
        for index in sorted(narrow):
            self.add(index // 2, *narrow.pop(index))


@dataclass(frozen=True)
class GroupSummer:
    """The reducer behind `master_flat`. Groups are widened as needed if ``n_frames`` is unknown."""

    counter: Counter
    n_frames: int | None
    #: If given, threads take turns to count into these, and the states' own counts stay empty.
    shared: tuple[Counts, threading.Lock] | None = None

    @property
    def preprocessor(self) -> Preprocessor:
        """The preprocessor that prepares the batches for this reducer."""
        return self.counter.preprocessor

    @property
    def most_groups(self) -> int:
        """The number of groups that may be held."""
        return int(np.clip(_MOST_PIXELS // self.preprocessor.fixed_mask.size, *_GROUPS))

    def empty(self) -> Groups:
        """Return the sums of no frames."""
        return Groups(-(-(self.n_frames or 1) // self.most_groups))

    def add(self, state: Groups, batch: Batch) -> None:
        """Add a batch, without its saturated frames and cosmic rays."""
        preprocessor = self.preprocessor
        self._set_saturated_aside(state, batch)
        counts, turn = self.shared or (state.counts, nullcontext())
        with turn:
            spoiled = self.counter.add_and_screen(counts, batch)
        batch.hide(spoiled)
        while batch.start + len(batch) > state.width * self.most_groups:
            state.widen()
        detector, bias = conditioned_detector(preprocessor.model), preprocessor.bias
        zero = bias.excess + bias.ripple + detector.serial_moments[0]
        kept = np.flatnonzero(~batch.skipped)
        indices = (batch.start + kept) // state.width
        for index in np.unique(indices).tolist():
            own = kept[indices == index]
            n_parts = min(len(own), len(own) * batch.bias.size // _SAMPLES_AT_ONCE + 1)
            for frames in np.array_split(own, n_parts):
                state.add(index, *self._sum(batch, frames, zero, detector.gain))

    def _sum(
        self, batch: Batch, frames: np.ndarray, zero: np.ndarray | float, gain: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of some frames' usable samples in electrons, and their number."""
        samples = self.preprocessor.samples(batch, frames=frames)
        if self.preprocessor.frame_transfer:
            samples -= self.preprocessor.streaks(batch, frames=frames)
        seen = ~np.isnan(samples)
        n = seen.sum(axis=0, dtype=np.min_scalar_type(len(frames)))
        total = samples.sum(axis=0, where=seen, dtype=float).astype(np.float32)
        total -= n * np.asarray(zero, np.float32)
        total /= gain
        return total, n

    def _set_saturated_aside(self, state: Groups, batch: Batch) -> None:
        """Skip the frames whose light saturates, and count the saturated samples of the others."""
        preprocessor, highest = self.preprocessor, peaks(batch.stack())
        clip, _ = ClipLevel.of(batch, highest, np.zeros(0, int), preprocessor.model)
        if highest.max() < (onset := clip.onset):
            return
        full = batch.raw >= onset
        if batch.mask.size:
            full &= ~batch.mask
        full = preprocessor.geometry.to_result(full)
        too_bright = full.sum(axis=(1, 2)) > _SATURATED_SHARE * np.sum(~preprocessor.fixed_mask)
        state.n_saturated = state.n_saturated + full[~too_bright].sum(axis=0)
        if (frames := np.flatnonzero(too_bright)).size:
            batch.skip(frames)
            record = BadFrames.of(OVEREXPOSED, batch.start + frames)
            batch.statistics.outliers += Outliers(excluded=len(frames), bad_frames=record)

    def merge(self, state: Groups, other: Groups) -> Groups:
        """Return the combined sums of two sets of frames, at the larger of their group widths."""
        while state.width != other.width:
            min(state, other, key=lambda groups: groups.width).widen()
        for index, sums in other.sums.items():
            state.add(index, *sums)
        state.n_saturated = state.n_saturated + other.n_saturated
        state.counts.absorb(other.counts)
        return state

    def finish(self, state: Groups) -> Groups:
        """Return the sums unchanged."""
        return state


def sum_groups(counter: Counter, stream: FrameStream, driver: Driver) -> Groups:
    """Return the sums of all the frames."""
    n_pixels, counts = counter.preprocessor.fixed_mask.size, Counts()
    # With large frames, separate counts for each batch would take more memory than the groups.
    sharing = n_pixels >= LARGE_FRAME and driver.client is None
    summer = GroupSummer(counter, stream.n_frames, (counts, threading.Lock()) if sharing else None)
    state = summer.empty()
    for part in driver.states(summer, stream, most_ahead=1):
        state = summer.merge(state, part)
        del part  # or it would be held while the next ones are made
    if sharing:
        state.counts = counts
    release_freed_memory(n_pixels)
    return state
