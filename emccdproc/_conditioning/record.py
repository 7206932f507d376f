"""What conditioning learns about a run of frames as a whole."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from .._kernels.drift import N_SUMS

#: Bias and drift are applied in steps of 1 / PHASES adu. Whole-number data then stay on a lattice
#: whose phase is known, so that the effect of a threshold on them is known exactly.
PHASES = 16


@dataclass
class Record:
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

    def __add__(self, other: Record) -> Record:
        return Record(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


def in_steps(adu: np.ndarray) -> np.ndarray:
    """Levels in adu, rounded to the nearest lattice phase."""
    return np.rint(adu * PHASES) / PHASES


def phase_classes(bias: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The lattice phases that whole numbers have above this bias, and each pixel's among them."""
    phase = np.rint(bias * -PHASES).astype(np.int32) & (PHASES - 1)
    present = np.bincount(np.ravel(phase), minlength=PHASES) > 0
    classes = np.empty(shape, np.uint8)
    classes[...] = (np.cumsum(present) - 1).astype(np.uint8)[phase]
    return np.flatnonzero(present), classes
