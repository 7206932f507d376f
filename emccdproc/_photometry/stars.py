"""Finding the stars of a mean image, and fitting their positions, fluxes and common profile."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from .image import FWHM_PER_SIGMA, MeanImage
from .profile import USUAL_WINGS, Form, Profile

#: Sigmas from which a peak is a star.
DETECTION_SIGMAS = 5.0
# From these, a star shows its shape.
_CLEAR_SIGMAS = 15.0
_MOST_STARS = 300
# A star is drawn out to where it gives a pixel this many electrons.
_FAINTEST = 2e-4
# A peak on another star must exceed this share of that star's light there. Less may be a fault of
# the profile, such as coma.
_LEAST_CONTRAST = 0.5
# In FWHM: the least distance between stars, and the radii of the fits of a star and the profile.
_CLOSEST, _STAR_RADIUS, _PROFILE_RADIUS = 0.7, 2.0, 6.0
# The share of a star's light by which the profile may be off in any pixel. It keeps the core of a
# bright star from outweighing the wings.
_PROFILE_ERROR = 0.02
# A star is not added within this many FWHM of one that is then still this much too wide.
_PART_DISTANCE, _PART_MISFIT = 1.6, 0.1
_WINGS_SPREAD = 0.12
# The fall in chi-squared for which a halo or a hole is added.
_BETTER_FORM = 25.0
# A halo that puts more than this share of the light beyond the fitted pixels is an uneven sky.
_MOST_UNSEEN = 0.15
# A star may be a pair from this log of its axis ratio. Two that are nearer than this many FWHM
# are not told from one long star.
_ELONGATED, _LEAST_SPLIT = 0.08, 1.1
# The first guesses for a pair, in half widths back and ahead along the long axis: a fainter star on
# either side, or two that are alike.
_PAIR_GUESSES = (0.3, 2.8), (-0.3, -2.8), (1.5, 1.5)
_PLAIN = ["half_width", "wings", "stretch", "shear"]
_LIMITS = {
    "half_width": (0.35, 100),
    "wings": (0.01, 0.55),
    "stretch": (-1.2, 1.2),
    "shear": (-1.2, 1.2),
    "halo_height": (1e-4, 2),
    "halo_width": (1.2, 5),
    "halo_wings": (0.01, 0.55),
    "ring": (0, 100),
}


@dataclass(eq=False)
class Star:
    """A star of a mean image."""

    x: float
    y: float
    flux: float = 0.0
    flux_error: float = math.inf
    position_error: float = math.inf
    #: The log of its width over the profile's, less three sigmas: large for a galaxy or a blend.
    misfit: float = 0.0
    saturated: bool = False
    #: Whether a fit may move it.
    free: bool = True

    @property
    def sigmas(self) -> float:
        """Its flux over its error."""
        return self.flux / self.flux_error

    def distance(self, x: float, y: float) -> float:
        """From a point, in pixels."""
        return math.hypot(self.x - x, self.y - y)


class StarFit:
    """A mean image as a smooth sky and stars of one profile. A given ``sky`` is not fitted."""

    def __init__(self, image: MeanImage, profile: Profile, sky: float | None) -> None:
        self.image, self.profile, self._known_sky = image, profile, sky
        self.stars: list[Star] = []
        self._light = np.zeros(image.light.shape)
        self._fit_sky()

    def _fit_sky(self) -> None:
        if self._known_sky is None:
            self.sky = self.image.background(self.image.light - self._light, self.profile.fwhm)
        else:
            self.sky = np.full(self._light.shape, self._known_sky)

    def _box(self, star: Star, radius: float) -> tuple[tuple[slice, slice], np.ndarray, np.ndarray]:
        """The pixels within some FWHM of a star, and their offsets from it."""
        reach = radius * self.profile.fwhm + 1
        rows, columns = (
            slice(min(max(math.ceil(at - reach), 0), n), max(min(int(at + reach) + 1, n), 0))
            for at, n in ((star.y, len(self._light)), (star.x, len(self._light.T)))
        )
        y, x = np.ogrid[rows, columns]
        return (rows, columns), x - star.x, y - star.y

    def _draw(self, star: Star, sign: int = 1) -> None:
        faintest = _FAINTEST / max(abs(star.flux), 1e-9)
        box, dx, dy = self._box(star, self.profile.radius_of(faintest) / self.profile.fwhm)
        self._light[box] += sign * star.flux * self.profile(dx, dy)

    def peaks(self, sigmas: float) -> list[Star]:
        """Stars for the peaks of what the fit leaves, from the brightest down."""
        image, fwhm = self.image, self.profile.fwhm
        sigma = 0.9 * fwhm / FWHM_PER_SIGMA
        excess, samples = image.smoothed(image.light - self.sky - self._light, sigma)
        under = ndimage.gaussian_filter(self._light, sigma)
        clear = image.significance(excess, self.sky + under, samples)
        highest = ndimage.maximum_filter(excess, 2 * max(round(fwhm / 2), 1) + 1)
        rows, columns = np.nonzero((excess == highest) & (clear > sigmas))
        found: list[Star] = []
        for at in np.argsort(-excess[rows, columns])[: _MOST_STARS - len(self.stars)]:
            x, y, height = float(columns[at]), float(rows[at]), excess[rows[at], columns[at]]
            dx, dy, fluxes = np.reshape([(x - s.x, y - s.y, s.flux) for s in found], (-1, 3)).T
            brighter = np.sum(fluxes * self.profile(dx, dy, 1.3 * fwhm))
            apart = all(s.distance(x, y) > _CLOSEST * fwhm for s in self.stars)
            if apart and height - brighter > _LEAST_CONTRAST * (
                under[rows[at], columns[at]] + brighter
            ):
                found.append(Star(x, y, 2 * height / self.profile.peak))
        return found

    def find(self) -> None:
        """Add stars until no peak is left."""
        for _ in range(3):
            if not (found := self.peaks(DETECTION_SIGMAS)):
                break
            self.add(found)
            self._fit_sky()
            for star in found[::-1]:
                if near := self._parts_of_one(star):
                    self.remove(star)
                    self.refine(near)
            for star in [s for s in self.stars if s.free and s.sigmas < DETECTION_SIGMAS - 1]:
                self.remove(star)

    def _parts_of_one(self, star: Star) -> list[Star]:
        """A new star's close neighbours, if it is only a part of their extended light."""
        reach = _PART_DISTANCE * self.profile.fwhm
        near = [s for s in self.stars if s is not star and s.distance(star.x, star.y) < reach]
        return near if any(s.misfit > _PART_MISFIT for s in near) else []

    def add(self, stars: list[Star]) -> None:
        """Add some stars, and fit them with their neighbours."""
        for star in stars:
            self.stars.append(star)
            self._draw(star)
        self.refine(stars)

    def remove(self, star: Star) -> None:
        """Take a star out of the fit."""
        self._draw(star, -1)
        self.stars.remove(star)

    def refine(self, moved: list[Star]) -> None:
        """Fit these stars in turn, and again with their neighbours, until none of them changes."""
        reach = 2 * _STAR_RADIUS * self.profile.fwhm
        for _ in range(12 if moved else 0):
            places = np.array([complex(s.x, s.y) for s in moved])
            near = [s for s in self.stars if np.any(abs(places - complex(s.x, s.y)) < reach)]
            moved = [star for star in near if self._step(star)]
            if not moved:
                break

    def _step(self, star: Star) -> bool:
        """One step of least squares for a star. Return whether it changed noticeably."""
        image, fwhm = self.image, self.profile.fwhm
        box, dx, dy = self._box(star, _STAR_RADIUS)
        model, share = self.sky[box] + self._light[box], self.profile(dx, dy)
        weight = self._weights(box, model, self._light[box])
        star.saturated = bool(np.any(image.saturated[box] & (np.hypot(dx, dy) < fwhm)))
        if np.count_nonzero(weight) < 4:
            return False
        small = 0.02 * fwhm
        by_x = (self.profile(dx - small, dy) - self.profile(dx + small, dy)) / (2 * small)
        by_y = (self.profile(dx, dy - small) - self.profile(dx, dy + small)) / (2 * small)
        by_width = (self.profile(dx, dy, 1.02 * fwhm) - share) / 0.02
        design = np.reshape([share, by_x, by_y, by_width], (4, -1))
        normal = (design * weight.ravel()) @ design.T
        normal += 1e-9 * normal[0, 0] * np.eye(4)
        scores = design @ (weight * (image.light[box] - model)).ravel()
        n_free = 3 if star.free else 1
        step = np.zeros(3)
        step[:n_free] = np.linalg.solve(normal[:n_free, :n_free], scores[:n_free])
        self._draw(star, -1)
        star.flux, star.flux_error = star.flux + step[0], normal[0, 0] ** -0.5
        scale = max(star.flux, star.flux_error)
        move = np.clip(step[1:] / scale, -0.3 * fwhm, 0.3 * fwhm)
        star.x, star.y, star.position_error = (
            star.x + move[0],
            star.y + move[1],
            normal[1, 1] ** -0.5 / scale,
        )
        self._draw(star)
        covariance = np.linalg.inv(normal)
        star.misfit = (abs(covariance[3] @ scores) - 3 * math.sqrt(covariance[3, 3])) / scale
        moved = math.hypot(*move) > max(0.3 * star.position_error, 0.002 * fwhm)
        return moved or abs(step[0]) > max(0.5 * star.flux_error, 0.005 * star.flux)

    def _weights(
        self, box: tuple[slice, slice], model: np.ndarray, stars: np.ndarray
    ) -> np.ndarray:
        count = self.image.count[box] * self.image.usable[box]
        return count / (self.image.variance(model) + count * (_PROFILE_ERROR * stars) ** 2)

    def _fit_plain(self, star: Star) -> tuple[list[Star], _Cutout, _FormFit]:
        """A star with its close neighbours, their pixels, and a Moffat function's fit to them."""
        fwhm, form = self.profile.fwhm, self.profile.form
        close = [s for s in self.stars if s.distance(star.x, star.y) < 2.5 * fwhm and s.free]
        group = [star, *sorted((s for s in close if s is not star), key=lambda s: -s.flux)[:3]]
        box, dx, dy = self._box(star, _PROFILE_RADIUS)
        weight = self._weights(box, self.sky[box] + self._light[box], self._light[box])
        used = (weight > 0) & (np.hypot(dx, dy) <= _PROFILE_RADIUS * fwhm)
        sky = self.sky[box] if self._known_sky is not None else np.median(self.sky[box])
        x, y = (np.broadcast_to(a, used.shape)[used] for a in (dx + star.x, dy + star.y))
        for member in group:
            self._draw(member, -1)
        light = (self.image.light[box] - self._light[box] - sky)[used]
        for member in group:
            self._draw(member)
        cutout = _Cutout(x, y, light, np.sqrt(weight[used]), fits_sky=self._known_sky is None)
        plain = Form(fwhm / 2, form.wings, form.stretch, form.shear)
        return group, cutout, cutout.fit(plain, _PLAIN, np.array([(s.x, s.y) for s in group]))

    def _others_are_long(self, star: Star, form: Form) -> bool:
        """Whether the next clearest star is drawn out in the same way, as by a tracking error."""
        reach = 2 * _STAR_RADIUS * self.profile.fwhm
        others = [s for s in self.stars if s.distance(star.x, star.y) > reach and not s.saturated]
        other = max(others, key=lambda s: s.sigmas, default=None)
        if other is None or other.sigmas < _CLEAR_SIGMAS:
            return False
        theirs = self._fit_plain(other)[2].form
        difference = math.hypot(theirs.stretch - form.stretch, theirs.shear - form.shear)
        return difference < form.elongation / 2

    def fit_profile(self, star: Star, *, simple: bool = False) -> None:
        """Fit the profile to a star and its close neighbours, and then all stars to the profile."""
        group, cutout, best = self._fit_plain(star)
        pair = cutout.split(best) if star.sigmas > _CLEAR_SIGMAS else None
        if pair is not None and not self._others_are_long(star, best.form):
            best = pair
            group.append(Star(*pair.places[-1]))
            self.stars.append(group[-1])
        if not simple and star.sigmas > 2 * _BETTER_FORM and cutout.shows_rings(best):
            best = cutout.refined(best)
        self.profile = replace(self.profile, form=best.form)
        for member, (x, y) in zip(group, best.places, strict=True):
            member.x, member.y = x, y
        self._light[:] = 0
        for member in self.stars:
            self._draw(member)
        self.refine(self.stars)
        self._fit_sky()


