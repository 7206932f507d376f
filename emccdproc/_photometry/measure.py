"""The flux of each wanted star in each frame of a stretch. `field` defines these terms.

The `Stretch` supplies, from the frames around this one, the expected flux F0_k of the star (k = 0)
and of its neighbours, and the expected sky b_i. With f_i the flat field, d_i the dark, and P_ki the
share of star k's light in pixel i times f_i, the pixel's expected value in electrons is

    mu_i = sum_k F0_k P_ki + f_i b_i + d_i.                                                   (1)

A sample x_i gives two estimates of the pixel's true mean. The *analogue* or *plain* one is x_i
itself. The other, h(x_i) of `likelihood`, counts photons where the light is faint, and has the
variance V_i. The weights are those of a least-squares fit of the star with its neighbours:

    w_i = sum_k (A^-1)_0k P_ki / V_i,    A_jk = sum_i P_ji P_ki / V_i.                        (2)

A neighbour that is not itself wanted also has a weak prior on its flux, on the diagonal of A. Let B
be the sky's excess over b_i, measured in an annulus with the same estimate. The flux differs from
F0 by the *step*

    D = sum_i w_i r_i,    r_i = h(x_i) - mu_i - f_i B,                                        (3)
    var(D) = sum_i w_i^2 V_i + C,    C = (sum_i w_i f_i)^2 var(B).                            (4)

The analogue step D_a is (3) with x_i in place of h(x_i). The kernel `fit_groups` does these sums.

The estimate h reads low by k_i times the square of the true mean's distance from mu_i. That is
undone with an estimate of the true step's square from which the noise has been taken out:

    D' = D + K (D^2 - sum_i (w_i r_i)^2 - C) / (1 - sum_i (w_i P_0i)^2),                      (5)
    K = sum_i w_i P_0i^2 k_i.

Only the analogue step is linear for a frame that is far from what was expected, so

    F = F0 + D' + u (D_a - D'),                                                               (6)

where u rises from 0 to 1 with the significance of D' (`_UNLIKE`) and with K |D'| (`_BENT`). It is 1
for a frame whose F0 is its own flux, as in a flare.

Three corrections follow, each smoothed in time. The stars' true image differs from the model P. The
weights, applied to the residuals of the reference star, give the relative error m of the star's own
flux and the light l that leaks in from its neighbours:

    F <- (F - l) / (1 + m).                                                                   (7)

A star's image may also differ from the reference's. Let e be the excess of its aperture's flux over
the analogue weighted one, divided by F0; and e_slow the part of e without jitter. Then

    F <- F + F0 (e - e_slow / (1 + Q)),    Q = _OWN_IMAGE^2 sum_frames 1 / var(e).            (8)

So a steady excess is believed only for a star that is bright enough to measure it. Last,

    F <- F (1 + g) M_sum / M_integral,                                                        (9)

where M is the model's light within the weights' radius, summed over the pixels or integrated, and g
is the reference's relative excess of light between the aperture and the wide aperture.

The aperture method replaces (2) to (8) with F = F0 + sum_i a_i (x_i - mu_i - f_i B). The weights
a_i are those of a circle, less the fitted neighbours' light, and scaled so that sum_i a_i P_0i = 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._field.stack import is_flooded
from .._kernels import photometry as kernels
from .flags import LightCurveFlag
from .layout import APERTURE_RADIUS, WEIGHT_RADIUS
from .smoothing import smooth
from .stretch import LEAST_COVERAGE, Stretch

#: For equation (6): between these sigmas from the expected flux, the analogue step takes over from
#: the likelihood's.
_UNLIKE = (1.5, 3.5)
#: It takes over only as the curvature's relative correction K |D'| rises between these values.
#: Smaller ones are undone well enough by equation (5).
_BENT = (0.07, 0.14)
#: A sample is flagged as a cosmic ray if its square root exceeds that of twice its mean by the
#: first number, which has a chance below e^-25. Two allowances are added: the second number times
#: the star's median excess, for speckle; and the root of the third times its flux, for errors of
#: the model in a bright star's wings.
_SPIKE, _USUAL_SPIKES, _SMALL_SPIKE = 5.0, 3.0, 0.002
#: The prior width of m in equation (7), averaged over a stretch. It is small because the
#: catalogue's image already fits the reference star.
_MISFIT = 0.01
#: For equation (8): the expected relative difference between a star's response to the weights and
#: the reference star's.
_OWN_IMAGE = 0.03
#: The largest rms by which either correction may jitter from frame to frame, as under speckle.
_MOST_MISFIT = 0.15
# The neighbours' light in an aperture is known to this share.
_NEIGHBOUR_ERROR = 0.05
# A star is blended if a neighbour within its weighted pixels has this share of its flux, or if
# the neighbours put as much into its aperture.
_RIVAL = 0.03
# A frame's sky, and a star's distance from the edge, are judged by the median of this many frames.
_SKY_FRAMES, _EDGE_FRAMES = 31, 5
#: The denominator of equation (5) is kept above this. It tends to 0 if one pixel has all the
#: weight.
_LEAST_DIVISOR = 0.3
#: The limits of 1 + m in equation (7).
_RESPONSE_RANGE = (0.3, 3)
#: The reference star gives corrections only where this share of its light is on usable pixels.
_REFERENCE_COVERAGE = 0.7


@dataclass(frozen=True)
class FrameFluxes:
    """Arrays of (frames, wanted stars), in electrons per frame."""

    usable: np.ndarray
    flags: np.ndarray
    #: The flux, and the same from the analogue signal alone.
    flux: np.ndarray
    plain: np.ndarray
    #: Their variances if the star has the expected flux, and the first one's slope with that flux.
    variance: np.ndarray
    plain_variance: np.ndarray
    variance_slope: np.ndarray
    expected: np.ndarray
    #: The change of the log flux with the log of the true gain.
    to_gain: np.ndarray
    #: The aperture's flux less the weighted one, before the second was corrected; and its variance.
    excess: np.ndarray
    excess_variance: np.ndarray
    sky: np.ndarray
    #: For each frame, the relative variance that all its stars share.
    shared_variance: np.ndarray


@dataclass(frozen=True)
class _Skies:
    """The sky around each star in each frame."""

    #: Its excess over the expected planes, from the likelihood and from the analogue signal.
    excess: np.ndarray
    #: The variances of those two, and whether there were any pixels.
    variance: np.ndarray
    plain_variance: np.ndarray
    seen: np.ndarray


@dataclass(frozen=True)
class _Estimate:
    """Fluxes from the likelihood and from the analogue signal, as in `FrameFluxes`."""

    flux: np.ndarray
    plain: np.ndarray
    variance: np.ndarray
    plain_variance: np.ndarray
    slope: np.ndarray
    to_gain: np.ndarray


def measure(stretch: Stretch, radius: float | None, *, in_aperture: bool) -> FrameFluxes:
    """Return the wanted stars' fluxes by equations (1) to (9), or those in an aperture.

    ``radius`` is the aperture's in pixels, or `None` for one that follows the seeing.
    """
    reference, n = stretch.scene.layout.reference, stretch.offsets.shape[1]
    skies = _skies(stretch, max(n, reference + 1))
    sky_variance = skies.plain_variance[:, :n]
    order = np.array(list(dict.fromkeys([reference, *range(n)])))
    results = np.moveaxis(stretch.fit(order, skies.excess, counting=True, aperture=radius), -1, 0)
    fit, expected = results[:, :, :n], stretch.fluxes[:, :n]
    usable = fit[kernels.COVERAGE] > LEAST_COVERAGE
    if stretch.scene.catalogue.has_sky:
        usable &= skies.seen[:, :n]

    weighted, added = _for_true_image(stretch, results, _weighted(stretch, fit, skies))
    aperture = _in_aperture(stretch, fit, sky_variance, radius)
    excess = aperture.plain - weighted.plain
    areas = fit[kernels.APERTURE_AREA] - fit[kernels.AREA]
    excess_variance = fit[kernels.DIFFERENCE_VARIANCE] + areas**2 * sky_variance
    excess_variance += len(excess) * (_NEIGHBOUR_ERROR * fit[kernels.CROWDING]) ** 2 + 1e-30
    if in_aperture:
        best = aperture
    else:
        is_checked = usable & (np.arange(n) != reference)
        is_checked &= fit[kernels.FAULTS] != kernels.SATURATED
        is_checked &= ~stretch.path.doubtful(stretch.jumps)[:, None]
        best = _for_own_image(weighted, added, expected, excess, excess_variance, is_checked)

    whole, shared_variance = _whole_light(stretch, results, skies, radius)
    sky = stretch.planes[:, :n, 0] + skies.excess[:, :n, 0]
    return FrameFluxes(
        usable=usable,
        flags=_flags(stretch, fit, usable, sky, np.sqrt(sky_variance)),
        flux=whole * best.flux,
        plain=whole * best.plain,
        variance=whole**2 * best.variance,
        plain_variance=whole**2 * best.plain_variance,
        variance_slope=best.slope,
        expected=expected,
        to_gain=best.to_gain,
        excess=excess,
        excess_variance=excess_variance,
        sky=sky,
        shared_variance=shared_variance,
    )


def _skies(stretch: Stretch, n_stars: int) -> _Skies:
    """Return the sky's excess B of equation (3), and its variance, for the first ``n_stars``."""
    sums = stretch.sum_sky(n_stars, 1)
    pixels = np.maximum(sums[kernels.SKY_PIXELS], 1e-9)
    excess = np.zeros((*stretch.own.shape, 2))
    means = sums[[kernels.SKY_COUNTED, kernels.SKY_PLAIN]] / pixels
    excess[:, :n_stars] = means.transpose(1, 2, 0)
    variance, plain_variance = sums[[kernels.SKY_VARIANCE, kernels.SKY_PLAIN_VARIANCE]] / pixels**2
    return _Skies(excess, variance, plain_variance, sums[kernels.SKY_PIXELS] > 0)


