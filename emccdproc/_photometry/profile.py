"""The profile of a star, as the pixels record it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._kernels import stamps

#: The radius in FWHM at which a profile ends.
REACH = 24
#: One over Moffat's beta, for stars that are too faint to show it. Seeing gives 0.2 to 0.4.
USUAL_WINGS = 0.28
_RADII = np.arange(REACH * stamps.STEPS_PER_FWHM + 2) / stamps.STEPS_PER_FWHM


@dataclass(frozen=True)
class Form:
    """An elliptical Moffat function, with an optional wider one added or a hole in its middle."""

    #: The half width at half maximum, in pixels.
    half_width: float
    #: One over Moffat's beta; near zero is a Gaussian.
    wings: float = USUAL_WINGS
    #: The log of the axis ratio, times the cosine and sine of twice the long axis's angle.
    stretch: float = 0.0
    shear: float = 0.0
    #: The halo's height and width, over the core's; and its wings.
    halo_height: float = 0.0
    halo_width: float = 2.0
    halo_wings: float = USUAL_WINGS
    #: The radius of the brightest ring of a defocused star, in pixels.
    ring: float = 0.0

    @property
    def elongation(self) -> float:
        """The log of the axis ratio."""
        return math.hypot(self.stretch, self.shear)

    @property
    def ellipse(self) -> tuple[float, float, float]:
        """(a, b, c) of the squared radius a dx^2 + 2 b dx dy + c dy^2, which keeps areas."""
        size = self.elongation
        even, odd = math.cosh(size), math.sinh(size) / size if size else 1.0
        return even - odd * self.stretch, -odd * self.shear, even + odd * self.stretch

    def radius(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The elliptical radius of these offsets."""
        a, b, c = self.ellipse
        return np.sqrt(a * dx * dx + 2 * b * dx * dy + c * dy * dy)

    def height(self, radius: np.ndarray) -> np.ndarray:
        """The brightness at these radii, which is about 1 at its highest."""
        scaled = ((radius - self.ring) / self.half_width) ** 2
        core = _moffat(scaled, self.wings)
        if not self.halo_height:
            return core
        return core + self.halo_height * _moffat(scaled / self.halo_width**2, self.halo_wings)


def _moffat(squared_radius: np.ndarray, wings: float) -> np.ndarray:
    return np.exp(-np.log1p((2**wings - 1) * squared_radius) / wings)


@dataclass(frozen=True)
class Profile:
    """A form with unit flux, which is stretched to follow the seeing."""

    form: Form
    #: The radius, in FWHM, within which the flux is 1.
    extent: float = REACH

    @classmethod
    def usual(cls, fwhm: float) -> Profile:
        """A round star with the usual wings."""
        return cls(Form(fwhm / 2))

    def within(self, radius: float) -> Profile:
        """The profile whose flux is only what lies within this radius, in pixels."""
        return replace(self, extent=radius / self.fwhm)

    @cached_property
    def fwhm(self) -> float:
        """The full width at half maximum in pixels: the geometric mean of both axes'."""
        radii = self.form.ring + self.form.half_width * np.linspace(0, 6, 1200)
        heights = self.form.height(radii)
        return 2 * float(np.interp(-heights[0] / 2, -heights, radii))

    @cached_property
    def _values(self) -> np.ndarray:
        """The profile of a star of unit FWHM, at ``_RADII``."""
        heights = self.form.height(_RADII * self.fwhm)
        heights[-2:] = 0
        return heights / np.interp(self.extent, _RADII, _integrated(heights))

    @cached_property
    def shape(self) -> stamps.Shape:
        """The kernels' form of the profile."""
        slopes = np.gradient(self._values, _RADII) / np.maximum(_RADII, _RADII[1])
        slopes[0] = slopes[1]
        return np.array([self._values, slopes], np.float32), *self.form.ellipse

    @property
    def peak(self) -> float:
        """The share of the light in the brightest pixel."""
        return float(self._values.max()) / self.fwhm**2

    @property
    def area(self) -> float:
        """The number of pixels whose sky adds noise to a faint star's flux."""
        return self.fwhm**2 / float(_integrated(self._values**2)[-1])

    def __call__(self, dx: np.ndarray, dy: np.ndarray, fwhm: float | None = None) -> np.ndarray:
        """The share of the light in the pixels at these offsets from the star."""
        fwhm = fwhm or self.fwhm
        return self.at(self.form.radius(dx, dy) / fwhm) / fwhm**2

    def at(self, radius: np.ndarray | float) -> np.ndarray:
        """The brightness of a star of unit FWHM, at radii in FWHM."""
        position = np.minimum(np.multiply(radius, stamps.STEPS_PER_FWHM), len(_RADII) - 2)
        below = position.astype(np.intp)
        values = self._values[below]
        return values + (position - below) * (self._values[below + 1] - values)

    def widening(self, radius: np.ndarray) -> np.ndarray:
        """The change of `at` with the log of the FWHM."""
        return -np.interp(radius, _RADII, 2 * self._values + _RADII**2 * self.shape[0][1])

    def pixel_sum(self, x: np.ndarray, y: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
        """The sum over all pixels for stars at (x, y), which strays from 1 if they are sharp."""
        (a, _, c), widths, total = self.form.ellipse, np.linspace(0.5, 3, 26), np.ones(x.shape)
        if fwhm.min() >= widths[-1]:
            return total
        # By Poisson's summation formula, it ripples with the transform at one cycle per pixel.
        waves = special.j0(2 * np.pi * widths[:, None] * _RADII)
        ripples = waves @ (_RADII * self._values) / (_RADII @ self._values)
        for position, stretch in ((x, math.sqrt(c)), (y, math.sqrt(a))):
            ripple = np.interp(fwhm * stretch, widths, ripples, right=0)
            total *= 1 + 2 * ripple * np.cos(2 * np.pi * position)
        return total

    def radius_of(self, share: float) -> float:
        """The distance in pixels beyond which a pixel holds less than this share of the light."""
        bright = np.flatnonzero(self._values / self.fwhm**2 > share)
        return float(_RADII[bright[-1]]) * self.fwhm if bright.size else 0.0


def _integrated(values: np.ndarray) -> np.ndarray:
    """The integral of a round function over the disc of each of ``_RADII``."""
    rings = 2 * np.pi * _RADII * values
    return (np.cumsum(rings) - rings / 2) / stamps.STEPS_PER_FWHM
