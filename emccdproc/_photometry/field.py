"""The stars that are measured in each frame, and the pixels that give their sky."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._kernels import stamps
from .image import MeanImage
from .profile import Profile
from .stars import Star, StarFit

#: Radii in FWHM: of the weighted pixels, and of the aperture.
WEIGHT_RADIUS, APERTURE_RADIUS = 2.25, 1.75
#: Stars that are nearer than this many FWHM are blended.
BLEND = 2.0
# The inner radius of the sky's annulus in FWHM. Small windows take the later ones.
_SKY_RADII = (4.0, 3.0, 2.25, 1.75)
# The annulus has this many times the star's own area, so that it adds 2 % to a faint star's noise.
_SKY_AREA = 30
_SKY_PIXELS = (300, 12_000)
_FEWEST_SKY_PIXELS = 12
#: Linear fits use one in this many of the sky's pixels.
SKY_STRIDE = 4
# A slope of the sky counts from these sigmas. An annulus that is balanced for it keeps this share
# of its pixels at least.
_SLOPE_SIGMAS, _LEAST_BALANCED = 4.0, 0.25
_GAIN_PIXELS = (500, 8000)
# Another star's light is modelled if it would change a flux by more than this share.
_NEGLIGIBLE = 1e-3
_MOST_NEIGHBOURS, _MOST_GUIDES, _MOST_IN_PATTERN = 24, 3, 8
# In choosing the star for the profile, its S/N counts by these factors if the user did not name it,
# if it is unsound, and if it has a neighbour.
_UNNAMED, _UNSOUND, _CROWDED = 0.5, 0.1, 0.3
# Others' light is modelled to a few per cent, so a star's wings are lost under this much of it.
_SWAMPED = 0.5
# A weighted flux has about this many times the photon variance of a plain sum of the star's light.
_WEIGHTED_VARIANCE = 1.2
# A star whose log width is off the profile's by more than this does not guide or compare.
_MOST_MISFIT = 0.15
# Light that is below this many electrons, or this share of the sky, is left in the sky's pixels.
_FAINT_LIGHT, _FAINT_SHARE = 0.002, 0.01
# The seeing, over the usual one, at which the stars' light in the sky's pixels is tabulated.
_WIDTHS = 2 ** np.linspace(-1.5, 1.5, 10)


@dataclass(frozen=True)
class Field:
    """The target comes first, then the comparisons, and then other guide stars and neighbours."""

    x: np.ndarray
    y: np.ndarray
    fluxes: np.ndarray
    #: The target and the comparisons.
    n_wanted: int
    profile: Profile
    #: The usual sky, which is also that of stars with no pixels to measure it in.
    sky: float
    #: The stars that are tracked, the clearest first; and the (S/N)^2 of all of them in one frame.
    guides: np.ndarray
    signal: float
    #: The factor by which the guide stars' overlap raises the variance of the shift.
    shift_penalty: float
    #: The star whose light checks the profile, and the radius in pixels out to which it does.
    reference: int
    wide_radius: float
    #: The (x, y) of the brightest stars, by which the field is found, and their fluxes.
    pattern: np.ndarray
    pattern_fluxes: np.ndarray
    #: At [j, k]: whether star k lights star j's pixels; and for each of ``_WIDTHS``, the mean share
    #: of its light in star j's sky pixels.
    overlaps: np.ndarray
    wings: np.ndarray
    annuli: np.ndarray
    bounds: np.ndarray
    #: Flat indices of the pixels that are farthest from the stars, which show the gain.
    empty_pixels: np.ndarray

    @property
    def layout(self) -> stamps.Layout:
        """The kernels' form of the field."""
        return self.x, self.y, self.overlaps, self.annuli, self.bounds

    @property
    def has_sky(self) -> bool:
        """Whether the target's sky is measured."""
        return bool(self.bounds[1])

    @property
    def nearest(self) -> np.ndarray:
        """Each star's distance from the nearest one that lights it, in pixels."""
        distances = np.hypot(self.x - self.x[:, None], self.y - self.y[:, None])
        return np.where(self.overlaps, distances, np.inf).min(axis=1)

    def light_in_sky(self, fluxes: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
        """The stars' light in each star's sky pixels, for each frame's fluxes and seeing."""
        steps = np.arange(len(_WIDTHS))
        position = np.interp(np.log(fwhm / self.profile.fwhm), np.log(_WIDTHS), steps)
        below = np.minimum(position.astype(int), len(steps) - 2)
        logs, part = np.log(self.wings + 1e-30), (position - below)[:, None, None]
        shares = np.exp(logs[below] * (1 - part) + logs[below + 1] * part)
        return np.einsum("fjk,fk->fj", shares, fluxes)

    def moved(self, steps: np.ndarray) -> Field:
        """The field with each star moved by a step, dx + i dy."""
        return replace(self, x=self.x + steps.real, y=self.y + steps.imag)


def is_sound(star: Star, fit: StarFit) -> bool:
    """Whether a star is unsaturated, has the common profile and lies clear of the edge."""
    (ny, nx), margin = fit.image.light.shape, fit.profile.fwhm
    inside = margin - 0.5 < star.x < nx - 0.5 - margin and margin - 0.5 < star.y < ny - 0.5 - margin
    return inside and star.free and not star.saturated and star.misfit < _MOST_MISFIT


def is_isolated(star: Star, fit: StarFit) -> bool:
    """Whether no star with over a twentieth of its flux lies within its weighted pixels."""
    reach = WEIGHT_RADIUS * fit.profile.fwhm
    rivals = (s for s in fit.stars if s is not star and s.flux > star.flux / 20)
    return all(rival.distance(star.x, star.y) > reach for rival in rivals)


def best_for_profile(fit: StarFit, wanted: list[Star]) -> Star:
    """The star that shows the profile best. The user's own stars are known to be stars."""

    def merit(star: Star) -> float:
        trust = 1.0 if star in wanted else _UNNAMED
        trust *= 1.0 if is_sound(star, fit) else _UNSOUND
        return star.sigmas * trust * (1.0 if is_isolated(star, fit) else _CROWDED)

    return max(sorted(fit.stars, key=lambda star: -star.sigmas)[:20] + wanted, key=merit)


def sky_radius(fit: StarFit, star: Star) -> float | None:
    """The inner radius of the sky's annulus in pixels, or `None` if the window is too small."""
    rows, columns = np.nonzero(fit.image.count)
    distances = np.hypot(columns - star.x, rows - star.y) / fit.profile.fwhm
    for radius in _SKY_RADII:
        enough = (
            _FEWEST_SKY_PIXELS if radius == _SKY_RADII[-1] else _SKY_AREA * fit.profile.area / 2
        )
        if np.count_nonzero(distances > radius) >= enough:
            return radius * fit.profile.fwhm
    return None


def build_field(fit: StarFit, wanted: list[Star], *, measure_sky: bool) -> Field:
    """Choose the guide stars, the neighbours and the sky for the target and its comparisons."""
    profile, reference = fit.profile, best_for_profile(fit, wanted)
    by_sigmas = sorted(fit.stars, key=lambda star: -star.sigmas)
    guides = [
        s for s in by_sigmas if s is reference or (s in wanted and s.free) or is_sound(s, fit)
    ]
    # Isolated stars are the surer guides, unless they are far fainter.
    alone = [star for star in guides[: 3 * _MOST_GUIDES] if is_isolated(star, fit)]
    guides = (alone if alone and alone[0].sigmas > guides[0].sigmas / 3 else guides)[:_MOST_GUIDES]
    chosen = list(dict.fromkeys([*wanted, reference, *guides]))
    sky = float(np.median(fit.sky))
    noise = math.sqrt(profile.area * fit.image.variance(sky))
    # A faint star's flux matters down to its noise in a long run.
    scales = {star: max(star.flux, noise / 30) for star in fit.stars}

    inner = sky_radius(fit, wanted[0])
    wide = _wide_radius(fit, reference, inner or _SKY_RADII[0] * profile.fwhm)

    def spill(source: Star, onto: Star) -> float:
        """The share by which one star's light, if a FWHM nearer, changes another's flux."""
        if onto is reference and source.distance(onto.x, onto.y) < wide + 1.5 * profile.fwhm:
            return source.flux / scales[onto]
        distance = max(source.distance(onto.x, onto.y) / profile.fwhm - 1, 0.0)
        return float(
            source.flux * profile.at(distance) * profile.area / profile.fwhm**2 / scales[onto]
        )

    spills = {s: max(spill(s, onto) for onto in chosen) for s in fit.stars if s not in chosen}
    neighbours = sorted((s for s in spills if spills[s] > _NEGLIGIBLE), key=lambda s: -spills[s])
    stars = chosen + neighbours[:_MOST_NEIGHBOURS]
    overlaps = np.array([[k is not j and spill(k, j) > _NEGLIGIBLE for k in stars] for j in stars])
    close = [s for s in stars if any(0 < s.distance(g.x, g.y) < 3 * profile.fwhm for g in guides)]

    annuli = [np.zeros((0, 2), np.int32)] * len(stars)
    wings = np.zeros((len(_WIDTHS), *overlaps.shape))
    if inner is not None and measure_sky:
        for j, star in enumerate(stars):
            # A bright star needs less sky; but the target may fade.
            share = min(9 / (1 + 2 * scales[star] / noise**2), 1) if star in wanted else 0
            share = 1 if star is wanted[0] else max(share, 1 / 3)
            annuli[j] = _annulus(fit, star, inner, max(_FAINT_LIGHT, _FAINT_SHARE * sky), share)
            wings[:, j] = _wings(fit, annuli[j], star, stars)
    spans = [_spans(annulus) for annulus in annuli]
    x, y = np.transpose([(s.x, s.y) for s in stars]) - fit.image.offset[:, None]
    brightest = sorted(fit.stars, key=lambda star: -star.flux)[:_MOST_IN_PATTERN]
    fluxes = np.array([max(star.flux, 0.0) for star in stars])
    variances = noise**2 + _WEIGHTED_VARIANCE * fit.image.camera.excess * fluxes
    tracked = np.array([stars.index(star) for star in dict.fromkeys(guides + close)])
    return Field(
        x=np.ascontiguousarray(x),
        y=np.ascontiguousarray(y),
        fluxes=fluxes,
        n_wanted=len(wanted),
        profile=profile,
        sky=sky,
        guides=tracked,
        signal=float(np.sum((fluxes**2 / variances)[tracked])),
        shift_penalty=_shift_penalty(fit, [stars[number] for number in tracked]),
        reference=stars.index(reference),
        wide_radius=wide,
        pattern=np.array([(s.x, s.y) for s in brightest]) - fit.image.offset,
        pattern_fluxes=np.array([star.flux for star in brightest]),
        empty_pixels=_empty_pixels(fit, inner),
        overlaps=overlaps,
        wings=wings,
        annuli=np.concatenate(spans),
        bounds=np.cumsum([0, *map(len, spans)]),
    )


def _wide_radius(fit: StarFit, star: Star, widest: float) -> float:
    """The radius in pixels out to which a star's light is not swamped by that of others."""
    reach = math.ceil(widest)
    dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    brighter = [s for s in fit.stars if s is not star and s.flux > star.flux]
    light = sum(
        (s.flux * fit.profile(dx + star.x - s.x, dy + star.y - s.y) for s in brighter), 0 * dx
    )
    radii = [min(radius * fit.profile.fwhm, widest) for radius in _SKY_RADII]
    clear = (r for r in radii if light[np.hypot(dx, dy) < r].sum() <= _SWAMPED * abs(star.flux))
    return next(clear, radii[-1])


def _shift_penalty(fit: StarFit, guides: list[Star]) -> float:
    """The variance of the shift with all fluxes fitted too, over that for stars that are apart."""
    profile, reach = fit.profile, math.ceil(3 * fit.profile.fwhm)
    group = [s for s in guides if s.distance(guides[0].x, guides[0].y) < reach and s.flux > 0]
    if len(group) < 2:
        return 1.0
    y, x = np.mgrid[-2 * reach : 2 * reach, -2 * reach : 2 * reach]
    shares = np.array([profile(x + group[0].x - s.x, y + group[0].y - s.y) for s in group])
    lights = shares * np.array([star.flux for star in group])[:, None, None]
    weights = 1 / fit.image.variance(np.median(fit.sky) + lights.sum(axis=0))
    slopes = np.array(np.gradient(lights, axis=(1, 2)))
    design = np.concatenate([slopes.sum(axis=1), shares]).reshape(len(group) + 2, -1)
    covariance = np.linalg.pinv((design * weights.ravel()) @ design.T)
    return float(np.linalg.eigvalsh(covariance[:2, :2])[-1] * np.sum(slopes**2 * weights) / 2)


def _annulus(fit: StarFit, star: Star, inner: float, faint: float, share: float) -> np.ndarray:
    """The offsets (dy, dx) of a star's sky pixels: the nearest that are clear of all stars."""
    profile, (ny, nx) = fit.profile, fit.image.light.shape
    wanted = int(np.clip(_SKY_AREA * profile.area * share, *_SKY_PIXELS))
    reach = min(math.ceil(math.sqrt(inner**2 + 3 * wanted / math.pi)), max(ny, nx))
    dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    x, y, radius = dx + round(star.x), dy + round(star.y), np.hypot(dx, dy)
    inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
    clear = ring = (radius > inner) & (radius <= reach)
    for widest in (2.0, 1.0, 0.5):  # in a crowded field, more of the wings must be let in
        clear = ring.copy()
        for other in fit.stars:
            if other is not star and other.distance(star.x, star.y) < reach + 2 * inner:
                limit = profile.radius_of(faint / max(other.flux, 1e-9))
                limit = min(max(limit, APERTURE_RADIUS * profile.fwhm), widest * inner)
                clear &= np.hypot(x - other.x, y - other.y) > limit
        if np.count_nonzero(clear & inside) > min(wanted, int(np.sum(ring & inside))) / 2:
            break
    radii = np.sort(radius[clear & inside])
    nearer = [r * profile.fwhm for r in _SKY_RADII if r * profile.fwhm < inner]
    if len(radii) < _FEWEST_SKY_PIXELS * SKY_STRIDE and nearer:  # other stars fill the far corners
        return _annulus(fit, star, nearer[0], faint, share)
    if len(radii) > wanted:
        clear &= radius <= radii[wanted]
    used = clear & inside
    clear[used] = _balanced(fit.image, star, x[used], y[used])
    return np.column_stack([dy[clear], dx[clear]])


def _balanced(image: MeanImage, star: Star, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which of these pixels to keep, so that on a sloping sky their mean is the sky at the star.

    The frame's edge and other stars make an annulus lopsided. Its heavy side is cut back.
    """
    kept, light, usable = np.ones(len(x), bool), image.light[y, x], image.usable[y, x]
    if np.count_nonzero(usable) < _FEWEST_SKY_PIXELS * SKY_STRIDE:
        return kept
    offsets = np.column_stack([x - star.x, y - star.y])
    centred = offsets[usable] - offsets[usable].mean(axis=0)
    slope = np.linalg.lstsq(centred, light[usable], rcond=None)[0]
    noise = np.std(light[usable] - centred @ slope)
    if np.linalg.norm(centred @ slope) > _SLOPE_SIGMAS * noise:
        heights = offsets @ slope
        heights *= np.sign(heights.sum())
        order = np.argsort(heights)
        n_kept = np.count_nonzero(np.cumsum(heights[order]) <= 0)
        kept[order[max(n_kept, int(_LEAST_BALANCED * len(x))) :]] = False
    return kept


def _empty_pixels(fit: StarFit, inner: float | None) -> np.ndarray:
    """Flat indices of some pixels of even sky, as far from all stars as can be."""
    image = fit.image
    if inner is None:
        return np.zeros(0, np.int64)
    empty = np.ones(image.light.shape, bool)
    for star in fit.stars:
        empty.flat[np.ravel_multi_index((round(star.y), round(star.x)), empty.shape, "clip")] = (
            False
        )
    distances = np.minimum(ndimage.distance_transform_edt(empty), 3 * inner)
    even = image.significance(image.light - fit.sky, fit.sky, image.count) < 4
    distances[~(image.usable & even & (image.camera.flat > 0.9) & (image.camera.flat < 1.1))] = 0
    distances[image.camera.dark > 2 * image.dark + _FAINT_SHARE] = 0
    # The first samples of a row are read out unlike the rest.
    distances[:2] = distances[-2:] = distances[:, :2] = distances[:, -2:] = 0
    count = min(int(np.clip(empty.size // 24, *_GAIN_PIXELS)), int(np.sum(distances > inner)))
    return np.sort(np.argsort(-distances, axis=None, kind="stable")[:count])


def _wings(fit: StarFit, annulus: np.ndarray, star: Star, stars: list[Star]) -> np.ndarray:
    """The mean share of each star's light in one star's sky pixels, at each of ``_WIDTHS``."""
    profile, (ny, nx) = fit.profile, fit.image.light.shape
    y, x = (annulus + np.array([round(star.y), round(star.x)])).T
    inside = np.flatnonzero((x >= 0) & (x < nx) & (y >= 0) & (y < ny))
    inside = inside[:: len(inside) // 1000 + 1]
    radii = np.array([profile.form.radius(x[inside] - s.x, y[inside] - s.y) for s in stars])
    sums = [profile.at(radii / fwhm).sum(axis=1) / fwhm**2 for fwhm in profile.fwhm * _WIDTHS]
    return np.array(sums) / max(len(inside), 1)


def _spans(offsets: np.ndarray) -> np.ndarray:
    """Offsets (dy, dx) in the order of an image's pixels, as the kernels' spans."""
    starts = np.flatnonzero(np.any(np.diff(offsets, axis=0, prepend=np.nan) != (0, 1), axis=1))
    dy, dx = offsets[starts].T
    return np.column_stack([dy, dx, dx + np.diff(starts, append=len(offsets))]).astype(np.int64)
