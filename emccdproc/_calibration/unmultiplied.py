"""A model from the darks of a camera without multiplication: its bias and its read noise.

Single electrons cannot be seen in such darks, so the conversion gain has to be given. Nor can the
dark current that all pixels share be told from the bias. It becomes part of the bias, and its shot
noise part of the read noise. Warm pixels and glow are left out, for a master dark to remove.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage, special

from .._detector.model import EMGainModel, with_fit
from .._detector.parameters import FitRecord
from .._detector.physics import ROUNDING_VARIANCE
from .._errors import CalibrationError, OutlierWarning, warn
from .._io import FrameStream, RawBatch, Readable
from .._kernels.histogram import FITTED, UNUSED
from .._pipeline import Driver
from .._preprocess.batch import Batch
from .._preprocess.checks import check_wrapped, units_per_adu
from .._preprocess.left_out import BadFrames, warn_of_lit_but_kept
from .._preprocess.options import Options
from .._preprocess.preprocessor import Preprocessor
from .bias_map import fit_bias_map
from .checks import ASSUMED_NOISE, FEWEST_SAMPLES, check_range
from .codes import find_code_step
from .known import KnownParameters, settings_of

# A sample this many sigmas from its pixel's median is a cosmic ray. The wings of the read noise of
# a CMOS sensor lie within that.
_HIT_SIGMAS = 8.0
# A pixel is warm if its mean lies this many times the scatter of the pixels above their level.
_WARM_SIGMAS = 4.0
# A star or a patch of glow makes most pixels warm in a box with this side.
_BOX = 5
# The faint wings of a star or of glow reach this many pixels beyond the part that stands out.
_WINGS = 6
# The histogram reaches this many sigmas from zero, in this many bins.
_HISTOGRAM_SIGMAS, _HISTOGRAM_BINS = 6.0, 48
# With a read noise of fewer codes than this, the histogram has steps that no Gaussian fits.
_SMOOTH_NOISE = 2.0


@dataclass
class _PixelSums:
    """Sums of the samples less each pixel's first level and each frame's offset."""

    #: The number of samples, their sum and their sum of squares: (3, even and odd frames, ny, nx).
    moments: np.ndarray
    #: By its number, the offset of each frame that has samples.
    offsets: dict[int, float]
    #: The sum over those frames of what the overscan has taken from them.
    drift: float = 0.0
    bad_frames: BadFrames = field(default_factory=BadFrames)


@dataclass(frozen=True)
class _PixelPass:
    """The reducer for each pixel's mean and variance, without cosmic rays."""

    preprocessor: Preprocessor
    #: Each pixel's level in the first frames, and how far from it a sample may lie; in adu.
    level: np.ndarray
    reach: np.ndarray
    fitted: np.ndarray

    def residuals(self, samples: np.ndarray) -> tuple[np.ndarray, float]:
        """Return a frame less the pixels' levels and its own offset, and that offset.

        Cosmic rays become NaN.
        """
        rest = samples - self.level
        known = rest[self.fitted & ~np.isnan(rest)]
        if not known.size:
            return rest * np.nan, math.nan
        rest[np.abs(rest - np.median(known)) > self.reach] = np.nan
        kept = rest[self.fitted & ~np.isnan(rest)]
        offset = float(kept.mean(dtype=float)) if kept.size else math.nan
        return rest - offset, offset

    def empty(self) -> _PixelSums:
        """Return the sums of no frames."""
        return _PixelSums(np.zeros((3, 2, *self.level.shape)), {})

    def add(self, state: _PixelSums, batch: Batch) -> None:
        """Add a batch."""
        state.bad_frames += batch.statistics.outliers.bad_frames
        cube = _samples(self.preprocessor, batch)
        for order, i in enumerate(np.flatnonzero(~batch.skipped).tolist()):
            rest, offset = self.residuals(cube[i])
            if math.isfinite(offset):
                values = np.nan_to_num(rest)
                state.moments[:, (batch.start + order) % 2] += ~np.isnan(rest), values, values**2
                state.offsets[batch.start + i] = offset
                state.drift += float(batch.drift[i].mean())

    def merge(self, state: _PixelSums, other: _PixelSums) -> _PixelSums:
        """Return the sums of both sets of frames."""
        offsets = state.offsets | other.offsets
        drift, bad_frames = state.drift + other.drift, state.bad_frames + other.bad_frames
        return _PixelSums(state.moments + other.moments, offsets, drift, bad_frames)

    def finish(self, state: _PixelSums) -> _PixelSums:
        """Return the sums unchanged."""
        return state


