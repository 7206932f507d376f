"""Which HDUs of a FITS file are its frames."""

from __future__ import annotations

import os
import re

from .._errors import InputError, ModelFileError, warn
from .fits_layout import HDU

# Extensions that accompany frames. Of these, only CCDData's own MASK and UNCERT are used.
_COMPANIONS = re.compile(
    "MASK|UNCERT.*|FLAGS|PSFIMAGE|ERR(OR)?S?|I?VAR(IANCE)?|SIGMA|DQ|QUAL(ITY)?|BPM|BADPIX|WEIGHT|WHT"
    "|PREVIEW|THUMBNAIL|TIME.*"
)
_CALIBRATIONS = {"BIAS", "DARK", "FLAT"}
_DETECTORS = {"CCD", "CHIP", "DET", "AMP", "CHAN", "CHANNEL", "CAM", "CAMERA", "QUAD"}


def split_extension(path: str) -> tuple[str, str | None]:
    """A path such as ``run.fits[SCI]`` as the file and the extension's name or number."""
    match = re.fullmatch(r"(.+)\[([\w .-]+)\]", path)
    if match and not os.path.exists(path) and os.path.isfile(match[1]):
        return match[1], match[2].upper()
    return path, None


class Chooser:
    """Is shown one file's HDUs in order. Frames are those named alike, but for a running number."""

    def __init__(self, path: str, wanted: str | None) -> None:
        self._path, self._wanted = path, wanted
        self._first: HDU | None = None
        self._stem: str | None = None
        self._warned = False

    def takes(self, hdu: HDU) -> bool:
        """Whether this HDU holds frames."""
        if hdu.index == 0 and "EMFORMAT" in hdu.header:
            raise ModelFileError(f"{self._path} is a model file, not frames. Use it as --model.")
        if self._wanted is not None:
            taken = hdu.shape is not None and self._wanted in (hdu.name, str(hdu.index))
        else:
            taken = hdu.shape is not None and self._is_like_the_first(hdu)
        self._first = self._first or (hdu if taken else None)
        return taken

    def _is_like_the_first(self, hdu: HDU) -> bool:
        stem, first = re.sub(r"[\d _.-]+$", "", hdu.name), self._first
        if _COMPANIONS.fullmatch(stem):
            return False
        if first is not None and "EMSTRAT" in first.header:  # a result, with further images
            return False
        if first is None:
            # A first frame in the primary HDU does not say what the others are called.
            single = hdu.index == 0 and hdu.shape is not None and hdu.shape[0] == 1
            self._stem = None if single else stem
            return True
        if self._stem is None and stem not in _CALIBRATIONS:
            self._stem = stem
        if stem == self._stem and stem in _DETECTORS and hdu.name != first.name:
            raise InputError(
                f"{self._path} holds several detectors ({first.name}, {hdu.name}). Name the one "
                f"to reduce, as '{self._path}[{first.name}]'."
            )
        if stem != self._stem and not self._warned:
            self._warned = True
            warn(
                f"Extension {hdu.name or hdu.index} of {self._path} is not taken as frames. To "
                f"choose, name an extension, as '{self._path}[{first.name or first.index}]'."
            )
        return stem == self._stem

    def check_found(self) -> None:
        """Refuse a file in which no HDU was taken."""
        if self._first is None:
            named = f" in an extension {self._wanted}" if self._wanted else ""
            raise InputError(f"{self._path} holds no image{named}.")
