"""Raw values to samples: adu above bias, with smear undone."""

from typing import NamedTuple

import numpy as np

from .jit import finite_kernel, kernel, read_only


class Stack(NamedTuple):
    """Frames as the kernels see them. Arrays are read-only, so one compiled version serves all."""

    #: (frames, ny, nx), with the readout along the last axis.
    raw: np.ndarray
    #: float32 (ny, nx)
    bias: np.ndarray
    #: float32 (frames, 1) or (frames, ny)
    drift: np.ndarray
    #: Like ``raw``, or empty.
    mask: np.ndarray
    smear: float

    @classmethod
    def of_samples(cls, samples: np.ndarray) -> "Stack":
        """For a float32 cube that is conditioned already, with NaN for missing samples."""
        missing = np.isnan(samples)
        if missing.any():
            samples = np.where(missing, np.float32(0), samples)
        else:
            missing = np.zeros((0, 0, 0), bool)
        bias, drift = (np.zeros(n, np.float32) for n in (samples.shape[1:], (len(samples), 1)))
        raw = np.ascontiguousarray(samples)
        return cls(read_only(raw), read_only(bias), read_only(drift), read_only(missing), 0.0)


@finite_kernel
def _add_lagged(source: np.ndarray, lag: int, weight: np.float32, out: np.ndarray) -> None:
    for i in range(min(lag, source.size)):
        out[i] = source[i]
    later, target = source[lag:], out[lag:]
    for i in range(later.size):
        target[i] = later[i] + weight * source[i]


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

    A smear is undone from ``start`` or the beginning of each row, whichever is later.
    """
    raw, bias, drift, mask, smear = stack
    size, nx = bias.size, bias.shape[1]
    values, levels = raw[frame].reshape(size), bias.reshape(size)
    by_row = smear > 0 or drift.shape[1] > 1
    at = start
    while at < stop:
        row = at // nx if by_row else 0
        end = min(stop, (row + 1) * nx) if by_row else stop
        offset = drift[frame, min(row, drift.shape[1] - 1)]
        source, level, target = values[at:end], levels[at:end], out[at - start : end - start]
        if smear > 0:
            # 1 / (1 + r z) = (1 - r z) (1 + r^2 z^2) (1 + r^4 z^4), to order r^8.
            r, scale = np.float32(smear / (1 - smear)), np.float32(1 / (1 - smear))
            work = scratch[: end - at]
            for i in range(source.size):
                work[i] = (np.float32(source[i]) - level[i] - offset) * scale
            _add_lagged(work, 1, -r, target)
            _add_lagged(target, 2, r * r, work)
            _add_lagged(work, 4, r * r * r * r, target)
        else:
            for i in range(source.size):
                target[i] = np.float32(source[i]) - level[i] - offset
        at = end
    if mask.size:
        hidden = mask[frame].reshape(size)[start:stop]
        for i in range(hidden.size):
            out[i] = np.float32(fill) if hidden[i] else out[i]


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
        hidden = mask[frame].reshape(bias.size)[start : start + peak.size]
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
