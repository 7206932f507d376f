"""Aperture sums on an image or cube, with an unclipped sky and the errors that pixels share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import QTable

from .._counting.bin_times import bin_times
from .._detector.model import EMGainModel
from .._errors import InputError, warn
from .._estimator.result import PixelFlag
from .._io.attachments import DARK_VARIANCE, attached_map
from .._units import values
from .aperture_limits import ApertureLimits


@dataclass(frozen=True)
class _Footprint:
    """The flat indices of the pixels that a region covers, and the fraction covered of each."""

    pixels: np.ndarray
    weights: np.ndarray
    position: tuple[float, float] = (np.nan, np.nan)
    #: The area that lies beyond the image.
    outside: float = 0.0


def aperture_flux(
    image: CCDData,
    aperture: Any,
    *,
    sky: Any = None,
    sky_mask: Any = None,
    model: EMGainModel | None = None,
    confidence: float = 0.95,
    strategy: Any = None,
) -> QTable:
    """Sum an image, or each time bin of a cube, in apertures, less the mean of a local sky.

    The sky is a plain mean. At a few events per pixel their distribution is so skewed that a median
    or a clipped mean lies well below it, and makes every star too bright.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData`
        A result of `count_photons` or `lucky_image`, flat-fielded or not.
    aperture : photutils aperture, or a list of them
        At one position or several, in the image's pixels or on the sky.
    sky : photutils aperture, boolean image or number, optional
        Where the sky is measured: usually an annulus at the same positions, or one region for all.
        A number is a sky per pixel that is known exactly. By default none is subtracted.
    sky_mask : boolean image, optional
        True for pixels to leave out of the sky, such as other stars.
    model : `EMGainModel`, optional
        The camera with which the image was counted. It adds a significance and limits that hold
        however few photons there are.
    confidence : float
        The probability that each one-sided limit holds.
    strategy : strategy, optional
        For the limits, if the image was counted with a strategy of your own. Otherwise the header
        names it.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each position; for a cube, for each position and ``bin``, with the columns of
        `bin_times`. ``id`` counts the positions from 1, ``x`` and ``y`` are in pixels from 0, and
        ``flags`` joins the `PixelFlag` bits in the aperture. The others are in the image's unit:

        ``flux``, ``sky``
            The sum less the sky, and the sky per pixel.
        ``flux_err``
            The noise of the aperture and of its sky.
        ``calibration_err``
            The error that rows share, and that no averaging removes: the model's, and in a cube the
            dark's. It is NaN if the image has lost its header.
        ``lower``, ``upper``
            With ``model``: the one-sided limits on the source's flux. Neither is negative.
            ``upper`` is infinite if a strategy with a top level cannot bound the flux.

        With ``model`` there is also ``significance``: the number of Gaussian sigmas that is as
        improbable as this sum would be without a source. It is negative for a deficit.

    Warns
    -----
    EMCCDWarning
        When an aperture holds masked pixels or crosses the edge. These parts are left out; if they
        are masked because they saturate, the flux is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import emccdproc as em
    >>> from photutils.aperture import CircularAnnulus, CircularAperture
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500, errors={"response": 4})
    >>> y, x = np.indices((32, 32))
    >>> light = 0.1 + 20 * np.exp(-((x - 15) ** 2 + (y - 16) ** 2) / 4) / (4 * np.pi)
    >>> image = em.count_photons(em.simulate_frames(light, model, 1000, seed=1), model)
    >>> star, ring = CircularAperture((15, 16), 6), CircularAnnulus((15, 16), 9, 14)
    >>> row = em.aperture_flux(image, star, sky=ring)[0]
    >>> print(f"{row['flux']:.0f} +/- {row['flux_err'].value:.1f}")
    20 electron +/- 0.2
    """
    if not isinstance(image, CCDData) or image.ndim not in (2, 3) or image.uncertainty is None:
        raise InputError(
            "aperture_flux takes an image or a cube of time bins as a CCDData with an uncertainty, "
            "such as count_photons returns. Of a lucky result, give its .image."
        )
    apertures = _footprints(aperture, image, "aperture")
    skies, known_sky = _skies(sky, sky_mask, image, len(apertures))
    planes = _Planes.of(image)
    limits = None if model is None else ApertureLimits(image, model, strategy, confidence)
    rows = [
        planes.measure(one, ring, known_sky, limits)
        for one, ring in zip(apertures, skies, strict=True)
    ]
    columns = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
    if limits is not None:
        columns |= limits.columns()
    n_bins = len(planes.data)
    ids = np.repeat(np.arange(1, len(rows) + 1), n_bins)
    if (empty := planes.empty()).any():
        which = f"{empty.sum()} of {n_bins} planes have" if image.ndim == 3 else "The image has"
        warn(
            f"{which} only masked pixels, as when all the frames were left out, so the flux there "
            "is NaN."
        )
    for name, problem in (
        ("incomplete", "hold masked pixels or cross the edge, so their flux is too low or NaN"),
        ("no_sky", "have no unmasked sky pixel, so their flux is NaN"),
    ):
        if (bad := np.unique(ids[columns.pop(name) & ~np.tile(empty, len(rows))])).size:
            listed = ", ".join(map(str, bad[:10])) + ", ..." * (bad.size > 10)
            warn(f"{bad.size} of {len(rows)} apertures (id {listed}) {problem}.")

    x, y = np.repeat([one.position for one in apertures], n_bins, axis=0).T
    table = QTable({"id": ids, "x": x, "y": y})
    if image.ndim == 3:
        table["bin"] = np.tile(np.arange(n_bins), len(rows))
        for name, column in _bin_columns(image).items():
            table[name] = column[table["bin"].data]
    for name, column in columns.items():
        table[name] = column if name in ("flags", "significance") else column * image.unit
    return table


@dataclass(frozen=True)
class _Planes:
    """An image or cube as (bins, flat pixels), and the errors that its pixels share."""

    data: np.ndarray
    variance: np.ndarray
    mask: np.ndarray | None
    flags: np.ndarray | None
    #: The part of the variance that is the same in every bin.
    dark_variance: np.ndarray | None
    relative_error: float
    level_error: float
    #: The number of pixels that share one sample's noise, in an oversampled image.
    oversampling: float

    @classmethod
    def of(cls, image: CCDData) -> _Planes:
        def flat(array: Any) -> Any:
            usable = isinstance(array, np.ndarray) and array.shape[-2:] == image.shape[-2:]
            return array.reshape(-1, image.shape[-2] * image.shape[-1]) if usable else None

        meta = image.meta
        level_error = meta.get("EMCALABS", np.nan) * u.electron
        if image.unit.is_equivalent(u.electron / u.s):
            level_error = level_error / (meta.get("EXPTIME", np.nan) * u.s)
        known = level_error.unit.is_equivalent(image.unit)
        variance = image.uncertainty.represent_as(VarianceUncertainty).array
        return cls(
            data=flat(image.data),
            variance=flat(variance),
            mask=flat(image.mask),
            flags=flat(image.flags),
            dark_variance=flat(attached_map(image, DARK_VARIANCE)) if image.ndim == 3 else None,
            relative_error=meta.get("EMCALREL", np.nan),
            level_error=level_error.to_value(image.unit) if known else np.nan,
            oversampling=meta.get("EMFINE", 1) ** 2,
        )

    def empty(self) -> np.ndarray:
        """Return whether each plane lacks any usable pixel."""
        return np.array([not np.isfinite(plane).any() for plane in self.data], bool)

    def measure(
        self,
        aperture: _Footprint,
        sky: _Footprint | None,
        known_sky: float,
        limits: ApertureLimits | None,
    ) -> dict[str, np.ndarray]:
        """Return one position's columns, and hand its sums to ``limits``."""
        pixels = aperture.pixels if sky is None else np.union1d(aperture.pixels, sky.pixels)
        data, variance = self.data[:, pixels], self.variance[:, pixels]
        good = np.isfinite(data) & np.isfinite(variance)
        good &= True if self.mask is None else ~self.mask[:, pixels]
        data, variance = np.where(good, data, 0), np.where(good, variance, 0)

        def spread(footprint: _Footprint) -> np.ndarray:
            weights = np.zeros(len(pixels))
            weights[np.searchsorted(pixels, footprint.pixels)] = footprint.weights
            return weights

        inside = spread(aperture) > 0
        weights = spread(aperture) * good
        area, level = weights.sum(axis=1), np.full(len(data), known_sky)
        flux = np.sum(weights * data, axis=1)
        if sky is not None:
            ring = spread(sky) * good
            ring /= np.where(ring.any(axis=1), ring.sum(axis=1), np.nan)[:, None]
            level = np.where(ring.size, np.sum(ring * data, axis=1), np.nan)
            weights = weights - area[:, None] * ring
        flux -= area * level
        noise = np.sum(weights**2 * variance, axis=1)
        shared = (self.relative_error * flux) ** 2
        shared += (self.level_error * area) ** 2 if sky is None else 0
        if self.dark_variance is not None:
            dark = np.sum(weights**2 * np.nan_to_num(self.dark_variance[:, pixels]), axis=1)
            noise, shared = np.maximum(noise - dark, 0), shared + dark

        flags = np.zeros(good.shape, np.uint8) if self.flags is None else self.flags[:, pixels]
        saturated = (flags & np.uint8(PixelFlag.SATURATED) > 0) & ~good & inside
        unknown = np.where(saturated.any(axis=1) | (area == 0), np.nan, 0)
        if limits is not None:
            limits.add(pixels, weights, data, flux + unknown, level)
        return {
            "flux": flux + unknown,
            "flux_err": np.sqrt(noise * self.oversampling) + unknown,
            "calibration_err": np.sqrt(shared) + unknown,
            "sky": level,
            "flags": np.bitwise_or.reduce(flags[:, inside], axis=1),
            "incomplete": (~good & inside).any(axis=1) | (aperture.outside > 1e-6),
            "no_sky": np.isnan(level),
        }


def _footprints(apertures: Any, image: CCDData, name: str) -> list[_Footprint]:
    """Return the footprint of each position of some photutils apertures."""
    shape, found = image.shape[-2:], []
    for aperture in apertures if isinstance(apertures, list | tuple) and apertures else [apertures]:
        if hasattr(aperture, "to_pixel"):
            if image.wcs is None:
                raise InputError(f"{name} is on the sky, but the image has no WCS.")
            aperture = aperture.to_pixel(image.wcs.celestial)
        if not hasattr(aperture, "to_mask"):
            raise InputError(
                f"{name} must be a photutils aperture, such as CircularAperture((x, y), r=5), not "
                f"{type(aperture).__name__}."
            )
        masks = aperture.to_mask(method="exact")
        masks = masks if isinstance(masks, list) else [masks]
        for mask, position in zip(masks, np.atleast_2d(aperture.positions), strict=True):
            y, x = np.nonzero(mask.data)
            weights, y, x = mask.data[y, x], y + mask.bbox.iymin, x + mask.bbox.ixmin
            on = (y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])
            pixels = (y * shape[1] + x)[on]
            found.append(_Footprint(pixels, weights[on], tuple(position), weights[~on].sum()))
    return found


def _skies(sky: Any, sky_mask: Any, image: CCDData, n: int) -> tuple[list[Any], float]:
    """Return the sky's footprint (or `None`) for each of ``n`` positions, and the known sky."""

    def boolean(array: Any, name: str) -> np.ndarray:
        if np.shape(array) != image.shape[-2:] or np.asarray(array).dtype != bool:
            raise InputError(f"{name} must be a boolean image of shape {image.shape[-2:]}.")
        return np.ravel(array)

    if sky is None or np.isscalar(sky) or (isinstance(sky, u.Quantity) and sky.isscalar):
        if sky_mask is not None:
            raise InputError("sky_mask has no effect unless sky is an aperture or an image.")
        return [None] * n, 0.0 if sky is None else float(values(sky, image.unit, "sky"))
    if isinstance(sky, np.ndarray):
        pixels = np.flatnonzero(boolean(sky, "sky"))
        found = [_Footprint(pixels, np.ones(pixels.size))]
    else:
        found = _footprints(sky, image, "sky")
    if len(found) not in (1, n):
        raise InputError(f"sky has {len(found)} positions, but aperture has {n}.")
    if sky_mask is not None:
        clear = ~boolean(sky_mask, "sky_mask")
        found = [_Footprint(one.pixels, one.weights * clear[one.pixels]) for one in found]
    return found * (n // len(found)), 0.0


def _bin_columns(cube: CCDData) -> dict[str, Any]:
    """Return the columns of `bin_times`, or none if the cube has lost its header or some bins."""
    try:
        return dict(bin_times(cube).columns)
    except InputError:
        return {}
