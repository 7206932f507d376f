"""The state of a calibration, in which bias structure, smear and the fit are refined in turn."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .._detector.model import EMGainModel, raw_detector, with_fit
from .._detector.parameters import FitRecord
from .._detector.physics import ROUNDING_VARIANCE
from .._detector.smear import MAX_SMEAR
from .._io import Chunk, FrameStream, Readable
from .._kernels.histogram import FITTED, UNUSED
from .._pipeline import Driver
from .._preprocess.checks import check_averaged, check_wrapped, units_per_adu
from .._preprocess.lattice import in_steps
from .._preprocess.options import Options
from .._preprocess.zero_peak import LEAST_GAIN_OVER_NOISE
from .bright import bright_pixels
from .checks import FEWEST_SAMPLES, check_events, check_fit, check_range
from .dark_sums import DarkPass, DarkSums
from .fit import NAMES, Fit, fit_histogram, without_unmeasured_serial_cic
from .register import Register
from .start import first_fit, peak_of, quiet_pixels, rough_bias
from .structure import Structure, fit_structure

_START_SAMPLES = 1 << 21
_SMEAR_SIGMAS = 4.5
_LEAST_SMEAR = 0.004


class Refinement:
    """Starts from one chunk. ``roles`` are the pixels' as the user gave them."""

    def __init__(
        self,
        stream: FrameStream,
        register: Register,
        options: Options,
        roles: np.ndarray,
        chunk: Chunk,
    ) -> None:
        self._stream, self._register, self._options, self._given = stream, register, options, roles
        self._smear, self._smear_error, self._readout = 0.0, 0.0, register.readout or "+x"
        self._n_frames = self._hits = 0

        step = max(1, chunk.data.size // _START_SAMPLES)
        cube = chunk.data[::step] / np.float32(units_per_adu(register.conversion_gain, stream.unit))
        cube = cube.astype(np.float32, copy=False)
        if chunk.mask is not None:
            cube[chunk.mask[::step]] = np.nan
        values = _present(cube[:, roles == FITTED])
        check_wrapped(values, 20.0, stream.name)
        self._top = check_range(values, stream.name)
        check_averaged(cube, stream.name)
        quiet = quiet_pixels(cube, roles == FITTED)
        if np.count_nonzero(quiet) * len(cube) < FEWEST_SAMPLES:
            quiet = roles == FITTED
        bias = rough_bias(cube, quiet)
        samples = _present(cube)
        centre, noise = peak_of(samples)
        self._roles = np.where(quiet, roles, UNUSED).astype(np.uint8)
        self._fit = first_fit(samples - round(centre), noise, raw_detector(register.model(100, 1)))
        self._structure = Structure(bias + round(centre) + _tame_offset(self._fit))
        self._settled = False

    def _model(self, bias: np.ndarray, noise: float, **more: Any) -> EMGainModel:
        detector = self._fit.detector
        return self._register.model(
            detector.gain,
            noise,
            bias=bias,
            dark_charge=self._fit.flux,
            serial_cic=detector.serial_cic,
            smear=self._smear,
            readout=self._readout,
            **more,
        )

    def _read_noise(self, variance: float) -> float:
        """The read noise behind a variance that was fitted to samples with their smear restored."""
        return math.sqrt(
            max((variance + ROUNDING_VARIANCE) * (1 - 2 * self._smear) - ROUNDING_VARIANCE, 0.01)
        )

    def refine(self, batches: Iterable[Readable]) -> bool:
        """Sum these frames and fit them. Return whether another round would change the fit."""
        name, before = self._stream.name, self._fit
        bias = in_steps(self._structure.bias)
        model = self._model(bias, self._read_noise(before.detector.noise**2))
        if before.detector.gain < LEAST_GAIN_OVER_NOISE * before.detector.noise:
            # Such electrons would pass for a shift of the bias, and leave the bias unmeasurable.
            model = model.replace(
                response=2 * before.detector.noise, dark_charge=0.01, serial_cic=0
            )
        sums = Driver().run(DarkPass(model, self._roles, self._stream.unit, self._options), batches)
        check_events(sums, name, rough=not self._settled)
        self._n_frames, self._hits = sums.statistics.n_frames, sums.statistics.cosmic_rays
        drift = sums.statistics.drift / self._n_frames
        self._ceiling = min(self._top, sums.ceiling) - float(bias.max()) - abs(drift) - 1
        data = sums.histogram.binned(before.detector.noise, before.detector.gain, self._ceiling)
        start = replace(raw_detector(model), noise=before.detector.noise, gain=before.detector.gain)
        fit = self._fit = without_unmeasured_serial_cic(fit_histogram(data, start, before.flux))
        if self._settled:
            check_fit(fit, self._ceiling, name, final=False)
        # The structure and smear of the samples that this fit was made to.
        self._fitted = replace(self._structure, bias=bias + drift + fit.offset)
        self._smeared = self._smear, self._smear_error, self._readout
        changes = [
            self._update_roles(sums),
            self._update_bias(sums, bias + drift),
            self._update_smear(sums),
        ]
        first, self._settled = not self._settled, True
        return first or any(changes)

    def _update_roles(self, sums: DarkSums) -> bool:
        bright = bright_pixels(sums, self._fit, self._given)
        roles = np.where(bright, UNUSED, self._given).astype(np.uint8)
        fitted, before = roles == FITTED, self._roles == FITTED
        if sums.counts[:, fitted].sum() < FEWEST_SAMPLES:
            return False
        self._roles = roles
        return bool(sums.heights[fitted != before].sum() > 0.003 * sums.heights[before].sum())

    def _update_bias(self, sums: DarkSums, bias: np.ndarray) -> bool:
        counts = sums.counts * (self._roles != UNUSED)
        levels = bias + sums.scores / np.maximum(sums.counts, 1)
        new = fit_structure(levels, counts, sums.score_variance)
        # The histogram sets the overall level better than the pixels' own measures do.
        weights = counts.sum(axis=0) * (self._roles == FITTED)
        change = np.broadcast_to(new.bias - bias - _tame_offset(self._fit), weights.shape)
        level = float(np.average(change, weights=weights))
        self._structure = replace(new, bias=new.bias - level)
        spread = math.sqrt(np.average((change - level) ** 2, weights=weights))
        return spread > 0.03 * self._fit.detector.noise or new.bias.ndim != self._fitted.bias.ndim

    def _update_smear(self, sums: DarkSums) -> bool:
        if not self._smear:
            trails = {axis: sums.trail(axis) for axis in (self._register.readout or " xy")[1:]}
            axis = max(trails, key=lambda name: abs(trails[name][0]) / trails[name][1])
            share, error = trails[axis]
            if abs(share) < max(_SMEAR_SIGMAS * error, _LEAST_SMEAR):
                return False
            self._readout = self._register.readout or ("+" if share > 0 else "-") + axis
        share, error = sums.trail(self._readout[1])
        ratio = self._smear / (1 - self._smear) + (share if self._readout[0] == "+" else -share)
        self._smear = float(np.clip(ratio / (1 + ratio), 0, MAX_SMEAR))
        self._smear_error = min(error, 1.0) * (1 - self._smear) ** 2
        return abs(share) > max(0.3 * error, 0.001)

    def result(self) -> EMGainModel:
        """The model of the last fit, with any warnings."""
        fit, structure, stream = self._fit, self._fitted, self._stream
        check_fit(fit, self._ceiling, stream.name, final=True)
        self._smear, smear_error, self._readout = self._smeared
        # The map has taken up some of the darks' own noise, and has errors of its own.
        variance = (
            fit.detector.noise**2 * (1 + 2 * structure.absorbed / self._n_frames)
            - structure.variance
        )
        errors = fit.errors
        errors["read_noise"] *= math.sqrt(1 - 2 * self._smear)
        if self._smear:
            errors["smear"] = smear_error
            errors["response"] = math.hypot(
                errors["response"], fit.detector.gain * smear_error / (1 - self._smear)
            )
        if structure.bias.ndim:
            errors["bias_map"] = math.sqrt(structure.variance)
        meta = self._register.meta(stream) | {
            "chi2": fit.chi2,
            "dof": fit.dof,
            "p_value": fit.p_value,
            "n_frames": self._n_frames,
            "n_samples": round(fit.data.phases.sum()),
            "bright_pixels": int(np.count_nonzero(self._roles != self._given)),
            "cosmic_rays": self._hits,
        }
        model = self._model(
            structure.bias,
            self._read_noise(variance),
            saturation=self._top if math.isfinite(self._top) else None,
            errors=self._register.with_gain_error(errors),
            meta=meta,
        )
        return with_fit(model, _record(fit))


def _tame_offset(fit: Fit) -> float:
    """The fit's offset, or with no clear tail the mean's: tiny electrons mimic an offset."""
    clear = fit.detector.gain > fit.detector.noise
    return fit.offset + (0 if clear else fit.flux * fit.detector.gain)


def _present(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _record(fit: Fit) -> FitRecord:
    sigma = np.sqrt(np.diag(fit.covariance))
    return FitRecord(NAMES, fit.covariance / np.outer(sigma, sigma), fit.columns())
