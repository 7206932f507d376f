"""The use of an uncertainty that comes with the frames."""

import numpy as np

from .._detector.model import EMGainModel, raw_detector

# From this share of the read noise's variance, an input's variance is assumed to include it.
_NEARLY_READ_NOISE = 0.9


def beyond_read_noise(variance: np.ndarray, model: EMGainModel) -> np.ndarray:
    """Return the part of an input's variance that the model does not know of already.

    A variance as large as the read noise's is taken to include it, as ``create_deviation``'s does.
    """
    known = raw_detector(model).noise ** 2
    return np.where(
        variance >= _NEARLY_READ_NOISE * known, np.maximum(variance - known, 0), variance
    )
