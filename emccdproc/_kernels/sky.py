"""Probes of the sky: its level in each frame, and what neighbouring pixels share in time."""

import numpy as np

from .condition import Stack, condition_span
from .jit import finite_kernel, inlined

# What `condition_span` writes for a masked sample; any sum that holds it is far below zero.
_MASKED = -1e30


@inlined
def _above_bias(raw: np.ndarray, bias: np.ndarray, before: int, pixel: int) -> np.float32:
    return np.float32(raw[np.uint64(before + pixel)]) - bias[np.uint64(pixel)]


@finite_kernel
def probe_sky(
    stack: Stack,
    frames: np.ndarray,
    starts: np.ndarray,
    groups: int,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add 1, a, b and a b of each listed frame to ``sums``.

    Each segment begins at a flat pixel in ``starts``, and has ``groups`` groups of four pixels. a
    and b are the means of the groups' first and third pixels, over the half of the unmasked
    segments whose other pixels are darkest. ``work`` is float32 room: five rows, each as long as a
    segment and as ``starts``.
    """
    samples, first, between, third = work[0], work[2], work[3], work[4]
    raw, bias, drift = stack.raw.reshape(-1), stack.bias.reshape(-1), stack.drift
    # In small frames, a call for each segment would cost more than counting the whole frame.
    plain = stack.smear.size == 0 and stack.mask.size == 0 and drift.shape[1] == 1
    for frame in frames:
        n = 0
        for start in starts:
            a = c = b = np.float32(0)
            if plain:
                offset, before = drift[frame, 0], frame * bias.size
                for at in range(start, start + 4 * groups, 4):
                    a += _above_bias(raw, bias, before, at) - offset
                    c += _above_bias(raw, bias, before, at + 1) - offset
                    b += _above_bias(raw, bias, before, at + 2) - offset
                    c += _above_bias(raw, bias, before, at + 3) - offset
            else:
                condition_span(stack, frame, start, start + 4 * groups, _MASKED, samples, work[1])
                for i in range(groups):
                    a, b = a + samples[4 * i], b + samples[4 * i + 2]
                    c += samples[4 * i + 1] + samples[4 * i + 3]
            first[n], between[n], third[n] = a, c, b
            n += int(a + b + c > _MASKED / 2)
        total_a = total_b = taken = 0.0
        for i in range(n):
            darker = 0
            for j in range(n):
                darker += between[j] < between[i]
            dark = np.float32(2 * darker < n)  # a branch on noise would be mispredicted
            total_a, total_b = total_a + dark * first[i], total_b + dark * third[i]
            taken += groups * np.float64(dark)
        if taken:
            sums[0] += 1
            sums[1] += total_a / taken
            sums[2] += total_b / taken
            sums[3] += total_a * total_b / taken**2


@inlined
def _gather(
    raw: np.ndarray,
    bias: np.ndarray,
    before: int,
    pixel: int,
    drift: float,
    out: np.ndarray,
    at: int,
    n: int,
) -> None:
    for i in range(n):
        out[np.uint64(at + i)] = _above_bias(raw, bias, before, pixel + i) - drift


@finite_kernel
def probe_columns(
    stack: Stack, starts: np.ndarray, usable: np.ndarray, work: np.ndarray, sums: np.ndarray
) -> None:
    """Add 1, a, b, c, (a + c) b and a c to ``sums``, for columns of three pixels a, b and c.

    Each strip of columns begins at a flat pixel in ``starts``. ``usable`` is (frames, strips), and
    ``sums`` is (6, all columns). ``work`` is float32 room for four such rows. Serial smear is left
    in, as it does not link rows.
    """
    raw, bias, drift = stack.raw.reshape(-1), stack.bias.reshape(-1), stack.drift
    nx, by_row = stack.bias.shape[1], int(drift.shape[1] > 1)
    n_strips, width = len(starts), sums.shape[1] // len(starts)
    # A frame's samples are gathered first, so that one long loop can run in vector registers.
    seen, first, second, third = work[0], work[1], work[2], work[3]
    n, sum_a, sum_b, sum_c, adjacent, apart = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    for frame in range(len(stack.raw)):
        before = frame * bias.size
        for strip in range(n_strips):
            p, use = starts[strip], usable[frame, strip]
            y = p // nx if by_row else 0
            da, db, dc = drift[frame, y], drift[frame, y + by_row], drift[frame, y + 2 * by_row]
            at = strip * width
            if not use:
                for i in range(at, at + width):
                    seen[i] = first[i] = second[i] = third[i] = 0
                continue
            _gather(raw, bias, before, p, da, first, at, width)
            _gather(raw, bias, before, p + nx, db, second, at, width)
            _gather(raw, bias, before, p + 2 * nx, dc, third, at, width)
            for i in range(width):
                seen[np.uint64(at + i)] = 1
        for i in range(n.size):
            a, b, c = np.float64(first[i]), np.float64(second[i]), np.float64(third[i])
            n[i] += seen[i]
            sum_a[i] += a
            sum_b[i] += b
            sum_c[i] += c
            adjacent[i] += (a + c) * b
            apart[i] += a * c
