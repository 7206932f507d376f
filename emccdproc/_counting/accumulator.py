"""Counting frames as they arrive."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from .._conditioning.checks import check_match
from .._conditioning.conditioner import Options
from .._detector.model import EMGainModel, require_model
from .._errors import InputError
from .._frames import Chunk, check_alike, open_frames
from .._kernels.cosmic import LEAST_FRAMES
from .._strategies.base import Strategy
from .._strategies.whole_stack import as_strategy
from .._threads import thread_count
from .job import Job
from .run import Run


class PhotonAccumulator:
    """Running sums from which the flux can be had at any time: `count_photons` in pieces.

    Accumulators can be pickled, and ``a + b`` merges two with the same model and options.

    Parameters
    ----------
    model : `EMGainModel`
        The camera.
    strategy : str or strategy
        As in `count_photons`.
    overscan, trim, drift, cosmic_rays, threads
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
        threads: int | None = None,
    ) -> None:
        self._model, self._strategy = require_model(model), as_strategy(strategy)
        self._options = Options(overscan, trim, drift, cosmic_rays)
        thread_count(threads)
        self._threads = threads
        self._job: Job | None = None
        self._run = Run()
        # Frames that came in ones and twos wait here until cosmic rays can be told from stars.
        self._waiting: list[Chunk] = []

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
        return self._run.record.n_frames + sum(len(chunk.data) for chunk in self._waiting)

    def __repr__(self) -> str:
        return f"<PhotonAccumulator: {self._strategy!r}, {self.n_frames} frames>"

    def add(self, frames: Any) -> PhotonAccumulator:
        """Add frames in any form that `count_photons` takes, and return the accumulator.

        If this raises, none of them have been added.
        """
        stream = open_frames(frames)
        if self._job is None:
            job = Job.for_stream(stream, self._model, self._strategy, self._options)
        else:
            job = self._job
            check_match(stream, self._model)
            check_alike(stream, job)
        conditioner, few = job.counter.conditioner, []

        def enough(batch: Any) -> bool:
            if len(batch) < 2 * LEAST_FRAMES:
                few.append(copy.deepcopy(batch.load()))
                conditioner.prepare(few[-1], batch.name)  # any fault is raised now, not later
            return len(batch) >= 2 * LEAST_FRAMES

        batches = filter(enough, stream.batches(conditioner.batch_size))
        run = job.counter.count(batches, thread_count(self._threads))
        self._job = replace(job, settings=job.settings.filled_from(stream.settings))
        self._absorb(run, few)
        return self

    def _absorb(self, run: Run, few: list[Chunk]) -> None:
        self._run.absorb(run)
        self._waiting = self._waiting + few
        if self._job is not None and self.n_frames - self._run.record.n_frames >= 4 * LEAST_FRAMES:
            # Some stay behind, so that the last frames are never too few.
            sizes = np.cumsum([len(chunk.data) for chunk in self._waiting])
            split = int(np.searchsorted(sizes, sizes[-1] - LEAST_FRAMES, side="right"))
            self._job.counter.add(self._run, Chunk.join(self._waiting[:split]), 0, self._job.name)
            self._waiting = self._waiting[split:]

    def __add__(self, other: PhotonAccumulator) -> PhotonAccumulator:
        if not isinstance(other, PhotonAccumulator):
            return NotImplemented
        if self._recipe() != other._recipe():
            raise InputError("Accumulators merge only if model, strategy and options are the same.")
        if self._job is not None and other._job is not None:
            check_alike(other._job, self._job)
        total = copy.copy(self)
        total._job, total._run = self._job or other._job, self._run.copy()
        total._absorb(other._run.copy(), other._waiting)
        return total

    def __radd__(self, other: int) -> PhotonAccumulator:
        if other != 0:  # the start of the built-in sum
            return NotImplemented
        total = copy.copy(self)
        total._run = self._run.copy()
        return total

    def _recipe(self) -> tuple:
        return (
            self._model,
            repr(self._strategy),
            self._strategy._features(self._model),
            self._options,
        )

    def result(self, *, dark: Any = None) -> CCDData:
        """The flux in the frames so far, as from `count_photons`. More frames may follow."""
        if self._job is None:
            raise InputError("No frames have been added yet.")
        run = self._run
        if self._waiting:
            run = run.copy()
            self._job.counter.add(run, Chunk.join(self._waiting), 0, self._job.name)
        return self._job.finish(
            run, self._job.parse_dark(dark), threads=thread_count(self._threads)
        )
