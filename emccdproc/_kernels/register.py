"""The multiplication register's recurrence, in Fourier space."""

import numpy as np

from .jit import kernel


@kernel
def iterate_stages(
    angles: np.ndarray, probability: float, stages: int
) -> tuple[np.ndarray, np.ndarray]:
    """Characteristic functions of one electron and of one event born inside the register.

    Each stage maps z to (1 - p) z + p z^2, from z = exp(-i angle). The last value belongs to an
    electron that passed every stage, and the mean of the others to one that skipped some.
    """
    electron = np.empty(angles.size, np.complex128)
    inside = np.empty(angles.size, np.complex128)
    for start in range(0, angles.size, 256):
        part = angles[start : start + 256]
        real, imag = np.cos(part), -np.sin(part)
        real_sum, imag_sum = np.zeros(part.size), np.zeros(part.size)
        for _ in range(stages):
            for i in range(part.size):
                a, b = real[i], imag[i]
                real_sum[i] += a
                imag_sum[i] += b
                real[i] = a + probability * (a * a - b * b - a)
                imag[i] = b + probability * (2 * a * b - b)
        for i in range(part.size):
            electron[start + i] = complex(real[i], imag[i])
            inside[start + i] = complex(real_sum[i] / stages, imag_sum[i] / stages)
    return electron, inside
