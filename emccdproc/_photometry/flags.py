"""What may be wrong with a point of a light curve."""

from enum import IntFlag

from .._kernels import stamps


class LightCurveFlag(IntFlag):
    """The bits of a light curve's ``flags``. A bin has the flags of all its frames.

    Examples
    --------
    >>> from emccdproc import LightCurveFlag
    >>> LightCurveFlag(17)
    <LightCurveFlag.SATURATED|EDGE: 17>
    """

    #: Samples of the star were saturated. The flux is from its other pixels.
    SATURATED = stamps.SATURATED
    #: A cosmic ray hit the star. Its samples were left out, unless they might be the star's light.
    COSMIC_RAY = stamps.HIT
    #: Samples of the star were masked. The flux is from its other pixels, or NaN if too few remain.
    MASKED = stamps.MASKED
    #: The field could not be found, so the star was measured where it was last seen; or, after a
    #: jump, another star may have been taken for it.
    LOST = 8
    #: The star is within one FWHM of the frame's edge, or beyond it.
    EDGE = 16
    #: Another star overlaps this one. Both were fitted, which relies on the profile's shape.
    BLENDED = 32
    #: No comparison star was both sound and seen, so the relative flux is not to be trusted.
    NO_COMPARISON = 64
