"""The model's bias, laid out for frames of one shape."""

import numpy as np

from .._detector.model import EMGainModel
from .._errors import InputError
from .geometry import Geometry, restore
from .lattice import in_steps, phase_classes


class BiasMap:
    """The bias of every pixel, rounded to the lattice, and what that rounding leaves behind."""

    def __init__(self, model: EMGainModel, geometry: Geometry) -> None:
        level = _whole_frame(np.asarray(model.bias.value), geometry)
        rounded = in_steps(level, model.code_step)
        #: What the kernels subtract: float32, oriented and untrimmed.
        self.levels = np.empty(geometry.oriented_shape, np.float32)
        restore(self.levels, geometry.readout)[...] = rounded
        #: What the rounding leaves in the samples, in adu: its mean, and each pixel's rest.
        self.excess = float(np.mean(level - rounded))
        self.ripple = geometry.crop(level - rounded - self.excess)
        #: The lattice phases that whole-number data have before drift, and each pixel's among them.
        self.phase_classes = phase_classes(
            geometry.crop(rounded) / model.code_step, geometry.trimmed_shape
        )
        self.mean = float(np.mean(level))


def _whole_frame(level: np.ndarray, geometry: Geometry) -> np.ndarray:
    """A scalar, or a map of the untrimmed frame. A map of the trimmed one is padded."""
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
