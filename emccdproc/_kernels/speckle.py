"""Sums over the Fourier transforms of frames. Transforms are complex64, (frames, ny, nx//2 + 1)."""

import numpy as np

from .jit import finite_kernel


@finite_kernel
def add_power(transforms: np.ndarray, total: np.ndarray, power: np.ndarray) -> None:
    """Add each transform to ``total``, and its squared modulus to ``power``."""
    for y in range(transforms.shape[1]):
        sums, squares = total[y], power[y]
        for frame in range(len(transforms)):
            row = transforms[frame, y]
            for x in range(row.size):
                sums[x] += row[x]
                squares[x] += row[x].real * row[x].real + row[x].imag * row[x].imag


@finite_kernel
def smooth_and_square(frames: np.ndarray, out: np.ndarray, line: np.ndarray) -> None:
    """Smooth each frame by (1, 2, 1) / 4 along both axes, and square it. ``line`` is nx + 2."""
    ny, nx = frames.shape[1:]
    left, middle, right = line[:nx], line[1 : nx + 1], line[2:]
    for frame in range(len(frames)):
        for y in range(ny):
            below, row = frames[frame, max(y - 1, 0)], frames[frame, y]
            above, target = frames[frame, min(y + 1, ny - 1)], out[frame, y]
            for x in range(nx):
                middle[x] = below[x] + row[x] + row[x] + above[x]
            line[0], line[nx + 1] = line[1], line[nx]
            for x in range(nx):
                value = (left[x] + middle[x] + middle[x] + right[x]) * np.float32(1 / 16)
                target[x] = value * value


@finite_kernel
def add_cross_phase(first: np.ndarray, second: np.ndarray, total: np.ndarray) -> None:
    """Add the imaginary part of ``first`` times the conjugate of ``second`` to ``total``."""
    for y in range(first.shape[1]):
        sums = total[y]
        for frame in range(len(first)):
            a, b = first[frame, y], second[frame, y]
            for x in range(a.size):
                sums[x] += a[x].imag * b[x].real - a[x].real * b[x].imag


@finite_kernel
def add_bispectrum(
    real: np.ndarray, imag: np.ndarray, offsets: np.ndarray, total: np.ndarray
) -> None:
    """Add X(u) X(v) X*(u + v) for each offset v = (vy, vx >= 0) to ``total``.

    The transforms come as separate real and imaginary parts, and ``total`` is (offsets, 2, ny, nx)
    with the same two parts, because loops over those vectorise.
    """
    n_frames, ny, nx = real.shape
    for y in range(ny):
        for k in range(len(offsets)):
            vy, vx = offsets[k, 0] % ny, offsets[k, 1]
            sum_re, sum_im, far = total[k, 0, y], total[k, 1, y], (y + vy) % ny
            for frame in range(n_frames):
                v_re, v_im = real[frame, vy, vx], imag[frame, vy, vx]
                u_re, u_im = real[frame, y], imag[frame, y]
                w_re, w_im = real[frame, far, vx:], imag[frame, far, vx:]
                for x in range(nx - vx):
                    re = u_re[x] * w_re[x] + u_im[x] * w_im[x]
                    im = u_im[x] * w_re[x] - u_re[x] * w_im[x]
                    sum_re[x] += re * v_re - im * v_im
                    sum_im[x] += re * v_im + im * v_re


@finite_kernel
def relax_phases(
    closures: np.ndarray, offsets: np.ndarray, order: np.ndarray, phasors: np.ndarray
) -> float:
    """Set each phasor, at the flat indices in ``order``, to agree with its neighbours.

    ``closures[k]`` is a weighted O(u) O(v) O*(u + v) for offset k. Unknown phasors are zero.
    Returns the summed agreement.
    """
    ny, nx = phasors.shape
    agreement = 0.0
    for index in order:
        y, x = index // nx, index % nx
        vote = np.complex64(0)
        for k in range(len(offsets)):
            vy, vx = offsets[k, 0], offsets[k, 1]
            step = phasors[vy % ny, vx]
            if x >= vx:
                near = (y - vy) % ny
                vote += phasors[near, x - vx] * step * np.conj(closures[k, near, x - vx])
            if x + vx < nx:
                vote += phasors[(y + vy) % ny, x + vx] * np.conj(step) * closures[k, y, x]
        size = np.sqrt(np.float64(vote.real) ** 2 + np.float64(vote.imag) ** 2)
        if size > 0:
            agreement += size
            phasors[y, x] = vote * (1 / size)
            if x == 0:
                phasors[-y % ny, 0] = np.conj(phasors[y, 0])
    return agreement
