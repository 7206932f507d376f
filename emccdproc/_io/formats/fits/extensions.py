"""Which HDUs of a FITS file are its frames, and which are their masks and uncertainties."""

from __future__ import annotations

import re

from ...._errors import InputError, ModelFileError, warn
from ...header import Cards, card_value
from ...settings import detector_part
from ..base import Choices
from .layout import HDU

# Extensions that accompany frames. Of these, only CCDData's own MASK and UNCERT are used.
_COMPANIONS = re.compile(
    "MASK|UNCERT.*|FLAGS|PSFIMAGE|ERR(OR)?S?|I?VAR(IANCE)?|SIGMA|DQ|QUAL(ITY)?|BPM|BADPIX|WEIGHT|WHT"
    "|PREVIEW|THUMBNAIL|TIME.*"
)
_CALIBRATIONS = {"BIAS", "DARK", "FLAT"}
# Extensions with these names are different detectors, even if no card says so.
_DETECTORS = {"CCD", "CHIP", "DET", "AMP", "CHAN", "CHANNEL", "CAM", "CAMERA", "QUAD"}


def _stem(hdu: HDU) -> str:
    """Return an HDU's name without its running number."""
    return re.sub(r"[\d _.-]+$", "", hdu.name)


def _version(hdu: HDU) -> int:
    version = card_value(hdu.header, "EXTVER")
    return version if isinstance(version, int) else 1


def frame_hdus(hdus: list[HDU], path: str, choices: Choices) -> list[HDU]:
    """Return the HDUs that were asked for; or else the first image and those named like it."""
    if "EMFORMAT" in hdus[0].header:
        raise ModelFileError(f"{path} is a model file, not frames. Use it as --model.")
    images = [hdu for hdu in hdus if hdu.shape is not None]
    wanted = choices.dataset
    frames = [] if wanted is None else [hdu for hdu in images if _is_called(hdu, wanted)]
    if choices.one_hdu and wanted == "0" and not frames:  # ccdproc goes on to the first image
        frames = images[:1]
        if len(_alike(images, None)) > 1:
            warn(
                f"The collection gives only extension {frames[0].index} of {path}, as ccdproc "
                "does. To take all its extensions as frames, give the paths."
            )
    elif wanted is None or (choices.borrowed and not frames):
        frames = _alike(images, path)
    if not frames:
        raise InputError(f"{path} holds no image{f' in an extension {wanted}' if wanted else ''}.")
    frames = frames[:1] if choices.one_hdu else frames
    _check_one_detector(frames, path)
    return frames


def whole_series(hdus: list[HDU], frames: list[HDU]) -> list[HDU]:
    """Return all the HDUs of the run from which these frames were chosen."""
    first, chosen = frames[0], {hdu.index for hdu in frames}
    images = [hdu for hdu in hdus if hdu.shape and first.shape and hdu.shape[1:] == first.shape[1:]]
    if len(images) == len(frames) or _stem(first) in _DETECTORS:
        return frames
    part = detector_part(Cards([first.header]))
    for series in (_alike(images, None), [hdu for hdu in images if _stem(hdu) == _stem(first)]):
        if part:
            series = [hdu for hdu in series if detector_part(Cards([hdu.header])) == part]
        if chosen <= {hdu.index for hdu in series}:
            return series
    return frames


def _is_called(hdu: HDU, wanted: str) -> bool:
    """Return whether ``wanted`` is an HDU's number, its name, or its name and version."""
    name, _, version = (part.strip() for part in wanted.upper().partition(","))
    named = name == (hdu.name or ("" if hdu.index else "PRIMARY"))
    return named and version == str(_version(hdu)) if version else named or name == str(hdu.index)


def _alike(images: list[HDU], path: str | None) -> list[HDU]:
    """Return the images that are named like the first, apart from a running number.

    If a ``path`` is given, a warning names the first image that is left out.
    """
    images = [hdu for hdu in images if not _COMPANIONS.fullmatch(_stem(hdu))]
    if not images or "EMSTRAT" in images[0].header:  # a result, with further images
        return images[:1]
    first, stem = images[0], _stem(images[0])
    if first.index == 0 and first.shape is not None and first.shape[0] == 1:
        # A first frame in the primary HDU does not say what the others are called.
        stem = next((_stem(hdu) for hdu in images[1:] if _stem(hdu) not in _CALIBRATIONS), stem)
    if path and (other := next((hdu for hdu in images[1:] if _stem(hdu) != stem), None)):
        warn(
            f"Extension {other.name or other.index} of {path} is not taken as frames. To "
            f"choose, name an extension, as '{path}[{first.name or first.index}]'."
        )
    return [first, *(hdu for hdu in images[1:] if _stem(hdu) == stem)]


def _check_one_detector(frames: list[HDU], path: str) -> None:
    first = frames[0]
    part = detector_part(Cards([first.header])) if frames[1:] else None
    for hdu in frames[1:]:
        other = part and detector_part(Cards([hdu.header]))
        by_name = _stem(hdu) in _DETECTORS and _stem(hdu) == _stem(first) and hdu.name != first.name
        if by_name or (other and other != part):
            ours, theirs = (first.name, hdu.name) if by_name else (part, other)
            choice = first.name if first.name and first.name != hdu.name else first.index
            raise InputError(
                f"{path} holds several detectors or amplifiers ({ours}; {theirs}), each with a "
                f"gain and bias of its own. Name the one to reduce, as '{path}[{choice}]'."
            )


def companions(hdus: list[HDU], frames: list[HDU], name: str) -> dict[int, tuple[HDU, int]]:
    """Return the MASK or UNCERT extension of each HDU of frames, by that HDU's index.

    Each comes with the number of its plane that belongs to the HDU's first frame.
    """
    images = [hdu for hdu in hdus if hdu.shape is not None]
    found = [hdu for hdu in images if _stem(hdu) == name]
    if not found or _COMPANIONS.fullmatch(_stem(frames[0])):
        return {}
    stems = {_stem(hdu) for hdu in frames}
    series = [hdu for hdu in images if _stem(hdu) in stems]
    if len(found) == 1 and not any(map(_number, found)) and "EXTVER" not in found[0].header:
        lengths = [hdu.shape[0] for hdu in series if hdu.shape]
        spans_all = found[0].shape is not None and found[0].shape[0] == sum(lengths)
        at, pairs = 0, {}
        for hdu, length in zip(series, lengths, strict=True):
            pairs[hdu.index], at = (found[0], at), at + length * spans_all
        return pairs
    for key in (_number, _version):
        keyed = {key(hdu): hdu for hdu in found}
        own = {key(hdu) for hdu in series}
        if len(keyed) == len(found) and len(own) == len(series) and keyed.keys() <= own:
            return {hdu.index: (keyed[key(hdu)], 0) for hdu in series if key(hdu) in keyed}
    if len(found) == len(series):
        return {hdu.index: (other, 0) for hdu, other in zip(series, found, strict=True)}
    # Otherwise each belongs to the image that it follows, as CCDData writes them.
    before = {other.index: [hdu for hdu in images if hdu.index < other.index] for other in found}
    owners = {
        next((h.index for h in before[o.index][::-1] if not _COMPANIONS.fullmatch(_stem(h))), -1): o
        for o in found
    }
    return {index: (other, 0) for index, other in owners.items()}


def _number(hdu: HDU) -> int | None:
    return int(match[0]) if (match := re.search(r"\d+$", hdu.name)) else None
