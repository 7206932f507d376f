"""The light curve of a run that is still being taken."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.time import Time

from .._detector.model import EMGainModel, require_model
from .._errors import NoStarsError
from .._io.growing import GrowingRun, GrowingStream
from .._observation import Observation
from .._observation.provisional import Provisional
from .._units import number
from .curve import light_curve
from .run import CurveRun, read_cubes

#: An update recomputes at least this many of the latest rows, because their errors and the
#: comparisons' weights depend on the rows around them. Earlier rows stay as they are.
REVISED_ROWS = 500
#: Until the catalogue is good enough, the run is measured anew each time that its length has
#: doubled, up to this many full cubes.
_LEARNING_CUBES = 4
#: However bright the stars, fewer frames than this do not show the hot pixels or a moving target.
_FEWEST_LEARNT = 64


def follow_light_curve(
    frames: Any,
    model: EMGainModel,
    target: Any,
    *,
    timeout: Any,
    interval: Any = 1.0,
    **options: Any,
) -> Iterator[QTable]:
    """Yield the light curve of a run that is still being written, each time that it has grown.

    An update reads only the new frames, and never half a frame. Its curve is provisional: it has
    ``meta["provisional"]``, and its warnings are in ``meta["warnings"]``, except that saturation is
    warned of at once. When the run has ended, the last curve is that of `light_curve` on the
    finished files. See :doc:`/guide/observing`.

    Parameters
    ----------
    frames : path, folder, glob, a list of them, or a `FrameSeries` of those
        They need not exist yet.
    model, target
        As for `light_curve`.
    timeout : float or `~astropy.units.Quantity`
        The run has ended when it has not grown for so many seconds.
    interval : float or `~astropy.units.Quantity`
        The least number of seconds between updates.
    **options
        Those of `light_curve`.

    Yields
    ------
    `~astropy.table.QTable`
        All the rows so far.
    """
    arguments = inspect.signature(light_curve).bind(frames, require_model(model), target, **options)
    arguments.apply_defaults()
    growing = GrowingRun(frames, timeout)
    return _curves(growing, arguments.arguments, number(interval, u.s, "interval", least=0))


def _curves(growing: GrowingRun, arguments: dict[str, Any], interval: float) -> Iterator[QTable]:
    live, provisional = _LiveCurve(arguments), Provisional()
    for stream in growing.updates(interval):
        with provisional.update():
            curve = live.update(stream)
        if curve is not None:
            curve.meta |= {"provisional": True, "warnings": " ".join(provisional.messages)}
            yield curve
    del live
    yield light_curve(**arguments)


class _LiveCurve:
    """The run's sums and rows so far."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._arguments = arguments | {"progress": None}
        self._run: CurveRun | None = None
        self._rows: QTable | None = None
        #: The number of frames at the last start.
        self._n_learnt = 0

    def update(self, stream: GrowingStream) -> QTable | None:
        """Return the curve with the stream's new frames, or `None` while no star can be seen."""
        run, has_doubled = self._run, len(stream) >= 2 * self._n_learnt
        if run is None:
            run = self._start(stream) if has_doubled else None
        elif len(stream) < run.sums.statistics.n_frames or (has_doubled and self._is_learning(run)):
            run = self._start(stream)
        else:
            pixels = run.field.pixels
            batches = stream.batches_from(run.sums.statistics.n_frames, pixels.cube_size)
            run.add(read_cubes(pixels, run.observation.driver, batches))
        if run is None:
            return None
        first = 0 if self._rows is None else max(len(self._rows) - REVISED_ROWS, 0)
        latest = run.curve(first, finished=False)
        self._rows = _joined(self._rows, first, latest) if first else latest
        return self._rows.copy()

    def _is_learning(self, run: CurveRun) -> bool:
        patience = _LEARNING_CUBES * run.field.pixels.full_size
        return self._n_learnt < patience and not (
            run.field.is_known and self._n_learnt >= _FEWEST_LEARNT
        )

    def _start(self, stream: GrowingStream) -> CurveRun | None:
        """Measure the run from its first frame."""
        arguments = self._arguments
        observation = Observation.of(
            stream, arguments["model"], arguments, read_again=True, needs_light=True
        )
        run, self._run, self._rows = CurveRun(observation, arguments), None, None
        self._n_learnt = len(stream)
        try:
            run.measure()
        except NoStarsError:
            return None
        self._run = run
        return run


def _joined(earlier: QTable | None, n_kept: int, latest: QTable) -> QTable:
    """Return the first ``n_kept`` of the earlier rows, followed by the latest ones."""
    assert earlier is not None
    columns = {}
    for name in (name for name in latest.colnames if name in earlier.colnames):
        old, new = earlier[name][:n_kept], latest[name]
        if isinstance(new, Time):
            parts = (np.append(getattr(old, part), getattr(new, part)) for part in ("jd1", "jd2"))
            columns[name] = Time(*parts, format="jd", scale=new.scale, precision=new.precision)
            columns[name].format = new.format
        else:
            columns[name] = np.concatenate([old, new])
    return QTable(columns, meta=latest.meta, copy=False)
