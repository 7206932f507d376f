"""The dark and the flat field on the stars' grid.

As the field moves, each pixel of that grid falls on different pixels of the detector. Its dark and
its flat are the means over those.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from .._detector.model import conditioned_detector
from .._field.aligner import Aligner
from .._field.pixels import Cube
from .._kernels.moving import move_image
from .._observation import Setup
from .._preprocess.dark import Dark

Pose = tuple[complex, complex]


class AlignedMaps:
    """Records the shift and rotation of each time bin's frames, to average its maps over them."""

    def __init__(self, setup: Setup, aligner: Aligner) -> None:
        self._setup, self._aligner = setup, aligner
        self._poses: dict[int, Counter[Pose]] = defaultdict(Counter)
        #: The sum of each bin's frame-transfer smear, in adu.
        self._streaks: dict[int, np.ndarray] = {}

    def add(self, index: int, cube: Cube, frames: np.ndarray, poses: np.ndarray) -> None:
        """Note these frames of a cube for a time bin."""
        shift, rotation = poses[frames].T
        # Without rotation, all shifts that round to the same whole pixels have the same effect.
        shift = np.where(
            rotation.imag == 0, np.floor(shift.real + 0.5) + 1j * np.floor(shift.imag + 0.5), shift
        )
        self._poses[index].update(zip(shift.tolist(), rotation.tolist(), strict=True))
        for frame in frames if cube.streaks.size else ():
            moved = _moved(cube.streaks[frame] * self._aligner.usable, tuple(poses[frame]))
            self._streaks[index] = self._streaks.get(index, 0) + moved

    def of_bins(self, bins: slice) -> Setup:
        """Return the setup with maps of (bins, rows, columns)."""
        return self._with([self._means([index]) for index in range(bins.start, bins.stop)])

    def of_run(self) -> Setup:
        """Return the setup with the maps of all frames together."""
        return self._with([self._means(list(self._poses))], index=0)

    def _with(self, means: list[dict[str, np.ndarray]], index: int | slice = slice(None)) -> Setup:
        maps = {name: np.array([one[name] for one in means])[index] for name in means[0]}
        dark, flat = self._setup.dark, self._setup.flat
        if "dark" in maps or "streaks" in maps:
            dark = dark or Dark(np.zeros(()), 0.0, "none")
            level = maps.get("dark", dark.level) + maps.get("streaks", 0)
            dark = replace(dark, level=level, variance=maps.get("dark_variance", dark.variance))
        if flat is not None:
            variance = maps.get("flat_variance", 0.0) / maps["flat"] ** 2
            flat = replace(flat, response=maps["flat"], relative_variance=variance)
        return replace(self._setup, mask=None, dark=dark, flat=flat)

    def _means(self, bins: list[int]) -> dict[str, np.ndarray]:
        """Return the mean of each map over the frames of these bins, and those means' variances."""
        dark, flat, usable = self._setup.dark, self._setup.flat, self._aligner.usable
        maps: dict[str, np.ndarray | float] = {}
        if dark is not None and dark.level.ndim:
            maps |= {"dark": dark.level, "dark_variance": dark.variance}
        if flat is not None:
            maps["flat"] = flat.response
            if np.any(flat.relative_variance):
                maps["flat_variance"] = flat.relative_variance * flat.response**2
        if not (maps or self._streaks):
            return {}
        poses = sum((self._poses[index] for index in bins), Counter[Pose]())
        images = {
            k: np.where(usable, v, 0).astype(np.float32) for k, v in (maps | {"n": 1}).items()
        }
        sums = {name: np.zeros(usable.shape) for name in images}
        # A pixel's error is the same in all the frames that put it at the same place.
        places, corner = Counter[Pose](), abs(complex(*usable.shape))
        for pose, n in poses.items():
            places[_rounded(pose, corner)] += n
        for pose, n in poses.items():
            for name, image in images.items():
                repeats = places[_rounded(pose, corner)] if name.endswith("variance") else 1
                sums[name] += _moved(image, pose) * np.float32(n * repeats)
        if self._streaks:
            gain = conditioned_detector(self._setup.model).gain
            sums["streaks"] = np.divide(sum(self._streaks.get(index, 0) for index in bins), gain)
        n_frames = np.where((seen := sums.pop("n")) > 0, seen, np.nan)
        return {k: v / n_frames ** (1 + k.endswith("variance")) for k, v in sums.items()}


def _moved(image: np.ndarray, pose: Pose) -> np.ndarray:
    out = np.empty(image.shape, np.float32)
    move_image(
        np.ascontiguousarray(image, np.float32), complex(pose[0]), complex(pose[1]), 0.0, out
    )
    return out


def _rounded(pose: Pose, corner: float) -> Pose:
    """Return a pose to the nearest pixel, in a frame with this diagonal."""
    return complex(np.round(pose[0])), complex(np.round(pose[1] * corner))
