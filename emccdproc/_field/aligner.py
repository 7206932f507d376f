"""The pose of every frame of a run, for stacking the frames on the first one's pixels.

`follower` defines the terms, and has the equations of the tracking.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from .._kernels.stamps import Camera
from .._scene import Stars, find_bad_pixels
from .._scene.stars import FWHM_PER_SIGMA
from .follower import Follower, Guides, Path, amplitudes_of, mean_image, places_of, stars_in
from .pixels import Cube, Pixels, noise_of
from .seed import first_stars
from .stack import AlignedStack, BadPixelMap, Grid

#: The most stars that guide, and the most that help to recognise the field.
_MOST_GUIDES, _MOST_KNOWN = 12, 60
#: Guides are added until together they reach this significance in one frame, but at least this many
#: are used, to measure rotation.
_AMPLE_SIGMAS, _FEWEST_GUIDES = 20.0, 4
#: If the guides are so faint that frames must be pooled, they are chosen anew from a stack of up to
#: this many cubes.
_LEARNING_CUBES = 4
#: A pixel is left out if its dark exceeds the typical one by this many electrons per frame, and by
#: this many times the sky. It would add more noise than signal wherever the alignment puts it.
_HOT_ELECTRONS, _HOT_OVER_SKY = 0.3, 2.0
#: The first cube is split into this many parts, and hot pixels are also sought in their minimum.
_PARTS = 4
#: A frame beside a jump is left out unless its side is known with this probability.
_SURE = 0.9
#: A rotation that moves the frame's corners by less than this many pixels is ignored.
_NEGLIGIBLE_TURN = 0.25


class Aligner:
    """Finds the pose of each frame. It must be given the cubes of a run in order."""

    def __init__(self, pixels: Pixels) -> None:
        self._pixels, self._bad = pixels, BadPixelMap(pixels.mask.shape)
        self._follower: Follower | None = None
        self._stack = AlignedStack(Grid(0j, 1 + 0j, pixels.mask.shape))
        self._places, self._amplitudes, self._width = np.zeros(0, complex), np.zeros(0), 1.0
        self._pose, self._n_learnt = (0j, 1 + 0j), 0
        #: The pose that takes the catalogue's places to the grid of the paths that are returned.
        self._grid = 0j, 1 + 0j
        #: The number of a frame that has this grid, once any has been placed.
        self.first_frame: int | None = None
        #: The sky's level, and the variance of a sample on it.
        self._sky, self._sky_variance = 0.0, 1.0

    @property
    def usable(self) -> np.ndarray:
        """False for the detector's masked, hot and dead pixels."""
        return self._bad.usable & ~self._pixels.mask

    def follow(self, cube: Cube) -> Path:
        """Return the path through a cube. ``pooled`` is 0 for the frames that cannot be placed."""
        if self._follower is None and not self._start(cube):
            return replace(Path.still(len(cube)), pooled=np.zeros(len(cube), int))
        path = self._follow_whole_cube(cube)
        if self._n_learnt < _LEARNING_CUBES and path.pooled.max() > 1:
            is_first = not self._n_learnt
            self._learn(cube, path)
            if is_first:
                self._begin(path[int(np.argmax(path.pooled > 0)) :])
                path = self._follow_whole_cube(cube)
        if self.first_frame is None and path.pooled.any():
            self._fix_grid(path, cube.start)
        shift, turn = self._grid
        path = replace(
            path, shift=path.shift - path.rotation / turn * shift, rotation=path.rotation / turn
        )
        corner = abs(complex(*self._pixels.mask.shape)) / 2
        straight = np.sign(path.rotation.real)
        rotation = np.where(
            np.abs(path.rotation - straight) * corner < _NEGLIGIBLE_TURN, straight, path.rotation
        )
        middle = shift + turn * self._places[:_FEWEST_GUIDES].mean()
        return replace(
            path, shift=path.shift + (path.rotation - rotation) * middle, rotation=rotation
        )

    def _fix_grid(self, path: Path, start: int) -> None:
        """Take the grid from the first frames of a path that were placed."""
        placed = np.flatnonzero(path.pooled)
        # The first block of pooled frames may reach into a cloud, and then have a false pose or
        # belong to the pointing before. The two blocks after it outvote it.
        early = placed[: 3 * path.pooled[placed[0]] - 2]
        guides = self._places[:_FEWEST_GUIDES]
        moves = path[early].to_frames(guides) - guides
        apart = np.abs(moves[:, None] - moves).max(axis=2)
        alike = np.flatnonzero(apart[apart.sum(axis=1).argmin()] <= self._width)
        chosen = alike[len(alike) // 2]
        self.first_frame = start + int(early[chosen])
        if np.abs(moves[chosen]).max() > self._width:
            # The stars were found in later frames, after a move.
            self._grid = complex(path.shift[early[chosen]]), complex(path.rotation[early[chosen]])

    def _camera(self, cube: Cube) -> Camera:
        return self._bad.applied_to(self._pixels.camera(cube))

    def _start(self, cube: Cube) -> bool:
        """Find the bad pixels and the first stars. Return whether there are any stars."""
        kept, dark = np.flatnonzero(cube.kept), self._pixels.dark
        if not kept.size:
            return False
        camera = self._pixels.camera(cube)
        image, noise = mean_image(cube.samples, camera, kept)
        if np.isnan(image).all():
            return False
        self._bad.mask(image, noise, self._places[:0])
        if len(kept) >= _PARTS:  # a star that moves hides a hot pixel for only part of the time
            parts = [mean_image(cube.samples, camera, f)[0] for f in np.array_split(kept, _PARTS)]
            faintest, part_noise = np.min(parts, axis=0), noise_of(camera, len(kept) // _PARTS)
            self._bad.usable &= ~find_bad_pixels(faintest, part_noise).hot_alone
        self._sky = max(float(np.nanmedian(image[::4, ::4])), 0.0)
        self._sky_variance = float(noise_of(self._camera(cube), 1).variance(self._sky))
        typical = float(np.median(dark[::4, ::4]))
        self._bad.usable &= dark - typical < max(
            _HOT_ELECTRONS, _HOT_OVER_SKY * (self._sky + typical)
        )
        if (seed := first_stars(cube.samples, self._camera(cube), kept, None)) is None:
            return False
        self._set_stars(seed[0])
        self._begin(Path.still(1))
        first = self._follow_whole_cube(
            cube, cube.kept & (np.arange(len(cube)) <= kept[seed[1] - 1])
        )
        if not first.pooled.any():
            self._follower = None
            return False
        self._begin(first[int(np.argmax(first.pooled > 0)) :])
        return True

    def _set_stars(self, stars: Stars) -> None:
        """Adopt these stars as the catalogue from which guides are chosen."""
        self._places, self._width = places_of(stars), stars.fwhm
        self._amplitudes = amplitudes_of(stars, stars.fwhm)

    def _begin(self, path: Path) -> None:
        """Start to follow at the first pose of a path."""
        self._pose = complex(path.shift[0]), complex(path.rotation[0])
        self._follower = Follower(self._guides(), *self._pose)

    def _guides(self) -> Guides:
        """Return the most significant stars as guides, preferring those now inside the frame."""
        (ny, nx), at = self._pixels.mask.shape, self._pose[0] + self._pose[1] * self._places
        inside = (at.real > 0) & (at.real < nx - 1) & (at.imag > 0) & (at.imag < ny - 1)
        order = np.argsort(~inside, kind="stable")[:_MOST_KNOWN]
        places, amplitudes = self._places[order], self._amplitudes[order]
        area = 4 * math.pi * (self._width / FWHM_PER_SIGMA) ** 2
        signal = np.cumsum(amplitudes**2 / (area * self._sky_variance + 3 * np.abs(amplitudes)))
        n = int(
            np.clip(np.searchsorted(signal, _AMPLE_SIGMAS**2) + 1, _FEWEST_GUIDES, _MOST_GUIDES)
        )
        return Guides(
            places[:n], amplitudes[:n], self._width, places[:2], places[n:], amplitudes[n:]
        )

    def _follow_whole_cube(self, cube: Cube, kept: np.ndarray | None = None) -> Path:
        """Return the path through a whole cube, with new guides wherever they are needed."""
        assert self._follower is not None
        camera, kept, parts, done = self._camera(cube), cube.kept if kept is None else kept, [], 0
        before = self._pose
        while done < len(cube):
            rest = camera._replace(dark=camera.dark[done * (len(camera.dark) > 1) :])
            part = self._follower.follow(cube.samples[done:], rest, kept[done:])
            parts.append(part)
            done += len(part)
            self._pose = complex(part.shift[-1]), complex(part.rotation[-1])
            if done < len(cube):
                self._follower.guide_on(self._guides())
        path = Path(
            *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
        )
        return self._with_exact_jumps(cube.samples, camera, path, kept, before)

    def _learn(self, cube: Cube, path: Path) -> None:
        """Add a cube to the stack, and take better guides from that."""
        assert self._follower is not None
        camera, self._n_learnt = self._camera(cube), self._n_learnt + 1
        self._stack.add(cube.samples, camera, path, np.flatnonzero(path.pooled))
        image, noise, _ = self._stack.mean(camera)
        if len(stars := stars_in(image, noise, None)[0]):
            self._set_stars(stars)
            self._follower.guide_on(self._guides())

    def _with_exact_jumps(
        self,
        samples: np.ndarray,
        camera: Camera,
        path: Path,
        kept: np.ndarray,
        before: tuple[complex, complex],
    ) -> Path:
        """Return the path with each jump at its likeliest frame.

        The follower gives pooled frames one pose, though a jump may lie among them. Once the poses
        before and after the jump are known, each single frame's likelihood says which of the two it
        has.
        """
        found, guides = np.flatnonzero(path.pooled), self._guides()
        poses = np.column_stack([path.shift, path.rotation])
        seen = np.vstack([before, poses[found]])
        steps = np.abs(np.diff(seen[:, :1] + seen[:, 1:] * guides.places[:2], axis=0)).max(axis=1)
        pooled = path.pooled.copy()
        for k in np.flatnonzero(steps > self._width):
            last, after = found[k - 1] if k else -1, found[k]
            n_before, n_after = path.pooled[last] if k else 0, path.pooled[after]
            if max(n_before, n_after) == 1 or after - last > 2 * max(n_before, n_after):
                pooled[max(last + 1 - n_before, 0) : after + n_after] *= max(n_before, n_after) == 1
                continue
            frames = np.arange(max(last + 1 - n_before, 0), min(after + n_after, len(path)))
            frames = frames[kept[frames]]
            early, late = (
                self._log_likelihoods(samples, camera, frames, guides, seen[j]) for j in (k, k + 1)
            )
            is_early = np.cumsum(special.softmax(np.append(0, np.cumsum(early - late)))[::-1])[
                -2::-1
            ]
            poses[frames] = np.where(is_early[:, None] > 0.5, seen[k], seen[k + 1])
            pooled[frames] = max(n_before, n_after) * (np.abs(is_early - 0.5) > _SURE - 0.5)
        return replace(path, shift=poses[:, 0], rotation=poses[:, 1], pooled=pooled)

    def _log_likelihoods(
        self,
        samples: np.ndarray,
        camera: Camera,
        frames: np.ndarray,
        guides: Guides,
        pose: np.ndarray,
    ) -> np.ndarray:
        """Return each frame's log-likelihood ratio of the guide stars at this pose to empty sky."""
        half, sigma = math.ceil(self._width), self._width / FWHM_PER_SIGMA
        at = (pose[0] + pose[1] * guides.places)[:, None]
        square = np.arange(-half, half + 1) + 1j * np.arange(-half, half + 1)[:, None]
        pixels = np.round(at) + square.ravel()
        light = np.exp(-0.5 * np.abs((pixels - at) / sigma) ** 2) / (2 * math.pi * sigma**2)
        light *= guides.amplitudes[:, None]
        x, y, (ny, nx) = pixels.real.astype(int), pixels.imag.astype(int), camera.usable.shape
        inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
        x, y, light = x[inside], y[inside], light[inside]
        signal = samples[frames[:, None], y, x] * camera.scale - camera.zero - camera.dark[0, y, x]
        known = np.isfinite(signal) & camera.usable[y, x]
        level = self._sky_variance / camera.excess
        terms = (np.where(known, signal, 0) - self._sky + level) * np.log1p(light / level) - light
        return np.sum(terms, axis=1, where=known) / camera.excess
