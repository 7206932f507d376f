"""The lattice on which digitised samples lie once a bias is subtracted.

A *code* is a value that the converter can give. Codes less a bias of 500.25 adu all have the
fractional part 0.75. That fraction is the *phase* of their lattice. It decides which codes pass a
threshold, so the estimator has to know it.
"""

import numpy as np

#: Bias and drift are applied in steps of 1 / PHASES of a code. Digitised data then stay on a
#: lattice whose phase is known, so that the effect of a threshold on them is known exactly.
PHASES = 16


def in_steps(adu: np.ndarray, code_step: int = 1) -> np.ndarray:
    """Return levels in adu, rounded to the nearest 1 / `PHASES` of a code."""
    return np.rint(adu * (PHASES / code_step)) * (code_step / PHASES)


def phase_classes(bias: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lattice phases that occur above a bias, and each pixel's index into that list.

    ``bias`` is given in codes.
    """
    phase = np.rint(bias * -PHASES).astype(np.int32) & (PHASES - 1)
    present = np.bincount(np.ravel(phase), minlength=PHASES) > 0
    classes = np.empty(shape, np.uint8)
    classes[...] = (np.cumsum(present) - 1).astype(np.uint8)[phase]
    return np.flatnonzero(present), classes


def frames_by_phase(
    raw: np.ndarray, drift: np.ndarray, code_step: int, *, whole_numbers: bool, smeared: bool
) -> np.ndarray:
    """Return the number of frames at each lattice phase, as `FrameStatistics` keeps it."""
    counts = np.zeros(PHASES + 1)
    steps = np.rint(-drift * (PHASES / code_step)).astype(int)
    if smeared:
        counts[PHASES] = len(steps)
    elif whole_numbers and code_step == 1:
        counts[:PHASES] = np.bincount(steps.ravel() % PHASES, minlength=PHASES) / steps.shape[1]
    else:
        # Subtracting one level, or row medians, leaves the codes at a few fractional parts. Codes
        # that are several adu apart need not be multiples of that either.
        some = raw.reshape(len(steps), -1)[:, :: raw[0].size // 256 | 1]
        own = np.rint(some % code_step * (PHASES / code_step)).astype(int) % PHASES
        shares = (own[..., None] == np.arange(PHASES)).mean(axis=1)
        few = (np.count_nonzero(shares, axis=1) <= 4) & (own.shape[1] > 16 or whole_numbers)
        if steps.shape[1] > 1:  # rows that each have a phase and a drift cannot be paired up here
            few &= np.count_nonzero(shares, axis=1) == 1
        shifted = (np.arange(PHASES) + steps[few, :, None]) % PHASES
        weights = np.broadcast_to(shares[few, None], shifted.shape) / steps.shape[1]
        counts[:PHASES] = np.bincount(shifted.ravel(), weights.ravel(), PHASES)
        counts[PHASES] = np.count_nonzero(~few)
    return counts
