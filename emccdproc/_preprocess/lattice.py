"""The lattice on which whole-number samples lie once a bias is subtracted."""

import numpy as np

#: Bias and drift are applied in steps of 1 / PHASES adu. Whole-number data then stay on a lattice
#: whose phase is known, so that the effect of a threshold on them is known exactly.
PHASES = 16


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


def frames_by_phase(
    raw: np.ndarray, drift: np.ndarray, *, whole_numbers: bool, smeared: bool
) -> np.ndarray:
    """The number of frames at each lattice phase, as `FrameStatistics` keeps it."""
    counts = np.zeros(PHASES + 1)
    steps = np.rint(-drift * PHASES).astype(int)
    if smeared:
        counts[PHASES] = len(steps)
    elif whole_numbers:
        counts[:PHASES] = np.bincount(steps.ravel() % PHASES, minlength=PHASES) / steps.shape[1]
    else:
        # Subtracting one level, or row medians, leaves whole numbers at a few fractional parts.
        some = raw.reshape(len(steps), -1)[:, :: raw[0].size // 256 | 1]
        own = np.rint(some % 1 * PHASES).astype(int) % PHASES
        shares = (own[..., None] == np.arange(PHASES)).mean(axis=1)
        few = (np.count_nonzero(shares, axis=1) <= 4) & (own.shape[1] > 16) & (steps.shape[1] == 1)
        shifted = (np.arange(PHASES) + steps[few, :1]) % PHASES
        counts[:PHASES] = np.bincount(shifted.ravel(), shares[few].ravel(), PHASES)
        counts[PHASES] = np.count_nonzero(~few)
    return counts
