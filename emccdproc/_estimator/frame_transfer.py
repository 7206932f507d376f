"""Taking frame-transfer smear out of a finished estimate."""

from collections.abc import Sequence

import numpy as np

from .._preprocess.geometry import restore
from .._preprocess.preprocessor import Preprocessor
from .result import Estimate, PixelFlag
from .sums import PixelSums


def remove_transfer_smear(
    result: Estimate, bins: Sequence[PixelSums], preprocessor: Preprocessor
) -> None:
    """Correct the estimate of these time bins, if the model has a row time.

    Light in rows that were trimmed away smears the others too. Its analogue mean is good enough.
    """
    if (transfer := preprocessor.frame_transfer) is None:
        return
    geometry, detector = preprocessor.geometry, result.detector
    counts = np.array([one.n_frames - one.extras.get("lost", 0 * one.sums[0]) for one in bins])
    means = np.array([one.sums[0] for one in bins]) / np.where(counts > 0, counts, np.nan)
    means = restore(means.reshape(len(bins), *geometry.oriented_shape), geometry.readout)
    result.flux[...], result.variance[...] = transfer.remove(
        result.flux,
        result.variance,
        untrimmed=(means - detector.serial_moments[0]) / detector.gain,
        trim=geometry.trim,
        saturated=result.flags & np.uint8(PixelFlag.SATURATED) > 0,
    )
