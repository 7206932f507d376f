"""Putting back events that each batch took for cosmic rays, but the run shows to be a source."""

import numpy as np

from .._preprocess.geometry import Geometry
from .._preprocess.outliers import Outliers
from .result import Estimate


def put_back_sources(
    result: Estimate,
    outliers: Outliers,
    n_frames: np.ndarray,
    frames_per_bin: int | None,
    geometry: Geometry,
) -> None:
    """Add their samples to a finished estimate whose time bins have ``n_frames`` each.

    The samples enter as they do a plain mean, which is right however bright they are.
    """
    size, places, values = geometry.shape[0] * geometry.shape[1], [], []
    for event in outliers.split(geometry.oriented_shape)[1]:
        if event.samples is not None:
            time_bin = event.frame // frames_per_bin if frames_per_bin else 0
            places.append(time_bin * size + event.samples[0].astype(np.int64))
            values.append(event.samples[1])
    if not places:
        return
    unique, which = np.unique(np.concatenate(places), return_inverse=True)
    at, inside = geometry.locate(unique)
    detector, n = result.detector, n_frames[at[0]]
    added, charge = (
        np.bincount(which, weights)[inside] for weights in (None, np.concatenate(values))
    )
    mean, share = charge / added / detector.gain, np.minimum(added / n, 1)
    flux, variance = (np.where(share < 1, image[at], 0) for image in (result.flux, result.variance))
    result.flux[at] = (1 - share) * flux + share * mean
    own = detector.analogue_variance(np.maximum(mean, 0)) / added
    result.variance[at] = (1 - share) ** 2 * variance + share**2 * own
