"""When the frames of a result were taken, and the header cards that say so."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from ..binning import Binning
from ..cards import set_cards
from ..header import card_value
from . import dates
from .resolution import FrameTimes

#: The endings of the DATE and MJD cards, each with the field of `Period` that it holds.
_MOMENTS = {"OBS": "start", "BEG": "start", "AVG": "middle", "END": "end"}
_COMMENTS = {
    "start": "start of the first frame used",
    "middle": "mean mid-exposure of the frames used",
    "end": "end of the last frame used",
}
#: Every card that `Period.write` may set.
PERIOD_CARDS = (
    *(f"{kind}-{ending}" for ending in _MOMENTS for kind in ("DATE", "MJD")),
    *("TIMESYS", "TELAPSE", "AIRMASS", "EMNTIMED"),
)


class Period(NamedTuple):
    """The time that some frames cover. Moments are Unix times; what is unknown is NaN."""

    n_frames: int
    #: When the earliest exposure began, the mean of the middles, and when the latest ended.
    start: float = math.nan
    middle: float = math.nan
    end: float = math.nan
    #: The mean over the frames.
    airmass: float = math.nan

    @classmethod
    def of(cls, times: FrameTimes, used: np.ndarray) -> Period:
        """Return the period of the frames for which the boolean array ``used`` is true."""
        return cls.joined(bin_periods(times, used, Binning()))

    @classmethod
    def joined(cls, parts: Iterable[Period] | np.ndarray) -> Period:
        """Return the period of several together, weighted by their frames.

        What is unknown of one part is unknown of the whole.
        """
        rows = np.array(parts if isinstance(parts, np.ndarray) else list(parts), float)
        counts, start, middle, end, airmass = rows[rows[:, 0] > 0].T
        if not counts.size:
            return cls(0)
        mean = middle[0] + np.average(middle - middle[0], weights=counts)
        values = start.min(), mean, end.max(), np.average(airmass, weights=counts)
        return cls(int(counts.sum()), *map(float, values))

    @classmethod
    def read(cls, header: fits.Header) -> Period:
        """Return the period that `write` put into a header; for other headers, only NCOMBINE.

        Give the header from `split_header`, as ``CCDData.read`` moves the dates into the WCS.
        """
        if "EMNTIMED" not in header:
            return cls(header.get("NCOMBINE", 1))
        stamps = (
            dates.parse_date(str(card_value(header, f"DATE-{ending}")))
            for ending in ("BEG", "AVG", "END")
        )
        start, middle, end = (stamp.seconds if stamp else math.nan for stamp in stamps)
        return cls(header["EMNTIMED"], start, middle, end, header.get("AIRMASS", math.nan))

    def for_mean_of(self, n_frames: int) -> Period:
        """Return what is still known for a mean of ``n_frames`` that has this period's header.

        ``ccdproc.combine`` keeps the header of its first image, which tells only the start.
        """
        if n_frames == self.n_frames:
            return self
        return Period(n_frames, self.start if n_frames > self.n_frames else math.nan)

    def write(self, header: fits.Header) -> None:
        """Set the `PERIOD_CARDS` that are known, and remove the others."""
        for key in filter(header.__contains__, PERIOD_CARDS):
            header.remove(key, remove_all=True)
        for ending, name in _MOMENTS.items():
            if math.isfinite(moment := getattr(self, name)):
                header["TIMESYS"] = ("UTC", "at the observatory")
                header[f"DATE-{ending}"] = (dates.to_iso(moment), _COMMENTS[name])
                header[f"MJD-{ending}"] = (dates.to_mjd(moment), f"[d] {_COMMENTS[name]}")
        if math.isfinite(length := self.end - self.start):
            header["TELAPSE"] = (round(length, 6), "[s] from DATE-BEG to DATE-END")
        if math.isfinite(self.airmass):
            header["AIRMASS"] = (round(self.airmass, 6), "mean over the frames used")
        set_cards(header, EMNTIMED=self.n_frames)


def bin_periods(times: FrameTimes, used: np.ndarray, binning: Binning) -> np.ndarray:
    """Return a row with the fields of `Period` for each group, from its ``used`` frames."""
    groups = binning.of(np.arange(len(times)))
    order = slice(None) if binning.in_time_order else np.argsort(groups, kind="stable")
    first = np.flatnonzero(np.diff(groups[order], prepend=-1))
    counts = binning.totals(used)

    def over_bins(operation: np.ufunc, values: np.ndarray, neutral: float) -> np.ndarray:
        found = operation.reduceat(np.where(used, values, neutral)[order], first)
        return np.where(counts > 0, found, np.nan)

    rows = np.full((len(first), len(Period._fields)), np.nan)
    rows[:, 0] = counts
    if times.elapsed is not None and times.zero is not None:
        half = times.exposures / 2
        # Without an exposure, a frame's time is its stamp, and its end is unknown.
        rows[:, 1] = over_bins(np.minimum, times.elapsed - np.nan_to_num(half), np.inf)
        rows[:, 2] = over_bins(np.add, times.elapsed, 0) / np.maximum(counts, 1)
        rows[:, 3] = over_bins(np.maximum, times.elapsed + half, -np.inf)
        rows[:, 1:4] = dates.after(times.zero, rows[:, 1:4])
    if times.airmasses is not None:
        rows[:, 4] = over_bins(np.add, times.airmasses, 0) / np.maximum(counts, 1)
    return rows


def record_times(header: fits.Header, times: FrameTimes, used: np.ndarray) -> None:
    """Write the period of the frames that were ``used``, and any doubts on their times."""
    Period.of(times, used).write(header)
    if times.zero is not None:
        set_cards(header, EMTSRC=times.meta["source"][:40])
    if times.problems:
        set_cards(header, EMTDOUBT=times.meta["remarks"])
