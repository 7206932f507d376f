"""The model's bias, laid out for frames of one shape."""

import numpy as np

from .._detector.model import EMGainModel
from .._errors import InputError
from .geometry import Geometry, restore
from .lattice import PHASES, in_steps, phase_classes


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

    def mixed_phases(self, phases: np.ndarray) -> np.ndarray:
        """Return a run's frames by lattice phase for a pixel that draws on many of the camera's."""
        present, classes = self.phase_classes
        shares, mixed = np.bincount(classes.ravel()) / classes.size, phases.copy()
        pairs = zip(shares, present, strict=True)
        mixed[:PHASES] = sum(share * np.roll(phases[:PHASES], phase) for share, phase in pairs)
        return mixed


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