def calibrate_unmultiplied(
    stream: FrameStream,
    first: RawBatch,
    batches: Iterable[Readable],
    known: KnownParameters,
    options: Options,
    roles: np.ndarray,
    driver: Driver,
) -> EMGainModel:
    """Return the model of the darks in ``batches``, starting from a guess made on ``first``.

    ``roles`` says what each pixel may be used for, and has the shape of a frame.
    """
    if known.conversion_gain is None:
        raise CalibrationError(_no_conversion_gain(stream))
    fitted = roles == FITTED
    start = _first_model(stream, first, known, fitted)
    if options.overscan is None:  # each frame's offset is then measured here, on all its pixels
        options = replace(options, drift=None)
    preprocessor = Preprocessor(start, stream.shape, stream.unit, options)
    chosen = Preprocessor(start, stream.shape, stream.unit, replace(options, exclude=None))
    cube = _samples(chosen, chosen.prepare(first))
    level = _median_of_frames(cube)
    warm_charge = np.maximum(level - np.median(level[fitted]), 0) * start.response.value
    reach = _HIT_SIGMAS * np.sqrt(start.read_noise.value**2 + start.code_step**2 + warm_charge)
    reducer = _PixelPass(preprocessor, level, reach, fitted)
    sums = driver.run(reducer, batches)

    sums.bad_frames.warn(stream.name)
    warn_of_lit_but_kept(preprocessor.cosmic_rays.frames.lit_but_kept(sums.bad_frames))
    (counts, totals, _), n_frames = sums.moments, len(sums.offsets)
    if not n_frames:
        raise CalibrationError(f"{stream.name} has no usable frame.")
    seen = (roles != UNUSED) & (counts.sum(axis=0) > 0)
    mean = level + totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    bright = _bright_pixels(mean, seen, fitted, start, n_frames, stream.name)
    quiet = seen & fitted & ~bright
    if counts[:, quiet].sum() < FEWEST_SAMPLES / 2:
        raise CalibrationError(f"{stream.name} has too few unlit pixels. Give darks, or mask less.")
    variance, dof = _noise_variance(sums, mean, quiet)
    offsets = _usual_offsets(sums.offsets, math.sqrt(variance), stream.name)
    zero = float(start.bias.value) + offsets.mean() + sums.drift / n_frames
    bias_map = fit_bias_map(
        zero + level + totals / np.maximum(counts, 1), counts * (seen & ~bright), variance
    )

    rounding = ROUNDING_VARIANCE * start.code_step**2
    noise = math.sqrt(max(variance - rounding, 0.01 * start.code_step**2))
    # Offsets that differ from frame to frame limit how well the mean level is known.
    level_variance = max(variance / quiet.sum(), np.var(offsets, ddof=offsets.size > 1))
    errors = {
        "read_noise": variance / noise / math.sqrt(2 * dof),
        "bias": math.sqrt(level_variance / offsets.size),
    }
    if bias_map.bias.ndim:
        errors["bias_map"] = math.sqrt(bias_map.variance)
    pattern = (bias_map.bias - start.bias.value + np.zeros(quiet.shape))[quiet]
    columns, goodness = _histogram(cube[:, quiet] - pattern, variance, start.code_step)
    meta = {
        "n_frames": n_frames,
        "n_samples": int(counts[:, quiet].sum()),
        "bright_pixels": int(np.count_nonzero(bright)),
    }
    model = start.replace(
        read_noise=noise,
        bias=bias_map.bias,
        errors=errors,
        meta=settings_of(stream) | goodness | meta,
        **known.frame_transfer,
    )
    return with_fit(model, FitRecord(("bias", "read_noise"), np.eye(2), columns))


