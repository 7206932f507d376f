"""The times of a cube's bins, which its header carries so that they survive ccdproc and FITS."""

from __future__ import annotations

from collections import defaultdict

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import QTable
from astropy.time import Time
from astropy.wcs import WCS

from .._errors import InputError, warn
from .._io import CameraSettings, PendingBatch
from .._io.cards import set_cards

# A bin gets a card of its own when it lies this share of a step from where the last one predicts.
_TOLERANCE = 1e-3


class BinClock:
    """Collects the mean start time of each bin's frames as batches go by."""

    def __init__(self, frames_per_bin: int, settings: CameraSettings) -> None:
        self._width, self._settings = frames_per_bin, settings
        self._origin = np.nan
        self._sums: dict[int, float] = defaultdict(float)
        self._n_frames, self._latest, self._backwards = 0, -np.inf, False

    def add(self, batch: PendingBatch) -> None:
        """Note the next batch."""
        times = batch.times
        if batch.start == 0:
            self._origin = float(times[0])
        self._backwards |= bool(np.any(np.diff(times, prepend=self._latest) < -1))
        self._latest = times[-1]
        first = batch.start // self._width
        bins = (batch.start + np.arange(len(batch))) // self._width - first
        for index, total in enumerate(np.bincount(bins, times - self._origin), first):
            self._sums[index] += total
        self._n_frames += len(batch)

    def write(self, header: fits.Header) -> None:
        """Record the binning, and the time of mid-exposure of each bin if it can be known."""
        header["NCOMBINE"] = (self._width, "frames per time bin")
        set_cards(header, EMNFRAME=self._n_frames)
        first, counts = _layout(self._width, self._n_frames)
        starts = np.array(list(self._sums.values())) / counts
        exposure, cycle = self._settings.exposure, self._settings.cycle
        step = cycle or exposure
        if np.isfinite(starts).all():
            if self._backwards:
                warn("The frames are not in the order of their time stamps, so bins may mix times.")
            set_cards(header, EMTZERO=Time(self._origin, format="unix", precision=6).isot)
        elif step:
            if np.isfinite(starts).any():
                warn("Some frames have no time stamp, so all are taken to follow each other.")
            starts = (first + (counts - 1) / 2) * step
        else:
            return
        middles = starts + (exposure or 0) / 2
        step = float(np.median(np.diff(middles))) if len(middles) > 2 else (step or 0) * self._width
        set_cards(header, EMTSTEP=step, EMTKNOWN=bool(cycle))
        expected = np.inf
        for index, middle in enumerate(middles):
            if abs(middle - expected) > _TOLERANCE * abs(step):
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

    Times come from the frames' headers. Where these give no time stamps or cycle time, the frames
    are taken to follow each other with no dead time.

    Returns
    -------
    `~astropy.table.QTable`
        One row per bin: ``first_frame`` and ``n_frames``. If the exposure is known, ``elapsed``:
        the mean time of mid-exposure since the first frame began. If the date is known, the same
        moment as ``time`` (UTC, at the observatory).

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
    table = QTable({"first_frame": first, "n_frames": counts})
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
