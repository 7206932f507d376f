"""A list of stars that is fitted to a stack of aligned frames, patch by patch."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, spatial

from .._field.follower import amplitudes_of, places_of, stars_in
from .._field.stack import AlignedStack
from .._kernels.stamps import Camera
from .catalogue import CLEAR_SIGMAS, ISOLATION, MOST_GUIDES, Catalogue
from .matching import Request
from .patch import FITTED_REACH, PATCH_REACH, SHAPE_LEEWAY, Fit, Patch, Star
from .psf import Psf

#: A model of the stars' light is good to this share of it.
_MODEL_ERROR = 0.02
#: The most stars that are fitted together.
_MOST_IN_PATCH = 10
#: The priors on a star's change between two surveys: this fraction of its flux, and these widths in
#: position. The larger is for a well-measured star, so that it can follow the optical distortion
#: when the field drifts far.
_FLUX_DRIFT, _PLACE_DRIFT = 0.5, (0.05, 0.5)
#: A star is clear of the edge if its surroundings are in this fraction of the stack's frames.
_LEAST_COVERED = 0.8
#: A peak within this many widths of a catalogued star is that star.
_SAME_STAR = 0.75


class FieldModel:
    """The stars of one stack and their light. Their places are on the stack's grid."""

    def __init__(
        self, stack: AlignedStack, camera: Camera, request: Request, track: np.ndarray | None
    ) -> None:
        """Start without stars. ``track`` holds places of a moving target, which the stack lacks."""
        self.n_frames, self.grid, self.request = stack.n_frames, stack.grid, request
        self.track = None if track is None else stack.grid.to_grid(track)
        self.image, self.noise, self._saturated = stack.mean(camera)
        self.count = stack.sums[..., 1]
        self.stars: list[Star] = []
        self.wanted: list[Star] = []
        self.given = np.zeros(0, complex)
        self.psf: Psf

    def detect(self, psf: Psf | None, known: Catalogue | None) -> None:
        """Start the list of stars from the image's peaks, and from those that are known."""
        width = psf.filter_width if psf else None
        found, self.sky = stars_in(self.image, self.noise, width)
        self.psf = psf or Psf.usual(found.fwhm)
        used = self.filter_width = width or found.fwhm
        places = places_of(found)
        fluxes = amplitudes_of(found, used) / self.psf.amplitude(used)
        # A peak that is clearly wider than the rest is a blend, a galaxy or a saturated star.
        areas = (found.widths**2 + used**2) / (found.fwhm**2 + used**2)
        areas = np.where(found.significances > CLEAR_SIGMAS, np.clip(areas, 1, 4), 1)
        fluxes, stretches = fluxes * areas, np.log(2 * areas - 1) / 2
        new = np.ones(len(places), bool)
        if self.track is not None and known is None and len(places):
            new = np.abs(places[:, None] - self.track).min(axis=1) > 1.5 * used
        self.reference: Star | None = None
        self.psf_sigmas, self.has_sky = 0.0, known.has_sky if known else True
        if known is not None:
            self.stars = self._carried_over(known, places, fluxes, new)
            self.wanted, self.reference = (
                self.stars[: known.n_wanted],
                self.stars[known.reference],
            )
            self.stars = self.stars[self.track is not None :]
        for k in np.flatnonzero(new):
            errors = np.array([fluxes[k] / found.significances[k], *[np.inf] * 5])
            self.stars.append(
                Star(complex(places[k]), float(fluxes[k]), np.array([stretches[k], 0, 0]), errors)
            )
        near = ndimage.maximum_filter(self._saturated, 2 * round(used / 2) + 1)
        marked = [replace(s, saturated=bool(self._value(near, s.place))) for s in self.stars]
        self.exchange(self.stars, marked)

        light = ndimage.gaussian_filter(np.nan_to_num(self.image - self.sky), used / 4)
        self.variance = self.noise.variance(self.sky + light)
        self.variance[~np.isfinite(self.image) | self._saturated] = np.inf
        light *= _MODEL_ERROR
        self._model_variance = np.square(light, out=light)

    def _carried_over(
        self, known: Catalogue, places: np.ndarray, fluxes: np.ndarray, new: np.ndarray
    ) -> list[Star]:
        """Return the known stars on this grid, and clear in ``new`` the peaks that match them."""
        old, width = self.grid.to_grid(known.places), known.psf.width
        tree = spatial.KDTree(np.column_stack([old.real, old.imag]))
        distances, nearest = tree.query(np.column_stack([places.real, places.imag]))
        is_known = distances < _SAME_STAR * width
        beside = np.abs(places[:, None] - old[: known.n_wanted]) < ISOLATION * width
        new &= ~is_known & ~beside.any(axis=1)
        same = np.flatnonzero(is_known)[:MOST_GUIDES]
        ratios = fluxes[same] / np.maximum(known.fluxes[nearest[same]], 1e-9)
        scale = float(np.median(ratios[ratios < 1e3])) if np.any(ratios < 1e3) else 1.0
        peaks = {int(nearest[k]): k for k in np.flatnonzero(is_known)[::-1]}
        stars = []
        for k, (star, place) in enumerate(zip(known.stars, old, strict=True)):
            star = replace(star, place=complex(place), flux=star.flux * scale, prior=None)
            if np.isfinite(star.errors).all():
                moved = _PLACE_DRIFT[star.sigmas > CLEAR_SIGMAS] * width
                drift = [_FLUX_DRIFT * star.flux, moved, moved, *[SHAPE_LEEWAY / 5] * 3]
                errors = np.hypot(star.errors * [scale, 1, 1, 1, 1, 1], drift)
                errors[3:] = np.minimum(errors[3:], SHAPE_LEEWAY)
                star = replace(star, prior=np.array([star.values, errors]))
            elif k in peaks:
                star = replace(star, place=complex(places[peaks[k]]), flux=float(fluxes[peaks[k]]))
            stars.append(star)
        return stars

    def mark_wanted(self) -> None:
        """Note in each star whether it is wanted."""
        wanted = set(self.wanted)
        self.exchange(self.stars, [replace(s, is_wanted=s in wanted) for s in self.stars])

    def standing(self) -> list[Star]:
        """Return the wanted stars, without a moving target, which is not in the stack."""
        return self.wanted[self.track is not None :]

    def places(self) -> np.ndarray:
        """Return the stars' places."""
        return np.array([star.place for star in self.stars], complex)

    def brightest(self, n: int) -> list[Star]:
        """Return the brightest stars that lie on the stack."""
        seen = (star for star in self.stars if self._value(self.count, star.place))
        return sorted(seen, key=lambda star: -star.flux)[:n]

    @staticmethod
    def _value(image: np.ndarray, place: complex) -> float:
        x, y = round(place.real), round(place.imag)
        return float(image[y, x]) if 0 <= y < len(image) and 0 <= x < image.shape[1] else 0.0

    def exchange(self, old: list[Star], new: list[Star]) -> None:
        """Replace each star of ``old`` with the corresponding one of ``new``, in every list."""
        versions = dict(zip(old, new, strict=True))
        self.stars = [versions.get(star, star) for star in self.stars]
        self.wanted = [versions.get(star, star) for star in self.wanted]
        self.reference = versions.get(self.reference, self.reference) if self.reference else None

    def is_sound(self, star: Star) -> bool:
        """Return whether a star is unsaturated, and was clear of the edge in nearly all frames."""
        around = star.place + 1.5 * self.psf.width * np.array([1, 1j, -1, -1j])
        # Two pixels are tried in each direction, as one may be a bad pixel.
        counts = [max(self._value(self.count, at + step) for step in (0, 1 + 1j)) for at in around]
        return not star.saturated and min(counts) > _LEAST_COVERED * self.count.max()

    def photon_sigmas(self, star: Star) -> float:
        """Return a star's significance against the noise of its photons and the sky."""
        x, y = np.clip(
            [round(star.place.real), round(star.place.imag)],
            0,
            np.subtract(self.image.shape[::-1], 1),
        )
        noise = self.noise.at((y, x))
        variance = self.psf.area * noise.variance(self.sky[y, x]) + noise.per_electron * abs(
            star.flux
        )
        return star.flux / math.sqrt(variance)

    def known_sky(self) -> float:
        """Return the level of a sky that cannot be measured, or else 0."""
        request = self.request
        return 0.0 if self.has_sky else request.unlit if request.sky is None else request.sky

    def draw(self) -> None:
        """Draw the light of all the stars anew."""
        self.starlight = np.zeros(self.image.shape)
        stars = self.stars
        self.psf.add_stars(
            self.starlight, self.places(), [s.flux for s in stars], [s.shape for s in stars]
        )

    def corner(self, place: complex, reach: float) -> tuple[complex, int]:
        """Return the corner and the half side of a square around a place."""
        half = min(math.ceil(reach), max(self.image.shape))
        return complex(round(place.real) - half, round(place.imag) - half), half

    def _window(self, corner: complex, half: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return the part of a square that lies on the image, as slices of both."""
        outer, inner = [], []
        for start, size in zip((int(corner.imag), int(corner.real)), self.image.shape, strict=True):
            first, stop = min(max(start, 0), size), max(min(start + 2 * half + 1, size), 0)
            outer.append(slice(first, max(stop, first)))
            inner.append(
                slice(first - start, max(stop, first) - start) if stop > first else slice(0)
            )
        return tuple(outer), tuple(inner)

    def cut(self, image: np.ndarray, corner: complex, half: int, fill: float = 0.0) -> np.ndarray:
        """Return a square of an image, which may reach beyond its edge."""
        square, (outer, inner) = np.full((2 * half + 1,) * 2, fill), self._window(corner, half)
        if square[inner].size:
            square[inner] = np.broadcast_to(image, self.image.shape)[outer]
        return square

    def light_in(self, corner: complex, half: int) -> np.ndarray:
        """Return a square of the stack's mean, with 0 where it has no value."""
        return np.nan_to_num(self.cut(self.image, corner, half))

    def fit_around(
        self,
        middles: list[Star],
        *,
        deblend: bool = False,
        trials: list[Star] | None = None,
        shapes: bool = True,
        wide: bool = False,
    ) -> None:
        """Fit a patch around each of these stars, and update the list of stars.

        ``deblend`` lets the fit add and remove stars; see `Patch.deblend` for ``trials``. With
        ``wide``, only well-separated pairs are split. ``shapes`` frees each star's width and
        elongation.
        """
        width = self.psf.width
        for middle in [star.place for star in middles]:
            if not self.cut(self.count, *self.corner(middle, width / 2)).any():
                continue
            distances = np.abs(self.places() - middle)
            near = np.flatnonzero(distances < FITTED_REACH * width)
            weight = [
                (not s.is_wanted, -s.flux / (1 + (distances[k] / width) ** 4))
                for k in near
                for s in [self.stars[k]]
            ]
            stars = [self.stars[near[k]] for k in sorted(range(len(near)), key=weight.__getitem__)]
            stars = stars[:_MOST_IN_PATCH]
            if not stars:
                continue
            corner, half = self.corner(
                middle, (PATCH_REACH if deblend else FITTED_REACH + 1) * width
            )
            before = self.drawn(stars, corner, half)
            light = self.light_in(corner, half) - self.cut(self.starlight, corner, half)
            variance = self.cut(self.variance, corner, half, np.inf)
            variance += self.cut(self._model_variance, corner, half)
            patch = Patch(
                light + before - self.known_sky(),
                1 / variance,
                corner,
                self.psf,
                fit_sky=self.has_sky,
                wide=wide,
            )
            numbered = [replace(s, number=k) for k, s in enumerate(stars)]
            own = [t for t in trials or [] if abs(t.place - middle) < FITTED_REACH * width]
            fit = patch.deblend(numbered, own) if deblend else patch.fit(numbered, shapes=shapes)
            self._take(stars, fit)
            outer, inner = self._window(corner, half)
            self.starlight[outer] += (self.drawn(fit.stars, corner, half) - before)[inner]

    def drawn(self, stars: list[Star], corner: complex, half: int) -> np.ndarray:
        """Return the light of these stars in a square."""
        square, places = np.zeros((2 * half + 1,) * 2), np.array([s.place for s in stars]) - corner
        self.psf.add_stars(square, places, [s.flux for s in stars], [s.shape for s in stars])
        return square

    def _take(self, stars: list[Star], fit: Fit) -> None:
        """Replace the stars that went into a patch's fit with those that came out."""
        versions = {star.number: star for star in fit.stars if star.number >= 0}
        if self.reference in stars:  # it is kept even if it can no longer be seen
            versions.setdefault(stars.index(self.reference), self.reference)
        self.exchange([stars[k] for k in versions], list(versions.values()))
        gone = {star for k, star in enumerate(stars) if k not in versions}
        self.stars = [star for star in self.stars if star not in gone]
        self.stars += [star for star in fit.stars if star.number < 0]
