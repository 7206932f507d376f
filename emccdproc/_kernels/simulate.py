"""Drawing the register's output for a stack of frames."""

import numpy as np

from .jit import kernel

#: Above this many electrons in a pixel, their sum is drawn from a gamma distribution with the
#: register's exact mean and variance.
MOST_SINGLY = 64


@kernel
def _poisson(rng: np.random.Generator, mean: float, empty: float) -> int:
    """A Poisson draw, by inversion when the mean is small; ``empty`` is exp(-mean)."""
    if mean > 12:
        return rng.poisson(mean)
    left, count, term = rng.random(), 0, empty
    while left >= term and term > 0:
        left -= term
        count += 1
        term *= mean / count
    return count


@kernel
def _draw(rng: np.random.Generator, count: int, cdf: np.ndarray, guide: np.ndarray) -> float:
    """The sum of draws from a table; ``guide[i]`` is where ``i / len(guide)`` falls in ``cdf``."""
    total = 0
    for _ in range(count):
        chance = rng.random()
        i = guide[int(chance * guide.size)]
        while cdf[i] <= chance:
            i += 1
        total += i
    return float(total)


@kernel
def multiply(
    rng: np.random.Generator,
    flux: np.ndarray,
    empty: np.ndarray,
    serial_cic: float,
    em_gain: float,
    excess_variance: float,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """Fill ``out`` (frames, pixels) with output electrons.

    ``flux`` and ``empty`` = exp(-flux) have one row, or one per frame. ``tables`` holds the
    cumulative distribution and guide of an input electron, then of a serial event; they are empty
    in the exponential limit.
    """
    electron_cdf, electron_guide, serial_cdf, serial_guide = tables
    exact = electron_cdf.size > 0
    no_serial = np.exp(-serial_cic)
    for frame in range(out.shape[0]):
        row = min(frame, flux.shape[0] - 1)
        for i in range(out.shape[1]):
            total = 0.0
            count = _poisson(rng, flux[row, i], empty[row, i])
            if count > 0:
                if exact and count <= MOST_SINGLY:
                    total = _draw(rng, count, electron_cdf, electron_guide)
                elif excess_variance > 0:
                    total = rng.standard_gamma(count / excess_variance) * excess_variance * em_gain
                else:
                    total = count * em_gain
            count = _poisson(rng, serial_cic, no_serial) if serial_cic > 0 else 0
            if count > 0 and exact:
                total += _draw(rng, count, serial_cdf, serial_guide)
            else:
                for _ in range(count):
                    total += rng.standard_exponential() * em_gain ** rng.random()
            out[frame, i] = total
