"""The table of a light curve, and the warnings that go with it."""

from __future__ import annotations

import math
from typing import Any

import astropy.units as u
import numpy as np

from .._detector.model import conditioned_detector
from .._errors import SaturationWarning, warn
from .comparisons import change_of_check, flux_shares, relative_flux, varying_comparisons
from .field import Field
from .flags import LightCurveFlag
from .likelihood import pixel_estimator
from .magnitudes import ZeroPoint
from .matching import Request, search_radius
from .patch import LOCATED_SIGMAS
from .scintillation import Scintillation
from .series import Gains, Series, star_series
from .sums import Columns

# A star is flagged as blended if its log width, its log axis ratio or its aperture's flux exceeds
# the other stars' by these, and by this many sigmas. Optics vary less than that across a field.
_WIDER, _LONGER, _MORE_IN_APERTURE, _SURELY = 0.065, 0.13, 0.03, 3.0
#: A warning is also given if the width or flux exceeds those limits by these factors: for the
#: target, and for a comparison, in which extra light does less harm.
_FAR = (2.0, 3.5)
# A star that the first frames did not show is warned of if its mean flux has fewer sigmas.
_SEEN_SIGMAS = 2.0
# The share of the bins in which the field may be lost with no warning; their flags tell of it.
_OFTEN_LOST = 0.2
# A field that is found again within this many FWHM of where it vanished has not moved in between.
_STILL = 0.75
# A saturated star biases the target within this many FWHM, if it is this many times as bright.
_GLARE, _GLARING = 6.0, 10.0


