"""The tables that observers publish: the companions, and the contrast curve."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._errors import warn
from .astrometry import Plate
from .fringes import FringeModel
from .halo import Halo
from .quadrant import SURE
from .search import SearchMap, threshold_at

MAG_PER_LOG = 2.5 / np.log(10)
#: A warning is given if a companion loses more than this many magnitudes at the frame's edge or on
#: masked pixels. The correction assumes a Gaussian halo, so half of it is added to the error.
_NOTABLE_LOSS = 0.03
# In simulations, each magnitude that is lost also moves the companion by this many diffraction
# limits. That is counted as an error too.
_SHIFT_PER_MAG = 0.07


def delta_mag_error(log_ratio: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the error of delta-mag, given ln r (r is the flux ratio) and its linearised error.

    Near equal brightness the fringes' depth goes as 1 - (ln r)^2 / 2. So the linearised error of ln
    r grows without bound, while that of (ln r)^2 stays finite. The result is half the range of

    ln r| that the latter allows, or the distance to the range's upper end if that is larger.
    """
    square, spread = log_ratio**2, 2 * np.abs(log_ratio) * error
    low, high = np.sqrt(np.maximum(square - spread, 0)), np.sqrt(square + spread)
    return MAG_PER_LOG * np.maximum((high - low) / 2, high - np.abs(log_ratio))


def companion_table(
    model: FringeModel | None,
    significance: np.ndarray,
    quadrant_sigma: np.ndarray,
    halo: Halo,
    plate: Plate | None,
) -> QTable:
    """Return a row for each companion, the brightest first."""
    stars = np.zeros((0, 3)) if model is None else model.stars
    covariances = np.zeros((0, 3, 3)) if model is None else model.star_covariances()
    offsets = halo.unwrapped(stars[:, :2])
    delta_mag = -2.5 * np.log10(halo.true_ratios(offsets, np.exp(stars[:, 2])))
    loss = -MAG_PER_LOG * stars[:, 2] - delta_mag
    for (dx, dy), magnitudes in zip(offsets, loss, strict=True):
        if abs(magnitudes) > _NOTABLE_LOSS:
            warn(
                f"Speckles of the companion at ({dx:+.1f}, {dy:+.1f}) fall off the edge of the "
                "frames or on masked pixels, so its delta-mag was corrected by "
                f"{-magnitudes:+.2f}, which is known only roughly. Keep the pair clear of both."
            )
    if model is not None:
        moved = _SHIFT_PER_MAG * loss / model.data.band.cutoff
        covariances = covariances + moved[:, None, None] ** 2 * np.diag([1, 1, 0])
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    table = QTable(
        {
            "dx": offsets[:, 0] * u.pix,
            "dx_err": errors[:, 0] * u.pix,
            "dy": offsets[:, 1] * u.pix,
            "dy_err": errors[:, 1] * u.pix,
            "delta_mag": np.abs(delta_mag) * u.mag,
            "delta_mag_err": np.hypot(delta_mag_error(stars[:, 2], errors[:, 2]), loss / 2) * u.mag,
            **({} if plate is None else plate.polar(offsets, covariances[:, :2, :2])),
            "significance": significance,
            "quadrant_sigma": quadrant_sigma,
            "quadrant_sure": quadrant_sigma >= SURE,
        }
    )
    if plate is not None:
        table.meta["EMPAPOLE"] = plate.pole
        if plate.year is not None:
            table["position_angle_of_date"] = plate.of_date(table["position_angle"])
            table.meta["EMPADATE"] = round(plate.year, 3)
    return table


def contrast_table(search: SearchMap | None, halo: Halo, plate: Plate | None) -> QTable:
    """Return the delta-mag at which half of all companions are found, against separation."""
    radius = delta_mag = threshold = np.zeros(0)
    if search is not None:
        limits, ratio = search.faintest_flux(halo.share_in_frame(search.grid.lags.T).T)
        radius, delta_mag = limits / search.grid.band.cutoff, -2.5 * np.log10(ratio)
        threshold = threshold_at(limits)
    return QTable(
        {
            "radius": radius * u.pix,
            **({} if plate is None else {"separation": radius * plate.scale * u.arcsec}),
            "delta_mag": delta_mag * u.mag,
            "threshold": threshold,
        }
    )
