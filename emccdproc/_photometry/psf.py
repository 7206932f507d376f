"""The image of a star, measured from one star of the field with no assumed shape.

A smooth round part, the sum of Gaussians of several widths and a power-law wing, is fitted first.
Whatever that leaves is then added in steps from coarse to fine, each as far as it stands above the
noise. So a faint star gives a smooth image, and a bright one its coma, hole or trail.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .._kernels import stamps
from .._scene.stars import FWHM_PER_SIGMA

#: The radius of the table and its step, both in widths. The step is at most half a pixel.
_TABLE_REACH, _STEP = 4.5, 1 / 10
#: The radius in widths of the aperture on the reference star that sets the scale of all fluxes.
WIDE_RADIUS = 3.5
#: The pixels within this many widths of the star show its wings and the sky under them.
FIT_REACH = 7.0
#: The FWHM of the Gaussians, and the core radius of the wing, in widths.
_GAUSSIANS, _WING_CORE = np.array([0.55, 0.8, 1.15, 1.65, 2.4, 3.5]), 1.5
#: The priors of the fit: each component's share of the light for a Moffat function of beta = 3.5,
#: and the width of the prior on each share. They matter only for a faint star.
_USUAL = np.array([0.03, 0.36, 0.39, 0.16, 0.035, 0.005, 0.02])
_LEEWAY = np.array([1.0, 1.0, 1.0, 0.3, 0.08, 0.03, 0.04])
#: The residuals are smoothed with Gaussians of these sigmas in turn, in widths, down to this sigma
#: in pixels. What exceeds this significance is added to the image as *detail*.
_DETAIL, _FINEST_DETAIL, _DETAIL_SIGMAS = (0.6, 0.3, 0.15, 0.08, 0.04), 0.45, 3.0
#: Detail fades out between these distances in widths. Beyond, it is more likely another star.
_DETAIL_REACH = (2.0, 3.0)
#: `Psf.width` is the radius that holds this fraction of the light, times this factor, and is kept
#: within these multiples of `Psf.filter_width`. For a Moffat function of beta = 3.5 the two are
#: then equal.
_ENCLOSED, _WIDTH_PER_RADIUS, _WIDTHS = 0.8, 1.07, (0.6, 1.15)
#: The misfit of the round part is treated as noise that is correlated over this many square widths.
_MISFIT_AREA = 0.5
#: The sky's unevenness is measured on the scale of one width, and its variance is multiplied by
#: this, because most of the structure is on larger scales.
_LUMP_AREAS = 10.0
#: A sharper Gaussian than of this variance, or a smaller width in pixels, would be undersampled.
_SHARPEST_VARIANCE, _LEAST_WIDTH = 0.25, 1.7
#: Light below this many electrons per pixel is left out of a drawing of the field.
_FAINTEST_LIGHT = 2e-4


@dataclass(frozen=True)
class Psf:
    """The share of a star's light in a pixel, on a square grid with the star in the middle."""

    values: np.ndarray
    #: The grid's step in pixels.
    step: float
    #: The relative error of a star's total flux that comes from the uncertainty of the wings.
    scale_error: float = 0.03

    @classmethod
    def usual(cls, width: float) -> Psf:
        """Return a round star with the wings of ordinary seeing."""
        step, radii = _grid(width)
        return cls(np.tensordot(_USUAL, _components(radii, width), 1), step)

    @cached_property
    def _radii(self) -> np.ndarray:
        return np.hypot(*np.indices(self.values.shape) - len(self.values) // 2) * self.step

    @cached_property
    def table(self) -> stamps.PsfTable:
        """The image and its gradients, in the form that the kernels take."""
        by_y, by_x = np.gradient(self.values, self.step)
        edge = len(self.values) // 2 * self.step
        tail = float(np.mean(self.values[abs(self._radii - edge) < self.step])) * edge**4
        layers = np.stack([self.values, by_x, by_y], -1).astype(np.float32)
        return stamps.PsfTable(layers, 1 / self.step, max(tail, 0.0))

    @cached_property
    def _rings(self) -> tuple[np.ndarray, np.ndarray]:
        """The radii of thin rings, and the light in each."""
        ring = np.rint(self._radii / self.step * 2).astype(int).ravel()
        light = np.bincount(ring, self.values.ravel() * self.step**2)[: len(self.values)]
        return np.arange(len(light)) * self.step / 2, light

    def _filtered(self, width: np.ndarray | float) -> np.ndarray:
        """Return the amplitude of a star of unit flux in Gaussian filters of these FWHM."""
        radii, light = self._rings
        return 2 * np.exp(-0.5 * np.divide.outer(radii, width / FWHM_PER_SIGMA).T ** 2) @ light

    @cached_property
    def filter_width(self) -> float:
        """The FWHM of the Gaussian filter that finds the star best."""
        widths = self._radii[0].min() / _TABLE_REACH * np.geomspace(0.3, 3, 117)
        return float(widths[np.argmax(self._filtered(widths) / widths)])

    @cached_property
    def width(self) -> float:
        """The size that sets all radii. It is about the FWHM of a star in ordinary seeing.

        It follows the radius that holds most of the light, so it is smaller for a doughnut.
        """
        radii = self.filter_width * np.linspace(0.5, 2.5, 101)
        enclosed = self.enclosed(radii)
        radius = radii[np.argmax(enclosed >= _ENCLOSED * enclosed[-1])]
        least, most = np.multiply(_WIDTHS, self.filter_width)
        return max(float(np.clip(_WIDTH_PER_RADIUS * radius, least, most)), _LEAST_WIDTH)

    @cached_property
    def fwhm(self) -> float:
        """The diameter of a circle with the area of the star at half its height."""
        above = self.values / self.values.max() - 0.5
        slope = np.hypot(*np.gradient(above)) + 1e-9
        inside = np.clip(above / slope + 0.5, 0, 1)
        inside[ndimage.binary_erosion(ndimage.binary_fill_holes(above > 0)) & (above < 0)] = 1
        return 2 * self.step * math.sqrt(inside.sum() / math.pi)

    @cached_property
    def area(self) -> float:
        """The number of pixels whose sky adds noise to a faint star's flux."""
        return 1 / float(np.sum(self.values**2) * self.step**2)

    def amplitude(self, width: float) -> float:
        """Return the flux that a Gaussian filter of this FWHM measures for a star of unit flux."""
        return float(self._filtered(width))

    def enclosed(self, radius: np.ndarray) -> np.ndarray:
        """Return the share of the light within these radii."""
        radii, light = self._rings
        return np.interp(radius, radii + self.step / 4, np.cumsum(light))

    def scaled_like(self, other: Psf) -> Psf:
        """Return this image, scaled to hold as much light in the wide aperture as ``other``."""
        theirs, own = (psf.enclosed(np.array(WIDE_RADIUS * psf.width)) for psf in (other, self))
        return Psf(self.values * (theirs / own), self.step, other.scale_error)

    def at(self, offsets: np.ndarray, stretch: float = 0.0) -> np.ndarray:
        """Return the share of the light in the pixels at these complex offsets from the star."""
        steps = np.asarray(offsets) * math.exp(-stretch) / self.step
        middle = len(self.values) // 2
        places = [steps.imag.ravel() + middle, steps.real.ravel() + middle]
        inner = ndimage.map_coordinates(self.values, places, order=1).reshape(steps.shape)
        outer = self.table.tail / (np.maximum(np.abs(steps), 1) * self.step) ** 4
        return np.where(np.abs(steps) < middle - 1, inner, outer) * math.exp(-2 * stretch)

    def add_stars(
        self, image: np.ndarray, places: np.ndarray, fluxes: ArrayLike, shapes: ArrayLike
    ) -> None:
        """Draw stars into an image, each as far as its light matters."""
        if len(places):
            reach = (np.abs(fluxes) * self.table.tail / _FAINTEST_LIGHT) ** 0.25
            reach = np.clip(reach, 3 * self.width, max(*image.shape, 3 * self.width)).astype(int)
            arrays = np.array(places, complex), np.array(fluxes, float), np.array(shapes, float)
            stamps.add_stars(image, self.table, *arrays, reach)


def _grid(width: float) -> tuple[float, np.ndarray]:
    step = min(_STEP * width, 0.5)
    half = math.ceil(_TABLE_REACH * width / step)
    return step, np.hypot(*np.indices((2 * half + 1,) * 2) - half) * step


def _components(radii: np.ndarray, width: float) -> np.ndarray:
    """Return the round components at these radii, each of unit flux."""
    variances = (_GAUSSIANS * width / FWHM_PER_SIGMA).reshape(-1, *[1] * radii.ndim) ** 2
    variances = np.maximum(variances, _SHARPEST_VARIANCE)
    gaussians = np.exp(-0.5 * radii**2 / variances) / (2 * np.pi * variances)
    core = (_WING_CORE * width) ** 2
    return np.concatenate([gaussians, [core / np.pi / (core + radii**2) ** 2]])


def measure_psf(
    light: np.ndarray,
    weights: np.ndarray,
    others: np.ndarray,
    group: dict[complex, float],
    width: float,
    *,
    fit_sky: bool,
    round_only: bool,
) -> Psf | None:
    """Measure the image of a star, or return `None` if it has no light.

    ``group`` has its place first, and those of any stars that share the image, with their fluxes
    over its own.

    ``light`` is a cut-out without the light of the ``others``, and ``weights`` are its inverse
    variances, with 0 for pixels that have no value. Unless ``fit_sky``, it has no sky, and holds
    the whole star.
    """
    y, x = np.indices(light.shape)
    place = next(iter(group))
    offsets = np.asarray(x + 1j * y - place)
    columns = np.sum(
        [k * _components(np.abs(x + 1j * y - at), width) for at, k in group.items()], 0
    )
    n = len(columns)
    if fit_sky:
        columns = np.concatenate([columns, [np.ones(light.shape), offsets.real, offsets.imag]])
    design = columns.reshape(len(columns), -1)
    own = np.tensordot(_USUAL, columns[:n], 1)
    detail, trusted, error = np.zeros(light.shape), weights, 0.0
    for _ in range(1 if round_only else 2):
        if (fit := _fit_round(design, light.ravel(), trusted.ravel())) is None:
            return None
        terms, error = fit[0], error or fit[1]
        if not round_only:
            rest = np.where(weights > 0, light - np.tensordot(terms, columns, 1), 0)
            detail = _detail(rest, weights, width)
            detail *= np.interp(np.abs(offsets) / width, _DETAIL_REACH, (1, 0))
            detail *= own / (own + np.maximum(others, 0) / abs(terms[:n].sum()))
            # Downweight a core that is not round, so that it does not bias the fit of the wings and
            # the sky.
            misfit = ndimage.gaussian_filter(detail**2, width / 4) * _MISFIT_AREA * width**2
            trusted = weights / (
                1 + weights * (misfit + _sky_structure_variance(rest, weights, offsets, width))
            )

    step, radii = _grid(width)
    values, flux = np.tensordot(terms[:n], _components(radii, width), 1), float(terms[:n].sum())
    if not round_only:
        at = (np.indices(values.shape) - len(values) // 2) * step
        at += np.reshape([place.imag, place.real], (2, 1, 1))
        values += ndimage.map_coordinates(detail, at, order=3, mode="grid-constant")
    # Negative values are set to zero. On a bright star they would give a pixel almost no expected
    # variance, and so an enormous weight.
    flux += detail.sum() - np.minimum(values, 0).sum() * step**2
    if not fit_sky:
        flux = np.sum(np.tensordot(terms, columns, 1) + detail, where=weights > 0)
        flux = float(flux) / sum(group.values())
    if not (flux > 0 and values.max() > 0):
        return None
    return Psf(np.maximum(values, 0) / flux, step, error / flux)


def _fit_round(
    design: np.ndarray, light: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Return the terms of the round components and the sky, and the error of the star's flux."""
    n, weighted = len(_USUAL), design * weights
    normal, products = weighted @ design.T, weighted @ light
    # The flux of the usual star scales the priors.
    both = np.vstack([np.pad(_USUAL, (0, len(design) - n)), np.eye(len(design))[n:]])
    flux = np.linalg.lstsq(both @ normal @ both.T, both @ products, rcond=None)[0][0]
    if not flux > 0:
        return None
    prior = np.pad((_LEEWAY * flux) ** -2.0, (0, len(design) - n), constant_values=1e-12)
    covariance = np.linalg.inv(normal + np.diag(prior))
    return covariance @ (products + prior * flux * both[0]), math.sqrt(covariance[:n, :n].sum())


def _sky_structure_variance(
    rest: np.ndarray, weights: np.ndarray, offsets: np.ndarray, width: float
) -> float:
    """Return the extra variance per pixel that accounts for an uneven sky around the star."""
    outer = (np.abs(offsets) > _DETAIL_REACH[1] * width) * weights
    total = ndimage.gaussian_filter(outer, width, mode="constant")
    if not (well := total > total.max() / 2).any():
        return 0.0
    mean = ndimage.gaussian_filter(rest * outer, width, mode="constant")[well] / total[well]
    area = 4 * math.pi * width**2
    return _LUMP_AREAS * max(float(np.mean(mean**2 * area - 1.5 / total[well])), 0)


def _detail(rest: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """Return the part of some residuals that stands above their noise."""
    known, detail = (weights > 0).astype(float), np.zeros(rest.shape)
    variance = known / np.maximum(weights, 1e-300)
    sigmas = [sigma for sigma in np.multiply(_DETAIL, width) if sigma > _FINEST_DETAIL]
    for sigma in (*sigmas, _FINEST_DETAIL, _FINEST_DETAIL):
        cover = np.maximum(ndimage.gaussian_filter(known, sigma, mode="constant"), 0.05)
        mean = ndimage.gaussian_filter((rest - detail) * known, sigma, mode="constant") / cover
        noise = ndimage.gaussian_filter(variance, sigma / math.sqrt(2), mode="constant")
        noise /= max(4 * math.pi * sigma**2, 1) * cover**2
        detail += mean * np.maximum(1 - _DETAIL_SIGMAS**2 * noise / (mean**2 + 1e-300), 0)
    return detail
