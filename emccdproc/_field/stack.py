"""The mean of aligned frames, and the bad pixels that the same frames show on the detector."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._kernels import stacking
from .._kernels.stamps import Camera
from .._scene import Noise, find_bad_pixels
from .._scene.bad_pixels import BadPixels, median_of_known
from .follower import Path
from .pixels import noise_of

#: A frame's sky is the mean of about this many samples, taken where ``clearness`` (see
#: `AlignedStack.add`) exceeds this value.
_SKY_SAMPLES, _CLEAR = 1000, 0.8
#: Those samples are clipped at this many sigmas plus this many electrons above the sky, a level
#: that the sky's own noise hardly reaches.
_CLIP_SIGMAS, _CLIP_ELECTRONS = 3.0, 3.0
#: A pixel of the stack counts as saturated if this share of its samples are.
_OFTEN_SATURATED = 0.02
#: A frame is *flooded* by stray light if its sky exceeds this many times the usual one, plus this
#: many sigmas.
_FLOOD_FACTOR, _FLOOD_SIGMAS = 2.5, 8.0
#: A hot pixel's level is subtracted unless stars cover it for more than this share of the time.
_MOSTLY_COVERED = 0.7
#: A star of FWHM 1.8 pixels that trails along a row puts at least this fraction of that row's light
#: in each adjacent row.
_TRAIL = 0.2
_RING = np.argwhere(np.maximum(*np.abs(np.indices((5, 5)) - 2)) == 2)


def is_flooded(sky: np.ndarray, usual: np.ndarray | float, error: np.ndarray | float) -> np.ndarray:
    """Return whether stray light has raised each sky far above the ``usual`` one."""
    return sky > _FLOOD_FACTOR * np.maximum(usual, 0) + _FLOOD_SIGMAS * error


@dataclass(frozen=True)
class Grid:
    """The pixel grid of a stack. A place p of the reference lies on it at shift + rotation * p."""

    shift: complex
    rotation: complex
    shape: tuple[int, int]

    @classmethod
    def covering(cls, path: Path, shape: tuple[int, ...], margin: int) -> Grid:
        """Return a grid like that of the path's middle frame, which holds all the frames."""
        middle = cls(
            complex(path.shift[len(path) // 2]), complex(path.rotation[len(path) // 2]), (0, 0)
        )
        corners = middle.corners(path, shape)
        low = complex(round(corners.real.min()) - margin, round(corners.imag.min()) - margin)
        size = complex(corners.real.max(), corners.imag.max()) - low + (margin + 1) * (1 + 1j)
        return cls(middle.shift - low, middle.rotation, (round(size.imag), round(size.real)))

    def corners(self, path: Path, shape: tuple[int, ...]) -> np.ndarray:
        """Return where the corners of each frame lie on the grid."""
        x, y = shape[1] - 1, shape[0] - 1
        views = self.views(path)
        return views[:, :1] + views[:, 1:] * np.array([0, x, 1j * y, x + 1j * y])

    def holds(self, path: Path, shape: tuple[int, ...]) -> bool:
        """Return whether all the frames of a path lie on the grid, the same way up."""
        corners = self.corners(path, shape) + 0.5 + 0.5j
        inside = (corners.real >= 0) & (corners.real <= self.shape[1])
        inside &= (corners.imag >= 0) & (corners.imag <= self.shape[0])
        return bool(inside.all() and np.all((path.rotation / self.rotation).real > 0))

    def views(self, path: Path) -> np.ndarray:
        """Return rows (origin, step): a frame's pixel p lies on the grid at origin + step * p."""
        step = self.rotation / path.rotation
        return np.column_stack([self.shift - step * path.shift, step])

    def to_grid(self, places: np.ndarray) -> np.ndarray:
        """Return where places of the reference lie on the grid."""
        return self.shift + self.rotation * places

    def to_reference(self, places: np.ndarray) -> np.ndarray:
        """Return where places on the grid lie in the reference."""
        return (places - self.shift) / self.rotation


class BadPixelMap:
    """The detector's hot and dead pixels, from a mean of frames in which stars have little weight.

    A hot pixel's level is subtracted like a dark. It is masked if stars hide that level.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.sums = np.zeros((*shape, 5))
        self.level, self.usable = np.zeros(shape, np.float32), np.ones(shape, bool)

    def applied_to(self, camera: Camera) -> Camera:
        """Return the camera with what is known of its bad pixels."""
        dark = camera.dark + self.level * camera.flat if self.level.any() else camera.dark
        return camera._replace(dark=dark, usable=self.usable)

    def mask(self, image: np.ndarray, noise: Noise, spared: np.ndarray) -> None:
        """Mask the bad pixels of a plain mean, except beside the places of known stars."""
        bad = find_bad_pixels(image, noise)
        for hot, light in ((bad.hot, image), (bad.hot.T, image.T)):
            _spare_trails(hot, light)
        bad.hot[bad.hot_alone] = True
        y, x = np.nonzero(bad.hot)
        for place in spared:
            near = np.abs(x + 1j * y - place) < 1.5
            bad.hot[y[near], x[near]] = False
        self.usable = ~bad.mask

    def update(self, camera: Camera, sky: float, fwhm: float) -> None:
        """Find the bad pixels anew from the sums. ``fwhm`` is that of the sharpest stars."""
        light, weight, squares, count, plain = np.moveaxis(self.sums, -1, 0)
        weight = np.where(count > 0, weight, np.nan)
        image = light / weight + sky
        noise = noise_of(camera, np.nan_to_num(weight**2 / squares)).widened_to(image)
        clear = weight > (1 - _MOSTLY_COVERED) * count
        del weight
        bad = find_bad_pixels(image, noise, fwhm=fwhm)
        del noise
        if np.any(bad.mask & ~clear):  # the weights distort a star, so the plain mean must agree
            plain = plain / np.where(count > 0, count, np.nan) + sky
            sure = clear | find_bad_pixels(plain, noise_of(camera, count), fwhm=fwhm).mask
            bad = BadPixels(bad.hot & sure, bad.dead & sure, bad.hot_alone & sure)
        subtracted = bad.hot & clear
        y, x = np.nonzero(subtracted)
        padded = np.pad(np.where(bad.mask, np.nan, image), 2, constant_values=np.nan)
        under = median_of_known(padded[y[:, None] + _RING[:, 0], x[:, None] + _RING[:, 1]])
        self.level = np.zeros(image.shape, np.float32)
        self.level[y, x] = np.nan_to_num(image[y, x] - under)
        self.usable = ~(bad.dead | (bad.hot & (self.level <= 0)))


def _spare_trails(hot: np.ndarray, image: np.ndarray) -> None:
    """Unmark, in ``hot``, the rows whose neighbours are bright too: those are star trails."""
    for y in np.flatnonzero(hot.mean(axis=1) > 0.5):
        around = np.clip(y + np.array([0, -1, 1, -4, 4]), 0, len(image) - 1)
        rows = np.ma.masked_invalid(image[around]).mean(axis=1).filled(np.nan)
        level = rows[3:].mean()
        hot[y] &= not rows[1:3].min() - level > _TRAIL * (rows[0] - level)


class AlignedStack:
    """Sums of frames on a grid. Each sample goes whole into one pixel, so the noise stays white."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.n_frames, self._skies = grid, 0, 0.0
        self.sums = np.zeros((*grid.shape, 3))

    @property
    def sky(self) -> float:
        """The frames' mean level."""
        return self._skies / max(self.n_frames, 1)

    def add(
        self,
        cube: np.ndarray,
        camera: Camera,
        path: Path,
        frames: np.ndarray,
        bad: BadPixelMap | None = None,
        clearness: np.ndarray | None = None,
    ) -> np.ndarray:
        """Add these frames, and return those that were not flooded, which are left out.

        They are also added to the sums of ``bad``, with the weights in ``clearness``: an image
        on the grid that is 1 on empty sky, and falls towards 0 on stars.
        """
        if not frames.size:
            return frames
        clearness = np.ones(self.grid.shape, np.float32) if clearness is None else clearness
        views = self.grid.views(path[frames])
        skies, error = _frame_skies(cube, camera, frames, views, clearness)
        dry = ~is_flooded(skies, np.median(skies), error)
        frames, skies, views = frames[dry], skies[dry], views[dry]
        # Subtract only the changes of the sky that exceed its noise. Noise that was subtracted
        # would leave steps at the frames' edges.
        skies -= (skies - skies.mean()) * min(2 * error**2 / (skies.var() + 1e-30), 1)
        bad = bad or BadPixelMap((0, 0))
        sums, hot = bad.sums, np.nonzero(bad.level)
        before = sums[hot]
        stacking.add_aligned(cube, camera, frames, views, skies, clearness, self.sums, sums)
        # The camera's dark took the hot pixels' levels out of the light, which must include them.
        added = sums[hot] - before
        sums[..., 0][hot] += bad.level[hot] * added[:, 1]
        sums[..., 4][hot] += bad.level[hot] * added[:, 3]
        self.n_frames, self._skies = self.n_frames + len(frames), self._skies + float(skies.sum())
        return frames

    def mean(self, camera: Camera) -> tuple[np.ndarray, Noise, np.ndarray]:
        """Return the mean light, its noise, and where samples often saturate."""
        light, count, saturated = np.moveaxis(self.sums, -1, 0)
        image = np.where(count > 0, light / np.maximum(count, 1) + self.sky, np.nan)
        noise = noise_of(camera, np.maximum(count, 1)).widened_to(image)
        return image, noise, saturated > _OFTEN_SATURATED * count

    def unknown(self, reach: float) -> np.ndarray:
        """Return a mask of the pixels within ``reach`` of an area that no frame covers."""
        unseen = ndimage.minimum_filter(self.sums[..., 1] == 0, 3, mode="nearest")
        return ndimage.maximum_filter(unseen, 2 * math.ceil(reach) + 1, mode="constant", cval=True)


def _frame_skies(
    cube: np.ndarray, camera: Camera, frames: np.ndarray, views: np.ndarray, clearness: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return each frame's rough sky level, good enough to follow changes, and its error."""
    step = max(int(math.sqrt(cube[0].size / _SKY_SAMPLES)), 1)
    y, x = np.mgrid[: cube.shape[1] : step, : cube.shape[2] : step]
    pixels = (x + 1j * y)[camera.usable[y, x]]
    clear = (clearness > min(_CLEAR, clearness.max() / 2)).astype(np.float32)
    samples = stacking.empty_sky(cube, frames, views, pixels, clear) * np.float32(camera.scale)
    known = np.isfinite(samples)
    samples, counts = np.nan_to_num(samples - np.float32(camera.zero)), known.sum(axis=1)
    skies = samples.sum(axis=1) / np.maximum(counts, 1)
    for _ in range(3):  # stars that are not known yet are clipped
        top = skies + _CLIP_SIGMAS * np.sqrt(noise_of(camera, 1).variance(skies)) + _CLIP_ELECTRONS
        skies = np.sum(np.minimum(samples, top[:, None]) * known, axis=1) / np.maximum(counts, 1)
    skies = skies.astype(float) - float(np.median(camera.dark[0, ::step, ::step]))
    variance = noise_of(camera, max(float(np.median(counts)), 1)).variance(np.median(skies))
    return skies, math.sqrt(variance)
