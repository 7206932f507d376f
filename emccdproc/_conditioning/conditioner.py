"""From chunks of raw frames to samples above bias, with drift, smear and cosmic rays removed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._detector.model import EMGainModel
from .._errors import InputError
from .._frames.header import without_pixel_cards
from .._kernels import condition, cosmic
from .._kernels.count_whole import GROUP
from .block import Block
from .checks import check_averaged, check_levels, units_per_adu
from .follower import Follower
from .geometry import Section, orient, oriented_bounds, parse_section, restore
from .locator import Peak
from .record import PHASES, Record, in_steps, phase_classes

if TYPE_CHECKING:
    from astropy.wcs import WCS

    from .._frames import Chunk

_BATCH_SAMPLES = 1 << 24
_NO_MASK = np.zeros((0, 0, 0), bool)
_NO_SAMPLES = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Options:
    """The user's choices, under the names that every task gives them."""

    overscan: Any = None
    trim: Any = None
    drift: str | None = "frame"
    cosmic_rays: bool = True

    def __post_init__(self) -> None:
        if self.drift not in ("frame", "row", None):
            raise InputError(f"drift must be 'frame', 'row' or None, not {self.drift!r}.")
        if self.overscan is not None and self.drift is None:
            raise InputError("An overscan is of no use with drift=None; give 'frame' or 'row'.")


