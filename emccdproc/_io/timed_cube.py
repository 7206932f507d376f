"""A cube whose slices keep a WCS, and have headers with their own times."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

from .attachments import DARK, DARK_VARIANCE, FLAT, FRAME_COUNTS, attach_map, attached_map
from .header import as_header
from .raw_cards import without_pixel_cards
from .times.period import Period

PERIODS = "PERIODS"


class TimedCube(CCDData):
    """A `~astropy.nddata.CCDData` whose first axis is time. It differs only in how it is sliced.

    `~astropy.nddata.CCDData` itself cannot drop an axis of its WCS, and gives every slice the
    header of the whole. A slice that is no longer a cube is a plain `~astropy.nddata.CCDData`.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        #: A row with the fields of `Period` for each plane. A copy keeps it; arithmetic does not.
        self._periods: np.ndarray | None = getattr(args[0], "_periods", None) if args else None

    def __getitem__(self, item: Any) -> CCDData:
        if self.ndim != 3:
            return super().__getitem__(item)
        data, (planes, *pixels) = self.data[item], _by_axis(item)
        is_window = all(isinstance(part, slice) for part in pixels)
        is_cube = is_window and np.ndim(data) == 3
        chosen = np.atleast_1d(np.arange(len(self.data))[planes]).ravel()
        periods = self._plane_periods()[chosen]
        header = as_header(self.meta).copy()
        if "EMNTIMED" in header or "EMNFRAME" in header:
            Period.joined(periods).write(header)
            self._record_cut(header, planes, periods)
        if not is_window or any(
            range(size)[part] != range(size)
            for part, size in zip(pixels, self.shape[1:], strict=True)
        ):
            header = without_pixel_cards(header)
        part = (type(self) if is_cube else CCDData)(
            data,
            unit=self.unit,
            uncertainty=self._slice_uncertainty(item),
            mask=self._slice_mask(item),
            flags=self.flags[item] if isinstance(self.flags, np.ndarray) else None,
            wcs=self._window_wcs(planes, pixels) if is_window else None,
            meta=header,
        )
        if is_cube:
            keep_periods(part, periods)
        for name in (DARK, DARK_VARIANCE, FLAT, FRAME_COUNTS) if is_window else ():
            if (values := attached_map(self, name)) is not None:
                attach_map(part, name, values[(planes, *pixels)[-values.ndim :]])
        return part

    def _plane_periods(self) -> np.ndarray:
        """Return the period of each plane, as far as it is still known."""
        if self._periods is not None and len(self._periods) == len(self.data):
            return self._periods
        return self._periods_in_header()

    def _periods_in_header(self) -> np.ndarray:
        return np.tile(Period(1), (len(self.data), 1))

    def _record_cut(self, header: fits.Header, planes: Any, periods: np.ndarray) -> None:
        """Correct any other cards that become false when only these planes are taken."""

    def _window_wcs(self, planes: Any, pixels: list[slice]) -> WCS | None:
        """Return the WCS of a window. It keeps a third axis only for consecutive planes."""
        if (wcs := self.wcs) is None:
            return None
        window = [slice(*s.indices(n)) for s, n in zip(pixels, self.shape[1:], strict=True)]
        if wcs.naxis == 3 and isinstance(planes, slice) and planes.step in (None, 1):
            return wcs[(slice(*planes.indices(len(self.data))), *window)]
        return (wcs if wcs.naxis == 2 else wcs.sub(2))[tuple(window)]


def _by_axis(item: Any) -> list[Any]:
    """Return an index as one entry for each of three axes, with `None` where that fails."""
    parts = list(item) if isinstance(item, tuple) else [item]
    if any(part is None or (not isinstance(part, slice) and np.ndim(part) > 1) for part in parts):
        return [slice(None), None, None]
    at = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
    before, after = parts[:at], parts[at + 1 :]
    return [*before, *[slice(None)] * (3 - len(before) - len(after)), *after]


def keep_periods(cube: TimedCube, periods: np.ndarray) -> None:
    """Attach the period of each plane, as `bin_periods` gives them."""
    cube._periods = periods


def period_hdus(image: CCDData) -> list[Any]:
    """Return the extension with a cube's periods, if they hold any date or airmass."""
    periods = getattr(image, "_periods", None)
    if periods is None or np.isnan(periods[:, 1:]).all():
        return []
    columns = [
        fits.Column(name, "D", array=values)
        for name, values in zip(Period._fields, periods.T, strict=True)
    ]
    return [fits.BinTableHDU.from_columns(columns, name=PERIODS)]


def read_periods(cube: TimedCube, hdus: fits.HDUList) -> None:
    """Attach to a cube what `period_hdus` wrote."""
    if PERIODS in hdus:
        keep_periods(cube, np.column_stack([hdus[PERIODS].data[name] for name in Period._fields]))