def warn_of_assumption(stream: FrameStream) -> None:
    """Say that darks with no tail were taken to have no EM gain, which nothing confirms."""
    warn(
        f"{stream.name} shows no single electrons, and its header names no EM gain, so the camera "
        "is taken to have no multiplication (em_gain=1). If that is so, give nominal_gain=1 "
        "(--nominal-gain 1) to confirm it. If the EM gain was on, every flux will be too high by "
        "that gain: measure it on flats with calibrate_photon_transfer (--photon-transfer)."
    )


def _no_conversion_gain(stream: FrameStream) -> str:
    conventional, stated = stream.settings.port == "conventional", stream.settings.conversion_gain
    cause = "was read through the conventional port" if conventional else "has no EM gain"
    hint = f"; the header says {stated:g}" if stated else ""
    return (
        f"{stream.name} {cause}, so its darks cannot show the size of an electron. Give "
        f"conversion_gain (--conversion-gain) in electrons per adu{hint}. Or measure it on flats "
        "with calibrate_photon_transfer (--photon-transfer)."
    )


def _samples(preprocessor: Preprocessor, batch: Batch) -> np.ndarray:
    """Return the untrimmed frames in adu above the first model's bias."""
    ny, nx = preprocessor.geometry.shape
    return preprocessor.samples(batch, np.s_[0:ny, 0:nx])


def _first_model(
    stream: FrameStream, first: RawBatch, known: KnownParameters, fitted: np.ndarray
) -> EMGainModel:
    """Check the raw values of the first frames, and return a rough bias and read noise."""
    chunk = first.chunk
    values = chunk.data[:, fitted] / np.float32(units_per_adu(known.conversion_gain, stream.unit))
    if chunk.mask is not None:
        values[np.broadcast_to(chunk.mask, chunk.data.shape)[:, fitted]] = np.nan
    steps = np.abs(np.diff(values, axis=0 if len(values) > 2 else 1))
    # A blank or saturated frame says nothing of the converter's range.
    if values.size and (varies := np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1)).any():
        values = values[varies]
    values, steps = values[~np.isnan(values)], steps[~np.isnan(steps)]
    check_wrapped(values, ASSUMED_NOISE, stream.name)
    code_step = find_code_step(values)
    check_range(values, code_step, stream.name)
    return EMGainModel(
        em_gain=1,
        conversion_gain=known.conversion_gain,
        # The median step between two Gaussian values is 0.954 sigma.
        read_noise=max(float(np.median(steps)) / 0.954, code_step),
        bias=round(float(np.median(values))),
        code_step=code_step,
        readout=known.readout or "+x",
        nonlinearity=known.nonlinearity,
    )


def _median_of_frames(cube: np.ndarray) -> np.ndarray:
    """Return each pixel's median (the lower of two middle values), or 0 if it has no sample."""
    middle = np.maximum(np.count_nonzero(~np.isnan(cube), axis=0) - 1, 0) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(cube, axis=0), middle[None], axis=0)[0])


def _bright_pixels(
    mean: np.ndarray,
    seen: np.ndarray,
    fitted: np.ndarray,
    start: EMGainModel,
    n_frames: int,
    name: str,
) -> np.ndarray:
    """Find the warm pixels of a mean dark, and patches of glow or light with their wings."""
    # Dithering by the rounding step keeps the median and the scatter from jumping by whole steps.
    spread = start.code_step / n_frames * (np.random.default_rng(0).random(mean.shape) - 0.5)
    rest = np.ma.array(mean + spread, mask=~seen)
    for axis in (0, 1):
        rest -= np.ma.median(rest, axis=axis, keepdims=True)
    # In a small window the medians take up most of the scatter, but not of the true noise.
    scatter = max(mad_std(rest[fitted].compressed()), start.read_noise.value / math.sqrt(n_frames))
    warm = rest.filled(0) > _WARM_SIGMAS * scatter
    # Even where a tenth of the pixels are warm, they do not fill half of a box by chance.
    patches = ndimage.uniform_filter(warm.astype(float), _BOX, mode="constant") > 0.5
    patches = ndimage.maximum_filter(patches, 2 * _WINGS + 1)
    # Glow comes from the amplifiers, and so reaches an edge.
    glow = ndimage.binary_propagation(np.zeros_like(patches), mask=patches, border_value=1)
    inner = patches & ~glow
    if (n_patches := ndimage.label(inner & fitted)[1]) > 0:
        y, x = np.unravel_index(np.argmax(rest.filled(0) * inner), mean.shape)
        warn(
            f"{name} holds {n_patches} bright patches that look like stars, the brightest at "
            f"x = {x}, y = {y}. They were left out, but without EM gain any sky is taken for bias "
            "and its noise for read noise. Use darks or bias frames."
        )
    return (warm | patches) & seen


