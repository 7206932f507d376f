"""Measuring the guide in every frame, wherever the field has gone and whichever way it lies.

A field that stays put takes one pass. If that shows the guide to leave its window or the field to
turn over, a further pass finds the path, and the guide is measured again along it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._counting.reducer import Counter, Counts
from .._errors import AlignmentWarning, warn
from .._observation import Observation
from .._pipeline import Driver
from .alignment import Alignment, FirstFrames
from .flips import Asymmetry, Blocks, flipped_frames
from .following import SEEING_FRAMES, Follower, Viewer, running_median
from .guide import FirstImage, first_batches
from .passes import FramePass, MeasuringPass
from .path import Path
from .pointings import Pointings

#: The guide may have left its window if its running median position is beyond this fraction of the
#: search radius, or its running median flux is below this fraction of that in the first frames.
_FAR, _DIM = 0.5, 0.6
#: Flipped frames are turned back only if at most this fraction of the run has uncertain
#: orientation.
_MOST_UNSURE = 0.05


@dataclass(frozen=True)
class Survey:
    """The guide's measures in every frame, with the alignment and counts of the same pass."""

    alignment: Alignment
    first: FirstFrames
    counts: Counts
    measures: np.ndarray
    #: What the user must be told of a flip.
    messages: list[str]

    def warn(self) -> None:
        """Give the warnings."""
        for message in self.messages:
            warn(message, AlignmentWarning)


def survey(
    observation: Observation,
    counter: Counter,
    driver: Driver,
    pointings: Pointings,
    choose: Callable[[FirstImage, Path], tuple[Alignment, FirstFrames]],
) -> Survey:
    """Measure the guide that ``choose`` finds in the first frames."""
    stream, preprocessor = observation.stream, observation.preprocessor
    image, quiet = FirstImage.of(stream, preprocessor), replace(driver, progress=None)
    n_frames = stream.n_frames or sum(source.n_frames for source in stream.sources())

    def each_frame(measure: Callable[..., np.ndarray]) -> np.ndarray:
        return quiet.run(FramePass(preprocessor, measure), stream)

    def along(path: Path, viewer: Viewer, driver: Driver) -> tuple[Survey, Asymmetry, Blocks]:
        """Choose the guide and measure it in every frame, in a window that follows ``path``."""
        alignment, first = choose(image.along(path, stream, preprocessor), path)
        asymmetry = Asymmetry(alignment, viewer, n_frames)
        counts, measures, blocks = driver.run(MeasuringPass(counter, alignment, asymmetry), stream)
        return Survey(alignment, first, counts, measures, []), asymmetry, blocks

    def followed(path: Path, driver: Driver) -> tuple[Survey, Asymmetry, Blocks]:
        """Measure the guide as `along` does, adding offsets to the path if the field moves."""
        viewer = Viewer(preprocessor, image, path)
        follower, moves = Follower.of(viewer, first_batches(stream, preprocessor))
        if moves or not path.is_still:
            return along(follower.path(each_frame(follower.matches)), viewer, driver)
        result = along(path, viewer, driver)
        if _may_have_left(result[0]):
            path = follower.path(each_frame(follower.matches))
        return result if path.is_still else along(path, viewer, quiet)

    flipped = pointings.flipped(stream.shape, stream.name)
    result, asymmetry, blocks = followed(Path(flipped), driver)
    stated = [frame for frame in pointings.pier_changes if not pointings.is_solved_across(frame)]
    if (reversal := asymmetry.reversal(blocks)) is not None:
        seen, unsure = flipped_frames(each_frame(partial(asymmetry.sides, reversal)))
        by_pier = np.searchsorted(stated, np.arange(n_frames), "right") % 2 == 1
        confirmed = bool(stated) and np.mean((seen != by_pier) & ~unsure) < _MOST_UNSURE / 5
        if seen.any():
            seen = by_pier if confirmed else seen
            sure = confirmed or unsure.mean() <= _MOST_UNSURE
            if sure:
                result = followed(Path(seen if flipped is None else seen ^ flipped), quiet)[0]
            messages = [] if confirmed else [_seen_message(stream.name, seen, unsure, sure=sure)]
            return replace(result, messages=messages)
    stated = [frame for frame in stated if not asymmetry.is_unchanged_at(blocks, frame)]
    return replace(result, messages=[_pier_message(stream.name, frame) for frame in stated[:1]])


def _may_have_left(found: Survey) -> bool:
    """Return whether the guide's positions or fluxes suggest that it left its window."""
    guide, measures = found.alignment.guide, found.measures[np.isfinite(found.measures["x"])]
    columns = np.column_stack([measures[name] for name in ("x", "y", "flux")])
    x, y, flux = running_median(columns, SEEING_FRAMES).T
    far = np.hypot(x - guide.centre[0], y - guide.centre[1]) > _FAR * guide.radius
    return bool(np.any(far | (flux < _DIM * guide.flux)))


def _seen_message(name: str, flipped: np.ndarray, unsure: np.ndarray, *, sure: bool) -> str:
    """Return the warning for a meridian flip that the stars show."""
    changes = " and ".join(map(str, np.flatnonzero(np.diff(flipped)) + 1))
    start = f"The stars show that the field of {name} turns by half a turn, as at a meridian flip, "
    if sure:
        doubt = f", give or take {unsure.sum()}" if unsure.any() else ""
        return (
            f"{start}at frame {changes}{doubt}. "
            f"The {flipped.sum()} flipped frames were turned back, so "
            "the lucky image lies as the first frame does. The long exposure holds both."
        )
    return (
        f"{start}near frame {changes}. They are too faint to tell the exact frame, so no frames "
        "were turned back, and each star shows on both sides of the guide. Reduce the parts of "
        "the run separately, with exclude (--exclude)."
    )


def _pier_message(name: str, frame: int) -> str:
    """Return the warning for a change of pier side that the frames cannot confirm."""
    return (
        f"The headers of {name} say that the telescope changed its side of the pier at frame "
        f"{frame}, but no WCS or second star shows whether the field turned over. No frames were "
        "turned back, so a faint companion may show on both sides of the guide. Reduce the parts "
        "of the run separately, with exclude (--exclude)."
    )
