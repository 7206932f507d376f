"""The distribution of a sample above bias, before rounding, from its characteristic function."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft, special

from .physics import Detector

# A read noise below this share of the gain would need too fine a grid, so it is raised to that. The
# zero peak keeps its true width. Only the onset of the electrons' distribution is blurred.
_FINEST_NOISE = 1 / 2000
# Without multiplication each number of electrons has a narrow peak, so the grid is fine throughout.
# Peaks of this width, as a share of the gain, are already wholly separate.
_FINEST_PEAK = 1 / 100
# From this many electrons up, the register makes the distribution smooth on the scale of the gain.
_SMOOTH_ELECTRONS = 8


class _Tabulated:
    """Cumulative distributions on a grid, one per column, with cubic Hermite interpolation.

    ``spectrum(electron)`` maps one electron's characteristic function to those of the signals.
    ``empty`` is the chance that each signal is exactly zero: that part is added in closed form.
    """

    def __init__(
        self,
        detector: Detector,
        spectrum: Callable[[np.ndarray], np.ndarray],
        empty: np.ndarray,
        electrons: tuple[float, float],
        smooth: bool,
    ) -> None:
        gain, smooth = detector.gain, smooth and detector.multiplies
        blur = max(detector.noise, gain * (_FINEST_NOISE if detector.multiplies else _FINEST_PEAK))
        self._noise, self._shape = detector.noise, detector.noise_shape
        self._step = max(blur * self._shape.narrowest / 4, gain / 12 if smooth else 0)
        margin = blur * self._shape.extent(sigmas=9)
        self._low = max(electrons[0], 0) * gain - margin
        high = (electrons[1] + 2 * detector.serial_cic) * gain + margin
        size = fft.next_fast_len(math.ceil((high - self._low) / self._step), real=True)
        k = 2 * np.pi * fft.rfftfreq(size, self._step)
        electron, serial = detector.spectra(k)
        self._empty = empty * math.exp(-detector.serial_cic)
        transform = spectrum(electron) * np.exp(detector.serial_cic * (serial - 1))
        transform -= self._empty[:, None]
        transform *= np.exp(1j * k * self._low) * self._shape.spectrum(k * blur)
        self._mass = 1 - self._empty
        self._slope = fft.irfft(transform, size).T.copy()
        transform[:, 1:] /= 1j * k[1:] * self._step
        transform[:, 0] = 0
        wave = fft.irfft(transform, size).T
        self._value = np.outer(np.arange(size) / size, self._mass) + (wave - wave[0])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        position = np.clip((x - self._low) / self._step, 0, len(self._value) - 1)
        i = np.minimum(position.astype(int), len(self._value) - 2)
        t = (position - i)[:, None]
        start, rise = self._value[i], self._value[i + 1] - self._value[i]
        bend = (1 - t) * (self._slope[i] - rise) - t * (self._slope[i + 1] - rise)
        rest = np.clip(start + t * (rise + (1 - t) * bend), 0, self._mass)
        if self._noise == 0:
            return np.where(x[:, None] > 0, rest, 0) + np.outer(x >= 0, self._empty)
        return rest + np.outer(self._shape.cdf(x / self._noise), self._empty)


def _electron_table(detector: Detector, electrons: np.ndarray) -> _Tabulated:
    least, most = int(electrons[0]), int(electrons[-1])

    def powers(electron: np.ndarray) -> np.ndarray:
        factors = np.tile(electron, (len(electrons), 1))
        factors[0] = electron**least
        return np.cumprod(factors, axis=0)

    reach = (least - 8 * math.sqrt(least), most + 7 * math.sqrt(most) + 24)
    return _Tabulated(detector, powers, 1.0 * (electrons == 0), reach, least >= _SMOOTH_ELECTRONS)


@lru_cache(maxsize=8)
def _electron_tables(detector: Detector, most: int) -> list[_Tabulated]:
    groups = np.split(np.arange(most + 1), [_SMOOTH_ELECTRONS])
    return [_electron_table(detector, group) for group in groups if group.size]


def cdf_by_electrons(detector: Detector, x: np.ndarray, most: int) -> np.ndarray:
    """Return P(sample <= x) for exactly 0, 1, ... ``most`` electrons, as (len(x), most + 1)."""
    return np.hstack([table(x) for table in _electron_tables(detector, most)])


def electron_cdf(detector: Detector, x: np.ndarray, electrons: int) -> np.ndarray:
    """Return P(sample <= x) for exactly this many input electrons."""
    return _electron_table(detector, np.array([electrons]))(x)[:, 0]


def poisson_cdf(detector: Detector, x: np.ndarray, flux: float) -> np.ndarray:
    """Return P(sample <= x) under steady light of this mean."""
    spread = 10 * math.sqrt(flux)
    table = _Tabulated(
        detector,
        lambda electron: np.exp(flux * (electron[None] - 1)),
        np.array([math.exp(-flux)]),
        (flux - 1.2 * spread, flux + spread + 24),
        smooth=flux > 30,
    )
    return table(x)[:, 0]


def poisson_weights(flux: np.ndarray, most: int) -> np.ndarray:
    """Return the chance of 0, 1, ... ``most`` electrons, as (len(flux), most + 1)."""
    n, mean = np.arange(most + 1), np.asarray(flux, dtype=float)[:, None]
    return np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))


def electrons_needed(flux: float) -> int:
    """Return the number of electrons at which a Poisson sum of this mean can be cut off."""
    return math.ceil(flux + 6.5 * math.sqrt(flux) + 8)
