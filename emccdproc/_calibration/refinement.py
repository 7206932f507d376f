"""Calibrate in rounds, each of which improves the fit, bias map, smear and choice of pixels."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._detector.model import EMGainModel, smear_of, with_fit
from .._detector.noise import GAUSSIAN
from .._detector.parameters import FitRecord
from .._detector.physics import Detector
from .._io import Chunk, FrameStream, Readable
from .._kernels.histogram import BIAS_ONLY, FITTED, UNUSED
from .._pipeline import Driver
from .._preprocess.bad_frames import RunFacts
from .._preprocess.lattice import in_steps
from .._preprocess.left_out import warn_of_lit_but_kept
from .._preprocess.memory import release_freed_memory
from .._preprocess.options import Options
from .._preprocess.preprocessor import Preprocessor
from .bias_map import BiasMapFit, fit_bias_map
from .bias_score import BiasScore
from .bright_pixels import bright_pixels, faint_hot_share, suspect_pixels
from .checks import FEWEST_SAMPLES, check_events, check_fit
from .dark_sums import DarkPass, DarkSums
from .fit import NAMES, Fit, fit_histogram, rough_fit
from .histogram import highest_fitted
from .known import KnownParameters, settings_of
from .smear import SmearFit
from .start import first_guess

# Another round is made if the bias map moves by this much of the read noise, or if pixels with this
# share of all events come into use or go out of it.
_MAP_TOLERANCE, _PIXEL_TOLERANCE = 0.03, 0.003
# The bias map is corrected only if the measured slope of `BiasScore` is at least this share of the
# expected slope.
_LEAST_SLOPE = 0.6
# A fitted gain below the first number times the read noise is no evidence of electrons, unless the
# flux exceeds the second, in electrons per pixel per frame.
_CLEAR_TAIL, _LIT_FLUX = 1.5, 0.3
# Electrons smaller than this many times the read noise only mimic an offset of the bias.
_LEAST_TAIL = 0.8
# The histogram's bins and the fit's bounds are laid out for the gain of the round before. So
# another round is made if the gain changes by a factor outside this range.
_GAIN_CHANGE = (0.7, 1.4)


@dataclass(frozen=True)
class _Conditioning:
    """What is done to the frames in one round. ``roles`` is (2, ny, nx), as `DarkPass` takes it."""

    bias_map: BiasMapFit
    smear: SmearFit
    roles: np.ndarray


class Refinement:
    """The state of a calibration between rounds, which starts from a first guess on ``chunk``.

    ``roles`` says what the user allows each pixel to be used for.
    """

    def __init__(
        self,
        stream: FrameStream,
        known: KnownParameters,
        options: Options,
        roles: np.ndarray,
        chunk: Chunk,
        threads: int,
    ) -> None:
        self._driver, self._run = Driver(threads), RunFacts()
        self._stream, self._known, self._options, self._allowed = stream, known, options, roles
        self._start = start = first_guess(chunk, stream, known, roles == FITTED)
        self._fit, self._rounds = start.fit, 0
        self._next = _Conditioning(
            BiasMapFit(start.bias + _bias_offset(start.fit)),
            SmearFit(readout=known.readout or "+x"),
            np.array([np.where(start.quiet, roles, UNUSED)] * 2, np.uint8),
        )

    def refine(
        self, batches: Iterable[Readable], again: Callable[[], Iterable[Readable]] | None
    ) -> bool:
        """Sum these frames and fit them. Return whether another round would change the fit.

        ``again`` gives the same batches once more, if that can be done.
        """
        name, before, used = self._stream.name, self._fit, self._next
        bias = in_steps(used.bias_map.bias, before.detector.code_step)
        reducer, self._fitted = self._reducer(bias), used  # frees the last round's map
        release_freed_memory(self._allowed.size)
        sums, finder = self._driver.run(reducer, batches), reducer.preprocessor.cosmic_rays
        release_freed_memory(self._allowed.size)
        finder.require_frames(sums.statistics)
        if again is None:  # before the checks, which such frames may make fail
            warn_of_lit_but_kept(finder.frames.lit_but_kept(sums.statistics.outliers.bad_frames))
        elif stricter := reducer.preprocessor.without_lit_frames(sums.statistics):
            self._run = stricter.run
            del sums
            return self.refine(again(), again)
        self._rounds, self._statistics = self._rounds + 1, sums.statistics
        check_events(sums, name, rough=self._rounds == 1)

        drift = sums.drift / sums.frames.sum()
        clip_level = min(self._start.clip_level, sums.saturation)
        self._headroom = clip_level - float(bias.max()) - abs(drift) - before.detector.code_step
        start = replace(before.detector, noise=before.peak_width, noise_shape=GAUSSIAN)
        top = min(highest_fitted(start.gain, start.noise, before.flux), self._headroom)
        data = sums.histogram.binned(start.noise, start.gain, top)
        if self._rounds == 1:
            fit = rough_fit(data, start, before.flux)
        else:
            faint_hot = faint_hot_share(sums, (used.roles[0] != UNUSED) & (self._allowed == FITTED))
            fit = fit_histogram(data, start, before.flux, faint_hot)
        fit = self._fit = replace(fit, dither_variance=reducer.dither**2 / 12)
        if self._rounds > 1:
            check_fit(fit, self._headroom, name, final=False)

        # Undoing an undershoot magnifies an error of the bias.
        raw_per_restored = float(used.smear.smear.impulse_response.sum())
        level = bias + drift + fit.offset * raw_per_restored
        self._fitted = replace(used, bias_map=replace(used.bias_map, bias=level))
        roles, roles_changed = self._choose_pixels(sums)
        bias_map, map_changed = self._map_bias(sums, reducer.score, roles, bias, raw_per_restored)
        smear = used.smear.updated(sums.trails, self._known.readout)
        self._next = _Conditioning(bias_map, smear, roles)
        ratio = fit.detector.gain / start.gain
        moved = not _GAIN_CHANGE[0] < ratio < _GAIN_CHANGE[1] and _has_tail(fit)
        changed = roles_changed or map_changed or moved or smear.differs_from(used.smear)
        return self._rounds == 1 or changed

    def _reducer(self, bias: np.ndarray) -> DarkPass:
        """Return the reducer for the next round, which subtracts this bias."""
        detector, flux, smear = self._fit.detector, self._fit.flux, self._next.smear
        if not _has_tail(self._fit):
            # Such electrons would pass for a shift of the bias, and leave the bias unmeasurable.
            detector, flux = replace(detector, gain=2 * detector.noise, serial_cic=0.0), 0.01
        model = self._model(detector, flux, bias, smear)
        peak = replace(detector, noise=self._fit.peak_width, noise_shape=GAUSSIAN).smoothed()
        readout = smear.readout if smear.smear else self._known.readout
        return DarkPass(
            preprocessor=Preprocessor(
                model, self._stream.shape, self._stream.unit, self._options, run=self._run
            ),
            detector=peak,
            flux=flux,
            score=BiasScore.of(peak, flux),
            roles=self._next.roles,
            smear_axes=readout[1] if readout else "xy",
            dither=_dither(model, self._start.odd_step),
        )

    def _model(
        self, restored: Detector, flux: float, bias: np.ndarray, smear: SmearFit, **more: Any
    ) -> EMGainModel:
        """Return the model whose samples, with their smear undone, are those of ``restored``."""
        rounding, shares = restored.rounding_variance, smear.smear.shares or (0.0,)
        variance = (restored.noise**2 + rounding) / smear.smear.noise_factor**2 - rounding
        return self._known.model(
            restored.gain,
            math.sqrt(max(variance, 0.01 * restored.code_step**2)),
            bias=bias,
            dark_charge=flux,
            serial_cic=restored.serial_cic,
            smear=shares[0],
            smear_tail=shares[1:],
            readout=smear.readout,
            noise_shape=restored.noise_shape.components,
            code_step=restored.code_step,
            missing_codes=self._start.missing_codes,
            **more,
        )

    def _choose_pixels(self, sums: DarkSums) -> tuple[np.ndarray, bool]:
        """Return the pixels' roles for the next round, and whether the histogram will change."""
        bright = bright_pixels(sums, self._fit, self._allowed)
        roles = np.array([np.where(bright, UNUSED, self._allowed)] * 2, np.uint8)
        roles[suspect_pixels(sums, roles[0] == FITTED)] = BIAS_ONLY
        fitted, before = roles == FITTED, self._next.roles == FITTED
        if sums.counts[fitted].sum() < FEWEST_SAMPLES:
            return self._next.roles, False
        moved = sums.heights[fitted != before].sum()
        return roles, bool(moved > _PIXEL_TOLERANCE * sums.heights[before].sum())

    def _map_bias(
        self, sums: DarkSums, score: BiasScore, roles: np.ndarray, bias: np.ndarray, scale: float
    ) -> tuple[BiasMapFit, bool]:
        """Return the bias map for the next round, and whether it differs notably from ``bias``.

        The sums of each pixel are used up, because the fit needs their memory.
        """
        mean, slope, variance = score.calibration(sums.histogram)
        if slope < _LEAST_SLOPE * score.slope:
            # The peak is not where the last fit put it. Correcting the map now would magnify noise.
            return self._fitted.bias_map, True
        # Pixels outside the fit may hold less charge, and must not be corrected by too much.
        levels, counts = sums.scores.astype(float, copy=False), sums.counts
        del sums.scores, sums.counts, sums.heights
        for half, n, drift, frames in zip(levels, counts, sums.drifts, sums.frames, strict=True):
            half -= mean * n
            half /= np.maximum(n, 1)
            half *= scale / np.where(self._allowed == FITTED, slope, max(slope, score.steepest))
            half += bias + drift / max(frames, 1)
        counts *= roles != UNUSED
        release_freed_memory(self._allowed.size)
        new = fit_bias_map(levels, counts, variance * (scale / slope) ** 2)
        # The histogram sets the overall level better than the pixels' own measures do.
        weights = np.sum(counts * (roles == FITTED), axis=0, dtype=float)
        old = self._fitted.bias_map.bias + scale * (_bias_offset(self._fit) - self._fit.offset)
        change = np.broadcast_to(new.bias - old, weights.shape)
        level = float(np.average(change, weights=weights))
        spread = math.sqrt(np.average((change - level) ** 2, weights=weights))
        changed = spread > _MAP_TOLERANCE * self._fit.peak_width or new.bias.ndim != bias.ndim
        return replace(new, bias=new.bias - level), changed

    def result(self) -> EMGainModel:
        """Return the model of the last fit, and warn of any doubts about it."""
        fit, bias_map, smear = self._fit, self._fitted.bias_map, self._next.smear
        check_fit(fit, self._headroom, self._stream.name, final=True)
        outliers = self._statistics.outliers
        outliers.bad_frames.warn(self._stream.name)
        n_frames = self._statistics.n_frames - outliers.excluded
        # The map has taken up some of the darks' own noise, and has errors of its own.
        extra = fit.detector.noise**2 * 2 * bias_map.absorbed / n_frames - bias_map.variance
        detector = fit.detector.with_extra_variance(max(extra, -0.75 * fit.detector.noise**2))
        # The last round's small correction of the smear would have scaled the samples.
        scale = self._fitted.smear.smear.kept / smear.smear.kept
        detector = replace(detector, gain=detector.gain * scale, noise=detector.noise * scale)
        model = self._model(detector, fit.flux, bias_map.bias, smear)
        errors, intervals = _uncertainties(fit, model, smear)
        if bias_map.bias.ndim:
            errors["bias_map"] = math.sqrt(bias_map.variance)
        left_out = (self._fitted.roles == UNUSED).all(axis=0) & (self._allowed != UNUSED)
        meta = settings_of(self._stream) | {
            "chi2": fit.chi2,
            "dof": fit.dof,
            "p_value": float(special.chdtrc(fit.dof, fit.chi2)),
            "n_frames": n_frames,
            "n_samples": round(fit.data.n_samples),
            "bright_pixels": int(np.count_nonzero(left_out)),
            "hot_share": fit.hot_share,
            "cosmic_rays": self._statistics.cosmic_rays,
        }
        model = model.replace(
            saturation=self._start.clip_level if math.isfinite(self._start.clip_level) else None,
            errors=self._known.with_em_gain(errors),
            intervals=self._known.with_em_gain(intervals),
            meta=meta,
            **self._known.frame_transfer,
        )
        sigmas = np.sqrt(np.diag(fit.posterior.covariance)) + 1e-150
        correlation = fit.posterior.covariance / np.outer(sigmas, sigmas)
        np.fill_diagonal(correlation, 1)
        return with_fit(model, FitRecord(NAMES, correlation, fit.columns()))


