"""The flux of each star in each frame of a batch.

A quick linear fit shows what to expect of each frame. The weights come from that expectation, and
so owe nothing to the frame's own noise. docs/guide/photometry.rst has the equations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._kernels import photometry as kernels
from .._kernels import stamps
from .expected import expected_values
from .field import APERTURE_RADIUS, BLEND, SKY_STRIDE, WEIGHT_RADIUS, Field
from .flags import LightCurveFlag
from .likelihood import PixelEstimator
from .pixels import Cube
from .tracking import FIT_RADIUS, LEAST_MARGIN, Track, drift_between_stars, track_field

#: The reference star is also summed in rings. The last holds all that lies beyond the others.
RINGS_PER_FWHM, N_RINGS = 4, 13
# A frame counts for a star if this share of its light falls on usable pixels.
_LEAST_COVERAGE = 0.1
# The step between stars, in FWHM, that is worth a new fit.
_SMALL_STEP = 0.02
# Between these sigmas from the expected flux, the analogue signal takes over from the likelihood.
_UNLIKE = (1.5, 3.5)
# It does so only where the curvature changes the step by these shares; less is undone well enough.
_BENT = (0.07, 0.14)
# A sample whose root exceeds the root of twice its mean by this much has a chance below e^-25.
_SPIKE = 5.0
# A hit is the star's own light if the profile leaves less than this share of it unexplained. Shot
# noise leaves 0.35 of 100 electrons, and a hit on one pixel of the sharpest star leaves 1.4.
_STARLIKE = 0.7


@dataclass(frozen=True)
class FrameFluxes:
    """Arrays of (frames, stars), in electrons per frame."""

    usable: np.ndarray
    flags: np.ndarray
    #: The flux by likelihood, by the same weights on the analogue signal, and in the aperture.
    flux: np.ndarray
    plain: np.ndarray
    aperture: np.ndarray
    #: Their variances, if the star has the expected flux.
    variance: np.ndarray
    plain_variance: np.ndarray
    aperture_variance: np.ndarray
    expected: np.ndarray
    expected_sky: np.ndarray
    sky: np.ndarray
    sky_variance: np.ndarray
    #: The kernel's sums in rings around the reference star, and the aperture's radius in pixels.
    rings: np.ndarray
    aperture_radius: np.ndarray


def quick_fit(cube: np.ndarray, camera: stamps.Camera, field: Field, track: Track) -> np.ndarray:
    """The linear fit of every star in every frame."""
    blended = field.nearest < 2 * FIT_RADIUS * field.profile.fwhm
    return kernels.quick_fit(
        cube, camera, field.profile.shape, field.layout, track.table, field.fluxes, blended,
        FIT_RADIUS, SKY_STRIDE, field.sky,
    )  # fmt: skip


def locate(
    cube: np.ndarray, camera: stamps.Camera, field: Field, guess: complex, *, tracked: bool
) -> tuple[Field, Track, np.ndarray]:
    """The field as this batch shows it, its track from a first ``guess``, and its `quick_fit`."""
    if not tracked:
        track = Track.fixed(field, len(cube), found=True)
        return field, track, quick_fit(cube, camera, field, track)
    for attempts_left in range(4, -1, -1):
        track = track_field(cube, camera, field, guess)
        fits = quick_fit(cube, camera, field, track)
        # The place of a star that the edge cuts can be traded for its flux.
        whole = track.found[:, None] & (track.margins(field, cube.shape[1:]) > LEAST_MARGIN)
        flux = _expected_flux(fits)[0] * whole
        scores = fits[..., stamps.X_SCORE] + 1j * fits[..., stamps.Y_SCORE]
        information = (fits[..., stamps.X_INFORMATION] + fits[..., stamps.Y_INFORMATION]) / 2
        weights = np.sum(flux**2 * information, axis=0)
        offsets = np.sum(flux * scores, axis=0) / np.maximum(weights, 1e-30)
        # Neighbours only follow the others: a piece of a warm column would slide along it.
        led = np.arange(len(offsets)) >= field.n_wanted
        led[field.guides] = False
        steps = drift_between_stars(field, offsets, np.where(led, 0, np.maximum(weights, 0)))
        steps -= steps[field.guides[0]]
        longest = np.abs(steps).max() / field.profile.fwhm
        if longest < _SMALL_STEP or not attempts_left:
            break
        field = field.moved(steps * min(1, 0.6 / longest))
    return field, track, fits


def _expected_flux(fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    floor = fits[..., stamps.SKY_VARIANCE]
    # A frame that shows little of the star would swamp the mean of its neighbours.
    usable = (floor < 30 * np.median(floor, axis=0)) & (floor < stamps.NO_FIT)
    return expected_values(fits[..., stamps.FLUX], floor, fits[..., stamps.VARIANCE_SLOPE], usable)


def restore_flares(cube: Cube, camera: stamps.Camera, field: Field, track: Track) -> np.ndarray:
    """Put back the hits that look like one of the wanted stars. Return where, (frames, stars)."""
    restored = np.zeros((len(cube.samples), field.n_wanted), bool)
    frames, rows, columns = cube.hits
    for star in range(field.n_wanted):
        x, y = (track.shifts + np.array([field.x[star], field.y[star]])).T
        distances = np.hypot(columns - x[frames], rows - y[frames])
        for frame in np.unique(frames[distances < 1]):
            fwhm = track.fwhm[frame]
            near = (frames == frame) & (distances < (WEIGHT_RADIUS + 0.5) * fwhm)
            signal = cube.hit_values[near] * camera.scale
            share = field.profile(columns[near] - x[frame], rows[near] - y[frame], fwhm)
            if np.abs(signal - signal.sum() * share / share.sum()).sum() < _STARLIKE * signal.sum():
                cube.samples[frame, rows[near], columns[near]] = cube.hit_values[near]
                restored[frame, star] = True
    return restored


def measure(
    cube: Cube,
    camera: stamps.Camera,
    estimator: PixelEstimator,
    field: Field,
    track: Track,
    fits: np.ndarray,
    aperture_radius: float | None,
    ring_stride: int,
) -> FrameFluxes:
    """Measure all stars, with the weights that their `quick_fit` calls for.

    The rings are summed in one frame of every ``ring_stride``.
    """
    expected, own = _expected_flux(fits)
    expected = np.maximum(expected, 0)
    count = np.maximum(fits[..., kernels.QUICK_SKY_PIXELS], 1)
    floor = camera.floor + camera.excess * max(float(np.median(camera.dark[::4, ::4])), 0)
    has_sky = (fits[..., kernels.QUICK_SKY_PIXELS] > 0) | (np.diff(field.bounds) == 0)
    sky = expected_values(
        fits[..., kernels.QUICK_SKY], floor / count, camera.excess / count, has_sky
    )[0]
    aperture = APERTURE_RADIUS * track.fwhm
    aperture = aperture if aperture_radius is None else np.full(len(aperture), aperture_radius)
    wide = np.where(np.arange(len(aperture)) % ring_stride, 0, field.wide_radius)
    radii = np.column_stack(
        [np.maximum(WEIGHT_RADIUS * track.fwhm, aperture + 0.5), aperture, wide]
    )
    streaks = (
        cube.streaks * np.float32(camera.scale) + camera.dark if cube.streaks.size else cube.streaks
    )
    sums, cross, rings = kernels.measure(
        cube.samples, streaks, camera, field.profile.shape, field.layout, estimator.tables,
        field.light_in_sky(expected, track.fwhm), track.shifts, track.widths, expected, sky, radii,
        (field.reference, float(RINGS_PER_FWHM), N_RINGS),
    )  # fmt: skip
    total = np.moveaxis(sums, -1, 0)
    usable = total[kernels.COVERAGE] > _LEAST_COVERAGE
    information = np.where(usable, total[kernels.INFORMATION], 1)

    # Each star's estimate also responds to the flux of its neighbours; this undoes that.
    unmix, blending = None, np.zeros(1)
    if field.overlaps.any():
        mixing = cross / information[..., None] * usable[..., None] * usable[:, None]
        unmix = np.linalg.inv(mixing + np.eye(len(field.x)) * (1 + 1e-6))
        blending = _blending_variance(mixing, unmix, expected, field, track)

    def unmixed(sum_index: int) -> np.ndarray:
        steps = np.where(usable, total[sum_index], 0) / information
        return steps if unmix is None else np.einsum("fjk,fk->fj", unmix, steps)

    step, plain_step, area = map(unmixed, (kernels.SCORE, kernels.PLAIN_SCORE, kernels.AREA))
    penalty = 1 if unmix is None else np.abs(np.einsum("fjj->fj", unmix))
    sky_variance, plain_sky_variance = (
        total[kernels.SKY_VARIANCE],
        total[kernels.PLAIN_SKY_VARIANCE],
    )
    variance = penalty / information + area**2 * sky_variance + blending
    plain_variance = penalty * total[kernels.PLAIN_VARIANCE] / information**2
    plain_variance += area**2 * plain_sky_variance + blending

    # The likelihood reads low by a curvature times the square of the true flux's distance from the
    # expected one. Products of different pixels estimate that square free of their noise.
    alone = total[kernels.SCORE] / information
    square = alone**2 - total[kernels.SCORE_SQUARES] / information**2 - area**2 * sky_variance
    square /= np.maximum(1 - total[kernels.INFORMATION_SQUARES] / information**2, 0.3)
    step += total[kernels.CURVATURE] / information * square

    # Only the analogue signal is linear enough for a frame that is unlike its neighbours. Its
    # difference from the likelihood is independent of the likelihood, so this choice adds no bias.
    slope = np.minimum(fits[..., stamps.VARIANCE_SLOPE], variance / np.maximum(expected, 1e-9))
    after = variance + slope * np.maximum(step, -expected)
    sigmas = 2 * np.abs(step) / (np.sqrt(variance) + np.sqrt(np.maximum(after, 0)))
    bend = total[kernels.CURVATURE] / information * np.abs(step)
    unlike = np.interp(sigmas, _UNLIKE, (0, 1)) * np.interp(bend, _BENT, (0, 1))

    light = np.maximum(total[kernels.APERTURE_LIGHT], 1e-3)
    aperture_variance = total[kernels.APERTURE_VARIANCE]
    aperture_variance = aperture_variance + total[kernels.APERTURE_AREA] ** 2 * plain_sky_variance
    x, y = field.x + track.shifts[:, :1], field.y + track.shifts[:, 1:]
    whole = field.profile.pixel_sum(x, y, track.widths)
    return FrameFluxes(
        usable=usable,
        flags=_flags(total, usable, field, track, cube.samples.shape[1:]),
        flux=whole * (expected + step + np.where(own, 1, unlike) * (plain_step - step)),
        plain=whole * (expected + plain_step),
        aperture=whole * (expected + total[kernels.APERTURE_SCORE] / light),
        variance=np.where(own, plain_variance, variance),
        plain_variance=plain_variance,
        aperture_variance=aperture_variance / light**2,
        expected=expected,
        expected_sky=sky,
        sky=sky + total[kernels.SKY_EXCESS],
        sky_variance=plain_sky_variance,
        rings=rings,
        aperture_radius=aperture,
    )


def _blending_variance(
    mixing: np.ndarray, unmix: np.ndarray, fluxes: np.ndarray, field: Field, track: Track
) -> np.ndarray:
    """The variance that the error of the shift adds, by moving light between neighbours."""
    places = field.x + 1j * field.y
    offsets = places - places[:, None]
    # The slope of the overlap with the offset is taken to be that of a Gaussian.
    overlap = np.clip(mixing, 1e-9, 1)
    slopes = 2 * overlap * np.log(overlap) * offsets / np.maximum(abs(offsets), 0.1) ** 2
    moved = np.einsum("fjk,fkl,fl->fj", unmix, slopes, fluxes, optimize=True)
    return abs(moved) ** 2 * track.shift_variance[:, None] * field.shift_penalty


def _flags(
    total: np.ndarray, usable: np.ndarray, field: Field, track: Track, shape: tuple[int, ...]
) -> np.ndarray:
    fwhm = track.fwhm[:, None]
    flags = total[kernels.FAULTS].astype(np.uint8)
    for flag, where in (
        (LightCurveFlag.COSMIC_RAY, total[kernels.SPIKE] > _SPIKE),
        (LightCurveFlag.EDGE, track.margins(field, shape) < 1),
        (LightCurveFlag.BLENDED, field.nearest < BLEND * fwhm),
    ):
        flags |= np.uint8(flag) * where
    return flags | np.uint8(LightCurveFlag.MASKED) * (~usable & (flags == 0))
