"""Collecting the warnings and errors of one step, so that they can be kept with its run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from .._errors import EMCCDError
from .names import printable


class Note(NamedTuple):
    """A warning, with the name of its class."""

    text: str
    category: str = "EMCCDWarning"


@contextmanager
def collected(notes: list[Note]) -> Iterator[None]:
    """Add the warnings that are given meanwhile to ``notes``, and show none of them."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        try:
            yield
        finally:
            notes += dict.fromkeys(Note(printable(w.message), w.category.__name__) for w in caught)


def cause_of(error: Exception) -> str:
    """Return an error's message, with its type if it was not raised on purpose."""
    return printable(error if isinstance(error, EMCCDError) else f"{type(error).__name__}: {error}")
