"""The file formats. Each is one module with a `Format`, and an entry in `FORMATS`."""

from __future__ import annotations

from collections.abc import Sequence

from ..._errors import CutShortError, EMCCDError, FileError, InputError
from ..source import Sequential, Source
from . import fits, hdf5, npy, raw, ser, sif, spe, spool, tiff
from .base import Choices, Format, unsupported

__all__ = ["FORMATS", "NAMES", "Choices", "file_sources"]

FORMATS = [module.FORMAT for module in (fits, tiff, sif, spool, spe, ser, hdf5, npy, raw)]
NAMES = ", ".join(form.name for form in FORMATS[:-2]) + f" or {FORMATS[-2].name}"

# The first bytes of files that users may try, but that cannot be counted or have no reader here.
_KNOWN = {
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"RIFF": "an AVI video",
    b"PK\x03\x04": "a zip or npz archive",
    b"\x1f\x9d": "packed with compress (.Z)",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"MATLAB 5": "a MATLAB file",
    b"\xda\xce\xbe\x0a": "a Nikon ND2 file",
    b"ZISRAW": "a Zeiss CZI file",
    b"DCIMG": "a Hamamatsu DCIMG file",
    b"FSTF": "an ADV video",
    b"#ASDF": "an ASDF file",
}


def file_sources(path: str, choices: Choices) -> Sequence[Source | Sequential]:
    """Return the sources of frames in a file of any format."""
    try:
        with open(path, "rb") as file:
            start = file.read(64)
        if not start:
            raise CutShortError(f"{path} is empty.")
        form = _format_of(path, start, choices)
        for name in ("dataset", "position", "channel", "shape", "dtype", "offset"):
            if getattr(choices, name) is not None and not (
                name in form.choices or choices.borrowed
            ):
                raise InputError(f"{path} is {form.name}, for which no {name} can be chosen.")
        return form.read(path, choices)
    except EMCCDError:
        raise
    except OSError as error:
        raise FileError(f"{path} cannot be read: {error.strerror or error}.") from None


def _format_of(path: str, start: bytes, choices: Choices) -> Format:
    """Return the format of a file, from its first bytes (``start``) and its name."""
    named = [form for form in FORMATS if path.lower().endswith(form.suffixes)]
    if choices.shape is not None and named in ([], [raw.FORMAT]):
        return raw.FORMAT  # its samples may begin like any format, by chance
    # SIF files and spools begin with the same bytes, so formats that fit the name are tried first.
    for form in [*named, *FORMATS]:
        if start.startswith(form.marks):
            return form
    if named and named[0].known_by_suffix:
        return named[0]
    for mark, what in _KNOWN.items():
        if start.startswith(mark):
            raise unsupported(path, f"is {what}", f"Give the frames as {NAMES}.")
    raise FileError(f"{path} is not a {NAMES} file. {raw.HOW}")
