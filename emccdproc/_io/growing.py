"""A run that the camera is still writing: a cube that grows, or a folder that fills."""

from __future__ import annotations

import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np

from .._errors import AbortedRunWarning, EMCCDError, FileError, InputError
from .._units import number
from .batches import PendingBatch
from .files import find_files, split_extension
from .formats import Choices
from .parser import Parser
from .series import FrameSeries, unpack
from .source import Piece, Sequential, Source
from .stream import FEWEST_IN_BATCH, FrameStream
from .times.timeline import Timeline

#: An incomplete file that is not the last is taken as aborted once it has not changed for this many
#: seconds.
_ABANDONED = 3.0
#: The seconds between looks at a run that has not grown.
_PAUSE = 0.1


class GrowingRun:
    """Finds the whole frames of a run so far. Only its last file and new ones are opened again."""

    def __init__(self, frames: Any, timeout: Any) -> None:
        self.timeout = number(timeout, u.s, "timeout", least=0)
        given, self._choices, facts = unpack(
            frames if isinstance(frames, FrameSeries) else FrameSeries(frames)
        )
        self._names = list(given) if isinstance(given, list | tuple) else [given]
        if not all(isinstance(name, str | os.PathLike) for name in self._names):
            raise InputError("A run that grows must be given as files, folders or globs.")
        self._facts = facts.in_turn(Parser().read_mask)
        #: The files that will not change again, their sources, and those sources' times.
        self._closed: dict[str, None] = {}
        self._sources: list[Source] = []
        self._timeline = Timeline()
        self._state: tuple[Any, ...] = ()
        #: The frames so far. It is one object for the whole run, once there are any.
        self.stream: GrowingStream | None = None

    def updates(self, interval: float) -> Iterator[GrowingStream]:
        """Yield the stream whenever it has grown, until the run has not changed for `timeout`.

        Updates are at least ``interval`` seconds apart.
        """
        changed, n_frames = time.monotonic(), 0
        while True:
            now, before = time.monotonic(), self._state
            self._look()
            changed = now if self._state != before else changed
            if self.stream is not None and len(self.stream) != n_frames:
                n_frames = len(self.stream)
                yield self.stream
                time.sleep(max(now + interval - time.monotonic(), 0))
            elif now - changed >= self.timeout:
                return
            else:
                time.sleep(_PAUSE)

    def _look(self) -> None:
        """Look for new frames, and add them to the stream."""
        paths = [path for path in self._paths() if path not in self._closed]
        # A file's time also changes while room that was set aside in it is filled.
        state = len(self._closed) + len(paths), *(_status(path) for path in paths[-1:])
        if state == self._state and len(paths) < 2:
            return
        self._state, n_before, last = state, len(self._sources), list[Source]()
        for path in paths:
            if path in self._closed:
                continue
            is_open = path == paths[-1] or time.time() - _status(path)[1] < _ABANDONED
            try:
                last, complete = _sources_of(path, self._choices)
            except EMCCDError:
                if not is_open:
                    raise
                last, complete = [], False
            if path == paths[-1] or (is_open and not complete):
                break
            self._closed |= dict.fromkeys([path, *(f for source in last for f in source.files)])
            self._sources += [_placed(self._facts.apply(source), self._timeline) for source in last]
            last = []
        facts, timeline = self._facts.copy(), self._timeline.copy()
        last = [_placed(facts.apply(source), timeline) for source in last]
        if self.stream is None and (self._sources or last):
            self.stream = GrowingStream([*self._sources, *last][:1], same_exposure=True)
        if self.stream is not None and timeline.n_frames:
            self.stream.grow([*self._sources, *last], n_before, timeline)
        for source in self._sources[max(n_before, 1) :]:
            source.header, source.headers = None, ()  # thousands of them would fill the memory

    def _paths(self) -> list[str]:
        paths = []
        with warnings.catch_warnings(action="ignore"):
            for name in self._names:
                try:
                    paths += find_files(
                        name, raw=self._choices.shape is not None, known=self._closed
                    )
                except FileError:  # the camera has not begun it
                    break
        return paths


class GrowingStream(FrameStream):
    """The whole frames of a `GrowingRun` at the latest look."""

    def __len__(self) -> int:
        return self.n_frames or 0

    def grow(self, sources: list[Source], n_checked: int, timeline: Timeline) -> None:
        """Take the sources so far, of which the first ``n_checked`` have not changed."""
        for source in sources[n_checked:]:
            self._check(source)
        self._listed, self.n_frames = list(sources), timeline.n_frames
        self._timeline, self._timeline_complete = timeline, True
        self._times, self._times_reported = None, False

    def batches_from(self, first: int, size: int) -> Iterator[PendingBatch]:
        """Yield the frames from this one on, in batches of at most about ``size``."""
        pieces, stop = [], len(self)
        for source in reversed(self._listed or []):
            if stop <= first:
                break
            assert isinstance(source, Source)
            stop -= source.n_frames
            pieces.append((stop, source))
        elapsed, batch = self.quiet_times().elapsed, PendingBatch(first, self.name, self.shape)
        for start, source in pieces[::-1]:
            at = max(first - start, 0)
            while at < source.n_frames:
                end = min(at + max(size - len(batch), FEWEST_IN_BATCH), source.n_frames)
                times = np.full(end - at, np.nan) if elapsed is None else elapsed[start:][at:end]
                batch.append(source.piece(at, end), times)
                at = end
                if len(batch) >= size and len(self) - start - end >= FEWEST_IN_BATCH:
                    yield batch
                    batch = PendingBatch(start + end, self.name, self.shape)
        if len(batch):
            yield batch


def _status(path: str) -> tuple[int, float]:
    """Return a file's size and the time of its last change."""
    try:
        status = os.stat(split_extension(path)[0])
    except OSError:  # it has been renamed
        return 0, time.time()
    return status.st_size, status.st_mtime


def _placed(source: Source, timeline: Timeline) -> Source:
    """Add a source to a timeline, and return the source."""
    timeline.add(source.name, source.n_frames, source.timing, source.settings, source.airmass)
    return source


def _sources_of(path: str, choices: Choices) -> tuple[list[Source], bool]:
    """Return the whole frames of a file, and whether it is complete."""
    sources = []
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        for entry in Parser().expand(path, choices=choices):
            if isinstance(entry, Sequential):
                sources += [
                    replace(source, piece=partial(_unpacked_again, entry.sources, index))
                    for index, source in enumerate(entry.sources())
                ]
            else:
                sources.append(entry)
    return sources, not any(one.category is AbortedRunWarning for one in told)


def _unpacked_again(
    sources: Callable[[], Iterator[Source]], index: int, start: int, stop: int
) -> Piece:
    """Return frames of a packed file, which can be read only from its beginning."""
    opened = sources()
    return next(itertools.islice(opened, index, None)).piece(start, stop)
