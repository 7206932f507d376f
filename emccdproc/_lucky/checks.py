"""Warnings of what alignment can do to an image: blur it, or sharpen noise into a star."""

from __future__ import annotations

import math

import numpy as np

from .._errors import AlignmentWarning, warn
from .alignment import Alignment, FirstFrames
from .companions import MOST_COMPANIONS
from .measures import fair_brightness
from .validation import Trial

#: The rms error in position, in pixels, that does no harm: rounding to whole pixels adds as much.
_HARMLESS_ERROR = 0.3
#: The `core_inflation` above which a warning is given, for a single star and for a close pair. A
#: pair's limit is lower because its flux ratio errs by up to 1.5 times the inflation.
_MOST_INFLATION, _MOST_PAIR_INFLATION = 0.2, 0.07
#: The inflation is measured on at least this many frames. It changes little with the number kept.
_INFLATION_FRAMES = 50
#: Closer than this many speckle widths, each star lies on the other's first diffraction ring.
_BLENDED = 1.8
_USE_SPECKLE = "Measure it with speckle_interferometry (emccdproc speckle)."


def core_inflation(measures: np.ndarray, quality: np.ndarray, n_kept: int) -> float:
    """Return the fraction by which photon noise brightens the guide's core in the lucky image.

    Selection and alignment favour frames in which noise happens to raise the core. A photon counts
    as real light of the core if the frame would have been kept, and given the same shift, without
    it. The cut in quality is replaced by a ramp, because few frames lie exactly at the cut.
    """
    usable = np.isfinite(quality)
    without = (measures["sharpness"] - measures["sharpness_drop"])[usable]
    without /= fair_brightness(measures["brightness"])[usable]
    without *= 1 + 2 / np.maximum(measures["brightness"][usable], 2)  # the total loses it too
    measures, quality = measures[usable], quality[usable]
    share = max(n_kept, min(_INFLATION_FRAMES, len(quality) / 2)) / len(quality)
    blur = min(share, 1 - share) / 2
    low, high = np.quantile(quality, [1 - share - blur, 1 - share + blur])

    def kept(values: np.ndarray) -> np.ndarray:
        return np.interp(values, [low, high], [0, 1]) if high > low else np.ones(len(values))

    core, real = measures["core"] @ kept(quality), measures["real_core"] @ kept(without)
    return max(float(core / max(real, core / 100, 1e-30)) - 1, 0.0)


def check_alignment(alignment: Alignment, first: FirstFrames, inflation: float, name: str) -> None:
    """Give the one warning that matters most, if any applies."""
    message = _noise_message(alignment, first, name) or _pair_message(alignment, inflation, name)
    if not message and inflation > _MOST_INFLATION:
        message = (
            f"The guide star in {name} is faint for the number of its speckles "
            f"({alignment.guide.flux:.0f} electrons per frame), so the frames are chosen and "
            "aligned partly on its photon noise. That inflates its own core by about "
            f"{inflation:.0%}, and makes other stars look fainter beside it. "
            "Judge sharpness on another star, and measure close companions with "
            "speckle_interferometry (emccdproc speckle)."
        )
    if message:
        warn(message, AlignmentWarning)


def _noise_message(alignment: Alignment, first: FirstFrames, name: str) -> str | None:
    """Return a warning's text if the alignment is no better than noise, and otherwise `None`."""
    trial = first.trial
    if trial is None or trial.error <= _HARMLESS_ERROR:
        return None
    start = f"The alignment of {name} is no better than noise: "
    if alignment.method == "reference":
        motion = math.sqrt(max(trial.scatter**2 - trial.error**2, 0))
        if trial.error < motion or alignment.guide.path.offsets is not None:
            return None
        return (
            f"{start}the frames' positions are uncertain by {trial.error:.1f} pixels, which is "
            "more than the target is seen to move. It is too faint, too smooth or too still for "
            "alignment to help. Use the long exposure."
        )
    # The brightest speckle can really jump between frames, so a large scatter in position proves
    # nothing. Test whether the aligned image is sharper instead.
    unaligned = Trial.unaligned(first.windows[: trial.n_frames])
    if trial.detail_over(unaligned) > 1 or trial.has_core_above(unaligned):
        return None
    return (
        f"{start}it does not sharpen pixels that were left out of the fit. The guide is too faint "
        f"for the seeing ({alignment.guide.flux:.0f} electrons per frame) or is no star, and its "
        "core is inflated by noise, or false. Use the long exposure, a brighter guide star, "
        'align="reference" for an extended target, or speckle_interferometry for a close pair.'
    )


def _pair_message(alignment: Alignment, inflation: float, name: str) -> str | None:
    """Return a warning's text if a close companion's flux ratio is unreliable, or else `None`."""
    if not (companions := alignment.companions):
        return None
    nearest = min(math.hypot(star.dx, star.dy) for star in companions)
    start = f"The guide star in {name} has a close companion, {nearest:.1f} pixels away. "
    if inflation > _MOST_PAIR_INFLATION:
        reason = (
            f"The pair is so faint that photon noise inflates its cores by about {inflation:.0%}"
        )
    elif nearest < _BLENDED * alignment.fwhm:
        reason = "The speckles of the two overlap"
    elif len(companions) == MOST_COMPANIONS:
        reason = f"There may be more stars than the {MOST_COMPANIONS + 1} that are aligned on"
    else:
        return None
    return f"{start}{reason}, so the image may show a ghost and a wrong flux ratio. {_USE_SPECKLE}"
