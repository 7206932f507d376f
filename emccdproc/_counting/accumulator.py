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
from .._estimator.findings import warn_of_findings
from .._io import Chunk, PendingBatch, RawBatch, check_alike, open_frames
from .._io.attachments import keep_outliers
from .._io.times.resolution import resolve
from .._io.times.timeline import Timeline
from .._pipeline import Driver
from .._preprocess.checks import check_match
from .._preprocess.cosmic_rays import LEAST_FRAMES
from .._preprocess.options import Options
from .._preprocess.preprocessor import Preprocessor
from .._strategies.base import Strategy, recipe_of
from .._strategies.whole_stack import as_strategy
from .._threads import thread_count
from .reducer import Counter, Counts
from .result import ResultTemplate

#: A few frames, and the number of the first among all that were added.
_Waiting = tuple[Chunk, int]


class PhotonAccumulator:
    """Running sums from which the flux can be had at any time: `count_photons` in pieces.

    Accumulators can be pickled, and ``a + b`` merges two with the same model and options.

    Parameters
    ----------
    model : `EMGainModel`
        The camera.
    strategy : str or strategy
        As in `count_photons`.
    overscan, trim, drift, cosmic_rays, protect, exclude, follow_gain, threads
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
        overscan: Any = None,
        trim: Any = None,
        drift: str | None = "frame",
        cosmic_rays: bool = True,
        protect: Any = None,
        exclude: Any = None,
        follow_gain: bool | None = None,
        threads: int | None = None,
    ) -> None:
        self._model, self._strategy = require_model(model), as_strategy(strategy)
        self._options = Options(overscan, trim, drift, cosmic_rays, protect, exclude)
        thread_count(threads)
        self._threads = threads
        self._recipe = recipe_of(self._strategy, self._model, follow_gain)
        self._template: ResultTemplate | None = None
        self._counts = Counts()
        self._timeline = Timeline()
        # Frames that came in ones and twos wait here until cosmic rays can be told from stars.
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
        stream, template = open_frames(frames), self._template
        if template is None:
            preprocessor = Preprocessor.for_stream(stream, self._model, self._options)
            template = ResultTemplate.of(stream, preprocessor, self._recipe.label)
        else:
            check_match(stream, self._model)
            check_alike(stream, template)
        preprocessor, few, before = template.preprocessor, [], self.n_frames

        def full_batches() -> Iterator[PendingBatch]:
            for batch in stream.batches(preprocessor.batch_size):
                if len(batch) >= 2 * LEAST_FRAMES:
                    yield replace(batch, start=before + batch.start)
                else:
                    raw = copy.deepcopy(replace(batch, start=before + batch.start).read())
                    preprocessor.prepare(raw)  # any fault is raised now, not later
                    few.append((raw.chunk, raw.start))

        counts = Driver.of(self._threads).accumulate(self._counter(template), full_batches())
        self._template = replace(template, settings=template.settings.filled_from(stream.settings))
        self._absorb(counts, few)
        self._timeline.extend(stream.timeline)
        return self

    def _counter(self, template: ResultTemplate) -> Counter:
        return Counter(template.preprocessor, self._recipe, threads=thread_count(self._threads))

    def _absorb(self, counts: Counts, few: list[_Waiting]) -> None:
        if self._template is None:
            return
        self._counts = self._counter(self._template).merge(self._counts, counts)
        self._waiting = self._waiting + few
        sizes = np.cumsum([len(chunk.data) for chunk, _ in self._waiting])
        if sizes.size and sizes[-1] >= 4 * LEAST_FRAMES:
            # Some stay behind, so that the last frames are never too few.
            split = int(np.searchsorted(sizes, sizes[-1] - LEAST_FRAMES, side="right"))
            self._add_waiting(self._template, self._counts, self._waiting[:split])
            self._waiting = self._waiting[split:]

    def _add_waiting(self, template: ResultTemplate, counts: Counts, few: list[_Waiting]) -> None:
        """Count waiting frames, which need not follow each other, as one batch."""
        numbers = np.concatenate([first + np.arange(len(chunk.data)) for chunk, first in few])
        left_out = [self._options.exclude.among(first, len(chunk.data)) for chunk, first in few]
        preprocessor = copy.copy(template.preprocessor)
        preprocessor.options = replace(self._options, exclude=np.flatnonzero(np.hstack(left_out)))
        chunk = Chunk.join([chunk for chunk, _ in few])
        counter, added = self._counter(template), Counts()
        counter.add(added, preprocessor.prepare(RawBatch(0, template.name, chunk)))
        added.statistics.outliers = added.statistics.outliers.renumbered(numbers.item)
        counter.merge(counts, added)

    def __add__(self, other: PhotonAccumulator) -> PhotonAccumulator:
        if not isinstance(other, PhotonAccumulator):
            return NotImplemented
        ours, theirs = ((one._model, one._recipe, one._options) for one in (self, other))
        if ours != theirs:
            raise InputError("Accumulators merge only if model, strategy and options are the same.")
        total = 0 + self
        total._template = self._template or other._template
        if self._template is not None and other._template is not None:
            check_alike(other._template, self._template)
            settings = self._template.settings.filled_from(other._template.settings)
            total._template = replace(self._template, settings=settings)
        counts, before = copy.deepcopy(other._counts), self.n_frames
        if before and other.n_frames and self._options.exclude.ranges:
            raise InputError(
                "Accumulators with exclude cannot merge, as each numbers its own frames."
            )
        counts.statistics.outliers = counts.statistics.outliers.renumbered(before.__add__)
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

    def result(self, *, dark: Any = None) -> CCDData:
        """The flux in the frames so far. More frames may follow.

        Parameters
        ----------
        dark : `~astropy.nddata.CCDData` or `~astropy.units.Quantity`, optional
            As in `count_photons`.

        Returns
        -------
        `~astropy.nddata.CCDData`
            As from `count_photons`.
        """
        template, counts = self._template, self._counts
        if template is None:
            raise InputError("No frames have been added yet.")
        level = template.parse_dark(dark)
        if self._waiting:
            counts = copy.deepcopy(counts)
            self._add_waiting(template, counts, self._waiting)
        result = self._counter(template).finish(counts)
        warn_of_findings(result, self._recipe)
        image = template.image(result, counts.statistics, level, resolve(self._timeline))
        finder = template.preprocessor.cosmic_rays
        keep_outliers(
            image, finder.report(counts.statistics, restored=True, finished=False, flux=image.data)
        )
        return image