def _weighted(stretch: Stretch, fit: np.ndarray, skies: _Skies) -> _Estimate:
    """Return the fluxes of equations (3) to (6), which assume the model's image."""
    wanted = np.s_[:, : fit.shape[2]]
    expected, sky_variance = stretch.fluxes[wanted], skies.variance[wanted]
    area, plain_step, curvature = fit[kernels.AREA], fit[kernels.PLAIN_STEP], fit[kernels.CURVATURE]
    variance = fit[kernels.VARIANCE] + area**2 * sky_variance + 1e-30
    plain_variance = fit[kernels.PLAIN_VARIANCE] + area**2 * skies.plain_variance[wanted]
    # Equation (5). Products of different pixels estimate the step's square free of their noise.
    square = fit[kernels.STEP] ** 2 - fit[kernels.SCORE_SQUARES] - area**2 * sky_variance
    step = fit[kernels.STEP] + curvature * square / np.maximum(
        1 - fit[kernels.SHARE_SQUARES], _LEAST_DIVISOR
    )
    # Equation (6). The analogue step's difference from the likelihood's is independent of the
    # latter, so this choice adds no bias.
    slope = np.clip(fit[kernels.VARIANCE_SLOPE], 0, variance / np.maximum(expected, 1e-9))
    after = np.maximum(variance + slope * np.maximum(step, -expected), 0)
    sigmas = 2 * np.abs(step) / (np.sqrt(variance) + np.sqrt(after))
    unlike = np.interp(sigmas, _UNLIKE, (0, 1)) * np.interp(curvature * np.abs(step), _BENT, (0, 1))
    own = stretch.own[wanted]
    flux = expected + step + np.where(own, 1, unlike) * (plain_step - step)
    variance = np.where(own, plain_variance, variance)
    return _Estimate(
        flux, expected + plain_step, variance, plain_variance, slope, fit[kernels.TO_GAIN]
    )


