"""Turn the stored sums of time bins into fluxes, in place and a few bins at a time."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._detector.model import error_of
from .._estimator.conditions import measure_conditions
from .._estimator.draft import Draft, Drafter
from .._estimator.estimate import Variation
from .._estimator.expected_flux import Noise, expected_flux
from .._estimator.images import pixel_sampling
from .._estimator.result import Estimate, PixelFindings, SumImages, sum_of_bins
from .._io.planes import Planes
from .._observation import Setup
from .._threads import run_parallel
from .bin_store import BinStore
from .reducer import Counter, Counts
from .result import FluxSummary, apply_maps

# This many pixels are processed at once: enough that Python's overhead is small, and few enough to
# fit the CPU's caches.
_AT_ONCE = 1 << 18
# This many such spans of bins are sampled to see whether the sky's pattern differs between bins.
_SAMPLED_SPANS = 4


class BinEstimator:
    """Turns the sums in a store into the flux and its error, and fills `flags`."""

    def __init__(self, counter: Counter, store: BinStore, counts: Counts) -> None:
        self._counter, self._store, self._recipe = counter, store, counter.recipe
        self._n_frames = store.scalars.array[:, 0].astype(int)
        self._corrections = counter.corrections(counts)
        self._sampling, self._classes = pixel_sampling(
            counter.preprocessor, counts.statistics, counts.clip
        )
        self._flicker = counter.probe.variance(store.scalars.array[:, 1:], self._sampling.detector)
        self._local_flicker = counter.local_flicker(counts)
        self._step = max(_AT_ONCE // math.prod(store.shape), 1)
        self._run_flux: np.ndarray | None = None
        self.flags = store.new_planes(store.shape, np.uint8)
        #: Each pixel's number of frames in each bin, if any pixel lacks some.
        self.frame_counts: Planes | None = None

    def run(self, maps: Callable[[slice], Setup]) -> tuple[Estimate, FluxSummary]:
        """Estimate all the bins. ``maps`` returns the setup with the dark and flat of some bins.

        The fluxes stay in the store. The estimate that is returned has empty arrays, and holds only
        the gain and the findings.
        """
        model, n_bins = self._counter.preprocessor.model, len(self._n_frames)
        spans = [slice(i, min(i + self._step, n_bins)) for i in range(0, n_bins, self._step)]
        whole, most = self._whole_run(spans)
        in_time_order = self._counter.binning.in_time_order
        samples = map(self._sums, spans[:: -(-len(spans) // _SAMPLED_SPANS)] * (n_bins > 1))
        conditions = measure_conditions(
            whole, map(self._sums, spans), self._n_frames, self._recipe, model,
            in_time_order=in_time_order, samples=samples,
        )  # fmt: skip
        # The flux of the whole run is the best first guess for a bin's errors, unless the bins are
        # labelled groups that alternate, or have skies of their own.
        if n_bins > 1 and in_time_order and conditions.own_skies is None:
            mean, noise = whole.analogue(), Noise.of_mean(self._sampling.detector)
            self._run_flux = expected_flux(mean, whole.counts * ~whole.dead(mean), noise)
        drafter, drafts = Drafter(self._recipe, model, conditions, most), {}

        def first_pass(bins: slice) -> tuple[Any, ...]:
            draft = drafter.draft(self._sums(bins), bins)
            cubes = [draft.flux, draft.variance, *(draft.fallback or ())]
            self._store.pack(bins, cubes)
            with self.flags.writing(bins) as flags:
                flags[...] = draft.flags
            drafts[bins.start] = len(cubes), draft.detector, draft.response
            return draft.evidence, draft.compared, draft.findings

        evidence, compared, findings = self._added(first_pass, drafter.spans(self._step))
        variation = Variation.of(evidence, compared, self._recipe, conditions, self._store.shape)

        def second_pass(bins: slice) -> tuple[Any, ...]:
            n_cubes, detector, _ = drafts[bins.start]
            flux, variance, *fallback = map(np.array, self._store.unpack(bins, n_cubes))
            draft = Draft(
                flux, variance, np.array(self.flags.read(bins)), detector, PixelFindings()
            )
            draft.fallback = (fallback[0], fallback[1]) if fallback else None
            variation.apply(draft)
            found = self._corrections.apply(draft, bins, self._store.extra("untrimmed", bins))
            summary = apply_maps(draft, maps(bins), n_bins * flux[0].size)
            self._store.pack(bins, [flux, np.sqrt(variance, out=variance)])
            with self.flags.writing(bins) as flags:
                flags[...] = draft.flags
            return found, summary

        found, summary = self._added(second_pass, drafter.spans(self._step))
        findings += variation.findings + found
        self.frame_counts = self._frame_counts(spans)
        self._store.extras.clear()
        _, detector, response = drafts[0]
        none = np.empty((n_bins, 0, 0))
        return Estimate(none, none, none, detector, response, conditions.gain, findings), summary

    def _frame_counts(self, spans: list[slice]) -> Planes | None:
        """Turn the stored numbers of lost frames into the numbers of those used, in place."""
        if (planes := self._store.extras.get("lost")) is not None:
            for bins in spans:
                used = self._n_frames[bins, None, None] - planes.read(bins)
                with planes.writing(bins) as counts:
                    counts[...] = used
        return planes

    def _sums(self, bins: slice, n_rows: int | None = None) -> SumImages:
        store, preprocessor = self._store, self._counter.preprocessor
        features = np.array(store.unpack(bins, self._recipe.features.n_rows, n_rows))
        counts = np.empty(features.shape[1:], features.dtype)
        counts[...] = self._n_frames[bins, None, None]
        if (lost := store.extra("lost", bins)) is not None:
            counts -= lost
        saturated, variance = store.extra("saturated", bins), store.extra("bias_variance", bins)
        return SumImages(
            features=features,
            counts=counts,
            n_frames=self._n_frames[bins],
            classes=self._classes,
            sampling=self._sampling,
            saturated=saturated.astype(float)
            if saturated is not None and saturated.any()
            else None,
            bias_variance=error_of(preprocessor.model, "bias_map") ** 2
            if variance is None
            else variance,
            bias_ripple=preprocessor.bias.ripple,
            flicker=self._flicker[bins],
            run_flux=self._run_flux,
        )

    def _whole_run(self, spans: list[slice]) -> tuple[SumImages, float]:
        """Return the whole run's analogue sums, and the most frames of any pixel in one bin."""
        store, shape = self._store, (1, *self._store.shape)
        plain, missing, saturated, most = np.zeros(shape), np.zeros(shape), np.zeros(shape), 0.0
        for bins in spans:
            plain += sum_of_bins(store.unpack(bins, self._recipe.features.n_rows, 1)[0])
            fewest_lost: Any = 0
            if (lost := store.extra("lost", bins)) is not None:
                missing += sum_of_bins(lost)
                fewest_lost = lost.min(axis=(1, 2))
            most = max(most, float(np.max(self._n_frames[bins] - fewest_lost)))
            if (clipped := store.extra("saturated", bins)) is not None:
                saturated += sum_of_bins(clipped)
        whole = replace(
            self._sums(spans[0], 1),
            features=plain[None],
            local_flicker=self._local_flicker,
            counts=self._n_frames.sum() - missing,
            saturated=saturated if saturated.any() else None,
        )
        return whole, most

    def _added(self, work: Callable[[slice], tuple[Any, ...]], spans: list[slice]) -> list[Any]:
        """Run ``work`` on each span in threads, and return its results summed term by term."""
        totals: list[Any] = []
        lock = threading.Lock()

        def add(bins: slice, _worker: int) -> None:
            parts = work(bins)
            with lock:
                pairs = zip(totals or [None] * len(parts), parts, strict=True)
                totals[:] = [b if a is None else a if b is None else a + b for a, b in pairs]

        run_parallel(add, spans, self._counter.threads)
        return totals
