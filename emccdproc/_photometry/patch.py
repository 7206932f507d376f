"""One fit of a star, its neighbours and the sky's plane to a patch of the stacked image."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import signal

from .._kernels import stamps
from .psf import Psf

#: Stars within this many widths of a patch's middle are fitted, and its pixels reach the second.
FITTED_REACH, PATCH_REACH = 3.5, 5.0
#: How far a star's log width and its elongation are expected to differ from the reference star's.
SHAPE_LEEWAY = 0.07
#: Stars within this many widths of each other see the same optics, so their shapes are tied to
#: within this error. A source whose log width differs by more than the third number is extended,
#: and is not tied.
_TIED_REACH, _TIED_ERROR, _EXTENDED = 2.5, 0.003, 0.3
#: A star's position and shape are fitted only if its flux has this many sigmas. The fit of a
#: fainter one would move to the nearest peak of the noise.
LOCATED_SIGMAS = 3.5
#: A new star must lower the chi-squared by this, which noise does in one patch of a thousand.
_NEW_STAR_GAIN = 22.0
#: A new star's *contamination* is the light of its brighter neighbour under it, over its own. That
#: must be below the first number, because the stars' image varies across the field, unless the new
#: star leaves less than the second fraction of the local misfit.
_MOST_CONTAMINATION, _MISFIT_LEFT = 1.2, 0.2
#: Even then the contamination must be below this. Above it, the new star cannot be told from an
#: error in its neighbour's image.
_HIDDEN = 10.0
#: Stars cannot be told apart if their images correlate by more than the first of these, nor be told
#: from one trailed star above the second.
_MOST_OVERLAP, _CLEAR_OVERLAP = 0.72, 0.25
#: A pair is close if they correlate by more than this, as within 0.9 FWHM.
_CLOSE_OVERLAP = 0.38
#: No new star is looked for within this many widths of a saturated one.
_GLARE = 2.5
#: The most Gauss-Newton steps in a fit, and the most stars that deblending adds to a patch.
_MOST_STEPS, _MOST_NEW_STARS = 8, 4
#: A step changes a shape by at most this, and a position by a third of a width. The fit has
#: converged when a step is below the second fraction of those limits.
_LONGEST_SHAPE_STEP, _CONVERGED = 0.15, 0.06


@dataclass(frozen=True, eq=False)
class Star:
    """A star of the catalogue. Its place is in the reference, or on a grid while it is fitted."""

    place: complex
    flux: float
    #: Its log width and its elongation over the reference star's, as in `stamps.draw`.
    shape: np.ndarray = field(default_factory=lambda: np.zeros(3))
    #: The errors of the flux, x, y and the shape. They are infinite until it has been fitted.
    errors: np.ndarray = field(default_factory=lambda: np.full(6, np.inf))
    #: What was known before this image: the same six values, and their errors.
    prior: np.ndarray | None = None
    saturated: bool = False
    #: Whether it must stay in the catalogue, as a star that was asked for must.
    is_wanted: bool = False
    #: Its number among the stars that went into a patch's fit, or -1 if the fit found it.
    number: int = -1

    @property
    def sigmas(self) -> float:
        """The significance of its flux."""
        return float(self.flux / self.errors[0])

    @property
    def values(self) -> np.ndarray:
        """The flux, x, y and the shape."""
        return np.array([self.flux, self.place.real, self.place.imag, *self.shape])

    def expected_at(self, place: complex, error: float) -> Star:
        """Return the star at a place that is known to within an error, with nothing else known."""
        prior = [[0, place.real, place.imag, 0, 0, 0], [np.inf, error, error, *[SHAPE_LEEWAY] * 3]]
        return replace(self, place=place, prior=np.array(prior))


@dataclass(frozen=True)
class Fit:
    """The stars of a patch, the chi-squared with its priors, and what is left of the pixels."""

    stars: list[Star]
    chi_squared: float
    residuals: np.ndarray
    #: Each star's image at unit flux.
    images: np.ndarray


class Patch:
    """A square of an image from which all stars but those to be fitted have been subtracted."""

    def __init__(
        self,
        light: np.ndarray,
        weights: np.ndarray,
        corner: complex,
        psf: Psf,
        *,
        fit_sky: bool,
        wide: bool,
    ) -> None:
        self._most_overlap = _CLEAR_OVERLAP if wide else _MOST_OVERLAP
        self._side, self._corner, self._psf = len(light), corner, psf
        self._light, self._weights = light.ravel(), weights.ravel()
        y, x = np.indices(light.shape).reshape(2, -1)
        self._pixels = x + 1j * y + corner
        self._middle = corner + (self._side // 2) * (1 + 1j)
        across = (self._pixels - self._middle) / self._side
        self._sky = np.array([np.ones(x.size), across.real, across.imag])[: 3 * fit_sky]

    def draw(self, star: Star) -> np.ndarray:
        """Return a star's image at unit flux, and its derivatives by the place and the shape."""
        stamp, (stretch, along, across) = np.empty((3, self._side**2), np.float32), star.shape
        place, elongation = complex(star.place - self._corner), complex(along, across)
        stamps.draw(self._psf.table, place, stretch, elongation, self._side, True, stamp)
        (image, by_x, by_y), offsets = stamp, self._pixels - star.place
        x, y = offsets.real * by_x, offsets.imag * by_y
        shear = offsets.imag * by_x + offsets.real * by_y
        return np.array([image, -by_x, -by_y, -2 * image - x - y, y - x, -shear])

    def fit(self, stars: list[Star], *, shapes: bool = True) -> Fit:
        """Fit the fluxes, and the places and shapes of the stars that are clearly seen."""
        width, n = self._psf.width, len(stars)
        known = np.array(
            [(s if s.prior is not None else s.expected_at(s.place, width)).prior for s in stars]
        )
        centres, precision = known[:, 0], known[:, 1] ** -2.0
        values, errors = np.array([star.values for star in stars]), np.full((n, 6), np.inf)
        values[:, 3:] *= shapes
        free, longest = (
            np.zeros((n, 6), bool),
            np.array([np.inf, *[width / 3] * 2, *[_LONGEST_SHAPE_STEP] * 3]),
        )
        free[:, 0] = True
        places = values[:, 1] + 1j * values[:, 2]
        alike = np.abs(places - places[:, None]) < _TIED_REACH * width
        alike &= np.abs(values[:, 3] - values[:, 3:4]) < _EXTENDED
        for step in range(_MOST_STEPS + 1):
            stars = [
                replace(s, place=complex(*v[1:3]), shape=v[3:].copy())
                for s, v in zip(stars, values, strict=True)
            ]
            columns = np.array([self.draw(star) for star in stars])
            images = columns[:, 0].copy()
            columns[:, 1:] *= values[:, :1, None]
            design = np.vstack([columns[free], self._sky])
            weighted, rest = design * self._weights, self._light - values[:, 0] @ images
            held = (np.diag(precision.ravel()) + self._ties(alike & free[:, 3] & free[:, 3:4]))[
                free.ravel()
            ]
            pull = np.pad((precision * centres)[free] - held @ values.ravel(), (0, len(self._sky)))
            normal = weighted @ design.T
            normal[np.diag_indices(len(normal))] *= 1 + 1e-9
            normal += np.pad(held[:, free.ravel()], (0, len(self._sky)))
            covariance = np.linalg.inv(normal + 1e-30 * np.eye(len(normal)))
            change, count = covariance @ (weighted @ rest + pull), int(free.sum())
            errors[free] = np.sqrt(np.abs(np.diag(covariance)[:count]))
            moves = np.zeros((n, 6))
            moves[free] = change[:count]
            reach = float(np.max(np.abs(moves) / longest))
            values += moves / max(reach, 1)
            values[:, 3:] = np.clip(values[:, 3:], [-0.7, -0.5, -0.5], [1.2, 0.5, 0.5])
            if step == 0:
                free[:, 1:] = (values[:, :1] > LOCATED_SIGMAS * errors[:, :1]) & [
                    1,
                    1,
                    *[shapes] * 3,
                ]
            elif reach < _CONVERGED:
                break
        residuals = rest - change @ design
        chi_squared = self._weights @ residuals**2 + np.sum(precision * (values - centres) ** 2)
        errors = np.where(free, errors, known[:, 1])
        stars = [
            replace(star, flux=float(v[0]), place=complex(*v[1:3]), shape=v[3:], errors=e)
            for star, v, e in zip(stars, values, errors, strict=True)
        ]
        return Fit(stars, float(chi_squared), residuals, images)

    @staticmethod
    def _ties(alike: np.ndarray) -> np.ndarray:
        """Return the prior precision matrix that ties the shapes of these pairs of stars."""
        pairs = np.diag(alike.sum(axis=1)) - alike
        return np.kron(pairs, np.diag([0, 0, 0, 1, 1, 1])) / _TIED_ERROR**2

    def deblend(self, stars: list[Star], trials: list[Star]) -> Fit:
        """Fit the stars, removing insignificant ones and adding any that the residuals show.

        ``trials`` are stars at positions that the user gave, which need less evidence.
        """
        best = self._pruned(self.fit(stars))
        for trial in trials:
            fit = self.fit([*best.stars, trial])
            if fit.stars[-1].sigmas > LOCATED_SIGMAS - 1 and self._are_distinct(fit):
                best = fit
        for _ in range(_MOST_NEW_STARS):
            misshapen = any(np.any(np.abs(s.shape) > 2 * s.errors[3:]) for s in best.stars)
            plain = self.fit(best.stars, shapes=False) if misshapen else best
            if (star := self._highest_peak(plain)) is None:
                break
            fit = self.fit(self.fit([*plain.stars, star], shapes=False).stars)
            if not self._is_better(fit, best):
                break
            best = self._pruned(fit)
        return best

    def _highest_peak(self, fit: Fit) -> Star | None:
        """Return the star that would explain most of the residuals, if it is worth a trial."""
        half, square = math.ceil(1.5 * self._psf.width), (self._side, self._side)
        y, x = np.mgrid[half : -half - 1 : -1, half : -half - 1 : -1]
        kernel, weights = self._psf.at(x + 1j * y), self._weights.reshape(square)
        score = signal.fftconvolve(fit.residuals.reshape(square) * weights, kernel, "same").ravel()
        information = signal.fftconvolve(weights, kernel**2, "same").ravel()
        information = np.maximum(information, 0.1 * np.median(information) + 1e-30)
        sigmas = score / np.sqrt(information)
        sigmas[np.abs(self._pixels - self._middle) > FITTED_REACH * self._psf.width] = 0
        sigmas[self._in_glare(fit, self._pixels)] = 0
        at = int(np.argmax(sigmas))
        if sigmas[at] < LOCATED_SIGMAS:
            return None
        return Star(complex(self._pixels[at]), float(score[at] / information[at]))

    def _in_glare(self, fit: Fit, places: np.ndarray) -> np.ndarray:
        """Return which places lie on a saturated star, of whose image too little is known."""
        saturated = np.array([star.place for star in fit.stars if star.saturated])
        return np.any(np.abs(places[:, None] - saturated) < _GLARE * self._psf.width, axis=1)

    def _is_better(self, fit: Fit, before: Fit) -> bool:
        """Return whether a fit with one more star is significantly better, and plausible."""
        fluxes = np.array([star.flux for star in fit.stars])
        if before.chi_squared - fit.chi_squared < _NEW_STAR_GAIN or fluxes[-1] <= 0:
            return False
        if self._in_glare(fit, np.array([fit.stars[-1].place])).any():
            return False
        # The fit may have moved the new star onto an old one, so the fainter of them is judged.
        overlaps = fit.images @ fit.images[-1] / (fit.images[-1] @ fit.images[-1])
        rival = int(np.argmax(overlaps[:-1] * fluxes[:-1]))
        ratio = max(fluxes[rival], 1e-30) / fluxes[-1]
        contamination = overlaps[rival] * max(ratio, 1 / ratio)
        near = np.abs(self._pixels - fit.stars[-1].place) < 2 * self._psf.width
        near &= self._weights > 0
        after, misfit = (self._weights[near] @ f.residuals[near] ** 2 for f in (fit, before))
        explains = after - near.sum() < _MISFIT_LEFT * (misfit - near.sum())
        # If a close pair still needs a shape of its own, the image differs here from the reference
        # star's, and that is a likelier cause of the misfit than a second star.
        star = fit.stars[rival]
        misshapen = abs(star.shape[0]) / 2 + math.hypot(*star.shape[1:]) - star.errors[3]
        if overlaps[rival] > _CLOSE_OVERLAP and misshapen > SHAPE_LEEWAY / 2:
            return False
        allowed = _HIDDEN if explains else _MOST_CONTAMINATION
        return self._are_distinct(fit) and bool(contamination < allowed)

    @staticmethod
    def _correlations(fit: Fit) -> np.ndarray:
        products = fit.images @ fit.images.T
        norms = np.sqrt(np.diag(products)) + 1e-30
        return products / norms / norms[:, None] - np.eye(len(norms))

    def _are_distinct(self, fit: Fit) -> bool:
        return bool(self._correlations(fit)[-1].max() < self._most_overlap)

    def _pruned(self, fit: Fit) -> Fit:
        """Return the fit without the stars that it does not show, or cannot tell from another."""
        while len(fit.stars) > 1:
            doubled = self._correlations(fit).max(axis=1) > _MOST_OVERLAP
            doubtful = [
                star
                for star, is_double in zip(fit.stars, doubled, strict=True)
                if (is_double or star.sigmas < LOCATED_SIGMAS - 1) and not star.is_wanted
            ]
            if not doubtful:
                break
            weakest = min(doubtful, key=lambda star: star.sigmas)
            fit = self.fit([star for star in fit.stars if star is not weakest])
        return fit
