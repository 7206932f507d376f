"""From a stack of aligned frames to the catalogue of the field and the image of its stars."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, spatial

from .._field.follower import amplitudes_of, places_of, stars_in
from .._field.stack import AlignedStack
from .._kernels.stamps import Camera
from .._scene.stars import FWHM_PER_SIGMA
from .matching import Request, common_shift, paired, search_radius
from .patch import FITTED_REACH, LOCATED_SIGMAS, PATCH_REACH, SHAPE_LEEWAY, Fit, Patch, Star
from .psf import FIT_REACH, Psf, measure_psf

#: A model of the stars' light is good to this share of it. Around the reference star, the light of
#: the others is trusted only to the second share.
_MODEL_ERROR, _OTHERS_ERROR = 0.02, 0.3
#: The most stars that are fitted together, and the most that guide.
_MOST_IN_PATCH, MOST_GUIDES = 10, 12
_MOST_COMPARISONS = 5
#: The steps towards the peak of a blend, which is flat for an equal pair.
_PEAK_STEPS = 12
#: The error of a position that the user gives, in pixels. From the second distance on, the position
#: may mean a fainter star than the one that was found.
_GIVEN_ERROR, _ASTRAY = 1.0, 2.0
#: Between two surveys, a star's flux may change by this share, and its place by these widths.
#: The second is for a clear star, which can follow the distortion of a field that drifts far.
_FLUX_DRIFT, _PLACE_DRIFT = 0.5, (0.05, 0.5)
#: In the choice of the reference star, a star's significance counts by these factors if it is the
#: target, was not named, has a neighbour, is saturated or at the edge, or was the last reference.
_TARGET, _UNNAMED, _CROWDED, _UNSOUND, _KEPT = 0.45, 0.7, 0.3, 0.05, 2.0
#: More than this significance in one frame is of no use, as the image differs across the field.
_AMPLE_SIGMAS = 60.0
#: It also counts less by a factor of e for each excess of this in its log width over the others'.
_WIDER = 0.12
#: A star is isolated if none within the first number of widths has the second share of its flux.
_ISOLATION, _RIVAL = 2.25, 0.05
#: A star of this significance can show whether another has the common shape.
_CLEAR_SIGMAS = 25.0
#: The sky can be measured if this many pixels lie further than so many widths from the target.
FEWEST_SKY_PIXELS, LEAST_SKY_RADIUS = 12, 1.6


@dataclass(frozen=True)
class Catalogue:
    """The stars at their places in the reference: the target, the comparisons, then the rest."""

    stars: list[Star]
    n_wanted: int
    psf: Psf
    #: The star that gave the image, and that checks it in each frame; and its significance.
    reference: int
    psf_sigmas: float
    #: Whether the frames have room to measure the sky, and its mean level.
    has_sky: bool
    sky: float

    @property
    def places(self) -> np.ndarray:
        """The stars' places."""
        return np.array([star.place for star in self.stars])

    @property
    def fluxes(self) -> np.ndarray:
        """Their fluxes, with 0 for one that was measured to be negative."""
        return np.maximum([star.flux for star in self.stars], 0.0)

    def guiding_width(self, star: int) -> float:
        """Return the FWHM of a filter in which this star and its close neighbours make one peak."""
        width, offsets = self.psf.filter_width, self.places - self.stars[star].place
        shares = (self.fluxes + 1e-9) * (np.abs(offsets) < _ISOLATION * width)
        offsets -= np.average(offsets, weights=shares)
        spread = math.sqrt(np.average(np.abs(offsets) ** 2, weights=shares))
        return math.hypot(width, FWHM_PER_SIGMA * spread)

    def peaks(self, numbers: np.ndarray) -> np.ndarray:
        """Return where these guide stars peak in a filtered image, drawn aside by neighbours."""
        places, fluxes, peaks = self.places, self.fluxes + 1e-9, self.places[numbers]
        width = math.hypot(self.guiding_width(numbers[0]), self.psf.filter_width) / math.sqrt(2)
        for _ in range(_PEAK_STEPS):
            squares = np.abs((peaks[:, None] - places) / width) ** 2
            weights = fluxes * np.exp(-math.log(4) * np.minimum(squares, 100))
            peaks = weights @ places / weights.sum(axis=1)
        return peaks

    def with_places(self, places: dict[int, complex]) -> Catalogue:
        """Return the catalogue with some of its stars moved."""
        stars = [
            replace(s, place=places[k]) if k in places else s for k, s in enumerate(self.stars)
        ]
        return replace(self, stars=stars)


