"""What a task provides so that the driver can run it."""

from collections.abc import Iterable
from typing import Any, Protocol, TypeVar

from .._io import RawBatch, Readable, ReadBuffer

State = TypeVar("State")
Result_co = TypeVar("Result_co", covariant=True)


class Preprocessing(Protocol):
    """The step between raw batches and a reducer: nearly always a `Preprocessor`."""

    @property
    def batch_size(self) -> int:
        """The number of frames to read at once."""

    def prepare(self, raw: RawBatch) -> Any:
        """Return the batch that the reducer gets."""


class Reducer(Protocol[State, Result_co]):
    """A pass over the frames that reduces them to one result.

    A reducer never changes, so threads share it, and it can be pickled for a cluster. All that it
    learns goes into a state. Batches reach the states in any order, and a batch's samples may be
    overwritten once `add` returns.
    """

    @property
    def preprocessor(self) -> Preprocessing:
        """Turns raw batches into the ones that `add` takes."""

    def empty(self) -> State:
        """Return the state before any frame."""

    def add(self, state: State, batch: Any) -> None:
        """Add one batch to a state, in place."""

    def merge(self, state: State, other: State) -> State:
        """Return the combined state of two sets of frames. It may reuse the memory of either."""

    def finish(self, state: State) -> Result_co:
        """Return the result for the frames that a state holds."""


def reduce_serially(reducer: Reducer[State, Any], batches: Iterable[Readable]) -> State:
    """Read, preprocess and add batches, in the calling thread."""
    state, buffer = reducer.empty(), ReadBuffer()
    for batch in batches:
        reducer.add(state, reducer.preprocessor.prepare(batch.read(buffer)))
    return state