def _in_aperture(
    stretch: Stretch, fit: np.ndarray, sky_variance: np.ndarray, radius: float | None
) -> _Estimate:
    """Return the analogue fluxes in an aperture, scaled to the whole star."""
    stars = slice(fit.shape[2])
    flux = stretch.fluxes[:, stars] + fit[kernels.APERTURE_STEP]
    variance = fit[kernels.APERTURE_VARIANCE] + fit[kernels.APERTURE_AREA] ** 2 * sky_variance
    enclosed = stretch.psf.enclosed(stretch.radii(radius)[:, 2:3] / stretch.stretches(stars))
    slope = stretch.camera.excess / enclosed
    return _Estimate(flux, flux, variance, variance, slope, np.ones(flux.shape))


def _on_reference(
    stretch: Stretch,
    results: np.ndarray,
    measured: np.ndarray,
    leeway: np.ndarray | float = _MISFIT,
    most: float = _MOST_MISFIT,
) -> tuple[np.ndarray, ...]:
    """Return quantities measured on the reference star, over its flux and smoothed in time.

    ``measured`` holds their values and variances. The result is the smoothed values and their
    remaining variance from frame to frame.
    """
    reference, (values, variances) = stretch.scene.layout.reference, measured
    bright = np.maximum(stretch.fluxes[:, reference], 1e-9)[:, None]
    sound = results[kernels.COVERAGE, :, reference] > _REFERENCE_COVERAGE
    sound &= results[kernels.FAULTS, :, reference].astype(int) & kernels.SATURATED == 0
    sound = (sound & (stretch.path.pooled > 0))[:, None]
    errors = np.where(sound & (variances > 0), variances / bright**2, np.inf)
    return smooth(values / bright, errors, 0, leeway, most_jitter=most)[:2]


