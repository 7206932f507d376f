"""Choosing, from the first frames, what to align on and how."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._io import FrameStream
from .._preprocess.batch import Batch
from .._preprocess.preprocessor import Preprocessor
from .companions import with_companions
from .guide import FirstImage, Guide, given_position
from .measures import cleaned
from .path import Path
from .reference import ReferenceAligner
from .shifts import shifted
from .speckles import Companion, SpeckleAligner, speckle_width
from .validation import Aligner, Trial

METHODS = ("auto", "star", "reference")
#: A trial alignment uses as many of the first frames as hold this number of samples, within these
#: limits on the number of frames. That bounds its time and memory.
_TRIAL_SAMPLES, _TRIAL_FRAMES = 1 << 21, (12, 128)
#: With fewer frames than this, the noise of a trial is unknown.
_LEAST_TRIAL_FRAMES = 4
#: Frames are taken to show speckle if their variance about their aligned mean is at least this
#: fraction of that mean's power. Simulated planets and galaxies gave up to 0.04, stars 0.4 to 0.5,
#: and a blend of eight speckle patterns 0.1.
_SPECKLE_CONTRAST = 0.2
#: The sharpest detail that an extended target is taken to have, as a FWHM in pixels.
_FINEST_DETAIL = 2.0
#: A reference image is preferred to the brightest speckle if it gives this many times the detail
#: (`Trial.detail_over`), with less than this fraction of the error in position.
_SHARPER_DETAIL, _SHARPER_ERROR = 2, 0.7
#: The same two limits for frames without speckle, where a smooth target has little detail to gain.
_SMOOTH_DETAIL, _SMOOTH_ERROR = 0.98, 0.9


@dataclass(frozen=True)
class Alignment:
    """The guide and the aligner that locates it in each frame. Threads and workers share it."""

    guide: Guide
    aligner: Aligner
    #: The width of a speckle, or of the finest detail.
    fwhm: float

    @property
    def method(self) -> str:
        """``"star"`` or ``"reference"``."""
        return "star" if isinstance(self.aligner, SpeckleAligner) else "reference"

    @property
    def companions(self) -> tuple[Companion, ...]:
        """The other stars that the frames are aligned on."""
        return self.aligner.companions if isinstance(self.aligner, SpeckleAligner) else ()

    def windows(
        self, preprocessor: Preprocessor, batch: Batch, frames: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the part of each frame around the guide (its window), after `clean`."""
        return self.clean(self.guide.windows(preprocessor, batch, frames))

    def clean(self, windows: np.ndarray) -> np.ndarray:
        """Return windows with the sky subtracted, gaps filled and spikes removed."""
        return cleaned(windows, self.guide.bad, self.guide.sky, self.fwhm)


@dataclass(frozen=True)
class FirstFrames:
    """The first frames, and how well they could be aligned."""

    image: FirstImage
    #: Their cleaned windows, and their numbers in the run.
    windows: np.ndarray
    numbers: np.ndarray
    trial: Trial | None


