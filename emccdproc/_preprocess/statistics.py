"""What preprocessing learns about a run of frames as a whole."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field, fields

import numpy as np

from .._kernels.drift import N_SUMS
from .lattice import PHASES
from .outliers import Outliers


@dataclass
class FrameStatistics:
    """Sums over frames, which merge by addition."""

    n_frames: int = 0
    #: The number of frames at each lattice phase (see `lattice`). The last entry counts the frames
    #: whose samples lie on no lattice.
    phases: np.ndarray = field(default_factory=lambda: np.zeros(PHASES + 1))
    #: Moments of the peak of empty pixels about each frame's adopted bias.
    moments: np.ndarray = field(default_factory=lambda: np.zeros(N_SUMS))
    #: The mean drift that was removed from each frame, in adu, and its square.
    drift: float = 0.0
    drift_squared: float = 0.0
    #: The variance that following an overscan leaves in a sample.
    sample_drift_variance: float = 0.0
    #: The variance of each frame's own level, and of the sum of the levels that batches share.
    frame_drift_variance: float = 0.0
    common_drift_variance: float = 0.0
    #: The frames that were left out before the bias was followed, and so have no such variance.
    skipped_frames: int = 0
    #: Frames too bright to show their bias. The unseen ones took the level of others in their
    #: batch, with this variance. The blind ones had no such neighbours, and kept the model's.
    unseen_frames: int = 0
    unseen_variance: float = 0.0
    blind_frames: int = 0
    #: With drift="row": the share of each frame's rows that show no peak, or too poor a one.
    unseen_rows: float = 0.0
    imprecise_rows: float = 0.0
    #: With drift="row": the number of frames in which the measured rows show row noise.
    noisy_frames: int = 0
    #: Without multiplication: the sky's noise over the model's times its weight, and that weight.
    sky_noise: np.ndarray = field(default_factory=lambda: np.zeros(2))
    cosmic_rays: int = 0
    outliers: Outliers = field(default_factory=Outliers)
    #: Messages on harmful steps that the frames went through before they came here.
    earlier_steps: Counter[str] = field(default_factory=Counter)

    @property
    def level_variance(self) -> float:
        """The mean variance of the level of a frame that was used, in adu squared."""
        return self.frame_drift_variance / max(self.n_frames - self.skipped_frames, 1)

    @property
    def blind_error(self) -> float:
        """The bias error of a blind frame in adu, which is the rms drift of the other frames."""
        seeing = self.n_frames - self.blind_frames
        return math.sqrt(self.drift_squared / seeing) if self.blind_frames and seeing else 0.0

    def __add__(self, other: FrameStatistics) -> FrameStatistics:
        return FrameStatistics(
            *(getattr(self, f.name) + getattr(other, f.name) for f in fields(self))
        )
