"""Count frames in the same pass as another reducer, to measure their gain and saturation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._pipeline.reducer import Reducer
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .reducer import Counter, Counts


@dataclass(frozen=True)
class WithCounts:
    """A reducer whose state is that of ``reducer`` and the counts of the same frames."""

    reducer: Reducer[Any, Any]
    counter: Counter

    @property
    def preprocessor(self) -> Preprocessor:
        """The preprocessor that both reducers share."""
        return self.counter.preprocessor

    def empty(self) -> tuple[Any, Counts]:
        """Return the states before any frame."""
        return self.reducer.empty(), self.counter.empty()

    def add(self, state: tuple[Any, Counts], batch: Batch) -> None:
        """Count a batch, and pass it on without its cosmic rays."""
        batch.hide(self.counter.add_and_screen(state[1], batch))
        self.reducer.add(state[0], batch)

    def merge(self, state: tuple[Any, Counts], other: tuple[Any, Counts]) -> tuple[Any, Counts]:
        """Return the merged states of two sets of frames."""
        return self.reducer.merge(state[0], other[0]), self.counter.merge(state[1], other[1])

    def finish(self, state: tuple[Any, Counts]) -> tuple[Any, Counts]:
        """Return the other reducer's result, and the counts."""
        return self.reducer.finish(state[0]), state[1]
