"""What may be wrong with a point of a light curve."""

from enum import IntFlag

import numpy as np

from .._kernels import photometry


class LightCurveFlag(IntFlag):
    """The bits of a light curve's ``flags``. A bin has the flags of all its frames.

    Examples
    --------
    >>> from emccdproc import LightCurveFlag
    >>> LightCurveFlag(17)
    <LightCurveFlag.SATURATED|EDGE: 17>
    """

    #: Samples of the star were saturated. The flux is from its other pixels.
    SATURATED = photometry.SATURATED
    #: A cosmic ray hit the star. Its samples were left out, unless they might be the star's light.
    COSMIC_RAY = photometry.HIT
    #: Samples of the star were masked. The flux is from its other pixels, or NaN if too few remain.
    MASKED = photometry.MASKED
    #: The field could not be found or identified, so the star was measured where it was last
    #: seen; or the star has left the frame.
    LOST = 8
    #: The star is within one FWHM of the frame's edge, or beyond it.
    EDGE = 16
    #: Another star overlaps this one, and was fitted with it; or this one is wider than the other
    #: stars, and may be a close pair or lie on a galaxy.
    BLENDED = 32
    #: Every comparison star was too faint, saturated or at the edge, so the relative flux is
    #: unreliable.
    NO_COMPARISON = 64
    #: Stray light raised the sky far above that of the frames around this one.
    BAD_SKY = 128


def flag_names(flags: np.ndarray) -> str:
    """Return the names of the flags that are set in any row, as text."""
    seen = int(np.bitwise_or.reduce(np.asarray(flags)))
    return ", ".join(str(f.name).lower().replace("_", " ") for f in LightCurveFlag if seen & f)
