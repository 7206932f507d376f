"""What lucky imaging gives."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from astropy.nddata import CCDData
from astropy.table import QTable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LuckyResult:
    """What `lucky_image` returns."""

    #: The image for the first fraction in ``keep``.
    image: CCDData
    #: The image for each fraction.
    images: Mapping[float, CCDData]
    #: All frames, counted without alignment.
    long_exposure: CCDData
    #: One row per frame: ``quality`` (NaN if it cannot be kept) and its ``rank`` from 0; the guide
    #: star's ``flux``, ``x`` and ``y``; the ``shift`` (x, y) that aligns it; and ``kept``.
    #: With Fourier selection, ``kept`` marks the frames that give the flux and the coarse detail.
    #: After a meridian flip, ``flipped`` marks the frames that are turned back before the shift.
    frames: QTable

    def __repr__(self) -> str:
        kept = np.count_nonzero(self.frames["kept"])
        return f"<LuckyResult: {kept} of {len(self.frames)} frames, keep={list(self.images)}>"
