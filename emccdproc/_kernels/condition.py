"""Raw values to samples: adu above bias, with smear undone."""

from typing import NamedTuple

import numpy as np

from .jit import finite_kernel, inlined, kernel, read_only

NO_SMEAR = read_only(np.zeros(0, np.float32))


class Stack(NamedTuple):
    """Frames as the kernels see them. Arrays are read-only, so one compiled version serves all."""

    #: (frames, ny, nx), with the readout along the last axis.
    raw: np.ndarray
    #: float32 (ny, nx)
    bias: np.ndarray
    #: float32 (frames, 1) or (frames, ny)
    drift: np.ndarray
    #: Like ``raw``, or one frame that stands for all, or empty.
    mask: np.ndarray
    #: float32 weights that undo the smear, for the sample itself and those before it; or empty.
    smear: np.ndarray

    @classmethod
    def of_samples(cls, samples: np.ndarray) -> "Stack":
        """For a float32 cube that is conditioned already, with NaN for missing samples."""
        missing = np.isnan(samples)
        if missing.any():
            samples = np.where(missing, np.float32(0), samples)
        else:
            missing = np.zeros((0, 0, 0), bool)
        return cls.of_finite_samples(samples)._replace(mask=read_only(missing))

    @classmethod
    def of_finite_samples(cls, samples: np.ndarray) -> "Stack":
        """The same for a cube in which no sample is missing."""
        missing = np.zeros((0, 0, 0), bool)
        bias, drift = (np.zeros(n, np.float32) for n in (samples.shape[1:], (len(samples), 1)))
        raw = np.ascontiguousarray(samples)
        return cls(read_only(raw), read_only(bias), read_only(drift), read_only(missing), NO_SMEAR)


@finite_kernel
def _subtract_levels(stack: Stack, frame: int, start: int, out: np.ndarray) -> None:
    """Fill ``out`` with raw values less bias and drift, from flat pixel ``start`` of one frame."""
    raw, bias, drift = stack.raw, stack.bias, stack.drift
    size, nx, stop = bias.size, bias.shape[1], start + out.size
    values, levels = raw[frame].reshape(size), bias.reshape(size)
    at = start
    while at < stop:
        row = at // nx if drift.shape[1] > 1 else 0
        end = min(stop, (row + 1) * nx) if drift.shape[1] > 1 else stop
        source, level, target = values[at:end], levels[at:end], out[at - start : end - start]
        offset = drift[frame, row]
        for i in range(source.size):
            target[i] = np.float32(source[i]) - level[i] - offset
        at = end


@inlined
def _eight_lags(source: np.ndarray, weights: np.ndarray, out: np.ndarray, add: bool) -> None:
    """Set ``out[i]`` to, or raise it by, the sum of ``weights[k] * source[i + 7 - k]``."""
    n, zero = weights.size, np.float32(0)
    w0, w1 = weights[0], weights[1] if n > 1 else zero
    w2, w3 = weights[2] if n > 2 else zero, weights[3] if n > 3 else zero
    w4, w5 = weights[4] if n > 4 else zero, weights[5] if n > 5 else zero
    w6, w7 = weights[6] if n > 6 else zero, weights[7] if n > 7 else zero
    for i in range(out.size):
        near = w0 * source[i + 7] + w1 * source[i + 6] + w2 * source[i + 5] + w3 * source[i + 4]
        far = w4 * source[i + 3] + w5 * source[i + 2] + w6 * source[i + 1] + w7 * source[i]
        out[i] = out[i] + near + far if add else near + far


@finite_kernel
def _restore(
    source: np.ndarray, weights: np.ndarray, column: int, nx: int, out: np.ndarray
) -> None:
    """Undo the smear of samples that start in this ``column`` of rows of ``nx``.

    ``out`` is for the last samples of ``source``; any others are the ones read before them.
    """
    before, reach = source.size - out.size, (weights.size + 7) // 8 * 8 - 1
    # First as if all rows were one, which vectorises.
    first = min(max(reach - before, 0), out.size)
    if nx > weights.size and first < out.size:
        for lag in range(0, weights.size, 8):
            _eight_lags(source[before + first - 7 - lag :], weights[lag:], out[first:], lag > 0)
    # Then the samples that have too few before them in their own row.
    for row_start in range(-column, out.size, nx):
        stop = min(max(row_start + weights.size - 1, first), row_start + nx, out.size)
        stop = stop if nx > weights.size else min(row_start + nx, out.size)
        for i in range(max(row_start, 0), stop):
            total = np.float32(0)
            for lag in range(min(min(i - row_start, i + before) + 1, weights.size)):
                total += weights[np.uint32(lag)] * source[np.uint32(i + before - lag)]
            out[i] = total


