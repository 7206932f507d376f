"""A first look at the start of a run: where the stars are, how bright, and of what profile."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._io import PendingBatch, ReadBuffer
from .._kernels import photometry as kernels
from .field import Field, best_for_profile, build_field, is_isolated, is_sound, sky_radius
from .identity import doubtful_stretches, find_stretches
from .image import ImageSum, MeanImage
from .matching import Request, close_stars, match_stars
from .measure import quick_fit
from .pixels import Pixels, Workspace
from .profile import Profile
from .stars import DETECTION_SIGMAS, Star, StarFit
from .tracking import can_track, track_field

# The positions of a light curve are those in the mean of this many frames, if that shows the stars.
_FIRST_FRAMES = 32
# Frames that are enough for bright stars.
_QUICK_LOOK = 256
# Sigmas of a star that is clear enough to start from, and of one that will do if there is no other.
_CLEAR, _SEEN = 15.0, DETECTION_SIGMAS + 0.5
# Frames are read until each wanted star has this S/N, so that the error of its position costs 0.2 %
# of its flux; and until the star that gives the profile has this.
_CENTRED, _PROFILED = 25.0, 150.0
_MOST_COMPARISONS = 5
# The fluxes of stars within this many FWHM of each other cannot be measured apart.
_TWINS = 0.5
# Stars are searched for again if the fit changes the log of their width by more than this.
_SAME_WIDTH = 0.15
# Half the side of the box around a given position in which a star's size is first measured.
_BOX = 48
# A blob of this many pixels in FWHM at a faint target's place may only be the blur of other stars.
_WIDE_BLOB = 12.0


@dataclass(frozen=True)
class Pilot:
    """What the first frames show."""

    pixels: Pixels
    fit: StarFit
    #: The target and the comparisons, among the fit's stars.
    wanted: list[Star]
    field: Field
    n_frames: int
    #: Whether any star was seen, and whether the stars are bright enough to follow.
    seen: bool
    tracked: bool


def look_ahead(
    batches: Iterable[PendingBatch], pixels: Pixels, request: Request, patience: int, name: str
) -> Pilot:
    """Read batches until the stars are well measured, or ``patience`` frames of them were seen."""
    plain, aligned, pilot = ImageSum(pixels.camera), ImageSum(pixels.camera), None
    for cube, size in _cubes(batches, pixels):
        if pilot is None:
            plain.add(cube, np.arange(len(cube)))
            hot = _hot_pixels(plain.mean(), request)
            cube[:, hot] = np.nan
            if (start := _first_stars(cube, plain, hot, pixels, request)) is None:
                continue
            pixels = pixels.masking(hot)
            pilot = _pilot(start[0], start[1], pixels, request, size, simple=True)
            for _ in range(3):  # while the first image was blurred by the jitter that is now known
                aligned, before = ImageSum(pixels.camera), pilot.field.profile.fwhm
                _add_aligned(aligned, cube, pilot)
                if aligned.n_frames >= start[2] / 2:
                    pilot = _pilot(aligned, pilot.fit.profile, pixels, request, size)
                if pilot.field.profile.fwhm > 0.8 * before:
                    break
        else:
            cube[:, pixels.mask] = np.nan
            _add_aligned(aligned, cube, pilot)
            if aligned.n_frames >= min(2 * pilot.n_frames, max(patience, pilot.n_frames + 1)):
                pilot = _pilot(aligned, pilot.fit.profile, pixels, request, size)
        if _is_settled(pilot) or pilot.n_frames >= patience:
            return pilot
    if pilot is not None:
        more = aligned.n_frames > pilot.n_frames
        return _pilot(aligned, pilot.fit.profile, pixels, request, size) if more else pilot
    if request.fwhm is None or not request.positions:
        raise InputError(
            f"No star can be seen in the {plain.n_frames} frames of {name} that were searched. "
            "Check the frames and the model. To measure a fixed position anyway, give the fwhm."
        )
    return _pilot(plain, Profile.usual(request.fwhm), pixels, request, size, seen=False)


def _cubes(batches: Iterable[PendingBatch], pixels: Pixels) -> Iterator[tuple[np.ndarray, int]]:
    """Cubes of the frames, each with the length of the first batch.

    The first few frames come as a cube of their own, since for bright stars they are enough.
    """
    buffer, workspace, size = ReadBuffer(), Workspace(), 0
    for pending in batches:
        batch = pixels.preprocessor.prepare(pending.read(buffer))
        cube = pixels.read(batch, workspace).without_streaks()
        cut = _QUICK_LOOK if not size and len(cube) >= 2 * _QUICK_LOOK else len(cube)
        size = size or len(cube)
        yield from ((part, size) for part in (cube[:cut], cube[cut:]) if len(part))


def _is_settled(pilot: Pilot) -> bool:
    clearest = max(star.sigmas for star in pilot.fit.stars)
    return clearest >= _PROFILED and all(star.sigmas >= _CENTRED for star in pilot.wanted)


def _hot_pixels(image: MeanImage, request: Request) -> np.ndarray:
    hot = image.hot_pixels() | image.warm_lines()
    rows, columns = np.nonzero(hot)
    for x, y in request.positions:  # the user knows better, if that is a very sharp star
        near = np.hypot(columns - x, rows - y) < 1.5
        hot[rows[near], columns[near]] = False
    return hot


def _first_stars(
    cube: np.ndarray, plain: ImageSum, hot: np.ndarray, pixels: Pixels, request: Request
) -> tuple[ImageSum, Profile, int] | None:
    """The fewest frames that show a star with no tracking, a rough profile, and their number."""
    start, n_frames = ImageSum(pixels.camera), _FIRST_FRAMES
    while start.n_frames < len(cube):
        start.add(cube, np.arange(start.n_frames, min(n_frames, len(cube))))
        sigmas, fwhm = _clearest(start.mean(), request)
        if sigmas > (_CLEAR if start.n_frames < len(cube) else _SEEN):
            return start, Profile.usual(request.fwhm or fwhm), start.n_frames
        n_frames *= 4
    if plain.n_frames > len(cube):
        plain.leave_out(hot)
        sigmas, fwhm = _clearest(plain.mean(), request)
        if sigmas > _SEEN:
            return plain, Profile.usual(request.fwhm or fwhm), plain.n_frames
    return None


def _clearest(image: MeanImage, request: Request) -> tuple[float, float]:
    """The sigmas and FWHM of the clearest of the wanted stars, or else of any."""
    ny, nx = image.light.shape
    rows, columns = np.ogrid[:ny, :nx]
    found = [(0.0, 0.0)]
    for x, y in request.positions[:4]:
        box = tuple(slice(max(round(at) - _BOX, 0), round(at) + _BOX) for at in (y, x))
        near = np.hypot(columns - x, rows - y) <= (request.search_radius or 8)
        found.append(image.clearest_star(box, near))
    if max(found)[0] < _CLEAR or max(found)[1] > _WIDE_BLOB:
        found.append(image.clearest_star((slice(None), slice(None)), np.ones((ny, nx), bool)))
    sigmas, fwhm = max(found)
    # Two stars that the user tells apart may have been taken for one.
    pairs = itertools.combinations(request.positions, 2)
    return sigmas, min([fwhm, *(max(math.dist(*pair), 2.0) for pair in pairs)])


def _add_aligned(total: ImageSum, cube: np.ndarray, pilot: Pilot) -> None:
    camera, field = pilot.pixels.camera, pilot.field
    if not pilot.tracked:
        total.add(cube, np.arange(len(cube)))
        return
    track = track_field(cube, camera, field)
    fits, sure = quick_fit(cube, camera, field, track), track.found.copy()
    for passage in doubtful_stretches(find_stretches(0, field, track, fits, cube.shape[1:]), field):
        sure[passage[0].start : passage[-1].stop] = False
    total.add(cube, np.flatnonzero(sure), track.shifts, fits[:, field.reference, kernels.QUICK_SKY])


def _pilot(
    total: ImageSum,
    profile: Profile,
    pixels: Pixels,
    request: Request,
    batch_size: int,
    *,
    simple: bool = False,
    seen: bool = True,
) -> Pilot:
    """Fit the stars of an image, starting from a profile."""
    image, profile = total.mean(), Profile(profile.form)
    fit, wanted = _fitted(image, profile, request, request.sky, simple=simple, seen=seen)
    if sky_radius(fit, wanted[0]) is None:
        # The wings cannot be told from the sky. The flux is then that within the window.
        sky = request.unlit if request.sky is None else request.sky
        profile = fit.profile.within(math.sqrt(image.light.size / math.pi))
        fit, wanted = _fitted(image, profile, request, sky, simple=True, seen=seen)
        measure_sky = False
    else:
        measure_sky = request.sky is None
    if not simple:
        _refuse_twins(fit, wanted, pixels)
    if request.choose_comparisons:
        wanted += _best_comparisons(fit, wanted[0])
    field = build_field(fit, wanted, measure_sky=measure_sky)
    tracked = seen and request.track and can_track(field, batch_size)
    return Pilot(pixels, fit, wanted, field, total.n_frames, seen, tracked)


def _fitted(
    image: MeanImage,
    profile: Profile,
    request: Request,
    sky: float | None,
    *,
    simple: bool,
    seen: bool,
) -> tuple[StarFit, list[Star]]:
    fit = StarFit(image, profile, sky)
    for attempts_left in (1, 0):
        fit.add(close_stars(request, fit.profile.fwhm))
        if attempts_left:  # a rough profile would leave false stars in the residuals
            fit.add(fit.peaks(DETECTION_SIGMAS))
        else:
            fit.find()
        wanted, before = match_stars(fit, request), fit.profile.fwhm
        if seen and (best := best_for_profile(fit, wanted)).sigmas > DETECTION_SIGMAS:
            fit.fit_profile(best, simple=simple or attempts_left > 0)
        if not attempts_left or (simple and abs(math.log(fit.profile.fwhm / before)) < _SAME_WIDTH):
            break
        fit = StarFit(image, fit.profile, sky)
    return fit, wanted


def _refuse_twins(fit: StarFit, wanted: list[Star], pixels: Pixels) -> None:
    """Keep one of any stars that the fit has drawn together, or refuse if they are the user's."""
    ranked = wanted + sorted((s for s in fit.stars if s not in wanted), key=lambda s: -s.flux)
    for number, star in enumerate(ranked):
        reach = _TWINS * fit.profile.fwhm
        twins = [
            s for s in ranked[:number] if s in fit.stars and s.distance(star.x, star.y) < reach
        ]
        if twins and star in wanted:
            x, y = np.add(pixels.corner, (star.x, star.y))
            raise InputError(
                f"The star at x = {x:.1f}, y = {y:.1f} is given twice, or with another that is too "
                "close to tell apart. Give one position for both."
            )
        if twins:
            fit.remove(star)
            fit.refine(twins)


def _best_comparisons(fit: StarFit, target: Star) -> list[Star]:
    """The brightest sound and isolated stars, down to a twentieth of the first."""
    others = (s for s in fit.stars if s is not target and is_sound(s, fit) and is_isolated(s, fit))
    best = sorted(others, key=lambda star: -star.flux)[:_MOST_COMPARISONS]
    return [star for star in best if star.sigmas > _CENTRED and star.flux > best[0].flux / 20]
