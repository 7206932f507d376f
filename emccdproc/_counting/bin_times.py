"""The times of a cube's bins, which its header carries so that they survive ccdproc and FITS."""

from __future__ import annotations

import json
import math
import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable
from astropy.time import Time
from astropy.wcs import WCS

from .._errors import InputError
from .._io import FrameTimes
from .._io.binning import Binning
from .._io.cards import set_cards
from .._io.timed_cube import TimedCube
from .._io.times import dates
from .._io.times.offline import load_leap_seconds
from .._preprocess.selection import FrameSet

# A bin's time gets its own card if it differs from the time extrapolated from the last card by this
# share of the step between bins, or by these seconds if that is less.
_TOLERANCE, _MOST_SECONDS_OFF = 1e-3, 1e-5
# The cards from which `bin_times` lays out the bins of a whole run.
_LAYOUT = re.compile(r"EMNFRAME|EMEXCL|EMNEXCL|EMBINS|EMTSTEP|EMNGROUP|EM[TG]\d+")


class BinnedCube(TimedCube):
    """The `~astropy.nddata.CCDData` of a count in time bins."""

    def _periods_in_header(self) -> np.ndarray:
        """Return each bin's period from the header, which has only its frames and mean time."""
        periods = super()._periods_in_header()
        try:
            bins = bin_times(self)
        except InputError:
            return periods * self.meta.get("NCOMBINE", 1)
        periods[:, 0] = bins["n_frames"]
        if "time" in bins.colnames and (zero := dates.parse_date(self.meta["EMTZERO"])):
            periods[:, 2] = dates.after(zero.seconds, bins["elapsed"].value)
        return periods

    def _record_cut(self, header: fits.Header, planes: Any, periods: np.ndarray) -> None:
        held = _bins_held(header) if "EMNFRAME" in header else []
        if len(held) == len(self.data) and (isinstance(planes, slice) or np.ndim(planes) == 1):
            if (kept := np.array(held, int)[planes].tolist()) != held:
                set_cards(header, EMBINS=_as_ranges(kept))
            return
        if len(periods) == 1:
            if "EMTSTEP" in header:
                own = np.array(held)[planes]
                set_cards(header, EMTIME=_elapsed(header, own).item())
            if "EMNGROUP" in header:
                own = np.array(held)[planes]
                label = _group(header, own.item())[0]
                set_cards(
                    header, EMGROUP=json.dumps(label)[1:-1] if isinstance(label, str) else label
                )
            header["NCOMBINE"] = (int(periods[0, 0]), "number of frames")
        for key in {key for key in header if _LAYOUT.fullmatch(key)}:
            del header[key]


def record_bins(
    header: fits.Header, times: FrameTimes, binning: Binning, excluded: FrameSet
) -> None:
    """Record the binning, and the time of mid-exposure of each bin if it can be known."""
    frames_per_bin, left_out = binning.width, excluded.among(0, len(times))
    kind = "per time bin" if binning.labels is None else "in the largest group"
    header["NCOMBINE"] = (frames_per_bin, f"frames {kind}")
    set_cards(header, EMNFRAME=len(times))
    if binning.labels is not None and binning.index is not None:
        set_cards(header, EMNGROUP=len(binning.labels))
        if binning.card:
            header.remove(binning.card, ignore_missing=True)  # it has the first frame's label
            set_cards(header, EMGRPBY=binning.card[:40])
        first = np.unique(binning.index, return_index=True)[1]
        columns = binning.labels, first, binning.totals(~left_out).astype(int)
        for index, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            header.append((_card(index, "G"), json.dumps(row)), end=True)
    if spans := [(a, min(b, len(times)), step) for a, b, step in excluded.ranges if a < len(times)]:
        set_cards(header, EMEXCL=" ".join("{}:{}:{}".format(*span) for span in spans))
    if times.elapsed is None:
        return
    if (start := times.start) is not None:
        set_cards(header, EMTZERO=start.isot)
    middles = times.bin_middles(binning, left_out)
    step = (times.cycle or times.exposure or 0) * frames_per_bin
    step = float(np.median(np.diff(middles))) if len(middles) > 2 else step
    set_cards(header, EMTSTEP=step, EMTKNOWN=not times.assumed, EMTSRC=times.meta["source"][:40])
    expected, tolerance = np.inf, min(_TOLERANCE * abs(step), _MOST_SECONDS_OFF)
    for index, middle in enumerate(middles):
        if abs(middle - expected) > tolerance:
            header.append((_card(index), middle, "[s] mid-exposure of this bin"), end=True)
            expected = middle
        expected += step