@dataclass(frozen=True)
class _FormFit:
    form: Form
    places: np.ndarray
    chi_squared: float
    residuals: np.ndarray


@dataclass(frozen=True)
class _Cutout:
    """The pixels that a form is fitted to, with one over their errors as weights."""

    x: np.ndarray
    y: np.ndarray
    light: np.ndarray
    weights: np.ndarray
    fits_sky: bool

    def fit(self, form: Form, names: list[str], places: np.ndarray) -> _FormFit:
        """Vary the named parameters and the stars' places. Heights and sky are solved for."""
        # A sky that slopes would otherwise be taken for a halo.
        plane = [np.ones(self.x.size), self.x - self.x.mean(), self.y - self.y.mean()]

        def unpacked(values: np.ndarray) -> tuple[Form, np.ndarray]:
            changes = dict(zip(names, map(float, values), strict=False))
            return replace(form, **changes), values[len(names) :].reshape(-1, 2)

        def residuals(values: np.ndarray) -> np.ndarray:
            trial, centres = unpacked(values)
            terms = [trial.height(trial.radius(self.x - x, self.y - y)) for x, y in centres]
            design = np.array(terms + plane * self.fits_sky) * self.weights
            target = self.light * self.weights
            heights = np.linalg.lstsq(design @ design.T, design @ target, rcond=None)[0]
            priors = (np.array([trial.wings, trial.halo_wings]) - USUAL_WINGS) / _WINGS_SPREAD
            shape = np.array([trial.stretch, trial.shear]) / 0.3
            return np.concatenate([target - heights @ design, priors, shape])

        reach = form.half_width + form.ring + 1
        low = np.append([_LIMITS[name][0] for name in names], places - reach)
        high = np.append([_LIMITS[name][1] for name in names], places + reach)
        start = np.clip(np.append([getattr(form, name) for name in names], places), low, high)
        fit = optimize.least_squares(
            residuals, start, bounds=(low, high), x_scale="jac", ftol=1e-4, max_nfev=25
        )
        return _FormFit(*unpacked(fit.x), 2 * fit.cost, fit.fun[: self.x.size])

    def split(self, one: _FormFit) -> _FormFit | None:
        """The fit with one more star, if a neighbour is what made the first one look long."""
        form, size = one.form, one.form.elongation
        if size < _ELONGATED:
            return None
        angle, half_width = math.atan2(form.shear, form.stretch) / 2, form.half_width
        half_width *= math.exp(-size / 2)
        axis, fits = half_width * np.array([math.cos(angle), math.sin(angle)]), []
        for back, ahead in _PAIR_GUESSES:
            places = np.vstack([one.places, one.places[0] + ahead * axis])
            places[0] -= back * axis
            fits.append(self.fit(Form(half_width), _PLAIN, places))
        two = min(fits, key=lambda fit: fit.chi_squared)
        distance = np.hypot(*(two.places[:-1] - two.places[-1]).T).min()
        apart = distance > _LEAST_SPLIT * 2 * two.form.half_width
        rounder = two.form.elongation < size / 2
        better = two.chi_squared < one.chi_squared - 2 * _BETTER_FORM
        return two if apart and rounder and better else None

    def shows_rings(self, fit: _FormFit) -> bool:
        """Whether the residuals depend on the radius enough for another form to do better."""
        x, y = fit.places[0]
        rings = (2 * fit.form.radius(self.x - x, self.y - y) / fit.form.half_width).astype(int)
        counts = np.bincount(rings)
        squares = np.bincount(rings, fit.residuals)[counts > 0] ** 2 / counts[counts > 0]
        return bool(squares.sum() - len(squares) > _BETTER_FORM / 2)

    def refined(self, plain: _FormFit) -> _FormFit:
        """The fit with a halo or a hole, if either is clearly better than the plain one."""
        form = plain.form
        halo = replace(form, half_width=0.9 * form.half_width, wings=0.1, halo_height=0.08)
        hole = replace(form, half_width=form.half_width / 2, ring=form.half_width / 2)
        fits = [
            self.fit(halo, [*_PLAIN, "halo_height", "halo_width", "halo_wings"], plain.places),
            self.fit(hole, [*_PLAIN, "ring"], plain.places),
        ]
        whole = Profile(fits[0].form)
        if whole.peak < (1 - _MOST_UNSEEN) * whole.within(math.sqrt(self.x.size / math.pi)).peak:
            del fits[0]
        best = min(fits, key=lambda fit: fit.chi_squared)
        return best if best.chi_squared < plain.chi_squared - _BETTER_FORM else plain
