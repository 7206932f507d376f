"""What preprocessing learns about a run of frames as a whole."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from .._kernels.drift import N_SUMS
from .lattice import PHASES


@dataclass
class FrameStatistics:
    """Sums over frames, which merge by addition."""

    n_frames: int = 0
    #: Frames by the lattice phase that their drift adds; the last entry is for frames off it.
    phases: np.ndarray = field(default_factory=lambda: np.zeros(PHASES + 1))
    #: Moments of the peak of empty pixels about each frame's adopted bias.
    moments: np.ndarray = field(default_factory=lambda: np.zeros(N_SUMS))
    drift: float = 0.0
    drift_squared: float = 0.0
    #: Variance of the applied offsets: what an overscan's add to a sample, and of a frame's mean.
    sample_drift_variance: float = 0.0
    frame_drift_variance: float = 0.0
    cosmic_rays: int = 0
    blank_frames: int = 0

    def __add__(self, other: FrameStatistics) -> FrameStatistics:
        return FrameStatistics(
            *(getattr(self, f.name) + getattr(other, f.name) for f in fields(self))
        )
