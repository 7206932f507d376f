"""The table of a light curve, and the warnings that go with it."""

from __future__ import annotations

import math
from typing import Any

import astropy.units as u
import numpy as np

from .._detector.model import conditioned_detector
from .._errors import SaturationWarning, warn
from .comparisons import relative_flux, varying_comparisons
from .flags import LightCurveFlag
from .identity import Stretch, doubtful_stretches
from .likelihood import pixel_estimator
from .matching import Request, search_radius
from .pilot import Pilot
from .reducer import BinSums, Columns
from .series import Gains, Series, star_series, why_not_weighted
from .tracking import STILL, runs

# The aperture and the weights disagree if they differ by this share, and by this many sigmas.
_DISAGREEMENT, _DISAGREEMENT_SIGMAS = 0.03, 4.0
# The share of the bins in which the field may be lost with no warning; their flags tell of it.
_OFTEN_LOST = 0.2
# The same for bins that may be of the wrong star, which look like sound ones.
_OFTEN_MIXED_UP = 0.01
# A saturated star biases the target within this many FWHM, if it is this many times as bright.
_GLARE, _GLARING = 6.0, 10.0
# The share of the light within the usual aperture, which sets how its variance follows the flux.
_ENCLOSED = 0.94


def measured_columns(
    columns: Columns,
    sums: BinSums,
    n_frames: np.ndarray,
    pilot: Pilot,
    request: Request,
    method: str,
    gains: Gains,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The table's columns from ``flux`` on, and its meta. ``columns`` is emptied to save memory."""
    field = pilot.field
    reason = why_not_weighted(sums.check, field)
    if reason and method != "aperture":
        action = "an aperture was used" if method == "auto" else "the weighted flux may be biased"
        warn(f"The stars {reason}, so {action}. Choose the method 'aperture' for such frames.")
    in_aperture = method == "aperture" or (method == "auto" and reason is not None)
    slope = pilot.pixels.camera.excess / _ENCLOSED if in_aperture else None
    stars = [
        star_series(columns, n_frames, n, sums.check, gains, slope) for n in range(field.n_wanted)
    ]
    used = columns["used"][:, 0]
    sky = columns["sky"] / np.where(used > 0, used, np.nan)
    if field.has_sky:
        level = max(field.sky + pilot.fit.image.dark, 1e-3)
        estimator = pixel_estimator(conditioned_detector(pilot.pixels.preprocessor.model))
        to_gain = min(float(estimator.gain_slope(np.array(level))) / level, 1)
        sky = sky * gains.apparent ** (1 - to_gain) / gains.adopted
    left, top = pilot.pixels.corner
    x, y = columns["x"] / n_frames + left, columns["y"] / n_frames + top
    fwhm = field.profile.fwhm * np.exp(columns["seeing"] / n_frames)
    lost = _lost(columns["missed"] / n_frames, x + 1j * y, fwhm)
    mixed_up = _mixed_up(doubtful_stretches(sums.stretches, field), columns)
    columns.clear()

    target, flags = stars[0], stars[0].flags | np.uint8(LightCurveFlag.LOST) * (lost | mixed_up)
    table = {
        "flux": target.flux.astype(float) << u.electron,
        "flux_err": target.error.astype(float) << u.electron,
        "sky": sky.astype(float) << u.electron,
        "x": x << u.pix,
        "y": y << u.pix,
        "fwhm": fwhm << u.pix,
        "flags": flags,
    }
    meta = {"method": "aperture" if in_aperture else "weighted", "fwhm": field.profile.fwhm}
    for number in range(field.n_wanted):
        suffix = f"_{number}" if number else ""
        meta |= {
            f"x{suffix}": float(field.x[number] + left),
            f"y{suffix}": float(field.y[number] + top),
        }
    if len(stars) > 1:
        kept = _steady_comparisons(stars, drop=request.choose_comparisons)
        relative = relative_flux(target, [stars[number] for number in kept])
        flags |= np.uint8(LightCurveFlag.NO_COMPARISON) * relative.unreliable
        table |= {
            "relative_flux": relative.flux.astype(float),
            "relative_flux_err": relative.error.astype(float),
        }
        shares = dict(zip(kept, np.nan_to_num(relative.shares), strict=True))
        for number, star in enumerate(stars[1:], 1):
            table[f"flux_{number}"] = star.flux.astype(float) << u.electron
            table[f"flux_err_{number}"] = star.error.astype(float) << u.electron
            table[f"flags_{number}"] = star.flags.copy()
            meta[f"share_{number}"] = float(shares.get(number, 0))
    table["flags"] = flags.astype(np.int16)
    _warn_of_stars(stars, lost, compare=not in_aperture and reason is None)
    _warn_of_glare(pilot)
    if assumed := _assumptions(pilot, request):
        meta["assumed"] = " ".join(assumed)
    return table, meta


def _lost(missed: np.ndarray, places: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """The bins in which the field was not found, unless it stood still while it was hidden."""
    lost = missed > 0
    for start, stop in runs(lost):
        if start and stop < len(lost):
            around = places[start - 1 : stop + 1]
            lost[start:stop] = np.abs(around - around[0]).max() > STILL * fwhm[start - 1]
    return lost


def _mixed_up(passages: list[list[Stretch]], columns: Columns) -> np.ndarray:
    """The bins in which the stars may have been mistaken for each other, with a warning."""
    bins, width = np.zeros(columns.n_bins, bool), columns.frames_per_bin
    for passage in passages:
        bins[passage[0].start // width : (passage[-1].stop - 1) // width + 1] = True
    if bins.mean() > _OFTEN_MIXED_UP:
        warn(
            f"After a jump at frame {passages[0][0].start}, the stars do not have the fluxes that "
            "they had, and may have been mistaken for each other: the field may have turned over, "
            f"or a star may have left it. {bins.sum()} of {len(bins)} bins are flagged as lost. "
            "Measure those frames by themselves, with the stars' new positions."
        )
    return bins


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


def _warn_of_stars(stars: list[Series], lost: np.ndarray, *, compare: bool) -> None:
    for number, star in enumerate(stars):
        name = f"comparison {number}" if number else "the target"
        share, error = star.disagreement
        if compare and abs(share) > max(_DISAGREEMENT, _DISAGREEMENT_SIGMAS * error):
            warn(
                f"An aperture reads {name} {abs(share):.1%} {'higher' if share > 0 else 'lower'} "
                "than the weighted pixels do. It may be blended, extended, off its position or on "
                "an uneven sky. Look at the finder chart, and compare with the method 'aperture'."
            )
        if saturated := np.count_nonzero(star.flags & np.uint8(LightCurveFlag.SATURATED)):
            warn(
                f"{name.capitalize()} is saturated in {saturated} of {len(lost)} bins, which are "
                "flagged. Its flux there is from the other pixels.",
                SaturationWarning,
            )
    if lost.mean() > _OFTEN_LOST:
        warn(
            f"The field was not found in {lost.mean():.0%} of the bins, which are flagged as lost. "
            "Their flux is that at the last known position."
        )


def _warn_of_glare(pilot: Pilot) -> None:
    """Warn of a saturated star whose wings, which cannot be fitted well, reach the target."""
    target, fwhm = pilot.wanted[0], pilot.field.profile.fwhm
    for star in pilot.fit.stars:
        distance = star.distance(target.x, target.y)
        if star.saturated and 0 < distance < _GLARE * fwhm and star.flux > _GLARING * target.flux:
            warn(
                f"A saturated star lies {distance:.0f} pixels from the target. Its wings are known "
                "only roughly, and may add to the target's flux or take from it.",
                SaturationWarning,
            )
            return


def _assumptions(pilot: Pilot, request: Request) -> list[str]:
    """What had to be taken on trust. Whatever the user did not ask for is also a warning."""
    field, unasked, asked = pilot.field, [], []
    if not field.has_sky and request.sky is None:
        unasked.append(
            "The frames have no room to measure the sky, so it is taken to be zero beyond the dark "
            "charge, and the flux is all the light within the window. If there is sky, give "
            "its level."
        )
    if not pilot.seen:
        unasked.append("No star was seen, so the given positions and FWHM hold for the whole run.")
    elif not pilot.tracked:
        text = "The position and the seeing are taken to be constant"
        if request.track:
            unasked.append(f"{text}, as no star is bright enough to follow.")
        else:
            asked.append(f"{text}.")
    for number, star in enumerate(pilot.wanted):
        if pilot.seen and star.sigmas < 3:
            name = f"Comparison {number}" if number else "The target"
            radius = search_radius(request, field.profile.fwhm)
            unasked.append(
                f"{name} was not seen within {radius:.1f} pixels of its position in the first "
                f"{pilot.n_frames} frames, so it keeps its given offset from the other stars."
            )
    shift = math.dist(request.positions[0], (field.x[0], field.y[0]))
    if shift > search_radius(request, field.profile.fwhm):
        asked.append(f"The stars' pattern was found {shift:.0f} pixels from the given positions.")
    elif shift > field.profile.fwhm:
        asked.append(f"The target is taken to be the star {shift:.1f} pixels from its position.")
    if request.choose_comparisons and field.n_wanted == 1:
        warn("No star is fit to be a comparison, so the light curve has no relative flux.")
    if pilot.tracked and list(field.guides) == [0]:
        asked.append(
            "The target is its own guide star; while it is hidden it is taken to be still."
        )
    for text in unasked:
        warn(text)
    return unasked + asked
