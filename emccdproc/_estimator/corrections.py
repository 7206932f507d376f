"""The estimator's last corrections, which can be made only when the whole run has been read."""

import numpy as np

from .._io.binning import Binning
from .._preprocess.preprocessor import Preprocessor
from .._preprocess.saturation import ClipLevel
from .._preprocess.statistics import FrameStatistics
from .features import Features
from .recurring_hits import RecurringHits
from .result import Fluxes, PixelFindings, PixelFlag
from .saturation import UnnamedSaturation


class Corrections:
    """Restores light that was dropped as hits or clipped, and removes frame-transfer smear."""

    def __init__(
        self,
        preprocessor: Preprocessor,
        features: Features,
        statistics: FrameStatistics,
        clip: ClipLevel,
        binning: Binning,
    ) -> None:
        used = ~preprocessor.left_out(statistics).among(0, statistics.n_frames)
        self._preprocessor, self._kept = preprocessor, binning.totals(used).astype(int)
        self._hits = RecurringHits(statistics.outliers, binning, preprocessor.geometry)
        self._saturation = UnnamedSaturation(clip, preprocessor, features)

    def apply(self, fluxes: Fluxes, bins: slice, untrimmed: np.ndarray | None) -> PixelFindings:
        """Correct these time bins in place. ``untrimmed`` is as in `SumImages`."""
        self._hits.put_back(fluxes, bins, self._kept[bins])
        findings = self._saturation.allow_for(fluxes, bins, self._kept[bins])
        transfer, detector = self._preprocessor.frame_transfer, fluxes.detector
        if transfer is not None and untrimmed is not None:
            # Rows that were trimmed away smear the others too. Their analogue mean is good enough.
            fluxes.flux[...], fluxes.variance[...] = transfer.remove(
                fluxes.flux,
                fluxes.variance,
                untrimmed=(untrimmed - detector.serial_moments[0]) / detector.gain,
                trim=self._preprocessor.geometry.trim,
                saturated=fluxes.flags & np.uint8(PixelFlag.SATURATED) > 0,
            )
        return findings
