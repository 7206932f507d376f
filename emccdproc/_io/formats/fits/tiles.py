"""Images that are compressed in tiles, which astropy unpacks."""

from __future__ import annotations

import io
import threading
from dataclasses import dataclass
from typing import IO

import numpy as np
from astropy.io import fits

from ...._errors import FileError
from ...chunk import Chunk
from ...header import leniently
from ...stored import Encoding

_OPENING = threading.Lock()  # the filter of warnings is shared by all threads


def as_file(hdu_bytes: bytes) -> IO[bytes]:
    """Return a FITS file in memory whose one extension is these bytes."""
    padded = hdu_bytes.ljust(-(-len(hdu_bytes) // 2880) * 2880, b"\0")
    return io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + padded)


@dataclass(frozen=True)
class Tiles:
    """A piece of a compressed image."""

    path: str
    index: int
    #: The HDU's bytes if it is one frame: opening the whole file for each would be quadratic.
    span: tuple[int, int] | None
    shape: tuple[int, int, int]
    encoding: Encoding
    start: int
    stop: int

    def read(self, out: np.ndarray | None = None) -> Chunk:
        """Return the frames."""
        try:
            with open(self.path, "rb") as file:
                target: IO[bytes] = file
                index = self.index
                if self.span is not None:
                    file.seek(self.span[0])
                    target, index = as_file(file.read(self.span[1] - self.span[0])), 1
                with _OPENING, leniently():
                    opened = fits.open(target, do_not_scale_image_data=True)
                    hdu = opened[index]
                    frames = [slice(self.start, self.stop) if n > 1 else 0 for n in hdu.shape[:-2]]
                if self.encoding.blank is not None:
                    # astropy 6 tries to make blank integers NaN. The encoding masks them.
                    getattr(hdu, "_header", {}).pop("ZBLANK", None)
                with opened:
                    stored = hdu.section[(*frames, slice(None), slice(None))]
                stored = np.reshape(stored, (self.stop - self.start, *self.shape[1:]))
        except Exception as error:  # the decompressors raise types of their own
            raise FileError(f"{self.path} has damaged tiles: {error}") from None
        return self.encoding.decode(stored, out)
