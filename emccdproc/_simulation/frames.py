"""Raw frames from a known scene and camera."""

import math
from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from scipy import fft

from .._detector.model import EMGainModel, raw_detector, require_model, smear_of
from .._detector.physics import Detector
from .._errors import InputError
from .._kernels.simulate import multiply
from .._preprocess.frame_transfer import FrameTransfer
from .._preprocess.geometry import orient, restore
from .._preprocess.missing_codes import to_codes
from .._threads import run_parallel, thread_count
from .._units import number, values, whole_number
from .._version import __version__

_DEFAULT_SHAPE = (64, 64)
# Each run of frames of about this many samples has a random stream of its own, so that the result
# does not depend on which thread draws it.
_SAMPLES_PER_STREAM = 1 << 17
# Serial events are drawn one by one, so their number must be bounded.
_MOST_SERIAL_CIC = 100
# This flux is far beyond any camera's, and well within the 64-bit integers of a Poisson draw.
_MOST_FLUX = 1e15
# A cosmic ray's tail starts at this share of the hit, and falls by e in this many pixels.
_TAIL_SHARE, _TAIL_LENGTH = 0.02, 25


def simulate_frames(
    flux: Any,
    model: EMGainModel,
    n_frames: int,
    *,
    seed: int | np.random.Generator | np.random.SeedSequence | None = None,
    shape: tuple[int, int] | None = None,
    exposure: float | u.Quantity | None = None,
    speckle: float = 0,
    bias_offsets: Any = 0,
    cosmic_ray_rate: float = 0,
    overscan_columns: int = 0,
    threads: int | None = None,
) -> CCDData:
    """Simulate raw EMCCD frames.

    The model supplies the frame transfer, dark charge, register, serial CIC, smear, read noise,
    non-linearity, bias, converter and saturation, which act in that order. Each electron is drawn
    from the register's exact distribution; where a pixel holds more than 64, their sum comes from
    a gamma distribution with the exact mean and variance.

    Parameters
    ----------
    flux : float, array or `~astropy.units.Quantity`
        Mean photo-electrons per pixel per frame: a number, an image, or one image per frame. Hot
        pixels belong here too.
    model : `EMGainModel`
        The camera.
    n_frames : int
        Number of frames.
    seed : int, `~numpy.random.Generator` or `~numpy.random.SeedSequence`, optional
        The same seed gives the same frames, whatever the number of threads.
    shape : (int, int), optional
        ``(ny, nx)`` when neither ``flux`` nor the bias is an image. The default is 64 by 64.
    exposure : float or `~astropy.units.Quantity`, optional
        Seconds, written as EXPTIME. A model with a ``row_time`` needs it.
    speckle : float
        Relative variance of the light from frame to frame, independent in each pixel: 0 is steady
        and 1 is fully developed speckle.
    bias_offsets : float or array
        Drift of the bias in adu: one for all frames, one per frame, or one per frame and row.
    cosmic_ray_rate : float
        Mean hits per frame. Each is a short track of 100 to 3000 electrons per pixel, with a tail
        that trails along the readout.
    overscan_columns : int
        Columns without light or dark charge to add on the right. A bias map must include them.
    threads : int, optional
        Number of threads.

    Returns
    -------
    `~astropy.nddata.CCDData`
        A uint16 cube in adu, with the frames on axis 0.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> frames = em.simulate_frames(0.1, model, 20, shape=(32, 48), seed=1)
    >>> frames.shape, frames.dtype.name
    ((20, 32, 48), 'uint16')
    """
    model = require_model(model)
    n_frames = whole_number(n_frames, "n_frames")
    n_overscan = whole_number(overscan_columns, "overscan_columns", least=0)
    contrast = number(speckle, u.one, "speckle", least=0)
    hit_rate = number(cosmic_ray_rate, u.one, "cosmic_ray_rate", least=0)
    scene = _scene(flux, model, n_frames, shape, n_overscan)
    cube = np.empty((n_frames, scene.shape[1], scene.shape[2] + n_overscan), np.uint16)
    offsets = _offsets(bias_offsets, cube.shape)
    if model.serial_cic > _MOST_SERIAL_CIC:
        raise InputError(
            f"A serial_cic of {model.serial_cic:g} events per pixel cannot be simulated; the most "
            f"is {_MOST_SERIAL_CIC}. Real cameras have less than 1."
        )
    if hit_rate > (most := max(cube[0].size, 100)):
        raise InputError(
            f"cosmic_ray_rate is hits per frame, at most {most} here, not {hit_rate:g}."
        )
    seconds = None if exposure is None else number(exposure, u.s, "exposure", above=0)
    if model.row_time is not None and not (seconds or model.meta.get("exposure")):
        raise InputError("A model with a row_time needs the frames' exposure: give exposure.")
    detector, transfer = raw_detector(model), FrameTransfer.of(model, seconds, "the frames")
    tables = _register_tables(detector.em_gain, detector.stages)
    ceiling = 65535 if model.saturation is None else min(65535, math.ceil(model.saturation.value))

    def charge(light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's mean electrons into the register, and its chance of none."""
        mean = np.zeros((len(light), *cube.shape[1:]))
        light = light if transfer is None else transfer.smear(light)
        mean[..., : light.shape[2]] = light + model.dark_charge.value
        return mean.reshape(len(light), -1), np.exp(-mean).reshape(len(light), -1)

    steady = charge(scene) if len(scene) == 1 and not contrast else None
    frames_per_stream = max(1, _SAMPLES_PER_STREAM // cube[0].size)
    try:
        entropy = np.random.default_rng(seed).integers(2**63, size=2).tolist()
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from 0, or a generator, not {seed!r}."
        ) from None

    def fill(start: int, _worker: int) -> None:
        """Draw the frames of the random stream that begins with this one."""
        rng = np.random.default_rng([*entropy, start])
        frames = slice(start, start + frames_per_stream)
        signal = np.empty(cube[frames].shape, np.float32)
        light = scene if len(scene) == 1 else scene[frames]
        if contrast:
            light = light * rng.gamma(1 / contrast, contrast, (len(signal), *scene.shape[1:]))
        multiply(
            rng,
            *(steady or charge(light)),
            detector.serial_cic,
            detector.em_gain,
            detector.excess_variance,
            tables,
            signal.reshape(len(signal), -1),
        )
        signal *= detector.gain / detector.em_gain
        if hit_rate or smear_of(model):
            signal = _add_hits_and_smear(signal, model, hit_rate, n_overscan, rng)
        signal += detector.draw_noise(rng, signal.shape)
        if model.nonlinearity is not None:
            signal = model.nonlinearity.distort(signal).astype(np.float32)
        signal += (model.bias.value + offsets[frames]).astype(np.float32)
        cube[frames] = np.clip(to_codes(signal, model), 0, ceiling, out=signal)

    run_parallel(fill, range(0, n_frames, frames_per_stream), thread_count(threads))
    header = fits.Header([("EMCCDVER", __version__, "simulated by this emccdproc version")])
    if seconds is not None:
        header["EXPTIME"] = (seconds, "[s] of one frame")
    return CCDData(cube, unit=u.adu, meta=header)


def _scene(flux: Any, model: EMGainModel, n_frames: int, shape: Any, n_overscan: int) -> np.ndarray:
    """Return the light as (1 or n_frames, ny, nx)."""
    light = values(flux, u.electron, "flux")
    if light.ndim not in (0, 2, 3) or light.size == 0:
        raise InputError(f"flux must be a number, an image or a cube; its shape is {light.shape}.")
    if not (light.min() >= 0 and light.max() < math.inf):
        raise InputError("flux must be finite and not negative.")
    if light.max() >= _MOST_FLUX:
        raise InputError(
            f"A flux of {light.max():g} electrons per pixel per frame is too high to simulate. "
            f"Give less than {_MOST_FLUX:g}."
        )
    if light.ndim == 3 and len(light) != n_frames:
        raise InputError(f"flux has {len(light)} frames, but n_frames is {n_frames}.")
    shape = None if shape is None else tuple(np.ravel(shape).tolist())
    bias = model.bias.shape
    lit = (bias[0], bias[1] - n_overscan) if bias else None
    size = tuple(
        whole_number(n, "shape") for n in shape or light.shape[-2:] or lit or _DEFAULT_SHAPE
    )
    if len(size) != 2 or lit not in (None, size):
        raise InputError(f"Frames of shape {size} do not fit; the bias map asks for {lit}.")
    try:
        return np.broadcast_to(light, (len(light) if light.ndim == 3 else 1, *size))
    except ValueError:
        raise InputError(f"flux has shape {light.shape}, but shape is {size}.") from None


def _offsets(drift: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the bias offsets as (frames, 1 or rows, 1), to add to a cube of this shape."""
    offsets = values(drift, u.adu, "bias_offsets")
    if offsets.shape not in ((), shape[:1], shape[:2]) or not np.isfinite(offsets).all():
        raise InputError(f"bias_offsets must be finite, with shape (), {shape[:1]} or {shape[:2]}.")
    offsets = offsets.reshape(offsets.shape + (1,) * (3 - offsets.ndim))
    return np.broadcast_to(offsets, (shape[0], len(offsets[0]), 1))


@lru_cache(maxsize=4)
def _register_tables(
    em_gain: float, stages: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the cumulative distributions of an electron's and a serial event's output.

    They run over whole output electrons. Each is followed by a table of starting indices, which
    speeds up the search for a random draw.
    """
    if stages is None:
        return np.empty(0), np.empty(0, np.int32), np.empty(0), np.empty(0, np.int32)
    size = fft.next_fast_len(math.ceil(32 * em_gain), real=True)
    register = Detector(em_gain, 0.0, 0.0, em_gain, stages)
    tables = []
    for spectrum in register.spectra(2 * np.pi * fft.rfftfreq(size)):
        cdf = np.cumsum(np.maximum(fft.irfft(spectrum, size), 0))
        cdf /= cdf[-1]
        tables += [cdf, np.searchsorted(cdf, np.arange(1 << 15) / (1 << 15)).astype(np.int32)]
    return tables[0], tables[1], tables[2], tables[3]


def _add_hits_and_smear(
    signal: np.ndarray,
    model: EMGainModel,
    hit_rate: float,
    n_overscan: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Add cosmic rays and smear, which both trail along the readout."""
    ny, nx = signal.shape[1], signal.shape[2] - n_overscan
    cores = np.zeros_like(signal)
    for frame in np.repeat(np.arange(len(signal)), rng.poisson(hit_rate, len(signal))):
        steps, angle = np.arange(rng.integers(1, 5)), rng.uniform(0, 2 * np.pi)
        y = np.clip(rng.uniform(0, ny) + steps * np.sin(angle), 0, ny - 1).astype(int)
        x = np.clip(rng.uniform(0, nx) + steps * np.cos(angle), 0, nx - 1).astype(int)
        cores[frame, y, x] = 100 * 30 ** rng.random() * model.response.value
    cores = np.ascontiguousarray(orient(cores, model.readout))
    read = orient(signal, model.readout) + cores
    for frame, core in zip(read, cores, strict=True):
        for start in np.flatnonzero(core):
            after = np.arange(start + 1, min(start + 16 * _TAIL_LENGTH, frame.size))
            frame.flat[after] += (
                _TAIL_SHARE * core.flat[start] * np.exp((start - after) / _TAIL_LENGTH)
            )
    return restore(smear_of(model).apply(read), model.readout)
