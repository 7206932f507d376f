"""The warnings of a result whose run is still going on."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from .._errors import EMCCDWarning, SaturationWarning, warn


class Provisional:
    """Holds back the warnings of each update, since later frames may show them to be false.

    Saturation is the exception, and is warned of once, as the observer can still shorten the
    exposure.
    """

    def __init__(self) -> None:
        #: The messages of the latest update's warnings.
        self.messages: list[str] = []
        self._told_of_saturation = False

    @contextmanager
    def update(self) -> Iterator[None]:
        """Collect the warnings of one update."""
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            yield
        self.messages = [str(one.message) for one in told if isinstance(one.message, EMCCDWarning)]
        saturation = [str(one.message) for one in told if one.category is SaturationWarning]
        if saturation and not self._told_of_saturation:
            self._told_of_saturation = True
            warn(saturation[0], SaturationWarning)
