"""From a result's pixels and header to the limits on its aperture sums."""

from __future__ import annotations

import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData

from .._counting.pixel_maps import flat_response, frame_counts, subtracted_dark
from .._detector.model import EMGainModel, conditioned_detector, error_of, require_model
from .._errors import InputError, warn
from .._estimator.result import PixelFlag
from .._estimator.scores import scores_for
from .._strategies.base import recipe_of
from .._strategies.from_header import strategy_of
from .._units import number
from .limits import Sums, limits

#: Sums are solved in groups of about this many pixels, to bound the memory. Each sum's own overhead
#: counts as the second number of pixels.
_PIXELS_AT_ONCE, _PIXELS_PER_SUM = 1 << 19, 400
#: The inversion cannot resolve a confidence above this.
_HIGHEST_CONFIDENCE = 1 - 1e-9
#: A model whose response differs by more than this share from the image's is of other settings.
_OTHER_RESPONSE = 0.2
#: A dark's pixel is hot if it has this many times the mean variance. Single events give less.
_HOT_VARIANCE = 30.0


class ApertureLimits:
    """Collects the sums of one aperture after another, and solves many at a time."""

    def __init__(self, image: CCDData, model: EMGainModel, strategy: Any, confidence: Any) -> None:
        meta, model = image.meta, require_model(model)
        self._confidence = number(confidence, u.one, "confidence")
        if not 0.5 < self._confidence <= _HIGHEST_CONFIDENCE:
            raise InputError(
                f"confidence must lie between 0.5 and 1, such as 0.95, not {confidence!r}."
            )
        recipe = recipe_of(strategy_of(meta, strategy), model)
        detector = conditioned_detector(model)
        if not math.isclose(
            meta.get("EMRESP", detector.gain), detector.gain, rel_tol=_OTHER_RESPONSE
        ):
            warn(
                f"The image was counted with a response of {meta['EMRESP']:.4g} adu per electron, "
                f"but the model has {detector.gain:.4g}. For true limits, give the image's model."
            )
        counts = frame_counts(image)
        self._scores = scores_for(recipe.features, detector, max(int(counts.max()), 1))
        self._electrons = _electrons_per_frame(image)
        oversampling = meta.get("EMFINE", 1) ** 2
        #: The detector's pixels in one of the image's.
        self._area = meta.get("EMAREA", 1.0) / oversampling
        self._bias_error = error_of(model, "bias_map") / math.sqrt(self._area)
        self._level_error = meta.get("EMCALABS", 0.0)

        def flat(array: Any) -> np.ndarray:
            return np.broadcast_to(array, image.shape).reshape(-1, math.prod(image.shape[-2:]))

        dark, dark_variance = subtracted_dark(image)
        self._counts, self._dark = flat(counts), flat(dark)
        self._flat = flat(flat_response(image))
        self._usual_dark = _usual_dark(dark / self._area, dark_variance * oversampling)
        self._dark_variance = flat(dark_variance * oversampling)
        adapts = recipe.steady is not True and np.shape(image.flags) == image.shape
        self._flags = flat(image.flags if adapts else np.uint8(0))
        self._waiting: list[Sums] = []
        self._n_waiting = 0
        self._responses: list[np.ndarray] = [np.empty(0)]
        self._known: list[np.ndarray] = []
        self._solved = [np.empty((3, 0))]

    def add(
        self,
        pixels: np.ndarray,
        weights: np.ndarray,
        data: np.ndarray,
        flux: np.ndarray,
        sky: np.ndarray,
    ) -> None:
        """Queue one aperture: its weights and values as (bins, pixels), its sums and sky."""
        self._known.append(known := np.isfinite(flux) & (weights > 0).any(axis=1))
        step = _PIXELS_AT_ONCE // (len(pixels) + _PIXELS_PER_SUM) + 1
        for first in range(0, len(all_bins := np.flatnonzero(known)), step):
            bins = all_bins[first : first + step]
            sums = self._sums(
                (bins[:, None], pixels), weights[bins], data[bins], flux[bins], sky[bins]
            )
            self._waiting.append(sums)
            self._n_waiting += len(sums.weights) + _PIXELS_PER_SUM * len(bins)
            if self._n_waiting >= _PIXELS_AT_ONCE:
                self._solve()

    def columns(self) -> dict[str, np.ndarray]:
        """Return the significance and the limits of all the sums, in the image's unit."""
        self._solve()
        known = np.concatenate(self._known)
        significance, lower, upper = result = np.full((3, len(known)), np.nan)
        result[:, known] = np.hstack(self._solved)
        scale = np.full(len(known), self._electrons)
        scale[known] *= np.concatenate(self._responses)
        return {"significance": significance, "lower": lower / scale, "upper": upper / scale}

    def _sums(
        self,
        at: tuple[np.ndarray, np.ndarray],
        weights: np.ndarray,
        data: np.ndarray,
        flux: np.ndarray,
        sky: np.ndarray,
    ) -> Sums:
        """Return the sums over the bins and pixels ``at``, in terms of the detector's samples.

        A dark with an error is itself a count of a few events, like a measured sky. Its part under
        the aperture becomes one more pixel, with a negative weight and as many samples as give that
        error. A flat field is undone by its mean over the aperture.
        """
        per_pixel, area = self._electrons / self._area, self._area
        inside, used = weights > 0, weights != 0
        self._responses.append(response := np.average(self._flat[at], 1, weights * inside))
        flux, sky, data = flux * response, sky * response, data * response[:, None]
        dark = np.where(used, self._dark[at], 0) * response[:, None] / area
        errors = (weights * response[:, None]) ** 2 * np.where(used, self._dark_variance[at], 0)
        total, dark_variance = np.sum(weights * inside, axis=1), np.sum(errors * inside, axis=1)
        others = errors.sum(axis=1) - dark_variance
        # Where the darks happened to hold no event their error is underestimated, so use at least
        # the usual one.
        usual_level, usual_variance = self._usual_dark
        dark_variance = np.maximum(
            dark_variance, usual_variance * np.sum(weights**2 * inside, axis=1)
        )
        level = np.sum(weights * inside * dark, axis=1) / total
        one_sample = (total * area) ** 2 * self._scores.variance_at(np.maximum(level, usual_level))
        counted = (dark_variance > 0) & (one_sample > dark_variance)
        used = np.column_stack([used, counted])

        def with_dark(pixels: np.ndarray, of_dark: np.ndarray) -> np.ndarray:
            return np.column_stack([pixels, of_dark])[used]

        zero_level = (self._level_error * weights.sum(axis=1)) ** 2
        return Sums(
            flux=flux * self._electrons,
            sky=sky * per_pixel,
            shared_variance=zero_level + others + dark_variance * ~counted,
            n_pixels=used.sum(axis=1),
            weights=with_dark(weights, -total) * area,
            samples=with_dark(
                np.maximum(self._counts[at], 1) * area,
                one_sample / np.where(counted, dark_variance, 1),
            ),
            data=with_dark(data * per_pixel, 0 * level),
            background=with_dark(dark + (sky * per_pixel)[:, None], level),
            analogue=with_dark(self._flags[at] & np.uint8(PixelFlag.VARYING), 0 * level) > 0,
        )

    def _solve(self) -> None:
        if self._waiting:
            sums = Sums.joined(self._waiting)
            self._solved.append(limits(sums, self._scores, self._bias_error, self._confidence))
        self._waiting, self._n_waiting = [], 0


def _usual_dark(level: Any, variance: Any) -> tuple[float, float]:
    """Return a dark's mean level and mean variance, without its hot pixels."""
    level, variance = np.broadcast_arrays(level, variance)
    usual = np.isfinite(level + variance)
    if not usual.any():
        return 0.0, 0.0
    usual &= variance <= _HOT_VARIANCE * variance[usual].mean()
    return float(level[usual].mean()), float(variance[usual].mean())


def _electrons_per_frame(image: CCDData) -> float:
    """Return what one of the image's units is in electrons per frame."""
    if image.unit.is_equivalent(u.electron):
        return float(image.unit.to(u.electron))
    if image.unit.is_equivalent(u.electron / u.s) and "EXPTIME" in image.meta:
        return float(image.unit.to(u.electron / u.s) * image.meta["EXPTIME"])
    raise InputError(
        f"Limits need an image in electrons per frame, or per second with the card EXPTIME, but "
        f"this one is in {image.unit}. Measure it before converting it."
    )
