"""A camera mode as plain numbers, with its moments and characteristic functions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels.register import iterate_stages
from .noise import GAUSSIAN, NoiseShape

#: Variance that rounding to whole numbers adds.
ROUNDING_VARIANCE = 1 / 12


@dataclass(frozen=True)
class Detector:
    """The numbers that set the distribution of a sample above bias. It is hashable, for caches.

    ``gain`` is the response in adu per electron, and ``noise`` the rms read noise in adu.
    ``em_gain`` and ``stages`` set only the shape of the register's distribution. Samples are
    rounded to codes that lie ``code_step`` adu apart.
    """

    gain: float
    noise: float
    serial_cic: float
    em_gain: float
    stages: int | None
    noise_shape: NoiseShape = GAUSSIAN
    code_step: int = 1

    @property
    def multiplies(self) -> bool:
        """Whether charge is multiplied. If not, every electron gives exactly ``gain`` adu."""
        return self.em_gain > 1

    @property
    def rounding_variance(self) -> float:
        """The variance that rounding to a code adds, in adu squared."""
        return ROUNDING_VARIANCE * self.code_step**2

    @property
    def stage_probability(self) -> float:
        """The chance that an electron doubles in one stage."""
        return math.expm1(math.log(self.em_gain) / self.stages) if self.stages else 0.0

    @property
    def excess_variance(self) -> float:
        """Variance of one electron's output over its squared mean: ENF^2 - 1."""
        if self.stages is None:
            return 1.0
        p = self.stage_probability
        return (1 - p) / (1 + p) * (1 - 1 / self.em_gain)

    @cached_property
    def serial_moments(self) -> tuple[float, float]:
        """Mean and variance that serial CIC adds to a sample, in adu."""
        if self.stages is None:
            log = math.log(self.em_gain)
            first = -math.expm1(-log) / log
            second = -math.expm1(-2 * log) / log
        else:
            p = self.stage_probability
            means = (1 + p) ** np.arange(self.stages)
            squares = means**2 + (1 - p) / (1 + p) * means * (means - 1)
            first, second = means.mean() / self.em_gain, squares.mean() / self.em_gain**2
        return self.serial_cic * first * self.gain, self.serial_cic * second * self.gain**2

    @property
    def dark_variance(self) -> float:
        """Variance of a sample with no electrons entering, in input electrons squared."""
        return (self.noise**2 + self.serial_moments[1]) / self.gain**2

    def analogue_variance(self, flux: np.ndarray) -> np.ndarray:
        """Return the variance of one sample under Poisson light, in input electrons squared."""
        return (1 + self.excess_variance) * flux + self.dark_variance

    def spectra(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the characteristic functions of one input electron and of one serial CIC event.

        Frequencies are in radians per adu, and the sign is that of `numpy.fft.rfft`.
        """
        q = frequencies * self.gain
        if self.stages is not None:
            return iterate_stages(q / self.em_gain, self.stage_probability, self.stages)
        electron = 1 / (1 + 1j * q)
        span = np.log(1 + 1j * q) - np.log(1 + 1j * q / self.em_gain)
        return electron, 1 - span / math.log(self.em_gain)

    def with_extra_variance(self, variance: float) -> Detector:
        """Return the same detector with more Gaussian noise, given in adu squared."""
        shape = self.noise_shape.blurred(variance / self.noise**2) if self.noise else GAUSSIAN
        return replace(self, noise=math.sqrt(self.noise**2 + variance), noise_shape=shape)

    def smoothed(self, noise_factor: float = 1.0) -> Detector:
        """Return the detector as seen in samples that no longer lie on the converter's codes.

        Rounding then acts as noise, and undoing a smear raises all noise by ``noise_factor``. A
        noiseless detector stays ideal.
        """
        if self.noise == 0:
            return self
        rounded = self.with_extra_variance(self.rounding_variance)
        return replace(rounded, noise=rounded.noise * noise_factor)

    def draw_noise(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Return random read noise in adu, as float32."""
        return self.noise * self.noise_shape.draw(rng, shape)
