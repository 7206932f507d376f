"""Summing flats in a bounded number of groups of consecutive frames, and counting them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._counting.reducer import Counter, Counts
from .._detector.model import conditioned_detector
from .._kernels.condition import peaks
from .._preprocess.batch import Batch
from .._preprocess.left_out import OVEREXPOSED, BadFrames
from .._preprocess.outliers import Outliers
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel

#: The number of groups is chosen to hold this many pixels in all, which bounds the memory, but is
#: kept within this range.
_MOST_PIXELS, _GROUPS = 1 << 24, (16, 32)
#: A frame is left out if this share of its pixels saturates. Stars and hot pixels cover less.
_SATURATED_SHARE = 0.01
#: The samples that are converted to electrons at once.
_SAMPLES_AT_ONCE = 1 << 21


@dataclass
class Groups:
    """Sums over each group of ``width`` consecutive frames, and the photon counts of all frames."""

    width: int
    #: By group, two images: the sum of the usable samples in electrons, and their number.
    sums: dict[int, np.ndarray] = field(default_factory=dict)
    #: For each pixel, the number of saturated samples in the frames that were kept.
    n_saturated: np.ndarray | int = 0
    counts: Counts = field(default_factory=Counts)

    def add(self, index: int, sums: np.ndarray) -> None:
        """Add sums to one group. The array may be kept and modified later."""
        if index in self.sums:
            self.sums[index] += sums
        else:
            self.sums[index] = sums

    def widen(self) -> None:
        """Join the groups in pairs."""
        narrow, self.sums, self.width = self.sums, {}, 2 * self.width
        for index in sorted(narrow):
            self.add(index // 2, narrow.pop(index))


@dataclass(frozen=True)
class GroupSummer:
    """The reducer behind `master_flat`. Groups are widened as needed if ``n_frames`` is unknown."""

    counter: Counter
    n_frames: int | None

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
        batch.hide(self.counter.add_and_screen(state.counts, batch))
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
                samples = preprocessor.samples(batch, frames=frames)
                if preprocessor.frame_transfer:
                    samples -= preprocessor.streaks(batch, frames=frames)
                seen = ~np.isnan(samples)
                n, total = seen.sum(axis=0), samples.sum(axis=0, where=seen, dtype=float)
                state.add(index, np.array([(total - n * zero) / detector.gain, n], np.float32))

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
            state.add(index, sums)
        state.n_saturated = state.n_saturated + other.n_saturated
        state.counts.absorb(other.counts)
        return state

    def finish(self, state: Groups) -> Groups:
        """Return the sums unchanged."""
        return state