def with_bin_axis(wcs: WCS | None, shape: tuple[int, ...]) -> WCS | None:
    """Return a WCS with a third axis added, which numbers the bins of a cube."""
    if wcs is None or wcs.has_distortion:  # astropy's distortions need exactly two axes
        return wcs
    cube = wcs.sub([1, 2, 0])
    cube.wcs.ctype[2], cube.wcs.crpix[2], cube.wcs.crval[2] = "BIN", 1, 0
    cube.array_shape = shape
    return cube


def bin_times(cube: CCDData) -> QTable:
    """Return the frames and times of the planes of a count in time bins or ``groups``.

    Each time is the mean over the bin of those that `frame_times` gives. A slice such as
    ``cube[2:5]`` has the rows of its own bins.

    Returns
    -------
    `~astropy.table.QTable`
        One row per bin: ``first_frame``, and ``n_frames`` without any that were excluded. If the
        exposure is known, ``elapsed``: the mean time of mid-exposure since the first frame began.
        If the date is known, the same moment as ``time`` (UTC, at the observatory). Groups also
        have their label in ``group``, and their summed ``exposure`` if that is known.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> frames = em.simulate_frames(0.5, model, 250, exposure=0.01, seed=1)
    >>> cube = em.count_photons(frames, model, frames_per_bin=100)
    >>> em.bin_times(cube)["elapsed"]
    <Quantity [0.5 , 1.5 , 2.25] s>
    """
    header = getattr(cube, "meta", {})
    if "EMNFRAME" not in header:
        raise InputError(
            "bin_times takes the CCDData of a count with frames_per_bin or groups, or a slice of "
            "it. To pick planes by a list or a mask, take bin_times first, and pick its rows alike."
        )
    held = np.array(_bins_held(header), int)
    if cube.ndim != 3 or len(cube.data) != len(held):
        raise InputError("Bins were cut from this cube. Take bin_times first, and cut it alike.")
    if "EMNGROUP" in header:
        rows = [_group(header, index) for index in held]
        table = QTable(rows=rows, names=("group", "first_frame", "n_frames"))
        if "EXPTIME" in header:
            table["exposure"] = table["n_frames"] * header["EXPTIME"] * u.s
    else:
        first, counts = _layout(header["NCOMBINE"], header["EMNFRAME"])
        spans = [range(*map(int, span.split(":"))) for span in header.get("EMEXCL", "").split()]
        table = QTable({"first_frame": first, "n_frames": FrameSet.parse(spans).kept(counts)})[held]
    if "EMTSTEP" in header:
        table["elapsed"] = _elapsed(header, held) * u.s
        if "EMTZERO" in header:
            load_leap_seconds()
            table["time"] = Time(header["EMTZERO"], scale="utc", precision=6) + table["elapsed"]
    return table


def _bins_held(header: fits.Header) -> list[int]:
    """Return the numbers of the bins that a cube holds, among those of the whole run."""
    if "EMBINS" in header:
        return [n for span in header["EMBINS"].split() for n in range(*map(int, span.split(":")))]
    return list(range(header.get("EMNGROUP") or math.ceil(header["EMNFRAME"] / header["NCOMBINE"])))


def _as_ranges(bins: list[int]) -> str:
    """Return bin numbers, in their order, as ranges ``start:stop:step`` with blanks between."""
    spans: list[range] = []
    for number in bins:
        last = spans[-1] if spans else range(0)
        if last and (step := number - last[-1]) and (len(last) == 1 or step == last.step):
            spans[-1] = range(last.start, number + (1 if step > 0 else -1), step)
        else:
            spans.append(range(number, number + 1))
    return " ".join(f"{span.start}:{span.stop}:{span.step}" for span in spans or [range(0)])


def _elapsed(header: fits.Header, bins: np.ndarray) -> np.ndarray:
    """Return these bins' mid-exposure times, each extrapolated from the last bin with a card."""
    numbers = np.array(sorted(int(key[3:]) for key in header if re.fullmatch(r"EMT\d+", key)))
    last = np.searchsorted(numbers, bins, "right") - 1
    middles = np.array([header[_card(number)] for number in numbers])
    return middles[last] + (bins - numbers[last]) * header["EMTSTEP"]


def _card(index: int, letter: str = "T") -> str:
    return f"EM{letter}{index:05d}" if index < 100_000 else f"HIERARCH EM{letter}{index}"


def _group(header: fits.Header, index: int) -> list[Any]:
    """Return a group's label, its first frame, and its number of frames."""
    return json.loads(header[_card(index, "G")])


def _layout(width: int, n_frames: int) -> tuple[np.ndarray, np.ndarray]:
    first = np.arange(0, n_frames, width)
    return first, np.minimum(width, n_frames - first)
