"""The WCS of an aligned image on a finer grid."""

from __future__ import annotations

import numpy as np
from astropy.wcs import WCS, Sip

from .._errors import warn


def aligned_wcs(wcs: WCS | None, shift: np.ndarray, oversample: int) -> WCS | None:
    """Return the WCS of an image shifted by (x, y) pixels and then oversampled."""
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
    # Of the ways to give the scale, WCSLIB takes PC with CDELT first, then CD, then CROTA.
    if new.wcs.has_pc() or not new.wcs.has_cd():
        matrix, scales = new.wcs.get_pc().copy(), new.wcs.get_cdelt().copy()
        if new.wcs.has_cd():
            del new.wcs.cd
        if np.all(scales == 1):  # PC stands for CD, and TPV's polynomials expect its degrees
            new.wcs.pc = matrix / oversample
        else:
            new.wcs.cdelt = scales / oversample
    else:
        new.wcs.cd = new.wcs.cd / oversample
    if (sip := new.sip) is not None:
        new.sip = Sip(*map(scaled, (sip.a, sip.b, sip.ap, sip.bp)), moved(sip.crpix))
    new.pixel_shape = None
    new.wcs.set()
    return new
