"""The gain of the science frames along the run, weighed against the model's.

The fit to the sky gives two gains. The *apparent* gain, equation (11), is the one at which counted
and analogue flux agree. Using it keeps faint and bright pixels on one scale, whatever its cause.
The *adopted* gain, equation (12), sets that scale. It departs from the model's only on strong
evidence, because light that flickers all over the field can mimic a higher gain, and smear or
serial CIC can mimic a lower one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.polynomial import Legendre, legendre

from .._detector.model import EMGainModel, error_of
from .._errors import InputError, ModelMismatchWarning, warn
from .gain_fit import GainFit
from .shrinkage import belief, ramp
from .sky import SkyPixels

#: How far a night's gain commonly lies from the darks'.
USUAL_MISMATCH = 0.04
#: The apparent gain follows the fit from this many sigmas. A smaller error of the gain shows in the
#: gaps of the sources, which then take more of the analogue mean.
APPARENT_SIGMAS = 2.5
#: The limit for the gain's linear trend in time. It is lower, because a trend averages out of those
#: gaps.
TREND_SIGMAS = 1.5
#: The adopted gain follows the fit from the first number of sigmas, which rises to the second for
#: an imprecise fit. They are high, as a false alarm scales every flux and large mismatches are
#: rare.
ADOPTED_SIGMAS = (3.0, 5.0)
#: The fit's systematic error. An error in the register's number of stages can move it this far.
REGISTER_ERROR = 0.006
#: The sky's variance is allowed for to first order. The error of that, as a share of its effect, is
#: the first of these plus the second times the sky's relative variance.
FIRST_ORDER_ERROR = (0.12, 0.6)
#: The relative error of the excess that local flicker mimics, equation (25). It is the most that
#: first order missed for rings, fringes, a chopper and a scanned line.
LOCAL_FLICKER_ERROR = 0.08
#: A higher gain is adopted only if the sky would need an implausible relative variance to mimic it.
#: Adoption rises from none at the first of these variances to full at the second. Fully developed
#: speckle has 1.
POSSIBLE_FLICKER = (1.5, 3.0)
#: Speckle or rare bursts are accepted as the cause if their chi-squared is lower than the gain's by
#: this much. A true mismatch is then mistaken for them in at most 2 % of runs.
CLEAR_LEAD = 4.0
#: A higher gain is adopted in full only if the chi-squared of bursts is higher by this much.
BURST_LAG = 2.0
#: A measured mismatch of this size draws a warning. A true one of 5 % is nearly always above it.
NOTABLE_MISMATCH = 0.035
#: The warning is left out if less than this remains in the flux.
MISMATCH_LEFT = 0.015
#: This mismatch is warned of even if it was corrected. It is more than a gain drifts, so the darks
#: probably had other settings.
LARGE_MISMATCH = 0.12
#: A serial smear lowers a sample's variance, and so the fitted gain, by twice its own share.
SMEAR_EFFECT = 2.0
#: Adoption fades out between these mismatches. Gains do not drift that far, so averaged reads or
#: other settings are the likelier cause.
IMPLAUSIBLE_MISMATCH = (0.4, 0.6)
#: The highest degree of the polynomial in time, which follows warming up and a slow cycle.
HIGHEST_DEGREE = 6


def _zero_polynomial() -> Legendre:
    return Legendre([0.0])


# Smear, serial CIC and noise can make the gain seem low by this factor at most.
_LEAST_FROM_NOISE = 0.4


@dataclass(frozen=True)
class GainCurve:
    """The frames' gain over the model's. The default is the model's own."""

    log_apparent: Legendre = field(default_factory=_zero_polynomial)
    log_adopted: Legendre = field(default_factory=_zero_polynomial)
    #: The model's response, in adu per electron.
    response: float = math.nan
    #: The run's mean as measured, and its relative error. NaN if no sky could tell.
    measured: float = math.nan
    measured_error: float = math.nan
    #: The adopted gain's relative error has two parts: this share of the model's error, and
    #: ``error_added`` in quadrature.
    error_kept: float = 1.0
    error_added: float = 0.0
    #: The share, from 0 to 1, that the apparent gain would follow of an error as large as the
    #: model's.
    tracking: float = 0.0
    #: Two parts of the measured excess. ``doubt`` is significant but was not adopted.
    #: ``unresolved`` is in the apparent gain, although other faults of the model could explain it.
    doubt: float = 0.0
    unresolved: float = 0.0
    #: Whether the sky fits speckle clearly better than any gain.
    speckled: bool = False
    #: Whether ``doubt`` is large, and the speckles of a star's halo do not explain it better.
    beyond_speckle: bool = False
    #: The first and last frame between which the gain was measured. Beyond them it is held
    #: constant.
    span: tuple[float, float] = (0.0, 0.0)

    def apparent(self, frames: Any) -> np.ndarray:
        """Return the apparent gain over the model's, at these frame numbers."""
        return np.exp(self.log_apparent(np.clip(frames, *self.span)))

    def adopted(self, frames: Any) -> np.ndarray:
        """Return the adopted gain over the model's, at these frame numbers."""
        return np.exp(self.log_adopted(np.clip(frames, *self.span)))

    def averaged(self) -> GainCurve:
        """Return a curve that is constant at this one's mean over the run."""
        frames = np.linspace(*self.span, 101)
        apparent, adopted = (
            Legendre([curve(frames).mean()]) for curve in (self.log_apparent, self.log_adopted)
        )
        return replace(self, log_apparent=apparent, log_adopted=adopted)

    @property
    def scale_error(self) -> float:
        """The relative error that following the gain, or failing to, adds to all fluxes."""
        return math.hypot(self.error_added, self.doubt)

    def cards(self) -> dict[str, float]:
        """Return the header cards that record what was measured and used."""
        ratios = self.adopted(np.linspace(*self.span, 101))
        cards = {"EMGNUSED": float(ratios.mean()), "EMGNSPAN": float(np.ptp(ratios))}
        if math.isfinite(self.measured):
            cards |= {"EMGNMEAS": self.measured, "EMGNERR": self.measured_error}
        return cards

    def warn_of_mismatch(self, *, doubts: bool = True) -> None:
        """Warn if the model's gain is far off; with ``doubts``, also if it may be."""
        measured = self.response * self.measured
        found = f"their pulses give {measured:.4g} adu per electron, not {self.response:.4g}"
        if self.doubt and doubts:
            if self.doubt > 0:
                other_cause = "the light of the whole field varies, or weak cosmic rays abound"
            elif self.measured > _LEAST_FROM_NOISE:
                other_cause = "they have more smear, serial CIC or noise than the model"
            else:
                other_cause = "their bias lies far above the model's, and passes for light"
            warn(
                f"The model's gain does not fit the frames (unless {other_cause}): {found}. Fluxes "
                f"may all read {math.expm1(self.doubt):+.0%} off. Calibrate on darks of the same "
                "settings and temperature; or, if it can only be the gain, give follow_gain=True "
                "(--follow-gain yes).",
                ModelMismatchWarning,
            )
        elif abs(math.log(self.cards()["EMGNUSED"])) > LARGE_MISMATCH:
            warn(
                f"The model's gain does not fit the frames: {found}. The frames' own gain was "
                "used. Check that the darks were taken at the same settings and temperature.",
                ModelMismatchWarning,
            )

    def warn_if_not_followed(self) -> None:
        """For ``follow_gain=True``: warn if the gain is unknown, or clearly not the one used."""
        if math.isnan(self.measured):
            warn(
                "follow_gain=True has no effect, and the model's gain was used. The gain can be "
                "measured only on a sky with enough electrons, and not by the 'analogue' strategy."
            )
            return
        left = math.log(self.measured / self.cards()["EMGNUSED"])
        if self.doubt or abs(left) > max(NOTABLE_MISMATCH, 2 * self.measured_error):
            warn(
                f"The sky gives {self.measured:.2f} +/- {self.measured_error:.2f} of the model's "
                "gain, which is too uncertain to follow in full, even with follow_gain=True. "
                f"Fluxes may all read {math.expm1(left):+.0%} off. The sky may be too faint or too "
                "uneven. Calibrate on darks of the same settings and temperature.",
                ModelMismatchWarning,
            )


