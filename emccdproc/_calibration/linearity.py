"""A table of non-linearity from flats of one steady lamp at a series of exposure times."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np

from .._detector.model import EMGainModel, raw_detector, require_model
from .._detector.nonlinearity import NonLinearity
from .._errors import CalibrationError, InputError, SaturationWarning, warn
from .._io import open_frames, separate_inputs
from .._pipeline import Driver
from .._preprocess.batch import Batch
from .._preprocess.options import Options
from .._preprocess.preprocessor import Preprocessor
from .._units import values

# A rate, an offset and a slope of the factor take three exposure times; one more checks them.
_FEWEST_EXPOSURES = 4
# No lamp or exposure timer is taken to be steadier than this.
_LEAST_ERROR = 2e-4
# A flat of which a greater share is saturated is left out.
_MOST_SATURATED = 1e-3
# So is one whose signal rose by less than this share of the rise expected from its exposure.
_LEAST_RISE = 0.5
# Flats of the same exposure that disagree by more than this share show that the lamp changed.
_MOST_LAMP_CHANGE = 0.005
# An unexplained offset of this share of the faintest flat's light could hide as much non-linearity.
_MOST_OFFSET = 0.02


def calibrate_nonlinearity(
    flats: Any,
    model: EMGainModel,
    *,
    exposures: Any = None,
    overscan: Any = None,
    trim: Any = None,
    threads: int | None = None,
) -> NonLinearity:
    """Measure the camera's non-linearity from flats of a steady lamp at several exposure times.

    The result is the smoothest table that makes the mean signal rise in step with the exposure,
    within its errors. It is fitted to the samples' whole distribution, so neither the register's
    noise nor uneven light blurs it. Charge that does not grow with the exposure, such as
    clock-induced charge and frame-transfer smear, is allowed for. The factor is 1 at no signal.

    Parameters
    ----------
    flats : iterable, folder or glob
        One entry for each exposure time, each of frames in any form; in a folder or glob, each
        file is one. Give at least four times, from the shortest that the camera has, at the gain
        of the science frames. A lamp that changes looks like non-linearity: repeat one time through
        the series to have that checked.
    model : `EMGainModel`
        The camera, for its bias, dark charge and saturation.
    exposures : array or `~astropy.units.Quantity`, optional
        Each entry's exposure in seconds, if the headers do not give it.
    overscan, trim, threads
        As in `count_photons`.

    Returns
    -------
    `NonLinearity`
        To be used as ``model.replace(nonlinearity=table)``.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=20, read_noise=10, bias=500)
    >>> camera = model.replace(nonlinearity=([0, 50000], [1, 1.1]))
    >>> flats = [em.simulate_frames(300 * t, camera, 4, exposure=t, seed=t) for t in range(1, 7)]
    >>> print(f"{em.calibrate_nonlinearity(flats, model).correct(25000) / 25000:.2f}")
    1.05
    """
    # The table is a function of what the converter gave, with any serial smear still in it.
    raw_model = require_model(model).replace(
        nonlinearity=None, row_time=None, smear=0, smear_tail=()
    )
    streams = [open_frames(part) for part in separate_inputs(flats)]
    times = [stream.settings.exposure for stream in streams]
    if exposures is not None:
        seconds = values(exposures, u.s, "exposures")
        if seconds.shape != (len(streams),) or not np.all(np.isfinite(seconds) & (seconds >= 0)):
            raise InputError(f"exposures must be {len(streams)} times, one for each of the flats.")
        times = seconds.tolist()
    levels, driver = [], Driver.of(threads)
    for stream, time in zip(streams, times, strict=True):
        if time is None:
            raise InputError(
                f"{stream.name} does not say how long it was exposed. Give exposures (--exposures)."
            )
        options = Options(overscan, trim, keep_saturated=True)
        preprocessor = Preprocessor.for_stream(stream, raw_model, options)
        levels.append(driver.run(_FlatReducer(preprocessor, stream.name, time), stream))
    detector = raw_detector(model)
    dark = float(model.dark_charge.value) * detector.gain + detector.serial_moments[0]
    return _fit(_unsaturated(levels), dark)


@dataclass
class _Flat:
    """The histogram of one exposure time's samples, in whole adu, and each frame's mean."""

    name: str
    exposure: float
    counts: np.ndarray = field(default_factory=lambda: np.zeros(1))
    #: The sum of the samples in each bin. The first bin holds the negative ones too.
    sums: np.ndarray = field(default_factory=lambda: np.zeros(1))
    means: list[float] = field(default_factory=list)
    saturated: int = 0

    @property
    def mean(self) -> float:
        """The mean signal in adu."""
        return float(self.sums.sum() / self.counts.sum())

    @property
    def error(self) -> float:
        """The error of the mean: from the lamp's flicker if that shows, else from the samples."""
        deviations = np.arange(self.counts.size) - self.mean
        variance = np.sum(self.counts * deviations**2) / self.counts.sum() ** 2
        if len(self.means) > 3:
            variance = np.var(self.means, ddof=1) / len(self.means)
        return math.sqrt(variance + (_LEAST_ERROR * self.mean) ** 2) or 1.0


