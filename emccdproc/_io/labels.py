"""The ``groups`` argument: a label for each frame, from an array, the headers or a table."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from astropy.io import fits

from .._errors import FileError, InputError, warn
from .._text import plain_name, read_table
from .._text.numbers import is_number
from .binning import Binning
from .files import split_extension
from .header import Cards, leniently
from .stream import FrameStream

_FITS_START = b"SIMPLE  ="
#: From this many frames on, real-valued labels that hardly repeat draw a warning: they are probably
#: measured values.
_MANY_FRAMES = 20


def parse_groups(groups: Any, stream: FrameStream) -> Binning:
    """Return the `Binning` that the argument ``groups`` asks for."""
    card = ""
    if isinstance(groups, str | os.PathLike):
        path, column = split_extension(os.path.expanduser(groups))
        if os.path.isfile(path):
            groups = _from_file(path, column, stream.n_frames)
        elif isinstance(groups, str) and os.sep not in groups:
            card, groups = groups.upper(), _from_frames(groups, stream)
        else:
            raise FileError(f"The file of labels {path} does not exist.")
    labels = _checked(groups)
    binning = Binning.of_labels(labels, card)
    binning.require_frames(stream.n_frames)
    if labels.dtype.kind == "f" and 2 * binning.n_groups(None) > len(labels) >= _MANY_FRAMES:
        warn(
            f"The {len(labels)} frames have {binning.n_groups(None)} different labels, so most "
            "planes hold one frame. Round angles to the steps that were meant; for phases, use "
            "phase_groups (--fold)."
        )
    return binning


def _checked(groups: Any) -> np.ndarray:
    """Return labels as a plain array of numbers, booleans or text."""
    if isinstance(groups, list | tuple) and any(isinstance(label, str) for label in groups):
        groups = np.array(groups, object)
    missing, labels = np.ma.getmaskarray(np.ma.asarray(groups)), np.asarray(groups)
    if labels.ndim != 1 or not labels.size:
        raise InputError(
            "groups must be one label for each frame, the name of a header card or of a table's "
            f"column, or a file of labels; not {type(groups).__name__} of shape {labels.shape}."
        )
    if labels.dtype == object:
        missing = missing | np.array([label is None or label != label for label in labels])
        labels = labels if missing.any() else np.array(labels.tolist())
    if labels.dtype.kind in "SU":
        labels = np.char.strip(labels.astype(str))
        missing = missing | (labels == "")
    elif labels.dtype.kind == "f":
        missing = missing | ~np.isfinite(labels)
    if missing.any():
        raise InputError(
            f"Frame {np.argmax(missing)} (counted from 0) has no label. Give every frame one, and "
            "leave out those that belong to no group with exclude= (--exclude)."
        )
    if labels.dtype.kind not in "biufU" or labels.ndim != 1:
        raise InputError(f"The labels in groups must be numbers or text, not {labels.dtype}.")
    return labels.astype(labels.dtype.newbyteorder("="))


def _from_frames(name: str, stream: FrameStream) -> np.ndarray:
    """Return the values of a column in the frames' own FITS files, or else of a header card."""
    if not stream.rereadable:
        raise InputError(
            f"The labels {name!r} cannot be read ahead from an iterator or generator. Give the "
            "files or their ImageFileCollection, or give the labels as an array."
        )
    values: list[Any] = []
    counts, lacking = [], []
    for source in stream.sources_with_headers():
        values.append(Cards(source.headers).value(name.upper()))
        counts.append(source.n_frames)
        lacking += [source.name] * (values[-1] in (None, ""))
    # A table has a label for each frame, where a card can only have one for the whole cube.
    if lacking or max(counts) > 1:
        paths = dict.fromkeys(split_extension(path)[0] for path in stream.paths)
        columns = [_fits_column(path, name) for path in paths]
        if found := [column for column in columns if column is not None]:
            return np.concatenate(found)
    if lacking:
        raise InputError(
            f"groups={name!r} names no file, and {lacking[0]} has no header card or table column "
            "of that name."
        )
    return np.repeat(np.array(values, object), counts)


def _is_fits(path: str) -> bool:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return file.read(len(_FITS_START)) == _FITS_START or path.endswith(".fits.gz")
    except OSError:
        return False


def _fits_column(path: str, name: str | None) -> np.ndarray | None:
    """Return the column of this name in any table of a FITS file; without a name, its only one."""
    if not _is_fits(path):
        return None
    try:
        with leniently(), fits.open(os.path.expanduser(path)) as hdus:
            for hdu in hdus:
                names = hdu.columns.names if type(hdu) in (fits.BinTableHDU, fits.TableHDU) else []
                for own in names:
                    if own.lower() == name.lower() if name else len(names) == 1:
                        return np.array(hdu.data[own])
    except (OSError, ValueError, TypeError) as error:
        raise FileError(f"The tables of {path} cannot be read: {error}") from None
    return None


def _from_file(path: str, name: str | None, n_frames: int | None) -> np.ndarray:
    """Return the labels in a FITS table, or in a text file."""
    if _is_fits(path):
        if (column := _fits_column(path, name)) is None:
            wanted = f"a column {name}" if name else f"just one column. Name it: {path}[COLUMN]"
            raise InputError(f"{path} has no table with {wanted}.")
        return column
    return _from_text(path, name, n_frames)


def _from_text(path: str, name: str | None, n_frames: int | None) -> np.ndarray:
    table = read_table(
        path, lambda heading: plain_name(heading) == plain_name(name or "label"), one_column=True
    )
    column = table.find(name or "label")
    if column is None and (name or len(table.names) > 1):
        table.lacks(name or f"label. Name the one to use, as in {path}[COLUMN]")
    column = column or 0
    cells = table.text(column)
    if "" in cells:
        table.refuse(cells.index(""), column, "a label")
    if all(map(is_number, cells)):
        numbers = table.numbers(column)
        return numbers.astype(int) if np.all(numbers == np.rint(numbers)) else numbers
    # If the labels are text, the first is a heading if there is one too many and it occurs only
    # once.
    is_heading = (
        len(cells) - 1 == n_frames and cells[0] not in cells[1:] and not table.names[column]
    )
    return np.array(cells[is_heading:])
