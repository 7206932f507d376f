"""The functions of a sample that a strategy sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._detector.physics import Detector
from .._kernels.accumulate import LADDER, LINEAR, ROOT_SCALE, SMOOTH, STEP
from .._preprocess.lattice import in_steps

#: In read-noise sigmas: two ramps, and where the square root begins. With the plain sum, these keep
#: all but 1 % of the information in a sample at any flux and any gain over read noise.
SMOOTH_KNOTS = (1.35, 2.75, 4.1, 3.2)
_ROWS = {LINEAR: 1, STEP: 2, LADDER: 3, SMOOTH: 4}


@dataclass(frozen=True)
class Features:
    """The features that a strategy sums.

    ``kind`` selects the accumulation kernel, and ``used`` lists the rows of its sums from which the
    flux is estimated. ``knots`` are the thresholds, or the ends of the ramps, in adu. If
    ``spacing`` is not 0, further thresholds follow the last one at that interval without end.
    """

    kind: int
    used: tuple[int, ...]
    knots: tuple[float, ...] = ()
    spacing: float = 0.0

    @property
    def n_rows(self) -> int:
        """The number of sums per pixel."""
        return _ROWS[self.kind]

    @property
    def bounded(self) -> bool:
        """Whether there is a top level, so that bright pixels cannot be measured."""
        return self.kind in (STEP, LADDER) and not self.spacing

    @cached_property
    def knot_array(self) -> np.ndarray:
        """The knots at the kernel's precision."""
        return np.array(self.knots, np.float32)

    def evaluate(self, x: np.ndarray, *, whole_roots: bool = True) -> np.ndarray:
        """Return the features of samples ``x``, a row each. The kernel follows this definition."""
        k = self.knot_array
        rows = [x]
        if self.kind in (STEP, LADDER):
            rows.append(x > k[0])
        if self.kind == LADDER:
            level = np.searchsorted(k, x).astype(float)
            if self.spacing:
                level += np.maximum(np.ceil((x.astype(float) - k[-1]) / self.spacing) - 1, 0)
            rows.append(level)
        if self.kind == SMOOTH:
            roots = ROOT_SCALE * np.sqrt(np.maximum(np.append(x, x.dtype.type(0)), k[3]))
            roots = np.rint(roots) if whole_roots else roots
            rows += [np.clip(x, k[0], k[1]) - k[0], np.clip(x, k[1], k[2]) - k[1]]
            rows.append((roots[:-1] - roots[-1]).reshape(x.shape))
        return np.array(rows, dtype=float)


def smooth_features(detector: Detector) -> Features:
    """Return the features of equation (1), which together reach the statistical limit.

    Three of the four serve to remove the register's excess noise. Without multiplication there is
    none, and the plain sum is enough.
    """
    if not detector.multiplies:
        return Features(LINEAR, (0,))
    knots = np.array(SMOOTH_KNOTS) * max(detector.noise, 1e-4 * detector.gain)
    if detector.noise >= 0.25:
        knots = in_steps(knots)  # keeps the kernel's sums exact
    return Features(SMOOTH, (0, 1, 2, 3), tuple(knots.tolist()))
