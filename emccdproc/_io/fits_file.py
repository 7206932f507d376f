"""The frames in a FITS file: plain, compressed as a whole, or compressed in tiles."""

from __future__ import annotations

import io
import lzma
import os
import threading
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np
from astropy.io import fits

from .._errors import EMCCDError, FileError, InputError
from .chunk import Chunk
from .extensions import Chooser
from .fits_layout import HDU, walk
from .header import card_value, data_unit, leniently
from .instruments import read_settings
from .source import Loaded, Piece, Source, as_variance
from .stored import Encoding, Stored

_UNCERTAINTIES = {"VarianceUncertainty": "var", "InverseVariance": "ivar"}
_OPENING = threading.Lock()  # the filter of warnings is shared by all threads


def fits_sources(file: IO[bytes], path: str, extension: str | None) -> list[Source]:
    """The sources in a plain file."""
    hdus = list(walk(file, path, os.fstat(file.fileno()).st_size))
    chooser = Chooser(path, extension)
    frames = [hdu for hdu in hdus if chooser.takes(hdu)]
    chooser.check_found()
    sources = [_source(hdu, hdus[0], path, _cutter(hdu, path), hdu is frames[0]) for hdu in frames]
    if len(frames) == 1:
        _attach(sources[0], frames[0], hdus, lambda hdu: _cutter(hdu, path))
    return sources


def packed_fits_sources(
    opener: Callable[..., Any], path: str, extension: str | None
) -> Iterator[Source]:
    """The sources in a file that is compressed as a whole, read in one pass where possible."""

    def guarded(action: Callable[[], Any]) -> Any:
        try:
            return action()
        except EMCCDError:
            raise
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise FileError(f"{path} is truncated or damaged: {error}.") from None

    def cutter(hdu: HDU, file: IO[bytes]) -> Callable[[int, int], Piece]:
        cut = _cutter(hdu, path)
        if hdu.compressed:
            raise InputError(f"{path} is compressed both in tiles and as a whole. Unpack it once.")
        return lambda start, stop: Loaded(guarded(lambda: cut(start, stop).read(file)))

    # CCDData's mask and uncertainty come after the frames. It always writes BUNIT.
    with opener(path) as file, opener(path) as second, opener(path) as third:
        hdus, primary, found = walk(file, path, None), None, False
        chooser = Chooser(path, extension)
        while hdu := guarded(lambda: next(hdus, None)):
            primary = primary or hdu
            if chooser.takes(hdu):
                source, found = _source(hdu, primary, path, cutter(hdu, file), not found), True
                if hdu is primary and "BUNIT" in hdu.header and "EXTEND" in hdu.header:
                    others = guarded(lambda: list(walk(second, path, None)))
                    _attach(
                        source,
                        hdu,
                        others,
                        lambda u: cutter(u, second if u.name == "MASK" else third),
                    )
                yield source
        chooser.check_found()


def _source(
    hdu: HDU, primary: HDU, path: str, piece: Callable[[int, int], Piece], first: bool
) -> Source:
    assert hdu.shape is not None
    name = f"{path}[{hdu.index}]" if hdu.index else path
    headers = [hdu.header, primary.header] if hdu.index else [hdu.header]
    with leniently():
        settings = read_settings(headers)
        label = card_value(headers[0], "BUNIT") or card_value(headers[-1], "BUNIT")
        header = hdu.header
        if first and hdu.index:
            header = primary.header.copy()
            header.extend(hdu.header, strip=False, update=True)
    return Source(
        name=name,
        n_frames=hdu.shape[0],
        shape=hdu.shape[1:],
        piece=piece,
        kind=f"FITS, {hdu.encoding.label}" + (", compressed in tiles" if hdu.compressed else ""),
        unit=data_unit(label, name),
        settings=settings,
        header=header,
    )


def _cutter(hdu: HDU, path: str) -> Callable[[int, int], Any]:
    assert hdu.shape is not None
    if hdu.compressed:
        span = (hdu.start, hdu.padded_end) if hdu.shape[0] == 1 else None
        return partial(_Tiles, os.path.abspath(path), hdu.index, span, hdu.shape, hdu.encoding)
    return Stored(os.path.abspath(path), hdu.offset, hdu.shape, hdu.encoding).part


def _attach(
    source: Source, frames: HDU, hdus: list[HDU], cutter: Callable[[HDU], Callable]
) -> None:
    """Have a source's pieces carry the file's mask and uncertainty."""
    extras = {u.name: u for u in hdus if u.name in ("MASK", "UNCERT") and u is not frames}
    for hdu in extras.values():
        if hdu.shape not in (frames.shape, (1, *source.shape)):
            raise InputError(f"The {hdu.name} of {source.name} does not have the frames' shape.")
    if not extras:
        return
    data, cuts = source.piece, {name: cutter(hdu) for name, hdu in extras.items()}
    stated = card_value(extras["UNCERT"].header, "UTYPE") if "UNCERT" in extras else None

    def piece(start: int, stop: int) -> Piece:
        spans = {n: (start, stop) if u.shape == frames.shape else (0, 1) for n, u in extras.items()}
        mask, error = (cuts[n](*spans[n]) if n in cuts else None for n in ("MASK", "UNCERT"))
        return _Accompanied(data(start, stop), mask, error, _UNCERTAINTIES.get(stated or "", "std"))

    source.piece = piece


@dataclass(frozen=True)
class _Accompanied:
    data: Piece
    mask: Piece | None
    uncertainty: Piece | None
    uncertainty_kind: str

    def read(self) -> Chunk:
        chunk = self.data.read()
        if self.mask is not None and (mask := self.mask.read().data != 0).any():
            mask = np.broadcast_to(mask, chunk.data.shape)
            chunk = replace(chunk, mask=mask if chunk.mask is None else mask | chunk.mask)
        if self.uncertainty is not None:
            variance = as_variance(self.uncertainty.read().data, self.uncertainty_kind)
            chunk = replace(chunk, variance=np.broadcast_to(variance, chunk.data.shape))
        return chunk


@dataclass(frozen=True)
class _Tiles:
    path: str
    index: int
    #: The HDU's bytes if it is one frame: opening the whole file for each would be quadratic.
    span: tuple[int, int] | None
    shape: tuple[int, int, int]
    encoding: Encoding
    start: int
    stop: int

    def read(self) -> Chunk:
        try:
            with open(self.path, "rb") as file:
                target: IO[bytes] = file
                index = self.index
                if self.span is not None:
                    file.seek(self.span[0])
                    size = self.span[1] - self.span[0]
                    primary = fits.PrimaryHDU().header.tostring().encode()
                    target, index = io.BytesIO(primary + file.read(size).ljust(size, b"\0")), 1
                with _OPENING, leniently():
                    opened = fits.open(target, do_not_scale_image_data=True)
                    hdu = opened[index]
                    frames = [slice(self.start, self.stop) if n > 1 else 0 for n in hdu.shape[:-2]]
                with opened:
                    stored = hdu.section[(*frames, slice(None), slice(None))]
        except Exception as error:  # the decompressors raise types of their own
            raise FileError(f"{self.path} has damaged tiles: {error}") from None
        return self.encoding.decode(np.reshape(stored, (-1, *self.shape[1:])))
