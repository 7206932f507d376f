"""What went into each pixel of a result: its number of frames, the dark and the flat field.

A result carries these as attachments. A copy or a slice has lost them, and its header then gives
the values of a typical pixel.
"""

import numpy as np
from astropy.nddata import CCDData

from .._errors import InputError
from .._io.attachments import DARK, DARK_VARIANCE, FLAT, FRAME_COUNTS, attach_map, attached_map
from .._observation import Setup
from .._preprocess.dark import Dark
from .bin_times import bin_times


def keep_frame_counts(image: CCDData, counts: np.ndarray) -> None:
    """Attach each pixel's number of frames, unless the header's NCOMBINE is true of them all."""
    if counts.min() != counts.max() or counts.max() != image.meta.get("NCOMBINE"):
        whole = counts.astype(np.min_scalar_type(int(counts.max())))
        attach_map(image, FRAME_COUNTS, whole.reshape(image.shape))


def frame_counts(image: CCDData) -> np.ndarray:
    """Return the number of frames that went into each pixel of a result.

    Pixels differ where samples were masked or hit, and at the edges of an aligned image.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData`
        An image or a cube, as a task or `read_result` returned it. A copy or a slice has only its
        header, which gives the same number for all pixels.

    Returns
    -------
    `~numpy.ndarray`
        Read-only, and of the image's shape.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> frames = em.simulate_frames(0.3, model, 50, seed=1)
    >>> int(em.frame_counts(em.count_photons(frames, model, exclude=range(10))).max())
    40
    """
    counts = attached_map(image, FRAME_COUNTS)
    if counts is None and image.ndim == 3 and "EMNFRAME" in image.meta:
        counts = np.asarray(bin_times(image)["n_frames"])[:, None, None]
    elif counts is None:
        if "NCOMBINE" not in image.meta and "EMFRAME" not in image.meta:
            raise InputError(
                "The image's header has no card NCOMBINE, so its number of frames is unknown. "
                "Give a result of emccdproc that still has its header."
            )
        counts = np.array(image.meta.get("NCOMBINE", 1))
    return np.broadcast_to(counts, image.shape)


def keep_maps(image: CCDData, setup: Setup) -> None:
    """Attach the dark and the flat field that were applied."""
    keep_dark(image, setup.divided_dark)
    if setup.flat is not None:
        attach_map(image, FLAT, setup.flat.response.astype(np.float32))


def flat_response(image: CCDData) -> np.ndarray | float:
    """Return the flat field that each pixel was divided by, and 1 where that is unknown."""
    response = attached_map(image, FLAT)
    return 1.0 if response is None else np.where(response > 0, response, 1)


def keep_dark(image: CCDData, dark: Dark | None) -> None:
    """Attach the dark that was subtracted and its variance, where they are images."""
    if dark is not None:
        for name, values in ((DARK, dark.level), (DARK_VARIANCE, dark.variance)):
            if np.ndim(values):
                attach_map(image, name, np.array(values, float).reshape(np.shape(values)[-2:]))


def subtracted_dark(image: CCDData) -> tuple[np.ndarray | float, np.ndarray | float]:
    """Return the dark that was subtracted from each pixel, and its variance."""
    level, variance = attached_map(image, DARK), attached_map(image, DARK_VARIANCE)
    meta = image.meta
    # Results of the first releases record only the model's dark charge.
    typical = meta.get("EMDARK", 0.0) if meta.get("EMDARKSB", "none") != "none" else 0.0
    return (
        meta.get("EMDARKLV", typical / meta.get("EMFINE", 1) ** 2) if level is None else level,
        meta.get("EMDARKER", 0.0) ** 2 if variance is None else variance,
    )
