"""Finding the samples that cosmic rays spoil."""

import numpy as np

from .._detector.model import EMGainModel, raw_detector
from .._kernels import condition, cosmic
from .batch import Batch
from .geometry import Geometry
from .options import Options

#: The fewest frames in which a hit can be told from a star.
LEAST_FRAMES = cosmic.LEAST_FRAMES
_NO_SAMPLES = np.zeros(0, np.int64)


class CosmicRayFinder:
    """Searches batches of one camera mode. It holds no state, so threads can share it."""

    def __init__(self, model: EMGainModel, geometry: Geometry, options: Options) -> None:
        self._detector, self._enabled = raw_detector(model), options.cosmic_rays

    def screen(self, batch: Batch) -> bool:
        """Mask the hits in a batch, unless it has been searched. Return whether there were any."""
        if batch.screened or not self._enabled:
            return False
        spoiled = self.find(batch, condition.peaks(batch.stack()))
        batch.hide(spoiled)
        return bool(spoiled.size)

    def find(self, batch: Batch, highest: np.ndarray) -> np.ndarray:
        """Sorted flat indices of the unmasked samples that hits spoil. A batch is searched once.

        ``highest`` is each pixel's highest raw value in the batch.
        """
        searched, batch.screened = batch.screened, True
        if searched or not self._enabled or len(batch) < LEAST_FRAMES:
            return _NO_SAMPLES
        # One electron reaches 18 times the mean gain once in 60 million.
        floor = 18 * self._detector.gain + 8 * self._detector.noise
        return self.spoiled_by(batch, cosmic.find_hits(batch.stack(), highest, floor))

    def spoiled_by(self, batch: Batch, seeds: np.ndarray) -> np.ndarray:
        """The unmasked samples that the hits at these flat indices spoil, with rims and tails."""
        detector, stack = self._detector, batch.stack()
        frames, pixels = np.divmod(seeds, batch.bias.size)
        spoiled = [_NO_SAMPLES]
        for frame in np.unique(frames):
            extent, count = cosmic.hit_extent(
                stack, int(frame), pixels[frames == frame], detector.gain, max(detector.noise, 1.0)
            )
            spoiled.append(extent + frame * batch.bias.size)
            batch.statistics.cosmic_rays += count
        samples = np.concatenate(spoiled)
        return samples[~batch.mask.flat[samples]] if batch.mask.size else samples