def _uncertainties(
    fit: Fit, model: EMGainModel, smear: SmearFit
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Return the errors and intervals of a model's parameters, including the smear's error."""
    errors, intervals = {}, {}
    spreads = np.column_stack([np.sqrt(np.diag(fit.posterior.covariance)), fit.posterior.margins])
    for name, spread in zip(NAMES, spreads, strict=True):
        value = getattr(model, name)
        value = float(np.mean(getattr(value, "value", value)))
        if name == "read_noise":
            spread = spread / smear.smear.noise_factor
        if name == "response" and smear.smear:
            spread = np.hypot(spread, value * smear.total_error / smear.smear.kept)
        errors[name] = float(spread[0])
        least = -math.inf if name == "bias" else 0
        intervals[name] = np.maximum([value - spread[1], value + spread[2]], least)
    if smear.smear:
        errors["smear"] = smear.first_error
    return errors, intervals


def _dither(model: EMGainModel, odd_step: float) -> float:
    """Return the width in adu of the uniform noise to add to corrected samples, or 0 for none.

    It is the step between their values near the bias, if a correction or scaling has changed that
    from the converter's step.
    """
    smear, table = smear_of(model), model.nonlinearity
    if not (smear or odd_step) and table is None:
        return 0.0
    return (
        (odd_step or model.code_step)
        / smear.kept
        * (1.0 if table is None else float(table.correct(1)))
    )


def _has_tail(fit: Fit) -> bool:
    """Return whether the fit shows real electrons, and not merely a skewed read-noise peak."""
    ratio = fit.detector.gain / fit.peak_width
    return ratio > _CLEAR_TAIL or (ratio > _LEAST_TAIL and fit.flux > _LIT_FLUX)


def _bias_offset(fit: Fit) -> float:
    """Return the fit's offset, plus the mean charge if its electrons are too small to be real."""
    return fit.offset + (
        0 if fit.detector.gain > _LEAST_TAIL * fit.peak_width else fit.flux * fit.detector.gain
    )
