"""Walking through a FITS file's HDUs, and checking each one's size against the file.

astropy only warns of a truncated file, and silently drops the frames beyond a NAXIS3 that is too
small. So the blocks are walked here, and astropy parses the headers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

from astropy.io import fits

from ...._errors import CutShortError, FileError
from ...header import card_value, leniently
from ...source import cube_shape
from ...stored import Encoding, Stored
from ..aborted import UNCOUNTED, cut_short, frames_within, written_frames

_BLOCK, _CARD = 2880, 80
_MOST_HEADER_BLOCKS = 2000
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_PRINTABLE = bytes(b if 32 <= b < 127 else ord(" " if b < 32 else "?") for b in range(256))


@dataclass(frozen=True)
class HDU:
    """One HDU. ``shape`` is (frames, ny, nx) if it holds an image or cube, and `None` if not."""

    index: int
    name: str
    header: fits.Header
    #: Where its header begins, where its data begin, and where they end before padding.
    start: int
    offset: int
    end: int
    shape: tuple[int, int, int] | None
    encoding: Encoding
    compressed: bool
    #: Whether the file ends early, in or after it. Its ``shape`` then has its whole frames only.
    aborted: bool = False
    #: The frames that its header promises, if that is more.
    planned: int = 0

    @property
    def may_end_unwritten(self) -> bool:
        """Whether it is a camera's cube, in which a last frame of zeros was never written."""
        frames = self.shape is not None and self.shape[0] > 1 and _frame_bytes(self) >= 16
        return frames and self.name in ("", "PRIMARY", "SCI")

    @property
    def padded_end(self) -> int:
        """Where the next HDU begins."""
        return -(-self.end // _BLOCK) * _BLOCK


def walk(file: IO[bytes], path: str, size: int | None) -> Iterator[HDU]:
    """Yield the HDUs of a file in order.

    Without a ``size``, the file is only read forwards, and must be complete. With one, the last HDU
    may be the part that an aborted run had written.
    """
    previous = None
    while text := _read_header(file, path, previous):
        with leniently():
            hdu = _parse(text, path, previous)
        if size is not None and (rest := _what_is_left(file, path, hdu, size)):
            yield rest
            return
        yield hdu
        if (
            size is None
            and not hdu.compressed
            and file.tell() <= hdu.offset
            and _ends_unwritten(file, hdu)
        ):
            raise unwritten(path)
        if file.seek(hdu.end) < hdu.end:
            raise FileError(f"{path} is truncated: it ends in the middle of its data.")
        padding = file.read(hdu.padded_end - hdu.end).rstrip(b"\0 ")
        if hdu.shape and not hdu.compressed and len(padding) >= _frame_bytes(hdu) - 1:
            raise _surplus(path, hdu)
        previous = hdu


def whole_hdus(file: IO[bytes], path: str, size: int) -> list[HDU]:
    """Return all the HDUs of a file of this size, as far as they were written."""
    hdus: list[HDU] = []
    try:
        for hdu in walk(file, path, size):
            hdus.append(hdu)
    except CutShortError:
        if not any(hdu.shape for hdu in hdus):
            raise
        hdus[-1] = replace(hdus[-1], aborted=True)
    return hdus


def _what_is_left(file: IO[bytes], path: str, hdu: HDU, size: int) -> HDU | None:
    """Return an HDU cut to its whole frames if the writing stopped in it, or else `None`."""
    shape = _uncounted_shape(file, path, hdu, size)
    if not (shape or hdu.end > size or (not hdu.compressed and _ends_unwritten(file, hdu))):
        return None
    planned = 0 if shape or not hdu.shape else hdu.shape[0]
    shape = shape or hdu.shape
    if shape is None or hdu.compressed or hdu.name.startswith(("MASK", "UNCERT")):
        raise cut_short(path, f"inside extension {hdu.name or hdu.index}")
    stored = Stored(path, hdu.offset, shape, hdu.encoding)
    room = frames_within(stored, min(size, hdu.end) if planned else size)
    if not (n_frames := written_frames(file, stored.part(0, room))):
        raise cut_short(path)
    if planned and hdu.padded_end < size:
        file.seek(hdu.padded_end)
        if file.read(_BLOCK).strip(b"\0"):  # more follows, so the file was finished
            raise unwritten(path)
    stored = stored.part(0, n_frames)
    return replace(hdu, shape=stored.shape, end=stored.end, aborted=True, planned=planned)


def _uncounted_shape(
    file: IO[bytes], path: str, hdu: HDU, size: int
) -> tuple[int, int, int] | None:
    """Return one frame's shape, if NAXIS3 was never updated and frames follow beyond it."""
    axes = [card_value(hdu.header, key) for key in ("NAXIS", "NAXIS3", "NAXIS2", "NAXIS1")]
    if hdu.compressed or axes[0] != 3 or axes[1] not in UNCOUNTED or not all(axes[2:]):
        return None
    file.seek(hdu.end)
    following = file.read(hdu.padded_end - hdu.end + _BLOCK)
    if following[hdu.padded_end - hdu.end :].startswith(b"XTEN") or not following.strip(b"\0 \r\n"):
        return None
    # A program that went on to write an extension had finished the cube, so its header is damaged.
    file.seek(max(size // _BLOCK - _MOST_HEADER_BLOCKS, hdu.padded_end // _BLOCK) * _BLOCK)
    if b"XTENSION= " in file.read((_MOST_HEADER_BLOCKS + 1) * _BLOCK):
        raise _surplus(path, hdu)
    return cube_shape([int(length) for length in axes[2:]], path)


def _read_header(file: IO[bytes], path: str, previous: HDU | None) -> str:
    """Return the next header's text, which is empty at the end of the file."""
    blocks = [file.read(_BLOCK)]
    if previous is None and not blocks[0].startswith(b"SIMPLE"):
        raise FileError(f"{path} is not a FITS file, which is all that may be compressed whole.")
    if previous is not None and not (blocks[0] and b"XTENSION".startswith(blocks[0][:8])):
        while blocks[0]:
            if blocks[0].strip(b"\0 \r\n"):
                raise _surplus(path, previous)
            blocks[0] = file.read(64 * _BLOCK)
        return ""
    while len(blocks[-1]) == _BLOCK and len(blocks) < _MOST_HEADER_BLOCKS:
        last = blocks[-1] = blocks[-1].translate(_PRINTABLE)
        if any(last.startswith(b"END     ", at) for at in range(0, _BLOCK, _CARD)):
            return b"".join(blocks).decode("ascii")
        blocks.append(file.read(_BLOCK))
    error = CutShortError if len(blocks[-1]) < _BLOCK else FileError
    raise error(f"{path} is truncated or damaged: a header has no end. Copy it again.")


def _parse(text: str, path: str, previous: HDU | None) -> HDU:
    header = fits.Header.fromstring(text)

    def whole(key: str, default: int | None = None) -> int:
        value = card_value(header, key)
        value = default if value is None else value
        if not isinstance(value, int | float) or value % 1 or (value < 0 and "BITPIX" not in key):
            raise FileError(f"{path} has a damaged header: {key} is {value!r}.")
        return int(value)

    def real(key: str, default: float | None) -> float | None:
        value = card_value(header, key)
        try:
            return default if value in (None, "") else float(str(value).replace(",", "."))
        except ValueError:
            raise FileError(f"{path} has a damaged header: {key} is {value!r}.") from None

    def axes(prefix: str) -> list[int]:
        return [whole(f"{prefix}NAXIS{i}") for i in range(whole(f"{prefix}NAXIS"), 0, -1)]

    bits, lengths = whole("BITPIX"), axes("")
    if card_value(header, "GROUPS") is True:
        raise FileError(f"{path} holds random groups, which are unsupported. Give images.")
    count = math.prod(lengths) if lengths else 0
    size = abs(bits) // 8 * (count + whole("PCOUNT", 0))
    compressed = card_value(header, "ZIMAGE") is True
    if compressed:
        bits, rows, lengths = whole("ZBITPIX"), whole("NAXIS2"), axes("Z")
        # The default tile is one row of the image.
        tiles = math.prod(
            -(-n // max(whole(f"ZTILE{i}", n if i == 1 else 1), 1))
            for i, n in enumerate(lengths[::-1], 1)
        )
        if lengths and tiles != rows:
            raise FileError(
                f"{path} holds {rows} tiles, but its header describes {tiles}, so ZNAXIS3 is too "
                f"{'small and frames would be lost' if tiles < rows else 'large'}. Correct it."
            )
    if bits not in _DTYPES:
        raise FileError(f"{path} has a damaged header: BITPIX is {bits}.")
    image = compressed or previous is None or card_value(header, "XTENSION") == "IMAGE"
    blank = real("BLANK", real("ZBLANK", None)) if bits > 0 else None
    if blank is not None and not math.isfinite(blank):
        blank = None
    start = previous.padded_end if previous else 0
    return HDU(
        index=previous.index + 1 if previous else 0,
        name=str(card_value(header, "EXTNAME") or "").upper(),
        header=header,
        start=start,
        offset=start + len(text),
        end=start + len(text) + size,
        shape=cube_shape(lengths, path) if image and len(lengths) > 1 and count else None,
        encoding=Encoding(
            _DTYPES[bits],
            real("BSCALE", 1.0) or 1.0,
            real("BZERO", 0.0) or 0.0,
            None if blank is None else int(blank),
        ),
        compressed=compressed,
    )


def _frame_bytes(hdu: HDU) -> int:
    return (hdu.end - hdu.offset) // (hdu.shape[0] if hdu.shape else 1)


def _ends_unwritten(file: IO[bytes], hdu: HDU) -> bool:
    """Return whether a cube ends in padding, or in room for frames that were never taken."""
    if not hdu.may_end_unwritten:
        return False
    size = min(_frame_bytes(hdu), 64 * _BLOCK)
    file.seek(hdu.offset)
    if file.read(size).count(0) >= 0.55 * size:
        return False
    # With BZERO, zero bytes mean 32768, which the last two samples hardly ever both have. So they
    # reveal even a frame that is only partly written.
    size = min(size, 4) if hdu.encoding.zero == 32768 and _frame_bytes(hdu) > 4 else size
    file.seek(hdu.end - size)
    return file.read(size).count(0) == size


def unwritten(path: str) -> FileError:
    """Return the error for a cube whose last frame is all zero bytes."""
    return FileError(
        f"{path} ends in a frame that was never written: NAXIS3 is too large, as after an "
        "acquisition that was cut short. Set it to the number of frames taken."
    )


def _surplus(path: str, hdu: HDU) -> FileError:
    frames = hdu.shape[0] if hdu.shape else 0
    return FileError(
        f"{path} holds more data than the {frames} frames that its header describes, so NAXIS3 is "
        "too small and frames would be lost. Correct the header."
    )
