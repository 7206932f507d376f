"""The model's bias, laid out for frames of one shape."""

import numpy as np

from .._detector.model import EMGainModel
from .._errors import InputError
from .geometry import Geometry, restore
from .lattice import PHASES, in_steps, phase_classes


class BiasMap:
    """The bias of every pixel, rounded to 1/16 of a converter step, and the error of that rounding.

    `lattice` explains why the bias is rounded.
    """

    def __init__(self, model: EMGainModel, geometry: Geometry) -> None:
        level = _whole_frame(np.asarray(model.bias.value), geometry)
        rounded = in_steps(level, model.code_step)
        #: What the kernels subtract: float32, oriented and untrimmed.
        self.levels = np.empty(geometry.oriented_shape, np.float32)
        restore(self.levels, geometry.readout)[...] = rounded
        #: The mean rounding error that stays in the samples, in adu. ``ripple`` is each pixel's
        #: difference from that mean.
        self.excess = float(np.mean(level - rounded))
        self.ripple = geometry.crop(level - rounded - self.excess)
        #: The lattice phases that occur before any drift is subtracted, and each pixel's index into
        #: that list.
        self.phase_classes = phase_classes(
            geometry.crop(rounded) / model.code_step, geometry.trimmed_shape
        )
        self.mean = float(np.mean(level))

    def mixed_phases(self, phases: np.ndarray) -> np.ndarray:
        """Return the number of frames at each lattice phase, for a pixel of an aligned image.

        Such a pixel takes its samples from many detector pixels, so their phases are mixed.
        """
        present, classes = self.phase_classes
        shares, mixed = np.bincount(classes.ravel()) / classes.size, phases.copy()
        pairs = zip(shares, present, strict=True)
        mixed[:PHASES] = sum(share * np.roll(phases[:PHASES], phase) for share, phase in pairs)
        return mixed


def _whole_frame(level: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return the bias as a scalar or an untrimmed map. A trimmed map is padded with its median."""
    if level.shape in ((), geometry.shape):
        return level
    if level.shape != geometry.trimmed_shape:
        raise InputError(
            f"The model's bias map has shape {level.shape}, but the frames have {geometry.shape}: "
            "the darks do not match them. Calibrate on darks of the same window and binning."
        )
    whole = np.full(geometry.shape, np.median(level))
    whole[geometry.trim] = level
    return whole
