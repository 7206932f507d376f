"""Restoring events that were dropped as cosmic rays, but that recur in the run as a source's do."""

import numpy as np

from .._io.binning import Binning
from .._preprocess.geometry import Geometry
from .._preprocess.outliers import Outliers
from .result import Fluxes, within


class RecurringHits:
    """The samples of those events, summed for each pixel of each time bin."""

    def __init__(self, outliers: Outliers, binning: Binning, geometry: Geometry) -> None:
        size = geometry.shape[0] * geometry.shape[1]
        places, values = [np.zeros(0, np.int64)], [np.zeros(0)]
        for event in outliers.split(geometry.oriented_shape)[1]:
            if event.samples is not None:
                time_bin = binning.of(np.array(event.frame))
                places.append(time_bin * size + event.samples[0].astype(np.int64))
                values.append(event.samples[1])
        unique, which = np.unique(np.concatenate(places), return_inverse=True)
        self._at, inside = geometry.locate(unique)
        self._added, self._charge = (
            np.bincount(which, weights)[inside] for weights in (None, np.concatenate(values))
        )

    def put_back(self, result: Fluxes, bins: slice, n_frames: np.ndarray) -> None:
        """Add the samples to the fluxes of these time bins, which have ``n_frames`` each.

        The samples enter as they do a plain mean, which is right however bright they are.
        """
        at, which = within(self._at, bins)
        if not (added := self._added[which]).size:
            return
        detector = result.detector
        mean, share = (
            self._charge[which] / added / detector.gain,
            np.minimum(added / n_frames[at[0]], 1),
        )
        flux, variance = (
            np.where(share < 1, image[at], 0) for image in (result.flux, result.variance)
        )
        result.flux[at] = (1 - share) * flux + share * mean
        own = detector.analogue_variance(np.maximum(mean, 0)) / added
        result.variance[at] = (1 - share) ** 2 * variance + share**2 * own
