"""Check that darks can give a gain, and explain why if they cannot."""

from __future__ import annotations

import math

import numpy as np

from .._errors import CalibrationError, NoTailError, warn
from .dark_sums import DarkSums
from .fit import Fit
from .likelihood import GAIN

#: No calibration is attempted on fewer usable samples than this.
FEWEST_SAMPLES = 1000
#: The read noise in adu that is assumed by checks which are made before it has been measured.
ASSUMED_NOISE = 20.0
# A gain below this many times the read noise cannot be told from the read-noise peak.
_FAINTEST_TAIL = 0.9
# Above this flux, in electrons per pixel per frame, under 3 % of the samples are empty.
_BRIGHTEST_DARK = 3.5
# Neighbours that hold this share of a bright sample's charge show a resolved spot. The second value
# applies while the bias is rough, as its errors correlate neighbours too.
_SPOT_SHARE, _ROUGH_SPOT_SHARE = 0.2, 0.6
# A gain with more than the first relative error is refused, and one with more than the second is
# warned of. So is one with the third, once serial CIC and hot pixels are allowed for.
_REFUSED_ERROR, _DOUBTFUL_ERROR, _DOUBTFUL_TOTAL_ERROR = 0.35, 0.12, 0.25
# A tail of fewer samples above 5 sigma is warned of: it cannot give the gain to better than 10 %.
_FEWEST_IN_TAIL = 100
_BRIGHT_DATA = "For flats, use calibrate_photon_transfer (--photon-transfer)."


def check_range(values: np.ndarray, code_step: float, name: str) -> float:
    """Refuse too few, constant or clipped raw values. Return the upper clip level, or infinity."""
    if values.size < FEWEST_SAMPLES:
        raise CalibrationError(
            f"{name} leaves {values.size} usable samples; a gain takes at least {FEWEST_SAMPLES}, "
            "and a million are better. Give more frames, or mask less."
        )
    low, high = values.min(), values.max()
    if low == high:
        raise CalibrationError(f"{name} is constant, at {low:g}. Give raw darks.")
    at_low, above_low = (np.count_nonzero(values <= low + d) for d in (0, 1.01 * code_step))
    # Even with a read noise below one code, a peak's lowest value is far rarer than the next.
    if at_low > max(0.002 * values.size, 0.52 * above_low, 10):
        raise CalibrationError(
            f"The histogram of {name} is clipped: {at_low / values.size:.1%} of the samples have "
            f"the lowest value, {low:g}. Raise the camera's bias level, and do not clip at zero."
        )
    at_high, below_high = (np.count_nonzero(values >= high - d) for d in (0, 3.01 * code_step))
    return float(high) if at_high >= 10 and at_high > 0.6 * below_high else math.inf


def check_events(sums: DarkSums, name: str, *, rough: bool) -> None:
    """Refuse frames whose bright samples are resolved spots rather than single electrons.

    With ``rough``, the bias is only a first guess. Its errors correlate neighbours too, so more
    correlation is allowed.
    """
    halos = [sums.halo(axis) for axis in "xy"]
    if all(
        share > max(_ROUGH_SPOT_SHARE if rough else _SPOT_SHARE, 5 * error)
        for share, error in halos
    ):
        raise CalibrationError(
            f"The bright samples of {name} are resolved spots, not single electrons: their "
            f"neighbours hold {min(halos)[0]:.0%} as much. Their histogram would give a false "
            "gain. Use darks, or mask the sources."
        )


def check_fit(fit: Fit, headroom: float, name: str, *, final: bool) -> None:
    """Refuse a fit that measures no gain, and warn of a final one that measures it poorly."""
    gain, noise, error = fit.detector.gain, fit.peak_width, fit.posterior.precision
    if fit.flux > _BRIGHTEST_DARK and gain > _FAINTEST_TAIL * noise:
        raise CalibrationError(
            f"{name} shows no peak of empty pixels: it is lit everywhere, or has no EM gain. Use "
            f"darks or a prescan region. {_BRIGHT_DATA}"
        )
    if headroom < 3 * gain + 4 * noise:
        raise CalibrationError(
            f"The histogram of {name} is clipped {headroom:.0f} adu above the bias, which leaves "
            "too little of its tail. Give unclipped frames, or lower the gain."
        )
    if gain <= _FAINTEST_TAIL * noise or (error > _REFUSED_ERROR and (final or gain < 2 * noise)):
        raise NoTailError(
            f"{name} has no tail of single electrons that stands clear of its read noise of "
            f"{noise:.3g} adu: the EM gain is off or too low, there are too few events, or the "
            f"frames are lit everywhere. Use more or longer darks at a higher gain. {_BRIGHT_DATA} "
            "For a camera without EM gain, give nominal_gain=1 and its conversion_gain."
        )
    if not final:
        return
    tail = float(fit.data.counts[fit.data.edges[:-1] > 5 * noise].sum())
    if error > _DOUBTFUL_ERROR or tail < _FEWEST_IN_TAIL:
        warn(
            f"{name} has hardly any tail of single electrons ({tail:.0f} samples above 5 sigma), "
            f"so the gain is uncertain by {error:.0%} or more. Use more or longer darks."
        )
    elif (whole := math.sqrt(fit.posterior.covariance[GAIN, GAIN]) / gain) > _DOUBTFUL_TOTAL_ERROR:
        cause = "hot pixels" if fit.hot_share else "events born inside the register (serial CIC)"
        warn(
            f"In {name}, the gain can hardly be told from {cause}, so it is uncertain by "
            f"{whole:.0%}. Use more or longer darks."
        )
    events = fit.data.n_samples * -math.expm1(-fit.flux)
    if fit.chi2 > 3 * fit.dof + 0.02 * events:
        warn(
            f"The model fits {name} poorly (chi-squared {fit.chi2:.0f} for {fit.dof} degrees of "
            "freedom), and its errors have been raised to match. Look at the diagnostic figure: "
            "light that varies, uneven codes or mixed settings do this."
        )