def parse_follow_gain(follow_gain: Any) -> bool | None:
    """Check the ``follow_gain`` argument."""
    if not isinstance(follow_gain, bool | np.bool_ | None):
        raise InputError(f"follow_gain must be True, False or None, not {follow_gain!r}.")
    return None if follow_gain is None else bool(follow_gain)


def weigh_gain(
    fit: GainFit | None, model: EMGainModel, sky: SkyPixels, follow: bool | None
) -> GainCurve:
    """Return the apparent and the adopted gain that a fit implies: equations (11) and (12).

    ``follow`` is the ``follow_gain`` argument of the tasks.
    """
    if fit is None:
        return GainCurve()
    response = float(model.response.value)
    model_error = error_of(model, "response") / response
    weights = fit.error**-2 / np.sum(fit.error**-2)
    noise = float(np.sum(fit.error**-2)) ** -0.5
    span, basis, to_legendre = _orthonormal_polynomials(fit.middles, weights)
    terms = basis.T @ (weights * fit.excess)
    # Systematic errors cancel from the terms in time, unless the sky itself changes.
    changing = np.full(len(terms), min(float(np.std(np.log(fit.flux))), 1.0))
    changing[0] = 1
    doubt = np.minimum(
        FIRST_ORDER_ERROR[0] + FIRST_ORDER_ERROR[1] * 2 * fit.unevenness / fit.flux, 1
    )
    first_order = math.sqrt(weights @ (doubt * fit.unevenness) ** 2)
    # The apparent gain follows the fit as it is. For the adopted gain, the part that local flicker
    # mimics is subtracted.
    seen = terms.copy()
    seen_precision = math.hypot(noise, fit.shared_error, first_order)
    first_order = math.hypot(first_order, fit.mimicked_error, LOCAL_FLICKER_ERROR * fit.mimicked)
    terms[0] -= fit.mimicked
    measured, precision = float(terms[0]), math.hypot(noise, fit.shared_error, first_order)
    # Sources among the sky's pixels may vary, which can only raise the fitted gain.
    systematic = math.hypot(REGISTER_ERROR, 2 * sky.structure * (measured > 0))
    plain = np.hypot(math.hypot(noise, first_order), changing * fit.shared_error)
    errors, prior = np.maximum(plain, changing * systematic), np.zeros(len(terms))
    prior[0], speckled = model_error**2, fit.speckle_lead > CLEAR_LEAD
    if not follow:
        # Small pulses that the model lacks mimic a lower gain. So the mean excess is adopted only
        # as far as the fit with wide tolerances finds it too.
        terms[0] = np.clip(fit.robust_excess - fit.mimicked, min(measured, 0), max(measured, 0))
        plain[0] = max(precision, math.hypot(fit.robust_error, first_order))
        errors = np.maximum(errors, changing * math.hypot(plain[0], SMEAR_EFFECT * sky.smear))
    # Hits, blinking pixels and speckle raise the fitted gain too, but fit it badly.
    errors *= (distrust := math.sqrt(max(fit.misfit / 3, 1)))
    adopted = _weight(prior + _variance_above_noise(terms, errors), errors)
    if not follow:
        adopted *= (follow is None and not speckled) * (
            1 - ramp(abs(measured), *IMPLAUSIBLE_MISMATCH)
        )
    if not follow and measured > 0:
        contrast = -2 * math.expm1(-measured) / (weights @ fit.flux)
        adopted[0] *= ramp(contrast, *POSSIBLE_FLICKER) * ramp(-fit.burst_lead, 0, BURST_LAG)

    # The apparent gain follows the fit with the usual tolerances. As far as the fit with wide ones
    # does not confirm it, it is unresolved, and sources take more of the analogue mean.
    backed = float(_apparent(terms, plain, adopted)[0])
    errors_seen = np.append(precision, plain[1:])
    apparent = _apparent(np.append(measured, terms[1:]), errors_seen, adopted)
    left, unresolved = float(measured - terms[0] * adopted[0]), abs(apparent[0] - backed)
    if fit.mimicked:
        apparent = _apparent(seen, np.append(seen_precision, plain[1:]), adopted)
    error = max(precision, systematic)
    least = max(NOTABLE_MISMATCH, _adopted_sigmas(error) * error, 2 * model_error)
    explained = speckled or fit.burst_lead > CLEAR_LEAD
    notable = abs(measured) > least and abs(left) > MISMATCH_LEFT and not explained
    posterior = math.hypot((1 - adopted[0]) * model_error, adopted[0] * errors[0])
    return GainCurve(
        log_apparent=Legendre(to_legendre @ apparent, domain=span),
        log_adopted=Legendre(to_legendre @ (adopted * terms), domain=span),
        response=response,
        measured=math.exp(measured),
        measured_error=error * distrust,
        error_kept=min(posterior / model_error, 1) if model_error else 1.0,
        error_added=math.sqrt(max(posterior**2 - model_error**2, 0)),
        tracking=float(belief(model_error, APPARENT_SIGMAS * precision)),
        doubt=left if notable else 0.0,
        unresolved=float(unresolved),
        speckled=speckled,
        beyond_speckle=notable and left > LARGE_MISMATCH and fit.plain_speckle_lead < CLEAR_LEAD,
        span=span,
    )