def _for_true_image(
    stretch: Stretch, results: np.ndarray, raw: _Estimate
) -> tuple[_Estimate, np.ndarray]:
    """Return the fluxes corrected by equation (7), and that correction's variance."""
    n = raw.flux.shape[1]
    fit = results[:, :, :n]
    own, neighbours = (fit[k : k + 2] for k in (kernels.OWN_MISFIT, kernels.NEIGHBOUR_MISFIT))
    misfit, misfit_variance = _on_reference(stretch, results, own)
    leeway = _MISFIT * np.abs(fit[kernels.CROWDING]).mean(axis=0)
    leak, leak_variance = _on_reference(stretch, results, neighbours, leeway, np.inf)
    response = np.clip(1 + misfit, *_RESPONSE_RANGE)
    corrected = replace(
        raw,
        flux=(raw.flux - leak) / response,
        plain=(raw.plain - leak) / response,
        variance=raw.variance / response**2,
        plain_variance=raw.plain_variance / response**2,
    )
    return corrected, misfit_variance * stretch.fluxes[:, :n] ** 2 + leak_variance


def _for_own_image(
    weighted: _Estimate,
    added: np.ndarray,
    expected: np.ndarray,
    excess: np.ndarray,
    excess_variance: np.ndarray,
    is_checked: np.ndarray,
) -> _Estimate:
    """Return the fluxes corrected by equation (8), with the corrections' variance added.

    ``added`` is the variance of equation (7). It is dropped as far as this correction supersedes
    that one.
    """
    clear = np.maximum(expected, 1e-9)
    errors = np.where(is_checked, excess_variance / clear**2, np.inf)
    rest = smooth(excess / clear, errors, 0, 1e-4, most_jitter=_MOST_MISFIT)
    # For a faint star a large excess is more likely an error of its sky.
    precision = np.sum(1 / errors, axis=0) * _OWN_IMAGE**2
    more = (rest.value - rest.level / (1 + precision)) * expected
    taken = np.minimum(rest.scatter * clear**2 / excess_variance, 1)
    added = added * (1 - taken) + rest.scatter * expected**2 * is_checked
    return replace(
        weighted,
        flux=weighted.flux + more,
        plain=weighted.plain + more,
        variance=weighted.variance + added,
        plain_variance=weighted.plain_variance + added,
    )


