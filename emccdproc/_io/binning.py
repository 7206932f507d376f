"""Which plane of a result each frame belongs to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._errors import InputError

_ALL_FRAMES = 1 << 62


@dataclass(frozen=True, eq=False)
class Binning:
    """Groups of frames, numbered from 0. By default all the frames are one group.

    Time bins are groups that follow each other, and need only their ``width`` in frames.
    If they differ in length, they have ``starts``, and ``width`` is only the typical one.
    """

    width: int = _ALL_FRAMES
    #: The group of each frame, and the label of each group.
    index: np.ndarray | None = None
    labels: np.ndarray | None = None
    #: The header card that gave the labels, if one did.
    card: str = ""
    #: The first frame of each time bin. The last bin takes all further frames.
    starts: np.ndarray | None = None

    @classmethod
    def of_labels(cls, labels: np.ndarray, card: str = "") -> Binning:
        """Return a group for each distinct label, in sorted order."""
        names, index = np.unique(labels, return_inverse=True)
        width = int(np.bincount(index).max())
        return cls(width, index.astype(np.min_scalar_type(len(names))), names, card)

    @cached_property
    def in_time_order(self) -> bool:
        """Whether each group ends before the next one begins."""
        return self.index is None or bool(np.all(self.index[1:] >= self.index[:-1]))

    @cached_property
    def _sizes(self) -> np.ndarray:
        assert self.index is not None
        return np.bincount(self.index)

    def size(self, group: int) -> int:
        """Return the number of frames that complete a group. The last time bin may get fewer."""
        if self.starts is not None:
            return int(np.diff(self.starts[group : group + 2], append=_ALL_FRAMES)[0])
        return self.width if self.index is None else int(self._sizes[group])

    def n_groups(self, n_frames: int | None) -> int:
        """Return the number of groups in a run, or 0 if that depends on its unknown length."""
        if self.starts is not None:
            return int(np.searchsorted(self.starts, n_frames or 0))
        return -(-(n_frames or 0) // self.width) if self.labels is None else len(self.labels)

    def firsts(self, n_frames: int, first_bin: int = 0) -> np.ndarray:
        """Return the first frame of each time bin of a run, from this bin on."""
        if self.starts is None:
            return np.arange(first_bin * self.width, n_frames, self.width)
        return self.starts[first_bin : self.n_groups(n_frames)]

    def of(self, frames: np.ndarray) -> np.ndarray:
        """Return the groups of the frames with these numbers."""
        if self.starts is not None:
            return np.searchsorted(self.starts, frames, side="right") - 1
        if self.index is None:
            return frames // self.width
        if frames.size and frames.max() >= len(self.index):
            raise InputError(f"groups has {len(self.index)} labels, but there are more frames.")
        return self.index[frames].astype(np.int64)

    def split(self, start: int, n_frames: int) -> list[tuple[int, np.ndarray]]:
        """Return each group that a batch has frames of, and their numbers within the batch."""
        groups = self.of(start + np.arange(n_frames))
        order = np.argsort(groups, kind="stable")
        cuts = np.flatnonzero(np.diff(groups[order])) + 1
        return [(int(groups[frames[0]]), frames) for frames in np.split(order, cuts)]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Return each group's sum of a value that is given for every frame of the run."""
        return np.bincount(self.of(np.arange(len(values))), values)

    def require_frames(self, n_frames: int | None) -> None:
        """Refuse a run that does not have exactly one label for each frame."""
        if self.index is not None and n_frames not in (None, len(self.index)):
            raise InputError(
                f"groups has {len(self.index)} labels, but there are {n_frames} frames. Give one "
                "label for each frame, excluded ones too."
            )

    def usual_in_their_groups(
        self, frames: np.ndarray, share: float, among: np.ndarray | None = None
    ) -> np.ndarray:
        """Return, for each of some deviant ``frames``, whether its group has many such frames.

        If so, they differ because of the state that the label stands for, and are not faulty. Many
        means over this ``share`` of the group's frames, or of those ``among`` the frames that were
        examined.
        """
        if self.index is None or not frames.size:
            return np.zeros(len(frames), bool)
        groups = self.of(frames)
        sizes = self._sizes if among is None else np.bincount(self.of(among))
        return np.bincount(groups)[groups] > np.maximum(share * sizes[groups], 1)