def _apparent(terms: np.ndarray, errors: np.ndarray, least_weight: np.ndarray) -> np.ndarray:
    """Return the apparent gain's polynomial coefficients, by equation (11)."""
    sigmas = np.where(np.arange(len(terms)) == 1, TREND_SIGMAS, APPARENT_SIGMAS)
    likely = np.maximum(terms**2 - (sigmas * errors) ** 2, 0)
    likely = np.minimum(likely, USUAL_MISMATCH**2 + _variance_above_noise(terms, errors))
    return terms * np.maximum(_weight(likely, errors), least_weight)


def _orthonormal_polynomials(
    frames: np.ndarray, weights: np.ndarray
) -> tuple[tuple[float, float], np.ndarray, np.ndarray]:
    """Return polynomials in the frame number that are orthonormal under these weights.

    The three results are their domain, their values at the ``frames``, and their Legendre
    coefficients.
    """
    half_step = np.ptp(frames) / max(2 * len(frames) - 2, 1) + 0.5
    span = float(frames[0] - half_step), float(frames[-1] + half_step)
    degree = min(len(frames) - 1, max(len(frames) // 3, 2), HIGHEST_DEGREE)
    values = legendre.legvander(2 * (frames - span[0]) / (span[1] - span[0]) - 1, degree)
    triangle = np.linalg.qr(values * np.sqrt(weights)[:, None], mode="r")
    to_legendre = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    return span, values @ to_legendre, to_legendre


def _adopted_sigmas(error: Any) -> Any:
    """Return the significance, lambda in equation (12), that a fit with this error needs."""
    least, most = ADOPTED_SIGMAS
    return least + (most - least) * ramp(error, USUAL_MISMATCH / 3, 2 * USUAL_MISMATCH)


def _variance_above_noise(terms: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return Q = max(c^2 - (lambda s)^2, 0) for each coefficient c with the error s."""
    return np.maximum(terms**2 - (_adopted_sigmas(errors) * errors) ** 2, 0)


def _weight(prior_variance: Any, error: Any) -> Any:
    """Return the weight of a measurement against a prior of zero."""
    return prior_variance / (prior_variance + error**2)
