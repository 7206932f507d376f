"""Correcting raw values for the camera's non-linearity, before the drift is measured."""

import numpy as np

from .._detector.nonlinearity import NonLinearity
from .._kernels.jit import read_only
from .._kernels.linearize import linearize
from .batch import Batch

# From this raw value up, signals are counted from the mean bias and not from each pixel's own.
# That changes a correction by parts in 10,000, and keeps equal values equal, so that saturation
# can still be recognised. It lies below the full scale of a 12-bit converter.
_COMMON_FROM = 3800.0
# The steps in which the factors are tabulated: one for each adu of a 16-bit converter.
_STEPS = 1 << 16


class Linearizer:
    """Applies a table of corrections to batches whose bias has this mean, in adu."""

    def __init__(self, table: NonLinearity, mean_bias: float) -> None:
        self._table, self._mean_bias = table, mean_bias
        first, last = float(table.signal[0]), float(table.signal[-1])
        factors = np.interp(np.linspace(first, last, _STEPS + 1), table.signal, table.correction)
        self._shares = first, _STEPS / (last - first), (factors - 1).astype(np.float32)

    def _corrected(self, raw: np.ndarray, bias: np.ndarray, common_from: float) -> np.ndarray:
        linear, common = np.empty(raw.shape, np.float32), (float(common_from), self._mean_bias)
        linearize(read_only(raw), read_only(bias), common, self._shares, linear)
        return linear

    def apply(self, batch: Batch) -> None:
        """Replace a batch's raw values, and its saturation, by those of a linear camera."""
        raw, bias = batch.raw.reshape(len(batch), -1), batch.bias.ravel()
        common_from = min(_COMMON_FROM, batch.saturation)
        batch.raw = self._corrected(raw, bias, common_from).reshape(batch.raw.shape)
        if np.isfinite(batch.saturation):
            limit = self._corrected(np.full((1, 1), batch.saturation, np.float32), bias[:1], 0.0)
            # The kernel may round a lone value differently from those in a vector.
            batch.saturation = float(limit[0, 0]) * (1 - 1e-6)

    def raw_value(self, linear: float) -> float:
        """Return the value in the frames that became this high one."""
        return float(self._table.distort(linear - self._mean_bias)) + self._mean_bias
