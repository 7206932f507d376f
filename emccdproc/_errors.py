"""The package's exceptions and warnings."""

import os
import sys
import warnings

from astropy.utils.exceptions import AstropyUserWarning


class EMCCDError(Exception):
    """Base of every error that emccdproc raises on purpose.

    Each one is also a `ValueError` (bad arguments or data) or an `OSError` (a file that cannot be
    read or written).
    """


class InputError(EMCCDError, ValueError):
    """An argument or the content of the frames cannot be used."""


class ModelFileError(InputError):
    """A model file was given as frames."""


class NoStarsError(InputError):
    """The frames show no star on which they could be aligned."""


class CalibrationError(EMCCDError, ValueError):
    """The frames cannot give a gain."""


class NoTailError(CalibrationError):
    """The darks show no tail of single electrons, as for a camera without EM gain."""


class FileError(EMCCDError, OSError):
    """A file cannot be read or written."""


class CutShortError(FileError):
    """A file ends before its first frame is complete."""


class EMCCDWarning(AstropyUserWarning):
    """Base of every warning that emccdproc gives."""


class VaryingLightWarning(EMCCDWarning):
    """The light varies between frames, and the strategy assumes that it is steady."""


class ModelMismatchWarning(EMCCDWarning):
    """The model's gain, bias or read noise does not fit the frames."""


class SaturationWarning(EMCCDWarning):
    """Some pixels were too bright for the camera or for the strategy."""


class AlignmentWarning(EMCCDWarning):
    """The field moves but is not aligned, or is aligned on noise or on a misleading guide."""


class OutlierWarning(EMCCDWarning):
    """Some frames hold a trail, a flash or a glitch; or what was dropped may have been light."""


class AbortedRunWarning(EMCCDWarning):
    """A file ends early, and only its whole frames are used."""


def warn(message: str, category: type[EMCCDWarning] = EMCCDWarning) -> None:
    """Give a warning that points at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