def is_isolated(stars: list[Star], width: float) -> np.ndarray:
    """Return for each star whether it has no neighbour that matters."""
    places = np.array([(star.place.real, star.place.imag) for star in stars]).reshape(-1, 2)
    fluxes, isolated = np.array([star.flux for star in stars]), np.ones(len(stars), bool)
    pairs = spatial.KDTree(places).query_pairs(_ISOLATION * width, output_type="ndarray")
    for one, other in (pairs.T, pairs.T[::-1]):
        isolated[one[fluxes[other] > _RIVAL * fluxes[one]]] = False
    return isolated


class Survey:
    """Fits the stars of one stack. While it works, their places are on the stack's grid."""

    def __init__(
        self, stack: AlignedStack, camera: Camera, request: Request, track: np.ndarray | None
    ) -> None:
        """``track`` has places in the reference of a target that moves. It is not in the stack."""
        self._stack, self._grid, self._request = stack, stack.grid, request
        self._track = None if track is None else stack.grid.to_grid(track)
        self.image, self.noise, self._saturated = stack.mean(camera)
        self._count = stack.sums[..., 1]
        self._stars: list[Star] = []
        self._wanted: list[Star] = []
        self._given = np.zeros(0, complex)
        self._psf: Psf
        self._listed: list[Star] = []

    def first(self, psf: Psf | None, *, fit_all: bool = False) -> Catalogue:
        """Return the catalogue from the given positions, and any guess of the stars' image."""
        request = self._request
        self._detect(psf, None)
        radius = search_radius(request, self._psf.fwhm)
        given = self._grid.to_grid(request.places)
        if self._track is not None:
            self._wanted = [Star(complex(self._track[0]), 0.0, is_wanted=True)]
            given = given[1:]
        given = given + common_shift(given, self._places(), radius)
        self._match(given, radius)
        self._given = given
        self._learn_psf()
        self._rematch(given, radius)
        if self._choose_reference() is not self._reference:
            self._learn_psf()
            self._fit_around(self._standing(), deblend=True)
        if request.choose_comparisons or fit_all:
            self._fit_around(self._brightest(len(self._stars) if fit_all else 2 * MOST_GUIDES))
        if request.choose_comparisons:
            self._choose_comparisons()
        return self._catalogue()

    def again(self, known: Catalogue) -> Catalogue:
        """Return a catalogue that is brought up to date with this stack.

        No blend is split or merged, and the scale of the fluxes is kept, so that no curve steps.
        """
        self._detect(known.psf, known)
        self._learn_psf(known)
        self._psf = self._psf.scaled_like(known.psf)
        self._draw()
        self._fit_around(list(dict.fromkeys([*self._standing(), *filter(None, [self._reference])])))
        return self._catalogue()

    def _detect(self, psf: Psf | None, known: Catalogue | None) -> None:
        """Start the list of stars from the image's peaks, and from those that are known."""
        width = psf.filter_width if psf else None
        found, self._sky = stars_in(self.image, self.noise, width)
        self._psf = psf or Psf.usual(found.fwhm)
        used = self._filter_width = width or found.fwhm
        places = places_of(found)
        fluxes = amplitudes_of(found, used) / self._psf.amplitude(used)
        # A peak that is clearly wider than the rest is a blend, a galaxy or a saturated star.
        areas = (found.widths**2 + used**2) / (found.fwhm**2 + used**2)
        areas = np.where(found.significances > _CLEAR_SIGMAS, np.clip(areas, 1, 4), 1)
        fluxes, stretches = fluxes * areas, np.log(2 * areas - 1) / 2
        new = np.ones(len(places), bool)
        if self._track is not None and known is None and len(places):
            new = np.abs(places[:, None] - self._track).min(axis=1) > 1.5 * used
        self._reference: Star | None = None
        self._psf_sigmas, self._has_sky = 0.0, known.has_sky if known else True
        if known is not None:
            self._stars = self._carried_over(known, places, fluxes, new)
            self._wanted, self._reference = (
                self._stars[: known.n_wanted],
                self._stars[known.reference],
            )
            self._stars = self._stars[self._track is not None :]
        for k in np.flatnonzero(new):
            errors = np.array([fluxes[k] / found.significances[k], *[np.inf] * 5])
            self._stars.append(
                Star(complex(places[k]), float(fluxes[k]), np.array([stretches[k], 0, 0]), errors)
            )
        near = ndimage.maximum_filter(self._saturated, 2 * round(used / 2) + 1)
        marked = [replace(s, saturated=bool(self._value(near, s.place))) for s in self._stars]
        self._exchange(self._stars, marked)

        light = ndimage.gaussian_filter(np.nan_to_num(self.image - self._sky), used / 4)
        self._light = np.nan_to_num(self.image)
        self._variance = np.where(
            np.isfinite(self.image) & ~self._saturated,
            self.noise.variance(self._sky + light),
            np.inf,
        )
        self._model_variance = (_MODEL_ERROR * light) ** 2

    def _carried_over(
        self, known: Catalogue, places: np.ndarray, fluxes: np.ndarray, new: np.ndarray
    ) -> list[Star]:
        """Return the known stars on this grid, and strike those that are peaks from ``new``."""
        old, width = self._grid.to_grid(known.places), known.psf.width
        tree = spatial.KDTree(np.column_stack([old.real, old.imag]))
        distances, nearest = tree.query(np.column_stack([places.real, places.imag]))
        is_known = distances < 0.75 * width
        beside = np.abs(places[:, None] - old[: known.n_wanted]) < _ISOLATION * width
        new &= ~is_known & ~beside.any(axis=1)
        same = np.flatnonzero(is_known)[:MOST_GUIDES]
        ratios = fluxes[same] / np.maximum(known.fluxes[nearest[same]], 1e-9)
        scale = float(np.median(ratios[ratios < 1e3])) if np.any(ratios < 1e3) else 1.0
        peaks = {int(nearest[k]): k for k in np.flatnonzero(is_known)[::-1]}
        stars = []
        for k, (star, place) in enumerate(zip(known.stars, old, strict=True)):
            star = replace(star, place=complex(place), flux=star.flux * scale, prior=None)
            if np.isfinite(star.errors).all():
                moved = _PLACE_DRIFT[star.sigmas > _CLEAR_SIGMAS] * width
                drift = [_FLUX_DRIFT * star.flux, moved, moved, *[SHAPE_LEEWAY / 5] * 3]
                errors = np.hypot(star.errors * [scale, 1, 1, 1, 1, 1], drift)
                errors[3:] = np.minimum(errors[3:], SHAPE_LEEWAY)
                star = replace(star, prior=np.array([star.values, errors]))
            elif k in peaks:
                star = replace(star, place=complex(places[peaks[k]]), flux=float(fluxes[peaks[k]]))
            stars.append(star)
        return stars

    def _match(self, given: np.ndarray, radius: float) -> None:
        """Take the nearest star for each position, and put one at each position that has none.

        Each position is corrected in place by the error that the other positions show.
        """
        pairs = paired(given, self._places(), radius)
        matched = [self._stars[pairs[k]] if k in pairs else None for k in range(len(given))]
        offsets = {
            k: star.place - given[k]
            for k, star in enumerate(matched)
            if star and star.sigmas > _CLEAR_SIGMAS / 2
        }
        for k in range(len(given)):
            # Large offsets may belong to a brighter neighbour.
            if others := sorted((offsets[j] for j in offsets if j != k), key=abs)[:MOST_GUIDES]:
                error = np.mean([o for o in others if abs(o - others[0]) < 2 * _GIVEN_ERROR])
                if not abs(offsets.get(k, np.inf)) < min(abs(offsets.get(k, 0) - error), _ASTRAY):
                    given[k] += error if abs(error) > _GIVEN_ERROR else error / 2
        for star, place in zip(matched, given, strict=True):
            if star is None:
                star = Star(0j, 0.0).expected_at(complex(place), _GIVEN_ERROR)
                self._stars.append(star)
            self._wanted.append(star)
        self._mark_wanted()
        if not self._wanted and self._stars:
            self._wanted = self._brightest(1)
        y, x = np.nonzero(self._count > self._count.max() / 2)
        for star in self._wanted[:1]:
            far = np.abs(x + 1j * y - star.place) > LEAST_SKY_RADIUS * self._psf.width + 0.5
            self._has_sky = self._request.sky is None and far.sum() >= FEWEST_SKY_PIXELS

    def _rematch(self, given: np.ndarray, radius: float) -> None:
        """Split the blends at the positions, and then take the nearest stars once more."""
        width, standing = self._psf.width, self._standing()
        trials = [
            Star(0j, 0.0).expected_at(complex(place), _GIVEN_ERROR)
            for star, place in zip(standing, given, strict=False)
            if abs(star.place - place) > max(width / 2, _ASTRAY)
        ]
        self._fit_around(standing, deblend=True, trials=trials)
        pairs = paired(given, self._places(), max(radius, _GIVEN_ERROR))
        if len(pairs) == len(given) > 0:
            self._wanted[-len(given) :] = [self._stars[pairs[k]] for k in range(len(given))]
            self._mark_wanted()

    def _mark_wanted(self) -> None:
        wanted = set(self._wanted)
        self._exchange(self._stars, [replace(s, is_wanted=s in wanted) for s in self._stars])

    def _standing(self) -> list[Star]:
        """Return the wanted stars that are in the stack."""
        return self._wanted[self._track is not None :]

    def _places(self) -> np.ndarray:
        return np.array([star.place for star in self._stars], complex)

    def _brightest(self, n: int) -> list[Star]:
        seen = (star for star in self._stars if self._value(self._count, star.place))
        return sorted(seen, key=lambda star: -star.flux)[:n]

    @staticmethod
    def _value(image: np.ndarray, place: complex) -> float:
        x, y = round(place.real), round(place.imag)
        return float(image[y, x]) if 0 <= y < len(image) and 0 <= x < image.shape[1] else 0.0

    def _exchange(self, old: list[Star], new: list[Star]) -> None:
        """Put new versions of some stars, which are in the same order, in their places."""
        versions = dict(zip(old, new, strict=True))
        self._stars = [versions.get(star, star) for star in self._stars]
        self._wanted = [versions.get(star, star) for star in self._wanted]
        self._reference = (
            versions.get(self._reference, self._reference) if self._reference else None
        )

    def is_sound(self, star: Star) -> bool:
        """Return whether a star is unsaturated, and was clear of the edge in nearly all frames."""
        around = star.place + 1.5 * self._psf.width * np.array([1, 1j, -1, -1j])
        # Two pixels are tried in each direction, as one may be a bad pixel.
        counts = [max(self._value(self._count, at + step) for step in (0, 1 + 1j)) for at in around]
        return not star.saturated and min(counts) > 0.8 * self._count.max()

    def _choose_reference(self) -> Star | None:
        """Return the star that shows the common image best."""
        stars = list(dict.fromkeys([*self._brightest(2 * MOST_GUIDES), *self._standing()[:6]]))
        if not stars:
            return None
        isolated = dict(zip(self._stars, is_isolated(self._stars, self._psf.width), strict=True))
        widths = [s.shape[0] for s in stars if s.sigmas > _CLEAR_SIGMAS]
        ample = _AMPLE_SIGMAS * math.sqrt(self._stack.n_frames)
        usual = float(np.quantile(widths, 0.25)) if widths else 0.0

        def merit(star: Star) -> float:
            trust = _TARGET if star in self._wanted[:1] else 1 if star.is_wanted else _UNNAMED
            trust *= (1 if isolated[star] else _CROWDED) * (1 if self.is_sound(star) else _UNSOUND)
            aside = np.abs(self._given - star.place) / self._psf.width
            if np.any((aside > max(0.5, _ASTRAY / self._psf.width)) & (aside < _ISOLATION)):
                trust *= _CROWDED
            trust *= _KEPT if star is self._reference else 1
            excess = max(star.shape[0] - usual, 0) + math.hypot(*star.shape[1:]) / 2
            sigmas = self._photon_sigmas(star)
            return trust * math.exp(-excess / _WIDER) * sigmas / math.hypot(1, sigmas / ample)

        return max(stars, key=merit)

    def _photon_sigmas(self, star: Star) -> float:
        x, y = np.clip(
            [round(star.place.real), round(star.place.imag)],
            0,
            np.subtract(self.image.shape[::-1], 1),
        )
        noise = self.noise.at((y, x))
        variance = self._psf.area * noise.variance(self._sky[y, x]) + noise.per_electron * abs(
            star.flux
        )
        return star.flux / math.sqrt(variance)

    def _learn_psf(self, known: Catalogue | None = None) -> None:
        """Measure the image of the reference star, in turn with the fit of its neighbours."""
        self._reference = self._choose_reference()
        self._draw()
        if self._reference is None:
            return
        self._fit_around([self._reference], shapes=known is not None)
        sigmas = self._photon_sigmas(self._reference)
        if known is not None and sigmas < min(known.psf_sigmas / math.sqrt(2), 4 * _CLEAR_SIGMAS):
            self._psf_sigmas = known.psf_sigmas
            return
        self._psf_sigmas = sigmas
        if sigmas < 2 * LOCATED_SIGMAS:
            return
        others = [s for s in self._brightest(3) if s is not self._reference]
        alone = not any(self._photon_sigmas(star) > _CLEAR_SIGMAS for star in others)
        for attempt in range(8):
            blended = not is_isolated(self._stars, 0.8 * self._psf.width)[
                self._stars.index(self._reference)
            ]
            # With no other star to tell, only a companion of a round star can be recognised.
            searching = alone and not attempt
            before = self._psf
            self._measure_psf(round_only=blended or searching)
            n_stars = len(self._stars)
            self._fit_around([self._reference], deblend=searching and known is None, wide=True)
            self._fit_around(self._bright_neighbours(), shapes=False)
            settled = abs(math.log(self._psf.width / before.width)) < (0.005 if blended else 0.15)
            if settled and not searching and n_stars == len(self._stars):
                break

    def _bright_neighbours(self) -> list[Star]:
        """Return the stars outside the reference's own patch whose light matters to its wings."""
        assert self._reference is not None
        place, least = self._reference.place, _RIVAL * self._reference.flux
        reach = np.array([FITTED_REACH, FIT_REACH]) * self._psf.width
        bright = (star for star in self._brightest(len(self._stars)) if star.flux > least)
        return [s for s in bright if reach[0] < abs(s.place - place) < reach[1]][:_MOST_COMPARISONS]

    def _measure_psf(self, *, round_only: bool) -> None:
        """Measure the image. A round one is fitted to the reference's close neighbours too."""
        assert self._reference is not None
        star, width = self._reference, self._psf.width
        corner, half = self._corner(star.place, FIT_REACH * width)
        close = np.abs(self._places() - star.place) < _ISOLATION * width * round_only
        group = [
            star,
            *(s for s, ok in zip(self._stars, close, strict=True) if ok and s is not star),
        ]
        own = self._drawn(group, corner, half) * self._cut(np.ones(1), corner, half)
        others = self._cut(self._model, corner, half) - own
        variance = self._cut(self._variance, corner, half, np.inf) + (_OTHERS_ERROR * others) ** 2
        if not self._has_sky:  # the flux is then the light within the window
            variance[self._cut(self._count, corner, half) < self._count.max() / 2] = np.inf
        light = self._cut(self._light, corner, half) - others - self._known_sky()
        shares = {complex(s.place - corner): max(s.flux, 0) / star.flux for s in group}
        psf = measure_psf(
            light, 1 / variance, others, shares, width, fit_sky=self._has_sky, round_only=round_only
        )
        if psf is None:
            return
        factor = self._psf.amplitude(self._filter_width) / psf.amplitude(self._filter_width)

        def with_new_image(other: Star) -> Star:
            """Shapes were relative to the last image, and the rough fluxes assumed it."""
            if other in group:
                return replace(other, shape=np.zeros(3))
            if other.errors[3] < SHAPE_LEEWAY:
                return replace(other, shape=other.shape - star.shape)
            return replace(other, flux=other.flux * factor)

        self._psf = psf
        self._exchange(self._stars, [with_new_image(other) for other in self._stars])
        self._draw()

    def _known_sky(self) -> float:
        request = self._request
        return 0.0 if self._has_sky else request.unlit if request.sky is None else request.sky

    def _draw(self) -> None:
        self._model = np.zeros(self.image.shape)
        stars = self._stars
        self._psf.add_stars(
            self._model, self._places(), [s.flux for s in stars], [s.shape for s in stars]
        )

    def _corner(self, place: complex, reach: float) -> tuple[complex, int]:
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

    def _cut(self, image: np.ndarray, corner: complex, half: int, fill: float = 0.0) -> np.ndarray:
        square, (outer, inner) = np.full((2 * half + 1,) * 2, fill), self._window(corner, half)
        if square[inner].size:
            square[inner] = np.broadcast_to(image, self.image.shape)[outer]
        return square

    def _fit_around(
        self,
        middles: list[Star],
        *,
        deblend: bool = False,
        trials: list[Star] | None = None,
        shapes: bool = True,
        wide: bool = False,
    ) -> None:
        """Fit a patch around each of these stars. If ``wide``, only clear pairs are split."""
        width = self._psf.width
        for middle in [star.place for star in middles]:
            if not self._cut(self._count, *self._corner(middle, width / 2)).any():
                continue
            distances = np.abs(self._places() - middle)
            near = np.flatnonzero(distances < FITTED_REACH * width)
            weight = [
                (not s.is_wanted, -s.flux / (1 + (distances[k] / width) ** 4))
                for k in near
                for s in [self._stars[k]]
            ]
            stars = [self._stars[near[k]] for k in sorted(range(len(near)), key=weight.__getitem__)]
            stars = stars[:_MOST_IN_PATCH]
            if not stars:
                continue
            corner, half = self._corner(
                middle, (PATCH_REACH if deblend else FITTED_REACH + 1) * width
            )
            before = self._drawn(stars, corner, half)
            light = self._cut(self._light, corner, half) - self._cut(self._model, corner, half)
            variance = self._cut(self._variance, corner, half, np.inf)
            variance += self._cut(self._model_variance, corner, half)
            patch = Patch(
                light + before - self._known_sky(),
                1 / variance,
                corner,
                self._psf,
                fit_sky=self._has_sky,
                wide=wide,
            )
            numbered = [replace(s, number=k) for k, s in enumerate(stars)]
            own = [t for t in trials or [] if abs(t.place - middle) < FITTED_REACH * width]
            fit = patch.deblend(numbered, own) if deblend else patch.fit(numbered, shapes=shapes)
            self._take(stars, fit)
            outer, inner = self._window(corner, half)
            self._model[outer] += (self._drawn(fit.stars, corner, half) - before)[inner]

    def _drawn(self, stars: list[Star], corner: complex, half: int) -> np.ndarray:
        square, places = np.zeros((2 * half + 1,) * 2), np.array([s.place for s in stars]) - corner
        self._psf.add_stars(square, places, [s.flux for s in stars], [s.shape for s in stars])
        return square

    def _take(self, stars: list[Star], fit: Fit) -> None:
        """Put a patch's result in the place of the stars that went into it."""
        versions = {star.number: star for star in fit.stars if star.number >= 0}
        if self._reference in stars:  # it is kept even if it can no longer be seen
            versions.setdefault(stars.index(self._reference), self._reference)
        self._exchange([stars[k] for k in versions], list(versions.values()))
        gone = {star for k, star in enumerate(stars) if k not in versions}
        self._stars = [star for star in self._stars if star not in gone]
        self._stars += [star for star in fit.stars if star.number < 0]

    def suitable(self) -> np.ndarray:
        """Return for each star of the last catalogue whether it would make a good comparison."""
        return self._are_suitable(self._listed)

    def _are_suitable(self, stars: list[Star]) -> np.ndarray:
        like = [abs(s.shape[0]) < 2 * SHAPE_LEEWAY and self.is_sound(s) for s in stars]
        return np.array(like, bool) & is_isolated(stars, self._psf.width)

    def _choose_comparisons(self) -> None:
        pairs = zip(self._stars, self._are_suitable(self._stars), strict=True)
        stars = [star for star, is_good in pairs if is_good and not star.is_wanted]
        stars = [star for star in stars if star.sigmas > 3 * LOCATED_SIGMAS]
        self._wanted += sorted(stars, key=lambda star: -star.flux)[:_MOST_COMPARISONS]
        self._mark_wanted()

    def _catalogue(self) -> Catalogue:
        wanted = set(self._wanted)
        stars = [*self._wanted, *(star for star in self._stars if star not in wanted)]
        self._listed = stars
        reference = stars.index(self._reference) if self._reference else 0
        sky = float(np.median(self._sky[self._count > 0])) if self._has_sky else self._known_sky()
        # Any width that the reference has beyond its own image belongs to the seeing.
        seeing = np.array([self._reference.shape[0] if self._reference else 0, 0, 0])
        places = self._grid.to_reference(np.array([star.place for star in stars]))
        stars = [
            replace(s, place=complex(at), shape=s.shape - seeing * (s.errors[3] < SHAPE_LEEWAY))
            for s, at in zip(stars, places, strict=True)
        ]
        return Catalogue(
            stars, len(wanted), self._psf, reference, self._psf_sigmas, self._has_sky, sky
        )
