"""The times of a cube's bins, which its header carries so that they survive ccdproc and FITS."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable
from astropy.time import Time
from astropy.wcs import WCS

from .._errors import InputError
from .._io import FrameTimes
from .._io.cards import set_cards
from .._preprocess.selection import FrameSet

# A bin gets a card of its own when it lies this far from where the last one predicts: a share of
# the step between bins, or these seconds if that is less.
_TOLERANCE, _MOST_SECONDS_OFF = 1e-3, 1e-5


def record_bins(
    header: fits.Header, times: FrameTimes, frames_per_bin: int, excluded: FrameSet
) -> None:
    """Record the binning, and the time of mid-exposure of each bin if it can be known."""
    header["NCOMBINE"] = (frames_per_bin, "frames per time bin")
    set_cards(header, EMNFRAME=len(times))
    if spans := [(a, min(b, len(times)), step) for a, b, step in excluded.ranges if a < len(times)]:
        set_cards(header, EMEXCL=" ".join("{}:{}:{}".format(*span) for span in spans))
    if times.elapsed is None:
        return
    if (start := times.start) is not None:
        set_cards(header, EMTZERO=start.isot)
    middles = times.bin_middles(frames_per_bin, excluded.among(0, len(times)))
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
    """A celestial WCS with a third axis that numbers the bins, so that the cube can be sliced."""
    if wcs is None or wcs.has_distortion:  # astropy's distortions need exactly two axes
        return wcs
    cube = wcs.sub([1, 2, 0])
    cube.wcs.ctype[2], cube.wcs.crpix[2], cube.wcs.crval[2] = "BIN", 1, 0
    cube.array_shape = shape
    return cube


def bin_times(cube: CCDData) -> QTable:
    """The frames and times of the bins of a cube from ``count_photons(..., frames_per_bin=n)``.

    Each time is the mean over the bin of those that `frame_times` gives.

    Returns
    -------
    `~astropy.table.QTable`
        One row per bin: ``first_frame``, and ``n_frames`` without any that were excluded. If the
        exposure is known, ``elapsed``: the mean time of mid-exposure since the first frame began.
        If the date is known, the same moment as ``time`` (UTC, at the observatory).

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
        raise InputError("bin_times takes the CCDData of a count with frames_per_bin.")
    first, counts = _layout(header["NCOMBINE"], header["EMNFRAME"])
    if cube.ndim != 3 or len(cube.data) != len(first):
        raise InputError("Bins were cut from this cube. Take bin_times first, and cut it alike.")
    excluded = [range(*map(int, span.split(":"))) for span in header.get("EMEXCL", "").split()]
    table = QTable({"first_frame": first, "n_frames": FrameSet.parse(excluded).kept(counts)})
    if "EMTSTEP" in header:
        elapsed = np.empty(len(first))
        for index in range(len(first)):
            key = _card(index)
            elapsed[index] = (
                header[key] if key in header else elapsed[index - 1] + header["EMTSTEP"]
            )
        table["elapsed"] = elapsed * u.s
        if "EMTZERO" in header:
            table["time"] = Time(header["EMTZERO"], scale="utc", precision=6) + table["elapsed"]
    return table


def _card(index: int) -> str:
    return f"EMT{index:05d}" if index < 100_000 else f"HIERARCH EMT{index}"


def _layout(width: int, n_frames: int) -> tuple[np.ndarray, np.ndarray]:
    first = np.arange(0, n_frames, width)
    return first, np.minimum(width, n_frames - first)