def _usual_offsets(by_frame: dict[int, float], noise: float, name: str) -> np.ndarray:
    """Return the frames' offsets without the outliers, and warn of those."""
    frames, offsets = np.array(sorted(by_frame.items())).T
    apart = np.abs(offsets - np.median(offsets)) > max(_HIT_SIGMAS * mad_std(offsets), noise)
    if apart.any():
        warn(
            f"In {name}, {apart.sum()} frames lie far from the level of the others, the first "
            f"being frame {frames[apart][0]:.0f} (counted from 0). They were left out of the bias. "
            "If light reached them, it raises the read noise too: leave them out with exclude= "
            "(--exclude).",
            OutlierWarning,
        )
    return offsets[~apart]


def _noise_variance(sums: _PixelSums, mean: np.ndarray, quiet: np.ndarray) -> tuple[float, float]:
    """Return the variance of a sample in adu squared, and its degrees of freedom."""
    counts, totals, squares = sums.moments.sum(axis=1)[:, quiet]
    dof = float(np.sum(counts - 1)) - (len(sums.offsets) - 1)
    if dof >= FEWEST_SAMPLES / 4:
        return float(np.sum(squares - totals**2 / counts)) / dof, dof
    # In a single frame, differences along both axes remove the patterns of rows and columns.
    steps = np.where(quiet, mean, np.nan)
    for axis in np.flatnonzero(np.array(mean.shape) > 1).tolist():
        steps = np.diff(steps, axis=axis) / math.sqrt(2)
    steps = steps[~np.isnan(steps)]
    # Neighbouring differences share pixels, which leaves 4/9 of them independent.
    return float(np.mean(steps**2)), steps.size * 4 / 9


def _histogram(
    samples: np.ndarray, variance: float, code_step: int
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Return the histogram of bias-subtracted samples with a Gaussian fit, and its chi-squared."""
    samples = samples[~np.isnan(samples).all(axis=1)]
    samples = samples + code_step * (np.random.default_rng(0).random(samples.shape) - 0.5)
    reach = _HISTOGRAM_SIGMAS * math.sqrt(variance + ROUNDING_VARIANCE * code_step**2)
    samples -= np.nanmedian(samples, axis=1, keepdims=True)
    near = np.abs(samples) < reach
    samples -= np.sum(samples, 1, where=near, keepdims=True) / np.maximum(near.sum(1)[:, None], 1)
    samples = samples[np.abs(samples) < reach]
    counts, edges = np.histogram(samples, _HISTOGRAM_BINS, (-reach, reach))
    fit = samples.size * np.diff(special.ndtr((edges - samples.mean()) / samples.std()))
    filled = fit > 3
    chi2, dof = (
        float(np.sum(((counts - fit) ** 2 / np.maximum(fit, 3))[filled])),
        int(filled.sum()) - 3,
    )
    columns = {"low": edges[:-1], "high": edges[1:], "counts": counts.astype(float), "fit": fit}
    if variance < (_SMOOTH_NOISE * code_step) ** 2:
        return columns, {}
    return columns, {"chi2": chi2, "dof": dof, "p_value": float(special.chdtrc(dof, chi2))}
