"""HDF5 files, through h5py."""

from __future__ import annotations

import importlib
import os
import posixpath
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError
from ..chunk import Chunk
from ..header import as_header
from ..source import Source, cube_shape
from ..times.columns import column_timing, is_time_name, marked_by, unit_of, without_unit
from ..times.timing import START, Timing
from .base import Choices, Format, damaged, library, reading, unsupported

_KIND = "an HDF5 file"
_FRAME_NUMBERS = re.compile(r"rawind|frame_?(num(ber)?s?|ind(ex|ices))", re.IGNORECASE)
# Attributes that tell viewers how to show an image.
_DISPLAY = re.compile(r"CLASS|DISPLAY_ORIGIN|IMAGE_.*|DIMENSION_.*")


@dataclass(frozen=True)
class _Slab:
    """Some frames of a dataset."""

    path: str
    dataset: str
    start: int
    stop: int

    def read(self, out: np.ndarray | None = None) -> Chunk:
        h5py = _h5py(self.path)
        try:
            with h5py.File(self.path, "r") as file:
                cube = file[self.dataset]
                frames = [slice(self.start, self.stop) if n > 1 else 0 for n in cube.shape[:-2]]
                data = cube[(*frames, ...)].reshape(-1, *cube.shape[-2:])
        except Exception as error:  # h5py raises many types
            raise damaged(self.path, _KIND, error) from None
        return Chunk.of(data, out=out)


def _h5py(path: str) -> Any:
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # adds further kinds of compression, if it is there
    return library("h5py", path)


def read(path: str, choices: Choices) -> list[Source]:
    """Return a source for the dataset that was named, or the only cube, or the only image."""
    h5py = _h5py(path)
    with reading(path, _KIND), h5py.File(path, "r") as file:
        datasets: dict[str, Any] = {}
        file.visititems(lambda name, item: datasets.update({f"/{name}": item}))
        datasets = {name: item for name, item in datasets.items() if isinstance(item, h5py.Dataset)}
        key = _choose(file, datasets, path, choices)
        cube, name = file[key], f"{path}[{key}]"
        _check_readable(h5py, cube, name)
        shape = cube_shape(cube.shape, name)
        attributes = {**_attributes(file), **_attributes(cube.parent), **_attributes(cube)}
        unit = _text(cube.attrs.get("units", cube.attrs.get("unit", "")))
        piece = partial(_Slab, os.path.abspath(path), key)
        kind = f"HDF5 dataset {key}, {cube.dtype.name}"
        source = Source.of(name, shape, piece, kind, [as_header(attributes)], unit)
        beside = {
            posixpath.basename(other): item
            for other, item in datasets.items()
            if item.shape == shape[:1] and posixpath.dirname(other) in (posixpath.dirname(key), "/")
        }
        source.timing = _timing(beside, source.timing, source.settings.exposure)
    return [source]


def _choose(file: Any, datasets: dict[str, Any], path: str, choices: Choices) -> str:
    images = {name: item.shape for name, item in datasets.items() if _holds_images(item)}
    listing = ", ".join(f"{name} {shape}" for name, shape in list(images.items())[:10]) or "none"
    if choices.dataset is not None:
        key = "/" + choices.dataset.lstrip("/")
        if _holds_images(file.get(key)):
            return key
        if not choices.borrowed:
            raise InputError(f"{path} has no images in a dataset {key}. It has: {listing}.")
    found = [name for name, shape in images.items() if len(shape) > 2] or list(images)
    if not found:
        raise InputError(f"{path} holds no image.")
    if len(found) > 1:
        raise InputError(
            f"{path} holds several sets of images: {listing}. Name one, as '{path}[{found[0]}]', "
            "with --dataset, or with FrameSeries(path, dataset=...)."
        )
    return found[0]


def _holds_images(item: Any) -> bool:
    return len(getattr(item, "shape", None) or ()) > 1 and item.dtype.kind in "iuf"


def _check_readable(h5py: Any, cube: Any, name: str) -> None:
    """Refuse a dataset with an unknown compression, or with samples that were never written.

    For those samples, HDF5 would give a fill value and no error.
    """
    properties = cube.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, label = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            what = f"is compressed with filter {code} ({_text(label)[:30]})"
            raise unsupported(name, what, "'pip install hdf5plugin' adds the common ones.")
    if cube.is_virtual or cube.external or not cube.size:
        return
    if cube.chunks:
        needed = np.prod([-(-n // step) for n, step in zip(cube.shape, cube.chunks, strict=True)])
        written = cube.id.get_num_chunks() >= needed
    else:
        written = cube.id.get_storage_size() > 0
    if not written:
        raise InputError(
            f"{name} has frames that were never written, as after an acquisition that was cut "
            "short. Resize it to the frames that were taken."
        )


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _attributes(item: Any) -> dict[str, Any]:
    """Return those attributes of an HDF5 object that a header can hold."""
    found = {}
    for key in item.attrs:
        if not _DISPLAY.fullmatch(key) and item.attrs.get_id(key).shape in ((), (1,)):
            with suppress(OSError, TypeError):  # a type that NumPy lacks
                value = np.asarray(item.attrs[key]).item()
                if isinstance(value, bytes | str | int | float) and len(key) <= 40:
                    found[key] = _text(value) if isinstance(value, bytes) else value
    return found


def _timing(beside: dict[str, Any], stated: Timing, exposure: float | None) -> Timing:
    """Return the times in the datasets ``beside`` the frames, or else the ``stated`` ones."""
    timing = stated
    for name in filter(is_time_name, beside):
        unit = _text(beside[name].attrs.get("units", beside[name].attrs.get("unit", "")))
        if found := column_timing(beside[name][()], name, unit, f"the dataset {name}"):
            found = found if unit_of(name, unit) else without_unit(found, exposure)
            timing = replace(found, marks=marked_by(name, START))
            if found.date is None and found.offsets is not None:
                offsets = found.offsets - found.offsets[0]
                timing = replace(timing, offsets=offsets).counted_from(stated)
            break
    for name in filter(_FRAME_NUMBERS.fullmatch, beside):
        if beside[name].dtype.kind in "iu":
            timing = replace(timing, numbers=beside[name][()])
    return timing


FORMAT = Format(
    "HDF5",
    (".h5", ".hdf5", ".hdf", ".he5", ".nxs"),
    (b"\x89HDF\r\n\x1a\n", b"MATLAB 7.3"),
    read,
    ("dataset",),
    general_purpose=True,
    known_by_suffix=True,
)
