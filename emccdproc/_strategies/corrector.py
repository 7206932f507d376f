"""From the mean of thresholded frames to flux."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

from .._detector.model import EMGainModel, error_of, raw_detector, require_model, smear_of
from .._errors import InputError, SaturationWarning, warn
from .._estimator.calibration_error import add_calibration_error
from .._estimator.censored import MOST_SATURATED, saturation_chance, steady_flux, units_per_electron
from .._estimator.expected_flux import Noise, expected_flux
from .._estimator.moments import moments_at
from .._estimator.recipe import card_text, header_of_mean
from .._estimator.response import TOP_FLUX, Sampling, response_for
from .._estimator.result import Estimate, PixelFlag
from .._io.cards import set_cards
from .._io.header import as_header, split_header
from .._io.source import as_variance
from .._kernels.accumulate import LINEAR
from .._preprocess.frame_transfer import FrameTransfer
from .._preprocess.lattice import PHASES, in_steps, phase_classes
from .._units import values
from .base import measuring_features
from .plain_mean import MeanOfCounts
from .threshold import Analogue, PhotonCounting, PoissonProbability, ThresholdStrategy
from .whole_stack import as_strategy


class PhotometricCorrector:
    """Turns the mean of thresholded frames into true flux, for steady light.

    Parameters
    ----------
    strategy : `ThresholdStrategy` or str
        The strategy whose `~ThresholdStrategy.apply` made the frames.
    model : `EMGainModel`
        The model that it was given.
    method : {"exact", "paper"}
        ``"exact"`` inverts the model's response, which allows for electrons lost below the
        threshold, coincidences, false events, whole-number data, saturation and few frames.
        ``"paper"`` uses equations 6 and 7 of the paper, which assume no read noise.

    References
    ----------
    Basden, Haniff & Mackay (2003), MNRAS 345, 985, section 3.5.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> frames = em.simulate_frames(0.5, model, 200, seed=1)
    >>> mean = em.PhotonCounting().apply(frames, model).data.mean(axis=0)
    >>> image = em.PhotometricCorrector("pc", model).correct(mean, n_frames=200)
    >>> print(f"{mean.mean():.2f} counts are {image.data.mean():.2f} electrons")
    0.35 counts are 0.50 electrons
    """

    def __init__(
        self, strategy: ThresholdStrategy | str, model: EMGainModel, *, method: str = "exact"
    ) -> None:
        chosen = as_strategy(strategy)
        if not isinstance(chosen, ThresholdStrategy):
            raise InputError(f"{chosen!r} needs the frames, not their mean: use count_photons.")
        if method not in ("exact", "paper"):
            raise InputError(f"method must be 'exact' or 'paper', not {method!r}.")
        if method == "paper" and type(chosen) not in (Analogue, PhotonCounting, PoissonProbability):
            raise InputError(f"The paper has no formula for {chosen!r}: use method='exact'.")
        self._strategy, self._model, self._method = chosen, require_model(model), method
        self._features = measuring_features(chosen, model)

    @property
    def strategy(self) -> ThresholdStrategy:
        """The strategy that is corrected for."""
        return self._strategy

    @property
    def model(self) -> EMGainModel:
        """The camera."""
        return self._model

    @property
    def method(self) -> str:
        """``"exact"`` or ``"paper"``."""
        return self._method

    def __repr__(self) -> str:
        return f"PhotometricCorrector({self._strategy!r}, {self._model!r}, method={self._method!r})"

    def correct(self, mean: Any, *, n_frames: Any = None) -> CCDData:
        """Correct a mean of counts.

        Parameters
        ----------
        mean : `~astropy.nddata.CCDData` or array
            The plain average of the thresholded frames, with no clipping. Its own uncertainty
            serves only to check that: the uncertainty of the result comes from the model.
        n_frames : int or array, optional
            The number of frames in the mean, or in each pixel of it if samples were masked. The
            default is the header's NCOMBINE.

        Returns
        -------
        `~astropy.nddata.CCDData`
            Mean electrons per pixel per frame, as from `count_photons`.

        Warns
        -----
        EMCCDWarning
            When the values or the header show that ``mean`` is no plain average of counts.
        """
        meta = as_header(getattr(mean, "meta", None))
        header, wcs = split_header(meta, getattr(mean, "wcs", None), "mean")
        counts, data = self._unpack(mean, header, n_frames)
        shape = data.shape
        cube = (-1, *(1, 1, *shape)[-2:])
        usable = np.isfinite(data) & (counts > 0)
        data, counts = (np.where(usable, a, 0.0).reshape(cube) for a in (data, counts))
        sampling, classes = self._sampling(header, data.shape)
        variance = _given_variance(mean, data.shape)
        image = MeanOfCounts(data, counts, variance, header, self._features, sampling.smooth)
        if problem := image.problem():
            warn(problem)
        invert = self._exact if self._method == "exact" else self._paper
        result = invert(data, counts, sampling, classes)
        too_bright = np.isnan(result.flux)
        if too_bright.any():
            warn(
                f"{np.count_nonzero(too_bright)} pixels are too bright for {self._strategy!r} or "
                "for the camera, and are masked.",
                SaturationWarning,
            )
        mask = ~usable | too_bright.reshape(shape)
        flux, variance = (
            np.where(mask, np.nan, a.reshape(shape)) for a in (result.flux, result.variance)
        )
        if transfer := FrameTransfer.of(self._model, header.get("EXPTIME"), "these frames"):
            flux, variance = transfer.remove(flux, variance)

        header = header_of_mean(header, self._model, repr(self._strategy), int(counts.max()))
        for key in ("EMNPIX", "EMTOTAL"):
            header.remove(key, ignore_missing=True)
        set_cards(header, EMCORR=self._method)
        add_calibration_error(
            header, self._model, lambda name, at: result.sensitivity(name, at, 0.0), flux
        )
        return CCDData(
            flux,
            unit=u.electron,
            uncertainty=StdDevUncertainty(np.sqrt(variance)),
            mask=mask,
            flags=result.flags.reshape(shape),
            wcs=wcs,
            meta=header,
        )

    def _unpack(
        self, mean: Any, header: fits.Header, n_frames: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Check the input, and return the frames per pixel (0 where masked) and the mean counts."""
        if "EMCORR" in header:
            raise InputError("This image is a corrected flux already.")
        if header.get("EMSTRAT", card_text(repr(self._strategy))) != card_text(
            repr(self._strategy)
        ):
            raise InputError(
                f"The frames were thresholded with {header['EMSTRAT']}, not {self._strategy!r}."
            )
        detector, knots = raw_detector(self._model), self._features.knots
        ours = {"EMRESP": detector.gain, "EMNOISE": detector.noise, "EMTHRESH": knots and knots[0]}
        if not all(
            math.isclose(header[key], value or 0) for key, value in ours.items() if key in header
        ):
            raise InputError("The frames were thresholded with another model; give that one.")
        n_frames = header.get("NCOMBINE") if n_frames is None else n_frames
        if n_frames is None:
            raise InputError(
                "The number of frames in the mean is unknown: give n_frames. "
                "(ccdproc.combine does not write NCOMBINE.)"
            )
        plain = mean.data if isinstance(mean, np.ma.MaskedArray) else mean
        data = values(plain, u.electron, "mean")
        counts = values(n_frames, u.one, "n_frames")
        if counts.shape not in ((), data.shape) or not (counts.min() >= 0 and counts.max() >= 1):
            raise InputError("n_frames must be a positive number, or one number per pixel.")
        hidden = getattr(mean, "mask", None)
        counts = np.where(
            False if hidden is None else hidden, 0.0, np.broadcast_to(counts, data.shape)
        )
        top = len(self._features.knots) if self._features.bounded else np.inf
        seen = data[counts > 0]
        if self._features.kind != LINEAR and np.any((seen < -1e-6) | (seen > top + 1e-6)):
            raise InputError(
                f"These values cannot be means of {self._strategy!r} counts. Give their plain "
                "average, not a sum and with no scaling, and leave subtract_dark, flat_correct, "
                "block_reduce and transform_image until after the correction."
            )
        return counts, data

    def _sampling(self, header: fits.Header, shape: tuple[int, ...]) -> tuple[Sampling, np.ndarray]:
        """Return the `Sampling` of the frames, from their header, and each pixel's class in it."""
        model = self._model
        bias = np.asarray(model.bias.value)
        whole = header.get("EMWHOLE", 1.0 if bias.any() else -1.0)
        phases = np.zeros(PHASES + 1)
        on_lattice = whole >= 0 and not smear_of(model) and bias.shape in ((), shape[1:])
        phases[[0, PHASES // 2, PHASES]] = (whole, 1 - whole, 0) if on_lattice else (0, 0, 1)
        present, classes = phase_classes(
            bias / model.code_step if on_lattice else np.zeros(()), shape
        )
        level = math.inf if model.saturation is None else float(model.saturation.value)
        ceiling = header.get("EMSATLEV", min(level, 65535) if bias.any() else level) - bias.mean()
        sampling = Sampling.of(
            model,
            phases,
            present,
            offset=float(np.mean(bias - in_steps(bias, model.code_step))),
            ceiling=float(model.nonlinearity.correct(ceiling)) if model.nonlinearity else ceiling,
        )
        return sampling, classes.astype(np.int16).ravel()

    def _exact(
        self, mean: np.ndarray, counts: np.ndarray, sampling: Sampling, classes: np.ndarray
    ) -> Estimate:
        """Return the flux that inverts the model's response."""
        detector, features, response = sampling.detector, self._features, None
        if features.kind == LINEAR:
            flux = mean - detector.serial_moments[0] / detector.gain
            linear = np.ones(mean.shape, bool)
        else:
            response = response_for(features, sampling, 1.0)
            sums = np.zeros((features.n_rows, mean.size))
            sums[features.used[0]] = (mean * counts).ravel()
            solved = response.solve(sums, counts.ravel(), classes, mean.ravel())
            flux, linear = (a.reshape(mean.shape) for a in solved)
        lost = linear & (response is not None and not response.open_ended)
        scale = units_per_electron(detector)
        ceiling = scale * sampling.smooth.ceiling / detector.gain
        near = linear & ~lost & (np.sqrt(np.maximum(scale * flux, 0)) > math.sqrt(ceiling) - 4)
        flags = np.where(counts < counts.max(), PixelFlag.INCOMPLETE, 0).astype(np.uint8)
        if near.any():
            restored, chance = steady_flux(scale * flux[near], ceiling)
            flux[near] = restored / scale
            lost[near] = chance > MOST_SATURATED
        noise = Noise.of_mean(detector) if response is None else Noise.of_count(response, flux)
        at = expected_flux(flux, counts * ~lost, noise)
        if response is None:
            variance = detector.analogue_variance(at)
        else:
            variance = response.look_up(response.variance, classes, at.ravel()).reshape(at.shape)
        # A mean does not show its saturated samples: flag where one is more likely than not.
        flags[counts * saturation_chance(scale * flux, ceiling) > math.log(2)] |= np.uint8(
            PixelFlag.SATURATED
        )
        flux[lost] = np.nan
        result = Estimate(flux, variance / np.maximum(counts, 1), flags, detector, response)
        if spread := error_of(self._model, "bias_map"):
            result.variance[...] += (
                spread * result.sensitivity("bias", np.nan_to_num(flux), 0.0)
            ) ** 2
        return result

    def _paper(
        self, mean: np.ndarray, counts: np.ndarray, sampling: Sampling, classes: np.ndarray
    ) -> Estimate:
        """Return the flux by equations 6 and 7 of the paper."""
        result = self._exact(mean, counts, sampling, classes)
        if isinstance(self._strategy, Analogue):
            flux, slope = mean, np.ones(mean.shape)
        elif isinstance(self._strategy, PhotonCounting):
            missed = np.where(mean < 1, 1 - mean, np.nan)
            flux, slope = -np.log(missed), 1 / missed
        else:
            excess = 0.7 * np.exp(-mean / 3)
            flux = mean / (1 + excess)
            slope = (1 + flux * excess / 3) / (1 + excess)
        if self._features.kind != LINEAR:
            # Convert the error of the exact flux to that of the mean count, and propagate that
            # through the paper's formula.
            nodes = TOP_FLUX * np.linspace(0, 1, 200) ** 2
            rise = moments_at(self._features, sampling.smooth, nodes).slope[
                :, self._features.used[0]
            ]
            slope *= np.interp(result.flux, nodes, rise)
        flux = np.where(np.isnan(result.flux), np.nan, flux)
        return replace(result, flux=flux, variance=result.variance * slope**2)


def _given_variance(mean: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the variance that came with a mean, in this shape, if it has one."""
    uncertainty = getattr(mean, "uncertainty", None)
    kind = getattr(uncertainty, "uncertainty_type", "")
    array = np.asarray(getattr(uncertainty, "array", ()))
    if kind not in ("std", "var", "ivar") or array.size != math.prod(shape):
        return None
    return as_variance(array, kind).reshape(shape)
