"""The public table of the frames' times."""

from __future__ import annotations

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .stream import open_frames


def frame_times(frames: Any) -> QTable:
    """Return the time of every frame, from its file's stamps or from its `FrameSeries`.

    No time is made up: a column is left out if the frames do not say enough for it. Only headers
    and stamps are read, but an iterator is used up.

    Parameters
    ----------
    frames : frames in any form
        As in `count_photons`.

    Returns
    -------
    `~astropy.table.QTable`
        One row for each frame: its number ``frame``, from 0; ``time``, the middle of its exposure
        (UTC, at the observatory); ``elapsed``, the same moment in seconds since the first frame
        began; and ``exposure``. Its ``meta`` has the times' ``source``; the ``tick`` of the clock
        that gave the date and the usual ``cycle``, in seconds; whether frames were ``assumed`` to
        have no dead time; the frames that were lost (``n_lost``) and the other gaps (``n_gaps``);
        and any ``remarks``. If some frames have no readable stamp, the column ``estimated`` marks
        them: their times come from the frames around them.

    Warns
    -----
    EMCCDWarning
        If frames were lost or are out of order, or their stamps are too coarse or in doubt.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.nddata import CCDData
    >>> import emccdproc as em
    >>> header = {"DATE-OBS": "2024-03-01T04:00:00.0", "EXPTIME": 0.5, "KCT": 0.6}
    >>> times = em.frame_times(CCDData(np.zeros((3, 8, 8)), unit="adu", meta=header))
    >>> times["elapsed"]
    <Quantity [0.25, 0.85, 1.45] s>
    >>> print(times["time"][0], "from", times.meta["source"])
    2024-03-01T04:00:00.250000 from DATE-OBS
    """
    times = open_frames(frames, same_exposure=False).times()
    columns = times.columns()
    table = QTable({"frame": columns["first_frame"]}, meta=times.meta)
    for name in ("time", "elapsed"):
        if name in columns:
            table[name] = columns[name]
    if np.isfinite(times.exposures).any():
        table["exposure"] = times.exposures * u.s
    if times.estimated is not None:
        table["estimated"] = times.estimated
    return table
