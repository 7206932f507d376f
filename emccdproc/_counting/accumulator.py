"""Counting frames as they arrive."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from .._detector.model import EMGainModel, require_model
from .._errors import InputError
from .._io import Chunk, PendingBatch, RawBatch, check_alike, open_frames
from .._io.times.resolution import resolve
from .._io.times.timeline import Timeline
from .._observation import Observation, Setup
from .._pipeline import Driver
from .._preprocess.bad_frames import RunFacts
from .._preprocess.belonging import warn_of_unlike_frames, watch_for_mixtures
from .._preprocess.checks import check_match
from .._preprocess.cosmic_rays import LEAST_FRAMES
from .._preprocess.options import Options
from .._strategies.base import Strategy, recipe_of
from .._strategies.whole_stack import as_strategy
from .._threads import thread_count
from .count import reported_image
from .reducer import Counter, Counts

#: A few frames, and the number of the first among all that were added.
_Waiting = tuple[Chunk, int]


class PhotonAccumulator:
    """Running sums that give the flux at any time: `count_photons` for frames as they arrive.

    Accumulators can be pickled, and ``a + b`` merges two with the same model and options.

    Parameters
    ----------
    model : `EMGainModel`
        The camera.
    strategy : str or strategy
        As in `count_photons`.
    mask, overscan, trim, drift, cosmic_rays, protect, exclude, follow_gain, threads
        As in `count_photons`.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> first, second = em.PhotonAccumulator(model), em.PhotonAccumulator(model)
    >>> for frame in em.simulate_frames(0.3, model, 50, seed=1).data:
    ...     _ = first.add(frame)
    >>> total = first + second.add(em.simulate_frames(0.3, model, 150, seed=2))
    >>> print(f"{total.result().data.mean():.2f} electrons from {total.n_frames} frames")
    0.30 electrons from 200 frames
    """

    def __init__(
        self,
        model: EMGainModel,
        strategy: Strategy | str = "optimal",
        *,
        mask: Any = None,
        overscan: Any = None,
        trim: Any = None,
        drift: str | None = "frame",
        cosmic_rays: bool = True,
        protect: Any = None,
        exclude: Any = None,
        follow_gain: bool | None = None,
        threads: int | None = None,
    ) -> None:
        self._options = Options.among(locals())
        self._model, self._strategy = require_model(model), as_strategy(strategy)
        thread_count(threads)
        self._threads = threads
        self._recipe = recipe_of(self._strategy, self._model, follow_gain)
        self._setup: Setup | None = None
        self._counts = Counts()
        self._timeline = Timeline()
        # Frames that were added a few at a time wait here until there are enough of them to tell
        # cosmic rays from stars.
        self._waiting: list[_Waiting] = []

    @property
    def model(self) -> EMGainModel:
        """The camera."""
        return self._model

    @property
    def strategy(self) -> Strategy:
        """The strategy."""
        return self._strategy

    @property
    def n_frames(self) -> int:
        """The number of frames added so far."""
        return self._counts.statistics.n_frames + sum(len(c.data) for c, _ in self._waiting)

    def __repr__(self) -> str:
        return f"<PhotonAccumulator: {self._strategy!r}, {self.n_frames} frames>"

    def add(self, frames: Any) -> PhotonAccumulator:
        """Add frames in any form that `count_photons` takes, and return the accumulator.

        If this raises, none of them have been added.

        Parameters
        ----------
        frames : frames in any form
            Of the shape and camera mode of the earlier ones.

        Returns
        -------
        `PhotonAccumulator`
        """
        stream, setup = open_frames(frames), self._setup
        if setup is None:
            options = vars(self._options) | {"follow_gain": self._recipe.follow_gain}
            setup = Observation.of(stream, self._model, options).without_frames()
        else:
            check_match(stream, self._model)
            check_alike(stream, setup)
            warn_of_unlike_frames(stream.settings, setup.settings)
            watch_for_mixtures(stream, Options())
        preprocessor, few, before = setup.preprocessor, [], self.n_frames

        def full_batches() -> Iterator[PendingBatch]:
            for batch in stream.batches(preprocessor.batch_size):
                if len(batch) >= 2 * LEAST_FRAMES:
                    yield replace(batch, start=before + batch.start)
                else:
                    raw = copy.deepcopy(replace(batch, start=before + batch.start).read())
                    preprocessor.prepare(raw)  # any fault is raised now, not later
                    few.append((raw.chunk, raw.start))

        counts = self._counter(setup).count_image(Driver.of(self._threads), full_batches())
        self._setup = replace(setup, settings=setup.settings.filled_from(stream.settings))
        self._absorb(counts, few)
        self._timeline.extend(stream.timeline)
        return self

    def _counter(self, setup: Setup) -> Counter:
        return Counter(setup.preprocessor, self._recipe, threads=thread_count(self._threads))

    def _absorb(self, counts: Counts, few: list[_Waiting]) -> None:
        """Merge in new counts and waiting frames, and count the latter once there are enough."""
        if self._setup is None:
            return
        self._counts = self._counter(self._setup).merge(self._counts, counts)
        self._waiting = self._waiting + few
        sizes = np.cumsum([len(chunk.data) for chunk, _ in self._waiting])
        if sizes.size and sizes[-1] >= 4 * LEAST_FRAMES:
            # Some frames keep waiting, so that the last batch always has enough to find cosmic
            # rays.
            split = int(np.searchsorted(sizes, sizes[-1] - LEAST_FRAMES, side="right"))
            self._add_waiting(self._setup, self._counts, self._waiting[:split])
            self._waiting = self._waiting[split:]

    def _add_waiting(self, setup: Setup, counts: Counts, few: list[_Waiting]) -> None:
        """Count waiting frames, which need not follow each other, as one batch."""
        numbers = np.concatenate([first + np.arange(len(chunk.data)) for chunk, first in few])
        left_out = [self._options.exclude.among(first, len(chunk.data)) for chunk, first in few]
        preprocessor = copy.copy(setup.preprocessor)
        preprocessor.options = replace(self._options, exclude=np.flatnonzero(np.hstack(left_out)))
        preprocessor.run = RunFacts()  # these frames are not the whole run
        chunk = Chunk.join([chunk for chunk, _ in few])
        counter, added = self._counter(setup), Counts()
        counter.add(added, preprocessor.prepare(RawBatch(0, setup.name, chunk)), numbers)
        added.statistics.outliers = added.statistics.outliers.renumbered(numbers.item)
        counter.merge(counts, added)

    def __add__(self, other: PhotonAccumulator) -> PhotonAccumulator:
        if not isinstance(other, PhotonAccumulator):
            return NotImplemented
        ours, theirs = ((one._model, one._recipe, one._options) for one in (self, other))
        if ours != theirs or not np.array_equal(self._options.mask, other._options.mask):
            raise InputError("Accumulators merge only if model, strategy and options are the same.")
        total = 0 + self
        total._setup = self._setup or other._setup
        if self._setup is not None and other._setup is not None:
            check_alike(other._setup, self._setup)
            warn_of_unlike_frames(other._setup.settings, self._setup.settings)
            settings = self._setup.settings.filled_from(other._setup.settings)
            total._setup = replace(self._setup, settings=settings)
        counts, before = copy.deepcopy(other._counts), self.n_frames
        if before and other.n_frames and self._options.exclude.ranges:
            raise InputError(
                "Accumulators with exclude cannot merge, as each numbers its own frames."
            )
        counts.statistics.outliers = counts.statistics.outliers.renumbered(before.__add__)
        if before and other.n_frames:  # each numbered its blocks from its own first frame
            counts.blocks, total._counts.blocks = (
                counts.blocks.finished(),
                total._counts.blocks.finished(),
            )
        total._absorb(counts, [(chunk, before + first) for chunk, first in other._waiting])
        total._timeline.extend(other._timeline)
        return total

    def __radd__(self, other: int) -> PhotonAccumulator:
        if other != 0:  # the start of the built-in sum
            return NotImplemented
        total = copy.copy(self)
        total._counts = copy.deepcopy(self._counts)
        total._timeline = self._timeline.copy()
        return total

    def result(self, *, dark: Any = None, flat: Any = None) -> CCDData:
        """Return the flux in the frames so far. More frames may be added afterwards.

        Parameters
        ----------
        dark, flat
            As in `count_photons`.

        Returns
        -------
        `~astropy.nddata.CCDData`
            As from `count_photons`.
        """
        setup, counts = self._setup, self._counts
        if setup is None:
            raise InputError("No frames have been added yet.")
        setup = setup.with_maps(dark, flat)
        if self._waiting:
            counts = copy.deepcopy(counts)
            self._add_waiting(setup, counts, self._waiting)
        times = resolve(self._timeline)
        return reported_image(setup, self._counter(setup), counts, times, finished=False)
