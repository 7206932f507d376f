"""TIFF stacks, through tifffile: plain, ImageJ's, OME's and Micro-Manager's."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from ...._errors import FileError, InputError
from ...header import as_header
from ...source import Source, cube_shape
from ...stored import Encoding, Stored
from ..aborted import cut_short
from ..base import Choices, Format, damaged, library, reading, stored_source, unsupported
from . import micromanager, ndtiff, ome, unfinished
from .chain import whole_pages
from .pages import KIND, logged_damage, paged_source
from .selection import Selection, select


def read(path: str, choices: Choices) -> list[Source]:
    """Return a source for one position and channel. Any file of a split series stands for all."""
    with reading(path, KIND):
        if ndtiff.is_ndtiff(path) or (
            ndtiff.is_stack(path) and any(map(ndtiff.is_unclosed, ndtiff.stack_files(path)))
        ):
            return [ndtiff.read(path, choices)]
    tifffile = library("tifffile", path)
    try:
        return [_finished(tifffile, path, choices)]
    except FileError:
        with logged_damage(), reading(path, KIND):
            pages, cut = whole_pages(path)
            if not pages:
                raise cut_short(path) from None
            cut |= not all(page.intact for page in pages)
            if cut and ndtiff.is_stack(path):
                return [ndtiff.read(path, choices)]
            if not pages[0].intact:
                raise damaged(path, KIND, "its description of its pages is lost") from None
            with tifffile.TiffFile(path) as tiff:
                if cut or (len(pages) == 1 and _promises_more(tiff)):
                    _check_readable(tifffile, tiff.pages[0], path)
                    source = unfinished.read(tiff, len(pages), path, choices)
                    _add_metadata(source, tiff, None)
                    return [source]
        raise


def _promises_more(tiff: Any) -> bool:
    """Return whether ImageJ's description has more frames than the file has room for."""
    first, promised = tiff.pages[0], (tiff.imagej_metadata or {}).get("images", 0)
    return bool(first.dataoffsets[0] + promised * first.nbytes > tiff.filehandle.size)


def _finished(tifffile: Any, path: str, choices: Choices) -> Source:
    """Return the source for a complete file, which agrees with its own description."""
    with logged_damage() as complaints, reading(path, KIND), tifffile.TiffFile(path) as tiff:
        _check_readable(tifffile, tiff.pages[0], path)
        if tiff.is_ome:
            ome.check_files(tiff.ome_metadata, path)
        if tiff.series and complaints:  # finding the series is what shows most damage
            raise damaged(path, KIND, complaints[0])
        chosen = select(tiff, path, choices)
        if complaints:
            raise damaged(path, KIND, complaints[0])
        source = _contiguous_source(tiff, chosen, path) or paged_source(chosen.pages(), path)
        _add_metadata(source, tiff, chosen)
        source.settings = replace(source.settings, view=chosen.view)
        source.files = chosen.files
    return source


def _check_readable(tifffile: Any, page: Any, path: str) -> None:
    if page.samplesperpixel > 1 or page.dtype is None or page.dtype.kind not in "iuf":
        raise InputError(f"{path} is a colour or one-bit image, not raw frames.")
    if page.compression == 1:
        return
    name = getattr(page.compression, "name", page.compression)
    if "JPEG" in str(name) and "2000" not in str(name) and "XL" not in str(name):
        raise unsupported(path, "has JPEG compression", "That alters values; save it without.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        library("imagecodecs", path)
        raise unsupported(path, f"has {name} compression", "Save it without.")


def _contiguous_source(tiff: Any, chosen: Selection, path: str) -> Source | None:
    """Return a source for frames that are evenly spaced in the file, or else `None`.

    Such frames need no list of pages, and ImageJ may write none.
    """
    promised = (tiff.imagej_metadata or {}).get("images") if len(chosen.files) < 2 else None
    held = sum(int(np.prod(series.shape[:-2])) for series in tiff.series)
    if promised and promised != held and not (tiff.is_ome or tiff.is_micromanager):
        raise FileError(f"{path} is truncated: it has {held} of its {promised} frames.")
    series, planes = chosen.series[0], chosen.planes[0]
    if len(chosen.series) > 1 or series.is_multifile or tiff.is_micromanager:
        return None
    steps = np.unique(np.diff(planes))
    if len(steps) > 1 or series.dataoffset is None:
        return None
    shape = cube_shape((len(planes), *series.shape[-2:]), path)
    encoding = Encoding(series.dtype.newbyteorder(tiff.byteorder).str)
    frame = shape[1] * shape[2] * series.dtype.itemsize
    offset, gap = series.dataoffset + int(planes[0]) * frame, (int(steps.sum() or 1) - 1) * frame
    return stored_source(path, "TIFF", Stored(os.path.abspath(path), offset, shape, encoding, gap))


def _add_metadata(source: Source, tiff: Any, chosen: Selection | None) -> None:
    header, timing, label = None, None, None
    if chosen and tiff.is_micromanager:
        summary = (tiff.micromanager_metadata or {}).get("Summary") or {}
        texts, label = micromanager.json_of_pages(chosen.pages()), "Micro-Manager"
        header, timing = micromanager.describe(texts, summary, source.name)
    elif chosen and tiff.is_ome and len(chosen.series) == 1:
        label, n_frames = "OME", len(chosen.planes[0])
        header, timing = ome.describe(tiff.ome_metadata, chosen.position, chosen.channel, n_frames)
    elif interval := (tiff.imagej_metadata or {}).get("finterval"):
        unit = tiff.imagej_metadata.get("tunit", "s")
        label, header = "ImageJ", as_header({"KCT": (interval, f"[{unit}] from frame to frame")})
    if header is not None:
        described = Source.of(
            source.name, (source.n_frames, *source.shape), source.piece, "", [header]
        )
        source.header, source.settings = header, described.settings
        source.unit_label, source.kind = described.unit_label, f"{label} {source.kind}"
        source.timing = timing or source.timing


FORMAT = Format(
    "TIFF",
    (".tif", ".tiff", ".btf"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    read,
    ("position", "channel"),
)