def _whole_light(
    stretch: Stretch, results: np.ndarray, skies: _Skies, radius: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors of equation (9), and the variance of g in each frame."""
    psf, reference, n = stretch.psf, stretch.scene.layout.reference, stretch.offsets.shape[1]
    measured = results[kernels.WIDE_EXCESS : kernels.WIDE_EXCESS + 2][:, :, [reference]]
    ring = np.pi * np.diff(stretch.radii(radius)[:, 2:] ** 2)
    measured[1] += ring**2 * skies.plain_variance[:, [reference]]
    wide, wide_variance = _on_reference(stretch, results, measured)
    # The sum of a sharp star's model over the pixels depends on where it lies between them.
    enclosed = psf.enclosed(stretch.radii()[:, 1:2] / stretch.stretches(slice(n)))
    outside = 1 - psf.enclosed(np.array(APERTURE_RADIUS * psf.width))
    most = _MISFIT + max(outside, _MISFIT) + 3 * np.sqrt(wide_variance.mean())
    whole = results[kernels.WHOLE, :, :n] / enclosed * (1 + np.clip(wide, -most, most))
    return whole, wide_variance[:, 0]


def _flags(
    stretch: Stretch, fit: np.ndarray, usable: np.ndarray, sky: np.ndarray, sky_error: np.ndarray
) -> np.ndarray:
    """Return the `LightCurveFlag` bits of each wanted star in each frame."""
    layout, (ny, nx), n = stretch.scene.layout, stretch.samples.shape[1:], usable.shape[1]
    places, seeing = stretch.places, np.exp(stretch.seeing)[:, None]
    x, y = places[:, :n].real, places[:, :n].imag
    margin = np.minimum(np.minimum(x, nx - 1 - x), np.minimum(y, ny - 1 - y)) + 0.5
    margin /= stretch.psf.fwhm * seeing
    # A faint star's place in a single frame is too noisy to tell whether it is just too close.
    margin = np.minimum(ndimage.median_filter(margin, (_EDGE_FRAMES, 1)), 2 * margin)
    blended, means = np.zeros(usable.shape, bool), stretch.fluxes.mean(axis=0)
    sizes = stretch.stretches(slice(None)).mean(axis=0)
    for star in np.flatnonzero(layout.n_fitted[:n] > 1):
        others = layout.groups[star, 1 : layout.n_fitted[star]]
        others = others[means[others] > _RIVAL * means[star]]
        distances = np.abs(places[:, others] - places[:, [star]]) / np.maximum(sizes[others], 1)
        blended[:, star] = np.any(distances < WEIGHT_RADIUS * stretch.psf.width, axis=1)
    blended |= np.mean(fit[kernels.CROWDING], axis=0) > np.maximum(_RIVAL * means[:n], 1e-9)
    spikes, seen = fit[kernels.SPIKE], usable.any(axis=1)
    usual_spike = np.median(spikes[seen], axis=0) if seen.any() else 0
    small = np.sqrt(_SMALL_SPIKE * means[:n])
    flooded = np.zeros(usable.shape, bool)
    if seen.any() and sky[seen].max() > 2 * np.median(sky[seen], axis=0).min():
        usual = ndimage.median_filter(
            sky[seen], (min(_SKY_FRAMES, int(seen.sum())), 1), mode="mirror"
        )
        flooded[seen] = is_flooded(sky[seen], usual, sky_error[seen]) & usable[seen]
    flags = fit[kernels.FAULTS].astype(np.uint8)
    for flag, where in (
        (LightCurveFlag.COSMIC_RAY, spikes > _SPIKE + _USUAL_SPIKES * usual_spike + small),
        (LightCurveFlag.COSMIC_RAY, stretch.flares),
        (LightCurveFlag.EDGE, margin < 1),
        (LightCurveFlag.BLENDED, blended),
        (LightCurveFlag.BAD_SKY, flooded),
    ):
        flags |= np.uint8(flag) * where
    return flags | np.uint8(LightCurveFlag.MASKED) * (~usable & (flags == 0))
