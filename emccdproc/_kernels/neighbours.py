"""What faint pixels take from the box around them. None of it needs more than float32."""

import numpy as np

from .jit import finite_kernel

#: Side of the box. `box_sum` has its five terms written out, so that they vectorise.
BOX = 5
_ONE, _ZERO = np.float32(1), np.float32(0)


@finite_kernel
def box_sum(cube: np.ndarray, column: np.ndarray, out: np.ndarray) -> None:
    """Sum over boxes in each image. ``column`` is zeros, `BOX` - 1 longer than a row."""
    n_images, ny, nx = cube.shape
    inner = column[BOX // 2 : BOX // 2 + nx]
    for i in range(n_images):
        for y in range(ny):
            for x in range(nx):
                inner[x] = 0
            for j in range(max(y - BOX // 2, 0), min(y + BOX // 2 + 1, ny)):
                row = cube[i, j]
                for x in range(nx):
                    inner[x] += row[x]
            target = out[i, y]
            for x in range(nx):
                target[x] = (
                    column[x] + column[x + 1] + column[x + 2] + column[x + 3] + column[x + 4]
                )


@finite_kernel
def borrow_level(
    box: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    dark_variance: np.float32,
    level: np.ndarray,
    own: np.ndarray,
) -> None:
    """How surely (0 to 1) each pixel differs from the rest of its box, and the flux to go by.

    ``box`` holds each pixel's flux and frames, and the box sums of their product and of the frames.
    """
    flux, counts, events, samples = box
    for p in range(flux.size):
        others, per_frame = samples[p] - counts[p], _ONE / max(counts[p], _ONE)
        around = max(events[p] - flux[p] * counts[p], _ONE) / max(others, _ONE)
        variance = np.float32(0.5) * dark_variance + np.float32(1.6) * around
        doubt = np.float32(3.5) * np.sqrt(variance * per_frame) + np.float32(2) * per_frame
        alone = _ZERO if others * per_frame >= np.float32(4) else _ONE
        own[p] = min(max(abs(flux[p] - around) / doubt - _ONE, alone), _ONE)
        level[p] = around + own[p] * (max(flux[p], _ZERO) - around)


@finite_kernel
def flux_for_errors(
    box: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    dark_variance: np.float32,
    trust: np.float32,
    out: np.ndarray,
) -> None:
    """The flux at which to take each pixel's variance.

    A pixel that saw few events takes the share ``trust`` of it from itself and the rest from its
    box; more from the box if the events are mostly noise.
    Its error is then not zero, while the variance of a sum over pixels stays unbiased.
    """
    flux, counts, events, samples = box
    false_rate, quarter = dark_variance / np.float32(3) + np.float32(1e-12), np.float32(0.25)
    for p in range(flux.size):
        local = max(events[p], quarter) / max(samples[p], _ONE)
        high, real = max(flux[p], local), local / (local + false_rate)
        seen = min(
            high * high / (high + false_rate) * counts[p] * np.float32(0.8) * trust, np.float32(1e4)
        )
        most = _ONE - trust * real
        share = most / (_ONE + seen * seen * seen * seen)
        # Low pixels are pulled harder than high ones, so they are pulled to less than the mean.
        expected = local * real * counts[p]
        target = local * (_ONE - np.float32(0.3) * most * expected / (expected + np.float32(0.3)))
        out[p] = max(flux[p] + share * (target - flux[p]), quarter * share * local)
