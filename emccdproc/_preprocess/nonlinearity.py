"""Correcting raw values for the camera's non-linearity, before anything else is made of them."""

import numpy as np

from .._detector.nonlinearity import NonLinearity
from .batch import Batch

# From this raw value up, signals are counted from the mean bias and not from each pixel's own.
# That changes a correction by parts in 10,000, and keeps equal values equal, so that saturation
# can still be recognised. It lies below the full scale of a 12-bit converter.
_COMMON_FROM = 3800.0
# The steps in which the factors are tabulated: one for each adu of a 16-bit converter.
_STEPS = 1 << 16
# Samples are corrected in runs of about this many, which stay in the processor's cache.
_RUN = 1 << 16


class Linearizer:
    """Applies a table of corrections to batches whose bias has this mean, in adu."""

    def __init__(self, table: NonLinearity, mean_bias: float) -> None:
        self._table, self._mean_bias = table, mean_bias
        self._first, last = table.signal[0], table.signal[-1]
        self._per_adu = _STEPS / (last - self._first)
        signals = np.linspace(self._first, last, _STEPS + 1)
        self._excess = (np.interp(signals, table.signal, table.correction) - 1).astype(np.float32)

    def _corrected(self, raw: np.ndarray, bias: np.ndarray, common_from: float) -> np.ndarray:
        raw = raw.astype(np.float32)
        signal = raw - np.where(raw < common_from, bias, np.float32(self._mean_bias))
        steps = (signal - np.float32(self._first)) * np.float32(self._per_adu) + np.float32(0.5)
        return raw + signal * self._excess[np.clip(steps, 0, _STEPS).astype(np.intp)]

    def apply(self, batch: Batch) -> None:
        """Replace a batch's raw values, and its saturation, by those of a linear camera."""
        linear, common_from = (
            np.empty(batch.raw.shape, np.float32),
            min(_COMMON_FROM, batch.saturation),
        )
        n_frames = max(_RUN // batch.bias.size, 1)
        for first in range(0, len(batch), n_frames):
            frames = slice(first, first + n_frames)
            linear[frames] = self._corrected(batch.raw[frames], batch.bias, common_from)
        batch.raw, batch.saturation = linear, self.linear_value(batch.saturation)

    def linear_value(self, raw: float) -> float:
        """What a high raw value, such as the saturation, becomes."""
        if not np.isfinite(raw):
            return raw
        return float(self._corrected(np.array([raw]), np.zeros(1, np.float32), -np.inf)[0])

    def raw_value(self, linear: float) -> float:
        """The value in the frames that became this high one."""
        return float(self._table.distort(linear - self._mean_bias)) + self._mean_bias
