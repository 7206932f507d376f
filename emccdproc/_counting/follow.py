"""The count of a run that is still being taken."""

from __future__ import annotations

from typing import Any

from astropy.nddata import CCDData

from .._io.growing import GrowingStream
from .._observation import Observation
from .._preprocess.memory import release_freed_memory
from .._strategies.base import recipe_of
from .._strategies.whole_stack import as_strategy
from .count import reported_image
from .reducer import Counter, Counts


class LiveImage:
    """The sums of an unaligned image, to which each update adds the new frames."""

    def __init__(self, observation: Observation, strategy: Any) -> None:
        recipe = recipe_of(as_strategy(strategy), observation.model, observation.follow_gain)
        self._observation, self._counts = observation, Counts()
        self._counter = Counter(observation.preprocessor, recipe, observation.driver.threads)

    def update(self, stream: GrowingStream) -> CCDData:
        """Return the image of all the stream's frames."""
        observation, counter = self._observation, self._counter
        if len(stream) < self._counts.statistics.n_frames:  # the file was begun again
            self._counts = Counts()
        size = observation.preprocessor.batch_size
        batches = stream.batches_from(self._counts.statistics.n_frames, size)
        counter.merge(self._counts, counter.count_image(observation.driver, batches))
        release_freed_memory(observation.unusable.size)
        times = stream.quiet_times()
        return reported_image(observation, counter, self._counts, times, finished=False)