@dataclass(frozen=True)
class _FlatReducer:
    """The reducer that makes a `_Flat`."""

    preprocessor: Preprocessor
    name: str
    exposure: float

    def empty(self) -> _Flat:
        return _Flat(self.name, self.exposure)

    def add(self, state: _Flat, batch: Batch) -> None:
        cube = self.preprocessor.samples(batch)
        saturated = self.preprocessor.geometry.to_result(batch.raw) >= batch.saturation
        for frame, clipped in zip(cube, saturated, strict=True):
            present = ~np.isnan(frame)
            if (samples := frame[present]).size:
                bins = np.rint(np.maximum(samples, 0)).astype(np.intp)
                counts, sums = np.bincount(bins), np.bincount(bins, samples)
                means, n_clipped = [sums.sum() / samples.size], int(clipped[present].sum())
                self.merge(state, _Flat(self.name, self.exposure, counts, sums, means, n_clipped))

    def merge(self, state: _Flat, other: _Flat) -> _Flat:
        if (more := other.counts.size - state.counts.size) > 0:
            state.counts, state.sums = (
                np.pad(state.counts, (0, more)),
                np.pad(state.sums, (0, more)),
            )
        state.counts[: other.counts.size] += other.counts
        state.sums[: other.sums.size] += other.sums
        state.means += other.means
        state.saturated += other.saturated
        return state

    def finish(self, state: _Flat) -> _Flat:
        if not state.means:
            raise CalibrationError(f"{self.name} has no pixel that is not masked.")
        return state


def _unsaturated(flats: list[_Flat]) -> list[_Flat]:
    """Return the flats in order of exposure, up to the first that saturates."""
    kept: list[_Flat] = []
    for flat in sorted(flats, key=lambda flat: flat.exposure):
        # Samples also pile up in the top bin at a saturation that the model does not name.
        piled = flat.counts[-1] * (flat.counts[-1] > 5 * flat.counts[-20:-1].max(initial=1))
        clipped = max(flat.saturated, piled) > _MOST_SATURATED * flat.counts.sum()
        earlier = [one for one in kept if one.exposure < flat.exposure / 1.1]
        if earlier and earlier[-1].exposure > earlier[0].exposure:
            first, last = earlier[0], earlier[-1]
            rate = (last.mean - first.mean) / (last.exposure - first.exposure)
            promised = rate * (flat.exposure - last.exposure)
            clipped |= flat.mean - last.mean + 5 * flat.error < _LEAST_RISE * promised
        if clipped:
            warn(
                f"The flats saturate from {flat.exposure:g} s on ({flat.name}), so "
                f"{len(flats) - len(kept)} of them were left out.",
                SaturationWarning,
            )
            break
        kept.append(flat)
    if (n_times := len({flat.exposure for flat in kept})) < _FEWEST_EXPOSURES:
        raise CalibrationError(
            f"Non-linearity takes unsaturated flats of at least {_FEWEST_EXPOSURES} exposure "
            f"times, not {n_times}. Give each time as an entry or a file of its own."
        )
    return kept