def choose_alignment(
    stream: FrameStream,
    preprocessor: Preprocessor,
    image: FirstImage,
    path: Path,
    *,
    method: str,
    guide: Any,
    fwhm: float | None,
    radius: float | None,
    between_pixels: bool,
) -> tuple[Alignment, FirstFrames]:
    """Find the guide, try the ways of aligning on it, and return the best with its trial.

    ``guide``, ``fwhm`` and ``radius`` are measured from the first frames where they are `None`.
    """
    shape = preprocessor.geometry.trimmed_shape
    if fwhm is not None and fwhm > max(shape):
        raise InputError(
            f"fwhm is the width of one speckle in pixels, and {fwhm:g} is more than the "
            f"{shape[1]} x {shape[0]} pixels of {stream.name}."
        )
    radius = radius and min(radius, math.hypot(*shape))  # which reaches every pixel
    trim = preprocessor.geometry.trim
    position, cut = (
        image.brightest() if guide is None else (given_position(guide, image, trim), False)
    )
    if position is None:
        raise _no_star(stream, "")
    star = Guide.star(image, trim, position, radius).along(path, image)
    rows, columns = (
        slice(w.start - t.start, w.stop - t.start) for w, t in zip(star.window, trim, strict=True)
    )
    if image.light[rows, columns].max() < image.detection_limit:
        raise InputError(
            f"There is no star near guide={guide!r} in {stream.name}. It is (x, y), from 0."
        )

    if method != "reference":
        cube, numbers = star.first_windows(stream, preprocessor)
        width = fwhm or speckle_width(cube)
        cube = cleaned(cube, star.bad, star.sky, width)
        single = SpeckleAligner(star.centre, star.radius, width, star.flux, (), between_pixels)
        trial = _trial(single, cube)
        extended = trial is not None and _is_extended(star, cube, trial)
        if method == "star" or not extended:
            if cut:
                raise _no_star(stream, " that is clear of the edges")
            aligner = single if extended else with_companions(single, cube, star.width)
            trial = _trial(aligner, cube) if aligner.companions else trial
            aligner = aligner.with_real_share(_for_trial(cube))
            alignment = Alignment(star, aligner, width)
            return alignment, FirstFrames(image, cube, numbers, trial)

    target = Guide.extended(image, trim, position, radius).along(path, image)
    cube, numbers = target.first_windows(stream, preprocessor)
    cube = cleaned(cube, target.bad, target.sky, fwhm or _FINEST_DETAIL)
    reference = ReferenceAligner.build(cube, target.centre, target.radius)
    trial = _trial(reference, cube)
    alignment = Alignment(target, reference.numbered(numbers), fwhm or _FINEST_DETAIL)
    return alignment, FirstFrames(image, cube, numbers, trial)


def _no_star(stream: FrameStream, which: str) -> InputError:
    return InputError(
        f"No guide star was found in {stream.name}{which}. Give its position as guide "
        "(--guide X Y), or count without aligning."
    )


def _for_trial(cube: np.ndarray) -> np.ndarray:
    """Return as many of the first windows as a trial alignment uses."""
    return cube[: int(np.clip(_TRIAL_SAMPLES // cube[0].size, *_TRIAL_FRAMES))]


def _trial(aligner: Aligner, cube: np.ndarray) -> Trial | None:
    return Trial.of(aligner, _for_trial(cube)) if len(cube) >= _LEAST_TRIAL_FRAMES else None


def _is_extended(guide: Guide, cube: np.ndarray, on_speckle: Trial) -> bool:
    """Return whether a reference image aligns the windows better than the brightest speckle.

    The reference must give smaller errors in position and a much sharper image. A smooth target has
    little detail to gain, so it is enough that none is lost, provided that the frames show no
    speckle. Testing for speckle needs positions that are good to a pixel.
    """
    cube = _for_trial(cube)
    reference = ReferenceAligner.build(cube, guide.centre, guide.radius)
    trial = Trial.of(reference, cube)
    if on_speckle.has_core_above(trial):
        return False
    detail = trial.detail_over(on_speckle)
    if detail > _SHARPER_DETAIL and trial.error < _SHARPER_ERROR * on_speckle.error:
        return True
    if detail < _SMOOTH_DETAIL or trial.error >= min(_SMOOTH_ERROR * on_speckle.error, 1):
        return False
    moves = np.rint(guide.centre - reference.locate(cube)).astype(int)[:, ::-1]
    aligned = shifted(cube, moves, 0)
    mean = aligned.mean(axis=0)
    aligned -= mean
    # The product of adjacent pixels measures power without the photon noise that a square includes.
    varying = np.mean(aligned[:, 1:] * aligned[:, :-1])
    return bool(varying < _SPECKLE_CONTRAST * np.mean(mean[1:] * mean[:-1]))