@finite_kernel
def condition_span(
    stack: Stack,
    frame: int,
    start: int,
    stop: int,
    fill: float,
    out: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Write the samples at flat pixels ``start:stop`` of one frame, with ``fill`` where masked.

    ``scratch`` is float32 with room for one row at least. It is fastest with room for the whole
    span and as many samples again as there are restoring weights.
    """
    mask, weights = stack.mask, stack.smear
    size, nx = stack.bias.size, stack.bias.shape[1]
    if weights.size == 0:
        _subtract_levels(stack, frame, start, out[: stop - start])
    at = start if weights.size else stop
    while at < stop:
        column = at % nx
        before = min(column, weights.size - 1, scratch.size - 1)
        end = min(stop, at + scratch.size - before)
        source = scratch[: end - at + before]
        _subtract_levels(stack, frame, at - before, source)
        _restore(source, weights, column, nx, out[at - start : end - start])
        at = end
    if mask.size:
        hidden = mask[min(frame, len(mask) - 1)].reshape(size)[start:stop]
        for i in range(hidden.size):
            out[i] = np.float32(fill) if hidden[i] else out[i]


@inlined
def _clear(values: np.ndarray) -> None:
    for i in range(values.size):
        values[i] = 0


@finite_kernel
def restore_four(stack: Stack, frame: int, start: int, peak: np.ndarray, work: np.ndarray) -> None:
    """`condition_span` and `raise_peak` for four smeared frames with no mask, but twice as fast.

    The samples go into the first four rows of ``work``. The next four are scratch, with room for
    the span and for as many samples again as there are restoring weights, rounded up to eight.
    """
    bias, drift, weights = stack.bias, stack.drift, stack.smear
    raw, levels = stack.raw.reshape(len(stack.raw), bias.size), bias.reshape(bias.size)
    nx, stop, run = bias.shape[1], start + peak.size, bias.size // drift.shape[1]
    reach = (weights.size + 7) // 8 * 8
    before = min(start % nx, reach)
    for j in range(4):
        _clear(work[4 + j][: reach - before])
        if before:
            _subtract_levels(stack, frame + j, start - before, work[4 + j][reach - before : reach])
    # Reading the frames side by side keeps memory busier than one after the other does.
    for y in range(start // run, (stop - 1) // run + 1):
        a, b = max(start, y * run), min(stop, (y + 1) * run)
        r0, r1, r2, r3 = raw[frame][a:], raw[frame + 1][a:], raw[frame + 2][a:], raw[frame + 3][a:]
        d0, d1, d2, d3 = (
            drift[frame, y],
            drift[frame + 1, y],
            drift[frame + 2, y],
            drift[frame + 3, y],
        )
        at, level, top = a - start + reach, levels[a:b], peak[a - start :]
        s0, s1, s2, s3 = work[4][at:], work[5][at:], work[6][at:], work[7][at:]
        for i in range(level.size):
            v0, v1, v2, v3 = (
                np.float32(r0[i]),
                np.float32(r1[i]),
                np.float32(r2[i]),
                np.float32(r3[i]),
            )
            zero = level[i]
            s0[i], s1[i], s2[i], s3[i] = (
                v0 - zero - d0,
                v1 - zero - d1,
                v2 - zero - d2,
                v3 - zero - d3,
            )
            top[i] = max(top[i], max(max(v0, v1), max(v2, v3)))
    for row_start in range(-(start % nx), peak.size, nx):
        a, b = max(row_start, 0), min(row_start + nx, peak.size)
        for j in range(4):
            source, out = work[4 + j], work[j][a:b]
            _eight_lags(source[a + reach - 7 :], weights, out, False)
            for lag in range(8, weights.size, 8):
                _eight_lags(source[a + reach - 7 - lag :], weights[lag:], out, True)
            _clear(source[b : b + reach])  # the end of this row, which the next must not see


@kernel
def condition_rows(stack: Stack, rows: np.ndarray, fill: float) -> np.ndarray:
    """The samples of the given rows, which are numbered through all frames."""
    ny, nx = stack[1].shape
    out, scratch = np.empty((rows.size, nx), np.float32), np.empty(nx, np.float32)
    for i in range(rows.size):
        frame, y = divmod(rows[i], ny)
        condition_span(stack, frame, y * nx, (y + 1) * nx, fill, out[i], scratch)
    return out


@finite_kernel
def raise_peak(stack: Stack, frame: int, start: int, peak: np.ndarray) -> None:
    """Raise ``peak``, which starts at flat pixel ``start``, to one frame's unmasked raw values."""
    raw, bias, _, mask, _ = stack
    values = raw[frame].reshape(bias.size)[start : start + peak.size]
    if mask.size:
        hidden = mask[min(frame, len(mask) - 1)].reshape(bias.size)[start : start + peak.size]
        for i in range(peak.size):
            peak[i] = peak[i] if hidden[i] else max(peak[i], np.float32(values[i]))
    else:
        for i in range(peak.size):
            peak[i] = max(peak[i], np.float32(values[i]))


@kernel
def peaks(stack: Stack) -> np.ndarray:
    """Each pixel's highest unmasked raw value, flat."""
    peak = np.zeros(stack[1].size, np.float32)
    for frame in range(len(stack[0])):
        raise_peak(stack, frame, 0, peak)
    return peak
