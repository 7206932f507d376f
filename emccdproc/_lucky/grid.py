"""The WCS of an aligned image on a finer grid."""

from __future__ import annotations

import numpy as np
from astropy.wcs import WCS, Sip

from .._errors import warn


def aligned_wcs(wcs: WCS | None, shift: np.ndarray, oversample: int) -> WCS | None:
    """For an image that moved by ``shift`` (x, y), and whose pixels were then divided."""
    if wcs is None:
        return None
    new = wcs.deepcopy()
    if any((new.cpdis1, new.cpdis2, new.det2im1, new.det2im2)):
        warn("The WCS's distortion tables cannot follow the alignment, and were left out.")
        new.cpdis1 = new.cpdis2 = new.det2im1 = new.det2im2 = None

    def moved(crpix: np.ndarray) -> np.ndarray:
        return (crpix + shift - 0.5) * oversample + 0.5

    def scaled(terms: np.ndarray | None) -> np.ndarray | None:
        if terms is None:
            return None
        return terms * float(oversample) ** (1 - np.add.outer(*map(np.arange, terms.shape)))

    new.wcs.crpix = moved(new.wcs.crpix)
    if new.wcs.has_cd():
        new.wcs.cd = new.wcs.cd / oversample
    else:
        new.wcs.cdelt = new.wcs.cdelt / oversample
    if (sip := new.sip) is not None:
        new.sip = Sip(*map(scaled, (sip.a, sip.b, sip.ap, sip.bp)), moved(sip.crpix))
    new.pixel_shape = None
    new.wcs.set()
    return new