def _lamp_error(times: np.ndarray, means: np.ndarray, errors: np.ndarray) -> float:
    """Return the relative change of the lamp between flats of one exposure, and warn if large."""
    _, group, sizes = np.unique(times, return_inverse=True, return_counts=True)
    usual = (np.bincount(group, means) / sizes)[group]
    repeated = sizes[group] > 1
    if not repeated.any():
        return 0.0
    excess = np.sum((means - usual) ** 2 - errors**2 * (1 - 1 / sizes[group]))
    change = math.sqrt(max(excess, 0) / np.sum(usual**2 * (1 - 1 / sizes[group])))
    if change > _MOST_LAMP_CHANGE:
        warn(
            f"Flats of the same exposure differ by {change:.1%}, so the lamp or the gain changed. "
            "The table is no better than that: take the series again once both have settled."
        )
    return change


def _check_offset(faintest: _Flat, offset: float, dark: float) -> None:
    """Warn if the fitted signal at zero exposure is not the dark's, and no flat checks it."""
    light, excess = faintest.mean - offset, offset - dark
    if max(_MOST_OFFSET * light, 5 * faintest.error) < abs(excess) < 2 * light:
        warn(
            f"The flats lead back to {offset:.3g} adu at no exposure, where the model's dark has "
            f"{dark:.3g}. That was taken for an offset, but may be non-linearity below "
            f"{faintest.mean:.4g} adu, which would make faint flux wrong against bright. Add a "
            "flat of the shortest exposure that the camera has."
        )


def _fit(flats: list[_Flat], dark: float) -> NonLinearity:
    """Return the smoothest table f for which mean(s f(s)) = rate * exposure + offset.

    Here s is a sample in adu above the bias. The factor f is linear between knots at the flats'
    mean levels. A penalty on its curvature is relaxed until chi-squared falls to the number of
    flats.
    """
    times, means, errors = np.array([(f.exposure, f.mean, f.error) for f in flats]).T
    errors = np.hypot(errors, _lamp_error(times, means, errors) * means)
    if means[-1] - means[0] < max(0.3 * means[-1], 50 * errors.max()):
        raise CalibrationError(
            f"The signal only goes from {means[0]:.5g} to {means[-1]:.5g} adu as the exposure "
            f"goes from {times[0]:g} to {times[-1]:g} s. Use one steady lamp, and times that take "
            "the signal from near the bias to near saturation."
        )
    brightest = np.cumsum(flats[-1].counts)
    top = max(np.searchsorted(brightest, 0.99 * brightest[-1]), means.max())
    knots = np.unique(np.rint([0, top, *(max(means[times == t].mean(), 0) for t in times)]))
    hats = np.eye(len(knots))
    design = np.array(
        [
            [np.sum(f.sums * np.interp(np.arange(f.sums.size), knots, hat)) for hat in hats]
            / f.counts.sum()
            for f in flats
        ]
    )
    # The unknowns are the factors' excess over 1, but for the first; the rate; and the offset.
    design = np.column_stack([design[:, 1:], -times * top / times[-1], np.full(len(flats), -top)])
    design, target = design / errors[:, None], -means / errors
    x = knots / top
    bends = np.diff(np.diff(hats, axis=0) / np.diff(x)[:, None], axis=0)
    bends = np.pad(bends[:, 1:] / np.sqrt(x[2:] - x[:-2])[:, None], ((0, 0), (0, 2)))
    for stiffness in np.geomspace(1e5, 1e-2, 36):
        system = np.vstack([design, stiffness * bends]), np.pad(target, (0, len(bends)))
        solution = np.linalg.lstsq(*system, rcond=None)[0]
        if np.sum((design @ solution - target) ** 2) <= len(flats):
            break
    try:
        table = NonLinearity(knots, np.concatenate([[1], 1 + solution[:-2]]))
    except InputError:
        raise CalibrationError(
            "The flats' signal does not rise smoothly with their exposure. Check the exposure "
            "times, and that all flats show the same lamp at the same gain."
        ) from None
    _check_offset(flats[0], solution[-1] * top, dark)
    return table