class Conditioner:
    """Conditions frames of one shape for one model. It holds no state, so threads can share it."""

    def __init__(
        self, model: EMGainModel, shape: tuple[int, int], unit: u.UnitBase, options: Options
    ) -> None:
        self.model, self.shape, self.options = model, shape, options
        self.trim = parse_section(options.trim, shape, "trim")
        self._per_adu = units_per_adu(model._arguments["conversion_gain"], unit)
        level = self._bias_level()
        rounded = in_steps(level)
        self.bias = np.empty(orient(np.broadcast_to(0, shape), model.readout).shape, np.float32)
        restore(self.bias, model.readout)[...] = rounded
        #: What rounding the bias leaves in the samples, in adu: its mean, and the rest.
        self.bias_excess = float(np.mean(level - rounded))
        self.bias_ripple = self.crop(level - rounded - self.bias_excess)
        #: The lattice phases that whole-number data have before drift, and each pixel's among them.
        self.phase_classes = phase_classes(self.crop(rounded), self.trimmed_shape)
        self.mean_bias = float(np.mean(level))

        self._follower = Follower(
            model, shape, self.trim, options.overscan, options.drift, self.bias_excess
        )

    def _bias_level(self) -> np.ndarray:
        level = np.asarray(self.model.bias.value)
        if level.shape in ((), self.shape):
            return level
        if level.shape != self.trimmed_shape:
            raise InputError(
                f"The model's bias map has shape {level.shape}, but the frames have {self.shape}: "
                "the darks do not match them. Calibrate on darks of the same window and binning."
            )
        whole = np.full(self.shape, np.median(level))
        whole[self.trim] = level
        return whole

    @property
    def trimmed_shape(self) -> tuple[int, int]:
        """The shape of a result."""
        return self.trim[0].stop - self.trim[0].start, self.trim[1].stop - self.trim[1].start

    @property
    def batch_size(self) -> int:
        """Frames per batch: enough to tell a cosmic ray from a star, yet some tens of MB."""
        return max(2 * cosmic.LEAST_FRAMES, _BATCH_SAMPLES // self.bias.size // GROUP * GROUP)

    def trim_wcs(self, wcs: WCS | None) -> WCS | None:
        """A copy of the frames' WCS for the trimmed image."""
        if wcs is None:
            return None
        return wcs.deepcopy() if self.options.trim is None else wcs.deepcopy()[self.trim]

    def trim_header(self, header: fits.Header) -> fits.Header:
        """The frames' header without the cards that trimming would make false."""
        return header if self.options.trim is None else without_pixel_cards(header)

    def crop(self, array: np.ndarray) -> np.ndarray:
        """Trim an array in the frames' own orientation. A scalar passes through."""
        return array[(..., *self.trim)] if np.ndim(array) else array

    def finish(self, array: np.ndarray) -> np.ndarray:
        """Turn an oriented image or cube back, and trim it."""
        return self.crop(restore(array, self.model.readout))

    def marked(self, pixels: np.ndarray) -> np.ndarray:
        """A trimmed image that is True at these flat indices into an oriented frame."""
        frame = np.zeros(self.bias.shape, bool)
        frame.flat[pixels] = True
        return self.finish(frame)

    def prepare(self, chunk: Chunk, name: str) -> Block:
        """Check a chunk, and measure its drift."""
        block, on_lattice = self._as_block(chunk)
        check_levels(block.raw, block.mask, self.mean_bias, self.model._detector.noise, name)
        if not on_lattice:
            check_averaged(block.raw, name)
        record = block.record
        screen_first = self._follower.uses_few_pixels and block.unscreened
        self._follower.follow(block, rows=not screen_first)
        if screen_first:
            spoiled = self.cosmic_rays(block, condition.peaks(block.stack()))
            block.hide(spoiled)
            if spoiled.size or self.options.drift == "row":
                self._follower.follow(block)
        per_frame = block.drift.mean(axis=1, dtype=float)
        record.drift, record.drift_squared = float(per_frame.sum()), float(np.sum(per_frame**2))
        record.phases = _phases(block, on_lattice)
        return block

    def _as_block(self, chunk: Chunk) -> tuple[Block, bool]:
        def turned(array: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(orient(array, self.model.readout))

        raw, on_lattice = turned(chunk.data), chunk.integers
        variance = None if chunk.variance is None else turned(chunk.variance) / self._per_adu**2
        if self._per_adu != 1:
            raw = (raw / self._per_adu).astype(np.float32)
            on_lattice = bool(np.abs(raw - np.rint(raw)).max() < 0.02)
            raw = np.rint(raw) if on_lattice else raw
        mask = _NO_MASK if chunk.mask is None else turned(chunk.mask)
        if self.model.smear and chunk.missing is not None:
            # What a missing sample passed on to the next two is unknown.
            missing = turned(chunk.missing)
            raw = np.where(missing, self.bias, raw).astype(np.float32)
            mask = mask.copy()
            mask[..., 1:] |= missing[..., :-1]
            mask[..., 2:] |= missing[..., :-2]
        saturation = chunk.ceiling / self._per_adu
        if self.model.saturation is not None:
            saturation = min(saturation, float(self.model.saturation.value))
        elif on_lattice and (raw.dtype == np.uint16 or raw.max() <= 65535):
            saturation = min(saturation, 65535)
        offsets = np.zeros((len(raw), 1), np.float32)
        block = Block(
            raw=raw,
            bias=self.bias,
            drift=offsets,
            mask=mask,
            smear=self.model.smear,
            saturation=saturation,
            variance=variance,
            record=Record(len(raw)),
            unscreened=self.options.cosmic_rays,
        )
        if self.mean_bias > 10 * self.model._detector.noise + 1:
            _hide_blank_frames(block)
        return block, on_lattice

    def cosmic_rays(self, block: Block, peak: np.ndarray) -> np.ndarray:
        """Sorted flat indices of the unmasked samples that hits spoil. A block is searched once."""
        search, block.unscreened = block.unscreened, False
        if not search or len(block.raw) < cosmic.LEAST_FRAMES:
            return _NO_SAMPLES
        detector = self.model._detector
        # One electron reaches 18 times the mean gain once in 60 million.
        floor = 18 * detector.gain + 8 * detector.noise
        return self.spoiled_by(block, cosmic.find_hits(block.stack(), peak, floor))

    def spoiled_by(self, block: Block, seeds: np.ndarray) -> np.ndarray:
        """The unmasked samples that the hits at these flat indices spoil, with rims and tails."""
        detector, stack = self.model._detector, block.stack()
        frames, pixels = np.divmod(seeds, self.bias.size)
        spoiled = [_NO_SAMPLES]
        for frame in np.unique(frames):
            extent, count = cosmic.hit_extent(
                stack, int(frame), pixels[frames == frame], detector.gain, max(detector.noise, 1.0)
            )
            spoiled.append(extent + frame * self.bias.size)
            block.record.cosmic_rays += count
        samples = np.concatenate(spoiled)
        return samples[~block.mask.flat[samples]] if block.mask.size else samples

    def samples(
        self, block: Block, section: Section | None = None, frames: np.ndarray | None = None
    ) -> np.ndarray:
        """A float32 cube in adu above bias, with NaN where there is no sample.

        The default is the trimmed section of all frames. The samples still hold `bias_excess` and
        `bias_ripple`, at most 1/32 adu together.
        """
        if block.unscreened:
            block.hide(self.cosmic_rays(block, condition.peaks(block.stack())))
        frames = np.arange(len(block.raw)) if frames is None else frames
        y0, y1, x0, x1 = oriented_bounds(section or self.trim, self.shape, self.model.readout)
        rows = np.add.outer(frames * block.raw.shape[1], np.arange(y0, y1)).ravel()
        cube = condition.condition_rows(block.stack(), rows, 0.0).reshape(len(frames), y1 - y0, -1)
        cube = cube[..., x0:x1]
        if block.mask.size:
            cube[block.mask[frames, y0:y1, x0:x1]] = np.nan
        return restore(cube, self.model.readout)

    def peak(self, record: Record) -> Peak | None:
        """The run's peak of empty pixels after conditioning, or None where none can be seen."""
        return self._follower.peak(record)


def _hide_blank_frames(block: Block) -> None:
    """Mask the zeros that a camera writes for a frame, or the end of one, that it dropped."""
    last = block.raw[:, -1, -1] == 0
    for frame in np.flatnonzero((block.raw[:, 0, 0] == 0) | last):
        zeros = block.raw[frame] == 0
        if block.mask.size:
            zeros &= ~block.mask[frame]
        if zeros.mean() > 0.2:
            block.hide(np.flatnonzero(zeros) + frame * zeros.size)
            block.record.blank_frames += 1


def _phases(block: Block, whole_numbers: bool) -> np.ndarray:
    """The number of frames at each lattice phase, as `Record` keeps it."""
    counts = np.zeros(PHASES + 1)
    steps = np.rint(-block.drift * PHASES).astype(int)
    if block.smear:
        counts[PHASES] = len(steps)
    elif whole_numbers:
        counts[:PHASES] = np.bincount(steps.ravel() % PHASES, minlength=PHASES) / steps.shape[1]
    else:
        # Subtracting one level, or row medians, leaves whole numbers at a few fractional parts.
        some = block.raw.reshape(len(steps), -1)[:, :: block.bias.size // 256 | 1]
        own = np.rint(some % 1 * PHASES).astype(int) % PHASES
        shares = (own[..., None] == np.arange(PHASES)).mean(axis=1)
        few = (np.count_nonzero(shares, axis=1) <= 4) & (own.shape[1] > 16) & (steps.shape[1] == 1)
        shifted = (np.arange(PHASES) + steps[few, :1]) % PHASES
        counts[:PHASES] = np.bincount(shifted.ravel(), shares[few].ravel(), PHASES)
        counts[PHASES] = np.count_nonzero(~few)
    return counts
