"""The choice of camera mode, frame rate, strategy and duration for a star."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.optimize import brentq

from .._detector.model import EMGainModel, raw_detector, require_model
from .._errors import InputError, SaturationWarning, warn
from .._strategies.base import Strategy
from .._units import number, values
from .mode import Mode, at_gain
from .star import Star

_ALL_STRATEGIES = ("optimal", "combined", "pp", "pc", "analogue")
_WITHOUT_GAIN = ("optimal", "analogue")
# The default rates span these electrons per pixel per frame. Beyond them counting gains nothing.
_LEAST_FLUX, _MOST_FLUX = 0.003, 100
_N_RATES = 91
# Cosmic rays are found by comparing frames, so the default rates leave about this many.
_FEWEST_FRAMES = 20
# A slower rate gives less data to store, so the advice is the slowest rate that reaches this share
# of the best signal-to-noise ratio.
_NEARLY_BEST = 0.99
# The seconds between which a duration is sought.
_SHORTEST, _LONGEST = 1e-9, 1e12


def plan(
    model: EMGainModel | Sequence[EMGainModel],
    rate: float | u.Quantity,
    *,
    duration: float | u.Quantity = 60,
    snr: float | None = None,
    background: float | u.Quantity = 0,
    fwhm: float | u.Quantity | None = None,
    pixels: float = 1,
    em_gains: Any = None,
    frame_rates: Any = None,
    max_frame_rate: Any = None,
    dead_time: Any = 0,
    register_capacity: float | u.Quantity = 400_000,
    full_well: float | u.Quantity | None = None,
    strategies: Iterable[Strategy | str] = _ALL_STRATEGIES,
) -> QTable:
    """Predict a steady star's signal-to-noise ratio against frame rate, and advise how to observe.

    Faster frames hold fewer electrons, which counts them better, but each frame brings its own
    clock-induced charge and read noise. The model's ``dark_charge`` is taken to come with every
    frame. The star is a Gaussian that is measured with the best weights, on a background that is
    known exactly. See :doc:`/guide/planning`.

    Parameters
    ----------
    model : `~emccdproc.EMGainModel`, or a list of them
        The camera, or the modes to choose among, such as its EM and its conventional port.
    rate : float or `~astropy.units.Quantity`
        Electrons per second from the source.
    duration : float or `~astropy.units.Quantity`
        Seconds of observing. It is not used if ``snr`` is given.
    snr : float, optional
        The signal-to-noise ratio wanted. The plan is then for the duration that reaches it.
    background : float or `~astropy.units.Quantity`
        Electrons per second per pixel from the sky and dark current.
    fwhm : float or `~astropy.units.Quantity`, optional
        The star's full width at half maximum in pixels, as measured in the frames.
    pixels : float
        In place of ``fwhm``, the star's noise-equivalent area, which is about ``2.27 * fwhm**2``.
        By default all the light falls in one pixel.
    em_gains : array, optional
        EM gains to choose among. They replace that of each model with multiplication.
    frame_rates : array or `~astropy.units.Quantity`, optional
        Frames per second to try. The default spans 0.003 to 100 electrons per pixel per frame,
        or without multiplication up to saturation, and leaves about 20 frames or more if
        the camera is fast enough.
    max_frame_rate : float, `~astropy.units.Quantity` or one for each model, optional
        The fastest that the camera runs, which limits the default.
    dead_time : float, `~astropy.units.Quantity` or one for each model
        Seconds per frame in which no light is collected.
    register_capacity : float or `~astropy.units.Quantity`
        Output electrons up to which the gain register is linear. The default is about half of what
        those of the CCD97 and CCD201 hold. It is applied if the model's EM gain is known.
    full_well : float or `~astropy.units.Quantity`, optional
        Electrons that a pixel holds before multiplication.
    strategies : iterable
        Names or strategy objects. The default is all that the camera allows.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each mode and rate: ``frame_rate``, the mean ``flux`` per frame in the star's
        noise-equivalent pixels, one column of signal-to-noise per strategy, ``limit``, the
        brightest pixel's flux ``peak``, and ``mode``, an index into the names in ``meta["modes"]``.
        The ratio is 0 where the peak is not clear of saturation, and NaN for a strategy that the
        mode does not allow.

        ``meta`` recommends a ``mode`` with its ``em_gain``, a ``strategy`` and a ``frame_rate``:
        the slowest that comes within 1 % of the best. It gives their ``signal_to_noise`` in the
        ``duration``, the ``peak``, and the flux at which the mode reaches ``saturation``.

    Warns
    -----
    SaturationWarning
        When the star's peak is close to saturation in every mode and at every rate.

    Raises
    ------
    InputError
        When it is beyond saturation in all of them.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, dark_charge=0.005)
    >>> advice = em.theory.plan(model, 20, frame_rates=[1, 10, 100, 1000]).meta
    >>> print(advice["strategy"], advice["frame_rate"])
    optimal 100.0 Hz
    """
    source = _Source(
        number(rate, u.electron / u.s, "rate", above=0),
        number(background, u.electron / u.s, "background", least=0),
        _star(fwhm, pixels),
    )
    seconds = number(duration, u.s, "duration", above=0)
    wanted = None if snr is None else number(snr, u.one, "snr", above=0)
    modes = _modes(
        model, em_gains, strategies, max_frame_rate, dead_time, register_capacity, full_well
    )
    hertz = None if frame_rates is None else _given_rates(frame_rates, modes)

    def options(seconds: float) -> _Options:
        return _Options(source, modes, hertz, seconds)

    found = options(seconds)
    if wanted is not None and found.usable.any():

        def shortfall(log_seconds: float) -> float:
            return options(math.exp(log_seconds)).signal_to_noise / wanted - 1

        ends = math.log(_SHORTEST), math.log(_LONGEST)
        if shortfall(ends[1]) < 0:
            raise InputError(f"An snr of {wanted:g} would take more than {_LONGEST:g} s.")
        root = brentq(shortfall, *ends, xtol=1e-3) if shortfall(ends[0]) < 0 else ends[0]
        found = options(math.exp(root))
        found.set_duration_for(wanted)
    found.report_saturation()
    return found.table()


@dataclass(frozen=True)
class _Source:
    """A star and its background, in electrons per second."""

    rate: float
    background: float
    star: Star

    def light(self, share: Any) -> Any:
        """Return the electrons per second in a pixel that holds this share of the star."""
        return self.rate * share + self.background

    def flux(self, mode: Mode, exposure: np.ndarray, share: Any) -> np.ndarray:
        return np.multiply.outer(exposure, self.light(share)) + mode.model.dark_charge.value

    def frame_snr(self, mode: Mode, name: str, exposure: np.ndarray) -> np.ndarray:
        """Return the signal-to-noise ratio per frame, with inverse-variance weights for pixels."""
        if name not in (*mode.strategies, "limit"):
            return np.full(exposure.shape, np.nan)
        variance = mode.variance(name, self.flux(mode, exposure, self.star.shares))
        return self.rate * exposure * np.sqrt(self.star.shares**2 / variance @ self.star.counts)


class _Options:
    """Every mode at every frame rate for one duration, as columns, and the row to recommend."""

    def __init__(
        self, source: _Source, modes: list[Mode], hertz: np.ndarray | None, seconds: float
    ) -> None:
        self.source, self.modes, self.seconds = source, modes, seconds
        self.names = list(dict.fromkeys(name for mode in modes for name in mode.strategies))
        parts = [self._columns(index, hertz) for index in range(len(modes))]
        self.columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

        peak, mode = self.columns["peak"], self.columns["mode"]
        self.usable = peak <= np.array([one.clear for one in modes])[mode]
        self.any_clear = bool(self.usable.any())
        if not self.any_clear:
            filled = peak / np.array([one.ceiling for one in modes])[mode]
            self.row = int(np.argmin(filled))
            self.usable[self.row] = filled[self.row] < 1
        for name in (*self.names, "limit"):
            self.columns[name] *= self.usable
        self.strategy = self.names[0]
        if self.usable.any():
            self._choose()

    def _columns(self, index: int, given: np.ndarray | None) -> dict[str, np.ndarray]:
        mode, source = self.modes[index], self.source
        hertz = _default_rates(source, mode, self.seconds) if given is None else given
        exposure, frames = 1 / hertz - mode.dead_time, self.seconds * hertz
        return {
            "frame_rate": hertz,
            "flux": source.flux(mode, exposure, 1 / source.star.area),
            **{
                name: source.frame_snr(mode, name, exposure) * np.sqrt(frames)
                for name in (*self.names, "limit")
            },
            "peak": source.flux(mode, exposure, source.star.peak),
            "mode": np.full(hertz.size, index),
        }

    def _choose(self) -> None:
        """Choose the best strategy, and the slowest row that is nearly as good as the best."""
        hertz = self.columns["frame_rate"]
        allowed = self.usable & (hertz * self.seconds > 0.999)  # a frame must fit in the run
        if not allowed.any():
            allowed = self.usable & (hertz == hertz[self.usable].max())
        ratios = {name: np.nan_to_num(self.columns[name]) * allowed for name in self.names}
        highest = max(ratio.max() for ratio in ratios.values())
        self.strategy = next(name for name in ratios if ratios[name].max() >= 0.999 * highest)
        ratio = ratios[self.strategy]
        good = np.flatnonzero(ratio >= _NEARLY_BEST * highest)
        self.row = int(min(good, key=lambda row: (hertz[row], -ratio[row])))

    @property
    def mode(self) -> Mode:
        return self.modes[self.columns["mode"][self.row]]

    @property
    def signal_to_noise(self) -> float:
        return float(self.columns[self.strategy][self.row])

    def set_duration_for(self, snr: float) -> None:
        """Change the duration to the whole number of frames in which the choice reaches ``snr``."""
        hertz = self.columns["frame_rate"][self.row]
        seconds = math.ceil(self.seconds * hertz * (snr / self.signal_to_noise) ** 2) / hertz
        for name in (*self.names, "limit"):
            self.columns[name] *= math.sqrt(seconds / self.seconds)
        self.seconds = seconds

    def report_saturation(self) -> None:
        """Warn or refuse if no row is clear of saturation, and say how far the nearest is."""
        if self.any_clear:
            return
        mode, source = self.mode, self.source
        longest = (mode.clear - mode.model.dark_charge.value) / source.light(source.star.peak)
        ways = (
            [f"take {1 / (longest + mode.dead_time):.3g} frames per second"] if longest > 0 else []
        )
        ways += ["lower the EM gain", "use the conventional port"] * mode.multiplies
        message = (
            f"At best, with {mode.label} and {self.columns['frame_rate'][self.row]:.3g} frames per "
            f"second, the brightest pixel gets {self.columns['peak'][self.row]:.4g} electrons per "
            f"frame. The {mode.limited_by} is full at {mode.ceiling:.4g}, and up to "
            f"{mode.clear:.4g} are safe. To keep clear, {', '.join([*ways, 'defocus'])} or use a "
            "filter."
        )
        if not self.usable.any():
            raise InputError(f"The source saturates at every frame rate. {message}")
        warn(f"The source may saturate in some frames at every rate. {message}", SaturationWarning)

    def table(self) -> QTable:
        table = QTable(
            self.columns, units={"frame_rate": u.Hz, "flux": u.electron, "peak": u.electron}
        )
        table.meta.update(
            strategy=self.strategy,
            frame_rate=table["frame_rate"][self.row],
            signal_to_noise=self.signal_to_noise,
            duration=self.seconds * u.s,
            mode=int(table["mode"][self.row]),
            em_gain=self.mode.em_gain,
            peak=table["peak"][self.row],
            saturation=self.mode.ceiling * u.electron,
            modes=[mode.label for mode in self.modes],
        )
        return table


def _default_rates(source: _Source, mode: Mode, seconds: float) -> np.ndarray:
    """Return the frame rates to try in a mode, for a run of this many seconds."""
    light, dead = source.light(1 / source.star.area), mode.dead_time
    quickest = max(1 / mode.max_frame_rate - dead, 0)
    longest = max((_MOST_FLUX if mode.multiplies else mode.ceiling) / light, 10 * quickest)
    # The table spans at least a factor of two, even if the camera is too slow for enough frames.
    longest = max(min(longest, seconds / _FEWEST_FRAMES), 2 * quickest)
    shortest = max(min(_LEAST_FLUX / light, longest / 10), quickest)
    return np.minimum(1 / (np.geomspace(longest, shortest, _N_RATES) + dead), mode.max_frame_rate)


def _given_rates(frame_rates: Any, modes: list[Mode]) -> np.ndarray:
    hertz = np.sort(np.ravel(values(frame_rates, u.Hz, "frame_rates"))).astype(float)
    dead = max(mode.dead_time for mode in modes)
    if not (hertz.size and np.all(np.isfinite(hertz) & (hertz > 0)) and np.all(hertz * dead < 1)):
        raise InputError("frame_rates must be positive, and leave time beyond the dead time.")
    return hertz


def _star(fwhm: Any, pixels: Any) -> Star:
    area = number(pixels, u.one, "pixels", least=1)
    if fwhm is None:
        return Star.of_area(area)
    if area != 1:
        raise InputError("fwhm and pixels both give the star's size. Give one of them.")
    return Star.of_fwhm(number(fwhm, u.pix, "fwhm", above=0))


def _modes(
    model: Any,
    em_gains: Any,
    strategies: Iterable[Strategy | str],
    max_frame_rate: Any,
    dead_time: Any,
    register_capacity: Any,
    full_well: Any,
) -> list[Mode]:
    """Return a `Mode` for each model at each of the EM gains."""
    several = isinstance(model, list | tuple) and len(model) > 0
    models = [require_model(one) for one in (model if several else [model])]
    chosen = list(strategies)
    names = [str(strategy) for strategy in chosen]
    if not names:
        raise InputError("No strategy was given.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two strategies print as {twice[0]}, which names their columns.")
    register = number(register_capacity, u.electron, "register_capacity", least=1)
    well = np.inf if full_well is None else number(full_well, u.electron, "full_well", least=1)
    if em_gains is not None:
        em_gains = [number(g, u.one, "em_gains", least=1) for g in np.ravel(em_gains)]
        if not (em_gains and any(raw_detector(one).multiplies for one in models)):
            raise InputError("em_gains needs at least one gain, and a model with multiplication.")

    modes = []
    fastest = _for_each(max_frame_rate, models, "max_frame_rate")
    dead_times = _for_each(dead_time, models, "dead_time")
    for given, most, dead in zip(models, fastest, dead_times, strict=True):
        vary = em_gains and raw_detector(given).multiplies
        for one in [at_gain(given, gain) for gain in em_gains] if vary else [given]:
            every = raw_detector(one).multiplies or strategies is not _ALL_STRATEGIES
            mode = Mode(
                one,
                chosen if every else _WITHOUT_GAIN,
                dead_time=number(dead, u.s, "dead_time", least=0),
                max_frame_rate=np.inf
                if most is None
                else number(most, u.Hz, "max_frame_rate", above=0),
                register_capacity=register,
                full_well=well,
            )
            modes.append(mode)
    return modes


def _for_each(value: Any, models: list[EMGainModel], name: str) -> list[Any]:
    if not (isinstance(value, list | tuple) or np.ndim(value)):
        return [value] * len(models)
    if len(value) != len(models):
        raise InputError(f"{name} must be one value, or one for each of the {len(models)} models.")
    return list(value)