def measured_columns(
    columns: Columns,
    excess: np.ndarray,
    n_frames: np.ndarray,
    field: Field,
    gains: Gains,
    scintillation: Scintillation,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the table's columns from ``flux`` on, and its meta. ``columns`` is emptied."""
    catalogue, request = field.first_catalogue, field.request
    stars = [star_series(columns, n_frames, n, gains) for n in range(catalogue.n_wanted)]
    used = columns["used"]
    sky = columns["sky"] / np.where(used[:, 0] > 0, used[:, 0], np.nan)
    if catalogue.has_sky:
        level = max(catalogue.sky + float(np.median(field.pixels.dark)), 1e-3)
        estimator = pixel_estimator(conditioned_detector(field.pixels.preprocessor.model))
        to_gain = min(float(estimator.gain_slope(np.array(level))) / level, 1)
        sky = sky * gains.apparent ** (1 - to_gain) / gains.adopted
    left, top = field.pixels.corner
    x, y = columns["x"] / n_frames + left, columns["y"] / n_frames + top
    fwhm = columns["fwhm"] / n_frames
    lost = _lost(columns["missed"] / n_frames, x + 1j * y, fwhm)
    columns.clear()
    height, width = field.pixels.mask.shape
    gone = (np.minimum(x - left, width - 1 - x + left) < -0.5) | (
        np.minimum(y - top, height - 1 - y + top) < -0.5
    )
    _flag_wide_stars(stars, field, excess)
    _flag_glare(stars[0], field)

    numbers = [n for n in range(len(stars)) if n != request.check]
    # This step needs the most memory, so it is done before the columns are made.
    kept = _steady_comparisons([stars[n] for n in numbers], drop=request.choose_comparisons)
    stars = [scintillation.added_to(star, used[:, n]) for n, star in enumerate(stars)]
    del used
    target, *comparisons = (stars[n] for n in numbers)
    flags = target.flags | np.uint8(LightCurveFlag.LOST) * (lost | gone)
    ensemble = [comparisons[number - 1] for number in kept]
    relative = relative_flux(target, ensemble) if kept else None
    table = {
        "flux": target.flux.astype(float) << u.electron,
        "flux_err": target.error.astype(float) << u.electron,
        "sky": sky.astype(float) << u.electron,
        "x": x << u.pix,
        "y": y << u.pix,
        "fwhm": fwhm << u.pix,
        "flags": flags,
        "flux_err_photon": target.photon_error.astype(float) << u.electron,
    }
    meta = {"method": "aperture" if request.in_aperture else "weighted", "fwhm": catalogue.psf.fwhm}
    meta |= scintillation.meta(n_frames)
    places = list(field.first_places() + complex(left, top))
    if request.check is not None:
        place = places.pop(request.check)
        meta |= {"check_x": float(place.real), "check_y": float(place.imag)}
    for number, place in enumerate(places):
        suffix = f"_{number}" if number else ""
        meta |= {f"x{suffix}": float(place.real), f"y{suffix}": float(place.imag)}
    zero = None
    if request.magnitudes:
        zero = ZeroPoint.of(np.array(request.magnitudes), *flux_shares(ensemble))
    if relative is not None:
        flags |= np.uint8(LightCurveFlag.NO_COMPARISON) * relative.unreliable | relative.flags
        table |= {
            "relative_flux": relative.flux.astype(float),
            "relative_flux_err": relative.error.astype(float),
            "relative_flux_err_photon": relative.photon_error.astype(float),
        }
        if zero is not None:
            table |= zero.columns("mag", relative)
            given = enumerate(request.magnitudes, 1)
            meta |= {f"mag_{number}": value for number, value in given if math.isfinite(value)}
            meta["zperr"] = zero.error
        shares = dict(zip(kept, np.nan_to_num(relative.shares), strict=True))
        for number, star in enumerate(comparisons, 1):
            table[f"flux_{number}"] = star.flux.astype(float) << u.electron
            table[f"flux_err_{number}"] = star.error.astype(float) << u.electron
            table[f"flags_{number}"] = star.flags.copy()
            meta[f"share_{number}"] = float(shares.get(number, 0))
    if request.check is not None:
        table |= _check_columns(stars[request.check], ensemble, zero)
    table["flags"] = flags.astype(np.int16)
    _warn_of_stars(stars, lost, request)
    if assumed := _assumptions(field, stars):
        meta["assumed"] = " ".join(assumed)
    return table, meta


def _check_columns(check: Series, ensemble: list[Series], zero: ZeroPoint | None) -> dict[str, Any]:
    """Return the check star's columns, and warn if it varies."""
    table = {
        "check_flux": check.flux.astype(float) << u.electron,
        "check_flux_err": check.error.astype(float) << u.electron,
        "check_flags": check.flags.copy(),
    }
    if not ensemble:
        return table
    relative = relative_flux(check, ensemble)
    flux, error = relative.flux.astype(float), relative.error.astype(float)
    table |= {"check_relative_flux": flux, "check_relative_flux_err": error}
    if change := change_of_check(check, ensemble):
        warn(
            f"The check star varies by {change:.1%} rms against the comparisons. Either it is "
            "variable, or a comparison is, or the target's curve has errors of that size too."
        )
    return table if zero is None else table | zero.columns("check_mag", relative)


def _lost(missed: np.ndarray, places: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Return a mask of the bins in which the field was lost, unless it reappeared unmoved."""
    lost = missed > 0
    for start, stop in np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2):
        if start and stop < len(lost):
            around = places[start - 1 : stop + 1]
            lost[start:stop] = np.abs(around - around[0]).max() > _STILL * fwhm[start - 1]
    return lost


def _flag_wide_stars(stars: list[Series], field: Field, excess: np.ndarray) -> None:
    """Flag the stars whose image is unlike the others', and warn of those that are far wider."""
    catalogue, sureness = field.catalogue, np.sqrt(np.maximum(excess[1], 1e-30))
    known = [
        k
        for k in {*range(len(stars)), catalogue.reference}
        if catalogue.stars[k].errors[3] < _WIDER / 2 and not catalogue.stars[k].saturated
    ]
    for number, (series, star) in enumerate(zip(stars, catalogue.stars, strict=False)):
        others = [catalogue.stars[k].shape for k in known if k != number]
        theirs = min((catalogue.stars[k].errors[3] for k in known if k != number), default=0)
        if star.saturated or not (others or number != catalogue.reference):
            continue
        others = others or [np.zeros(3)]
        differences, error = (
            star.shape - np.array(others),
            _SURELY * math.hypot(star.errors[3], theirs),
        )
        wider = float(np.quantile(differences[:, 0], 0.25, method="lower"))
        longer = 2 * np.quantile(np.hypot(*differences[:, 1:].T), 0.25, method="lower")
        more = excess[0, number] / sureness[number] ** 2
        wider, longer = wider * (wider > error), longer * (longer > 2.5 * error)
        more *= abs(more) * sureness[number] > _SURELY + 1
        if wider > _WIDER or longer > _LONGER or abs(more) > _MORE_IN_APERTURE:
            series.flags[:] |= np.uint8(LightCurveFlag.BLENDED)
        far = _FAR[number > 0]
        if wider > far * _WIDER:
            how = f"{math.expm1(wider):.0%} wider than the other stars"
        elif more > far * _MORE_IN_APERTURE:
            how = f"wider than the other stars, with {more:.0%} more light around it"
        else:
            continue
        warn(
            f"{field.request.name(number)} is {how}. It may be a close "
            "pair, lie on a galaxy, or be extended. All that light is in its flux. Look at the "
            "finder chart."
        )


def _steady_comparisons(stars: list[Series], *, drop: bool) -> list[int]:
    """Warn of comparisons that vary. Return the numbers of those to use."""
    kept = list(range(1, len(stars)))
    for numbers, change in varying_comparisons(stars[0], stars[1:]).items():
        if len(numbers) > 1:
            warn(
                f"Comparison 1 or 2 varies: their ratio changes by {change:.1%} rms. Add a third "
                "comparison to tell which."
            )
        elif drop and len(kept) > 1:
            kept.remove(numbers[0])
            warn(f"Comparison {numbers[0]} varies by {change:.1%} rms, so it was left out.")
        else:
            warn(
                f"Comparison {numbers[0]} varies by {change:.1%} rms against the other stars, "
                "which shows in the relative flux. Leave it out."
            )
    return kept


def _warn_of_stars(stars: list[Series], lost: np.ndarray, request: Request) -> None:
    for number, star in enumerate(stars):
        if saturated := np.count_nonzero(star.flags & np.uint8(LightCurveFlag.SATURATED)):
            warn(
                f"{request.name(number)} is saturated in {saturated} of {len(lost)} bins, which "
                "are flagged. Its flux there is from the other pixels.",
                SaturationWarning,
            )
    if lost.mean() > _OFTEN_LOST:
        warn(
            f"The field was not found in {lost.mean():.0%} of the bins, which are flagged as lost. "
            "Their flux is that at the last known position."
        )


def _flag_glare(series: Series, field: Field) -> None:
    """Flag and warn if the wings of a saturated star, which fit poorly, reach the target."""
    (target, *others), fwhm = field.catalogue.stars, field.catalogue.psf.fwhm
    for star in others:
        distance = abs(star.place - target.place)
        if star.saturated and distance < _GLARE * fwhm and star.flux > _GLARING * target.flux:
            series.flags[:] |= np.uint8(LightCurveFlag.BLENDED)
            warn(
                f"A saturated star lies {distance:.0f} pixels from the target. Its wings are known "
                "only roughly, and may add to the target's flux or take from it.",
                SaturationWarning,
            )
            return


def _assumptions(field: Field, stars: list[Series]) -> list[str]:
    """Return sentences on what was assumed, and warn of those that the user did not ask for."""
    request, catalogue, unasked, asked = field.request, field.first_catalogue, [], []
    radius, standing = search_radius(request, catalogue.psf.fwhm), field.velocity is not None
    if not catalogue.has_sky and request.sky is None:
        unasked.append(
            "The frames have no room to measure the sky, so it is taken to be zero beyond the dark "
            "charge, and the flux is all the light within the window. If there is sky, give "
            "its level."
        )
    if not field.seen:
        unasked.append("No star was seen, so the given positions and FWHM hold for the whole run.")
    elif not field.tracked:
        text = "The position and the seeing are taken to be constant"
        if request.track:
            unasked.append(f"{text}, as no star is bright enough to follow.")
        else:
            asked.append(f"{text}.")
    for number, star in list(enumerate(field.catalogue.stars[: catalogue.n_wanted]))[standing:]:
        if field.seen and max(star.sigmas, catalogue.stars[number].sigmas) < LOCATED_SIGMAS - 0.5:
            name = request.name(number)
            total, error = np.nansum(stars[number].flux), np.nansum(stars[number].variance) ** 0.5
            (asked if total > _SEEN_SIGMAS * error else unasked).append(
                f"{name} was not seen within {radius:.1f} pixels of its position in the first "
                f"{field.n_first_frames} frames, so it keeps its given offset from the other stars."
            )
    shift = abs(request.places[0] - field.first_places()[0])
    if shift > radius:
        asked.append(f"The stars' pattern was found {shift:.0f} pixels from the given positions.")
    elif shift > catalogue.psf.fwhm:
        asked.append(f"The target is taken to be the star {shift:.1f} pixels from its position.")
    if request.choose_comparisons and catalogue.n_wanted == len(request.positions):
        warn("No star is fit to be a comparison, so the light curve has no relative flux.")
    if field.velocity is not None:
        unit = "second" if field.uses_times else "frame"
        asked.append(
            f"The target moves among the stars by ({field.velocity.real:.3g}, "
            f"{field.velocity.imag:.3g}) pixels per {unit}, and was followed."
        )
    if field.tracked and field.guide_numbers.tolist() == [0]:
        asked.append(
            "The target is its own guide star; while it is hidden it is taken to be still."
        )
    for text in unasked:
        warn(text)
    return unasked + asked
