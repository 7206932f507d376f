"""The errors that a result would have at a flux that the user gives."""

from __future__ import annotations

from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from .._detector.model import EMGainModel, conditioned_detector, error_of, require_model
from .._errors import InputError
from .._estimator.comparison import BRIGHT, FEWEST_FRAMES
from .._estimator.response import Response, Sampling, response_for
from .._estimator.result import PixelFlag
from .._estimator.shrinkage import ramp
from .._io.attachments import ANALOGUE_WEIGHT, attached_map
from .._kernels.accumulate import LINEAR
from .._preprocess.frame_transfer import FrameTransfer
from .._preprocess.lattice import PHASES
from .._strategies.base import Strategy, recipe_of
from .._strategies.from_header import require_model_of, strategy_of
from .._units import values
from .pixel_maps import flat_response, frame_counts, subtracted_dark

#: A pixel is taken to expect at least this many electrons in all, so that no error is zero.
_LEAST_ELECTRONS = 1e-3


def expected_uncertainty(
    image: CCDData, model: EMGainModel, expected: Any, *, strategy: Strategy | str | None = None
) -> StdDevUncertainty:
    """Return the uncertainty that an image would have if its true flux were ``expected``.

    It gives the best weights for a fit: fit once with the image's own uncertainty, give the fitted
    model to this function, and fit again with its result.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData`
        An image, a cube of time bins or a calibrated frame, in electrons per pixel per frame. A
        copy or a slice no longer has each pixel's dark, flat and number of frames; typical ones
        are used.
    model : `EMGainModel`
        The camera, as it was given to the task that made the image.
    expected : float, array, `~astropy.units.Quantity` or `~astropy.nddata.CCDData`
        The true flux in each pixel, **with the sky**, but without a dark that was subtracted.
    strategy : str or strategy, optional
        By default it is read from the header. Only a subclass of `ThresholdStrategy` must be given.

    Returns
    -------
    `~astropy.nddata.StdDevUncertainty`
        In the image's shape, with NaN where that is masked. It lacks the error of a flat field.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> image = em.count_photons(em.simulate_frames(0.1, model, 100, seed=1), model)
    >>> error = em.expected_uncertainty(image, model, 0.1)
    >>> print(f"{error.array.mean():.3f} for a scatter of {image.data.std():.3f}")
    0.035 for a scatter of 0.035
    """
    model = require_model(model)
    if not isinstance(image, CCDData) or "EMCORR" not in image.meta or image.unit != u.electron:
        raise InputError(
            "expected_uncertainty takes a result of emccdproc in electrons per pixel per frame, "
            "with its header, and before any change of its unit."
        )
    require_model_of(image.meta, model)
    if "EMLEVERR" in image.meta or image.meta.get("EMSELECT") == "fourier":
        raise InputError(
            "The errors of a master dark, or of an image from Fourier selection, do not follow "
            "from its flux alone. Use its own uncertainty, which is safe as weights."
        )
    if isinstance(expected, np.ma.MaskedArray):
        expected = np.ma.filled(expected.astype(float), np.nan)
    light = values(expected, u.electron, "expected")
    if light.shape not in (image.shape, image.shape[-2:], ()):
        raise InputError(f"expected has shape {light.shape}, but the image has {image.shape}.")
    recipe = recipe_of(strategy_of(image.meta, strategy), model)
    # An oversampled image holds a share of the flux of a camera's pixel, with all of its noise. A
    # reprojected one holds a share of the flux, and the same share of the variance.
    area = image.meta.get("EMAREA", 1.0)
    pixels = image.meta.get("EMFINE", 1) ** 2 / area
    dark, dark_variance = subtracted_dark(image)
    counts = np.maximum(frame_counts(image), 1).astype(float)
    unknown = ~np.isfinite(light + dark + image.data)
    unknown |= False if image.mask is None else image.mask
    flat = flat_response(image)
    light, dark = np.broadcast_to(np.nan_to_num(light), image.shape) * flat, dark * flat
    if transfer := FrameTransfer.of(model, image.meta.get("EXPTIME"), "the image's frames"):
        light = transfer.smear(light)
    flux = (light + dark) * pixels
    flux = np.maximum(np.where(unknown, 0, flux), _LEAST_ELECTRONS / counts)

    detector, bias_variance = conditioned_detector(model), error_of(model, "bias_map") ** 2
    variance = detector.analogue_variance(flux) / counts + bias_variance / detector.gain**2
    several, most = len(recipe.features.used) > 1, float(counts.max())
    if recipe.features.kind != LINEAR and not (several and most < FEWEST_FRAMES):
        off_lattice = np.arange(PHASES + 1) == PHASES
        sampling = Sampling.of(model, 1.0 * off_lattice, np.zeros(1, int))
        response = response_for(recipe.features, sampling, most if several else 1.0)
        counted = _count_variance(response, flux) / counts
        counted += np.interp(flux, response.nodes, response.bias_slope[0]) ** 2 * bias_variance
        share = np.maximum(ramp(flux, *BRIGHT), counts < FEWEST_FRAMES) * several
        if not recipe.steady:
            share = np.maximum(share, _analogue_weight(image, flags_tell=recipe.steady is None))
        variance = counted + share**2 * (variance - counted)
    variance = variance / (area * (pixels * flat) ** 2) + dark_variance
    return StdDevUncertainty(np.where(unknown, np.nan, np.sqrt(variance)), unit=image.unit)


def _count_variance(response: Response, flux: np.ndarray) -> np.ndarray:
    """Return one frame's variance, with the weights that a pixel of this flux would be given."""
    rows = np.zeros(flux.shape, np.int16)
    if response.levels.size:
        rows = np.where(response.borrows(flux), response.borrowed_set(flux), rows)
    rows *= response.n_classes
    return response.look_up(response.variance, rows.ravel(), flux.ravel()).reshape(flux.shape)


def _analogue_weight(image: CCDData, *, flags_tell: bool) -> np.ndarray:
    """Return the weight that the analogue mean has in each pixel because the light varies.

    The flags add a sky or a time bin that varies, unless the strategy has set them everywhere.
    """
    if isinstance(image.flags, np.ndarray):
        flagged = image.flags & np.uint8(PixelFlag.VARYING) > 0
    else:
        flagged = np.array(image.meta.get("EMNVARY", 0) > image.shape[-2] * image.shape[-1] / 2)
    weight = attached_map(image, ANALOGUE_WEIGHT)
    return flagged if weight is None else np.maximum(weight, flagged & flags_tell)
