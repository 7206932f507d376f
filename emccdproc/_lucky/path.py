"""The field's large motions over a run, which are undone before the guide is measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .shifts import shifted


@dataclass(frozen=True)
class Path:
    """The flips and whole-pixel offsets of the field in each frame.

    Each attribute has a row for each frame, or is `None` if the run has no such motion.

    A frame is upright once it is trimmed and, if it is flipped, turned by half a turn. Lucky
    imaging works in upright frames throughout.
    """

    flipped: np.ndarray | None = None
    #: The whole (x, y) pixels by which the field has moved in the upright frames since the start.
    offsets: np.ndarray | None = None
    #: Whether the field was looked for and not found.
    lost: np.ndarray | None = None

    @property
    def is_still(self) -> bool:
        """Whether the frames can be taken as they are."""
        return self.flipped is None and self.offsets is None

    def upright(self, cube: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return trimmed frames with flipped ones turned back, given their frame numbers."""
        if self.flipped is None:
            return cube
        return np.where(self.flipped[numbers, None, None], cube[:, ::-1, ::-1], cube)

    def steadied(
        self,
        cube: np.ndarray,
        numbers: np.ndarray,
        fill: float,
        corner: tuple[int, int] = (0, 0),
        shape: tuple[int, ...] | None = None,
    ) -> np.ndarray:
        """Return the frames upright, and shifted so that the field stays where it started.

        The result is cut to ``shape`` from the (y, x) ``corner``, with ``fill`` outside the frames.
        """
        offsets = np.zeros((len(cube), 2), int) if self.offsets is None else self.offsets[numbers]
        return shifted(self.upright(cube, numbers), -offsets[:, ::-1] - corner, fill, shape)
