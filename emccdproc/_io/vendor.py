"""Multi-page TIFF, Andor SIF and Princeton SPE, through the libraries of the ``formats`` extra."""

from __future__ import annotations

import importlib
import logging
import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from astropy.io import fits

from .._errors import EMCCDError, FileError, InputError
from .chunk import Chunk
from .header import as_header
from .instruments import read_settings
from .source import Loaded, Sequential, Source, cube_shape
from .stored import Encoding, Stored


def _library(module: str, path: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise FileError(
            f"{path} needs the package {package}. Install it with 'pip install {package}', or "
            "install emccdproc with its 'formats' extra."
        ) from None


@contextmanager
def _reading(path: str, kind: str) -> Iterator[None]:
    """Turn a library's failure into ours. tifffile only logs damage, and drops the frames."""
    complaints: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if re.search("corrupt|invalid (page )?offset|failed to read", record.getMessage()):
            complaints.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(note)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    except EMCCDError:
        raise
    except Exception as error:
        complaints.append(str(error) or type(error).__name__)
    finally:
        logging.getLogger("tifffile").removeFilter(note)
    if complaints:
        raise FileError(f"{path} is truncated, damaged or not {kind}: {complaints[0]}")


def _stored_source(
    path: str, kind: str, offset: int, shape: Any, dtype: str, header: fits.Header, gap: int = 0
) -> Source:
    stored = Stored(os.path.abspath(path), offset, cube_shape(shape, path), Encoding(dtype), gap)
    if stored.part(stored.shape[0], stored.shape[0]).offset > os.path.getsize(path):
        raise FileError(f"{path} is truncated: it is too short for its {stored.shape[0]} frames.")
    return Source(
        name=path,
        n_frames=stored.shape[0],
        shape=stored.shape[1:],
        piece=stored.part,
        kind=f"{kind}, {stored.encoding.label}",
        settings=read_settings([header]),
        header=header,
    )


def _paged_source(path: str, pages: Any) -> Source:
    shape = pages[0].shape

    def piece(start: int, stop: int) -> Loaded:
        with _reading(path, "TIFF"):
            frames = [pages[i].asarray() for i in range(start, stop)]
        if shapes := {frame.shape for frame in frames} - {shape}:
            raise InputError(f"{path} mixes frames of shape {shape} and {shapes.pop()}.")
        return Loaded(Chunk.of(np.array(frames)))

    n_frames, ny, nx = cube_shape((len(pages), *shape), path)
    return Source(path, n_frames, (ny, nx), piece, f"TIFF, {pages[0].dtype.name}")


def tiff_sources(path: str) -> Source | Sequential:
    """A TIFF stack: read in place if its frames are contiguous, and page by page if not."""
    tifffile = _library("tifffile", path)
    with _reading(path, "TIFF"), tifffile.TiffFile(path) as tiff:
        page, series = tiff.pages[0], tiff.series
        if page.samplesperpixel > 1 or page.dtype.kind not in "iuf":
            raise InputError(f"{path} is a colour or one-bit image, not raw frames.")
        n_frames = sum(cube_shape(part.shape, path)[0] for part in series)
        promised = (tiff.imagej_metadata or {}).get("images", n_frames)
        if promised != n_frames:
            raise FileError(f"{path} is truncated: it has {n_frames} of its {promised} frames.")
        if len(series) == 1 and series[0].dataoffset is not None:
            dtype = page.dtype.newbyteorder(tiff.byteorder).str
            shape = series[0].shape
            return _stored_source(path, "TIFF", series[0].dataoffset, shape, dtype, fits.Header())

    def sources() -> Iterator[Source]:
        with tifffile.TiffFile(path) as tiff:
            with _reading(path, "TIFF"):
                source = _paged_source(path, tiff.pages)
            if source.n_frames != n_frames:
                raise InputError(
                    f"{path} has {n_frames} frames in {source.n_frames} pages. "
                    f"Save it with a page for each."
                )
            yield source

    return Sequential(sources)


def sif_source(path: str) -> Source:
    """An Andor Solis file."""
    sif_parser = _library("sif_parser", path)
    with _reading(path, "an Andor SIF file"):
        data, info = sif_parser.np_open(path, lazy="memmap")
        shape, fractional = data.shape, bool(np.any(data[0] % 1))
    header = as_header(
        {
            "DETECTOR": info.get("DetectorType", ""),
            "EXPTIME": (info["ExposureTime"], "[s]"),
            "KCT": (info["CycleTime"], "[s] from one frame to the next"),
            "EMGAIN": (info["GainDAC"], "gain setting"),
            "NCOMBINE": info["AccumulatedCycles"],
        }
    )
    source = _stored_source(path, "Andor SIF", info["offset"], shape, "<f4", header)
    # Solis records its running average nowhere; only the fractional values show it.
    averaged = source.settings.averaged or fractional
    source.settings = replace(source.settings, instrument="Andor Solis", averaged=averaged)
    return source


_SPE_HEADER = 4100
_LIGHTFIELD = {
    "ExposureTime": "PI Camera ShutterTiming ExposureTime",
    "EMGain": "PI Camera Adc EMGain",
    "Quality": "PI Camera Adc Quality",
    "FramesCombined": "PI Experiment OnlineProcessing FrameCombination FramesCombined",
}


def spe_source(path: str) -> Source:
    """A Princeton Instruments file, of WinView (version 2) or LightField (3).

    imageio describes the file, but its reader ignores the time stamps between frames, and so
    shifts each frame further than the last. The frames are read here, at the stride in the XML.
    """
    imageio = _library("imageio.v3", path)
    with (
        _reading(path, "a Princeton SPE file"),
        imageio.imopen(Path(path), "r", plugin="SPE", check_filesize=False) as file,
    ):
        layout, meta = file.properties(), file.metadata()
        frame = math.prod(layout.shape[1:]) * layout.dtype.itemsize
        if "__xml" in meta:
            header, stride = _lightfield(ElementTree.fromstring(meta["__xml"]), path)
        else:
            header, stride = as_header({"EXPTIME": (meta.get("exposure_sec"), "[s]")}), frame
            if os.path.getsize(path) >= _SPE_HEADER + (layout.shape[0] + 1) * frame:
                raise FileError(f"{path} holds more frames than its header says.")
    dtype = layout.dtype.newbyteorder("<").str
    return _stored_source(
        path, "Princeton SPE", _SPE_HEADER, layout.shape, dtype, header, stride - frame
    )


def _lightfield(xml: ElementTree.Element, path: str) -> tuple[fits.Header, int]:
    """The settings, under the names that LightField's own FITS export uses; and the stride."""
    frames = xml.findall("{*}DataFormat/{*}DataBlock")[0]
    if len(frames.findall("{*}DataBlock")) > 1:
        raise InputError(f"{path} holds several regions. Export each to a file of its own.")
    found = {key: xml.findtext(f".//{{*}}{tag}") for tag, key in _LIGHTFIELD.items()}
    return as_header({key: text for key, text in found.items() if text}), int(
        frames.attrib["stride"]
    )
