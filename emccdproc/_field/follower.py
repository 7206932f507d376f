"""The path of the field through the frames, to a fraction of a star's width.

From frame to frame the guide stars are followed by the likelihood of each nearby shift. When they
are gone or their fluxes have changed, the whole frame is searched for their pattern. Frames in
which that fails are pooled until it succeeds, and are then followed backwards from there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from .._kernels import tracking
from .._kernels.stamps import Camera
from .._scene import Noise, Stars, Track, find_stars, measure_sky
from .._scene.stars import FWHM_PER_SIGMA
from .pattern import Pattern, Peaks, find_pose
from .pixels import noise_of

#: Frames are pooled until the guide stars together have the first significance, at which their
#: place is good to a fifth of their sigma. Below the second they count as gone.
WANTED_SIGMAS, _LEAST_SIGMAS = 8.0, 4.0
_RULES = tracking.Rules(
    wanted_sigmas=WANTED_SIGMAS,
    least_sigmas=_LEAST_SIGMAS,
    telling_sigmas=6.0,  # from this, a star's flux tells whether it is still the same star
    least_change=0.4,  # in the log of that flux; seeing and scintillation make less between frames
    changed_share=0.25,  # of those stars, which one eclipse among many does not reach
    least_share=0.75,  # of the usual score after a long step, or one star may be in another's place
    memory=0.3,  # the weight of the newest block in the running amplitudes
    widest_window=24,  # pixels; a longer step is found faster by its pattern
    turn_per_block=1e-3,  # radians
    farthest=math.inf,
)
_PEAK_SIGMAS = 5.0
#: A star with less than this share of its usual flux counts as hidden, as in an occultation.
_HIDDEN = 0.2
#: While the field is lost, it is searched for at least once in this many blocks.
_LONGEST_WAIT = 32
#: The most frames that are pooled in a search, over those of a block.
_MOST_POOLED = 256
#: The stars are catalogued again when they have moved by half the frame, or these pixels if more.
_LEAST_TRAVEL = 24
#: A rotation that differs from the last by this many radians starts a new stretch of frames.
_FLIP = 0.3


@dataclass(frozen=True)
class Guides:
    """The stars that are followed, from the brightest down."""

    places: np.ndarray
    #: Their fluxes as a Gaussian filter of the stars' ``width``, an FWHM in pixels, measures them.
    amplitudes: np.ndarray
    width: float
    #: The places in the reference that must be found rightly.
    wanted: np.ndarray
    #: The places and amplitudes of further stars, which only help to recognise the field.
    other_places: np.ndarray
    other_amplitudes: np.ndarray


@dataclass(frozen=True)
class Path:
    """The field in consecutive frames: a star at ``place`` lies at ``shift + rotation * place``."""

    shift: np.ndarray
    rotation: np.ndarray
    #: The number of frames that were pooled with each, or 0 if the field was not found in it. Such
    #: a frame has the pose at which the field was last seen.
    pooled: np.ndarray
    #: The guide stars' flux over that in the catalogue.
    transparency: np.ndarray

    def __len__(self) -> int:
        return len(self.shift)

    def __getitem__(self, frames: slice | np.ndarray) -> Path:
        return Path(*(values[frames] for values in vars(self).values()))

    @classmethod
    def still(cls, n_frames: int) -> Path:
        """Return the path of a field that is taken not to move."""
        ones = np.ones(n_frames)
        return cls(0j * ones, ones + 0j, ones.astype(int), ones)

    def to_frames(self, places: np.ndarray) -> np.ndarray:
        """Return where places of the reference lie in each frame, as (frames, places)."""
        return self.shift[:, None] + self.rotation[:, None] * places

    def doubtful(self, jumps: np.ndarray) -> np.ndarray:
        """Return the frames whose pose may be wrong, given those at which the field has jumped.

        ``jumps`` may have one more entry, for the frame that follows the last. Frames that were
        pooled beside a jump may lie on either side of it.
        """
        pooled = self.pooled
        doubtful = pooled == 0
        for at in np.flatnonzero(jumps):
            if at and pooled[at - 1] > 1:
                doubtful[max(at - pooled[at - 1], 0) : at] = True
            if at < len(self) and pooled[at] > 1:
                doubtful[at : at + pooled[at]] = True
        return doubtful

    def track(self) -> Track:
        """Return the same as the type that all tasks share."""
        flipped = self.rotation.real < 0
        turn = np.angle(np.where(flipped, -self.rotation, self.rotation))
        shift = np.column_stack([self.shift.real, self.shift.imag])
        return Track.of(shift, turn=turn, flipped=flipped, lost=self.pooled == 0)


def mean_image(cube: np.ndarray, camera: Camera, frames: np.ndarray) -> tuple[np.ndarray, Noise]:
    """Return the mean light of some frames on the detector's grid, and its noise."""
    light, count = sums = np.empty((2, *cube.shape[1:]), np.float32)
    tracking.mean_box(cube, camera, frames, 0, 0, sums)
    image = np.where(count > 0, light, np.nan)
    return image, noise_of(camera, len(frames)).widened_to(image)


def stars_in(image: np.ndarray, noise: Noise, width: float | None) -> tuple[Stars, np.ndarray]:
    """Return the stars of an image that has no bad pixels left, and its sky."""
    sky = measure_sky(image, noise, scale=max(16.0, 4 * (width or 0))).level
    bad = np.zeros(image.shape, bool)
    return find_stars(image, noise, fwhm=width, threshold=_PEAK_SIGMAS, bad=bad, sky=sky), sky


def places_of(stars: Stars) -> np.ndarray:
    """Return the stars' positions as complex numbers."""
    return stars.positions @ np.array([1, 1j])


def amplitudes_of(stars: Stars, width: float) -> np.ndarray:
    """Return the fluxes of stars as the filter that found them, of this width, measured them."""
    return stars.fluxes * 2 * width**2 / (width**2 + stars.fwhm**2)


def _tries(n_frames: int, block: int) -> Iterator[tuple[int, int]]:
    """Yield the ranges of frames to search: single blocks, and now and then all frames so far."""
    start = pooled_to = 0
    while start < n_frames:
        stop = min(start + block, n_frames)
        yield max(stop - block, 0), stop
        if stop > block and (stop >= 3 * pooled_to or stop == n_frames):
            yield max(stop - _MOST_POOLED * block, 0), stop
            pooled_to = stop
        start = stop + min(start // 2, _LONGEST_WAIT * block)
        start = min(start, n_frames - 1) if stop < n_frames else start


class Follower:
    """Follows guide stars through one cube after another, starting at a pose that is known."""

    def __init__(self, guides: Guides, shift: complex = 0j, rotation: complex = 1 + 0j) -> None:
        self._state = np.array([shift, rotation, guides.width / 8, np.nan], complex)
        self._lost, self._transparency = False, 1.0
        self.guide_on(guides)

    def guide_on(self, guides: Guides) -> None:
        """Change the guide stars, whose amplitudes are then those of the recent frames."""
        self._guides, self._transparency = guides, 1.0
        self._recent, self._scatter = guides.amplitudes.copy(), np.zeros(len(guides.places))

    def move_guides(self, places: np.ndarray) -> None:
        """Take better places for the same guide stars."""
        self._guides = replace(self._guides, places=places)

    def settle_at(self, shift: complex, rotation: complex) -> None:
        """Go on from a better pose for the last frame than the follower's own."""
        self._state[: tracking.JITTER] = shift, rotation

    def follow(self, cube: np.ndarray, camera: Camera, kept: np.ndarray) -> Path:
        """Return the path through the first frames of a cube, of which ``kept`` can be used.

        It ends early where the field turns over, or has moved far enough to need new guides.
        """
        n, frames, state = len(cube), np.flatnonzero(kept), self._state
        poses, pooled = np.tile(state[: tracking.JITTER], (n, 1)), np.zeros(n, int)
        amplitudes = np.full((n, len(self._recent)), np.nan)
        if frames.size and np.isnan(state[tracking.SKY_VARIANCE]):
            level = np.nanmedian(mean_image(cube, camera, frames[:16])[0])
            state[tracking.SKY_VARIANCE] = noise_of(camera, 1).variance(np.nan_to_num(level))
        before, sigma = state[: tracking.JITTER].copy(), self._guides.width / FWHM_PER_SIGMA
        rules = _RULES._replace(farthest=float(max(min(cube.shape[1:]) / 2, _LEAST_TRAVEL)))
        origin = complex(before[0] + before[1] * self._guides.places[0])

        def step(some: np.ndarray, *, trusted: bool, back: bool = False) -> tuple[int, bool]:
            recent, scatter, own = (
                a.copy() if back else a for a in (self._recent, self._scatter, state)
            )
            return tracking.follow(
                cube, camera, np.array(some[::-1] if back else some), self._guides.places, recent,
                scatter, sigma, _RULES if back else rules, origin, trusted, own, poses, pooled,
                amplitudes,
            )  # fmt: skip

        done, stop, trusted = 0, n, False
        while done < len(frames):
            if not self._lost:
                count, self._lost = step(frames[done:], trusted=trusted)
                done += count
                if not self._lost:
                    stop = frames[done] if done < len(frames) else n
                    break
                done += trusted and not count  # it was found, but this frame shows no guide star
                self._note_transparency(amplitudes[frames[max(done - 1, 0)]])
            found = self._search(cube, camera, frames[done:])
            if found is None:
                break
            if found:
                step(frames[done : done + found], trusted=False, back=True)
            done, self._lost, trusted = done + found, False, True
            pooled_or_now = (pooled > 0) | (np.arange(n) == frames[done])
            poses[frames[done]] = state[: tracking.JITTER]
            turned = pooled_or_now & (np.abs(poses[:, 1] - before[1]) > _FLIP)
            if turned[frames[0]]:
                before = poses[frames[0]].copy()
            elif turned.any():
                stop, self._lost = int(np.argmax(turned)), True
                break
        latest = np.maximum.accumulate(np.where(pooled > 0, np.arange(n), -1))
        poses = np.where(latest[:, None] >= 0, poses[latest], before)
        transparency = np.where(pooled > 0, self._transparency_of(amplitudes), 0)
        return Path(poses[:, 0], poses[:, 1], pooled, transparency)[:stop]

    def _transparency_of(self, amplitudes: np.ndarray) -> np.ndarray:
        usual = np.where(np.isnan(amplitudes), 0, self._guides.amplitudes).sum(axis=-1)
        return np.nansum(amplitudes, axis=-1) / np.maximum(usual, 1e-30)

    def _note_transparency(self, amplitudes: np.ndarray) -> None:
        self._transparency = float(self._transparency_of(amplitudes)) or self._transparency

    def _search(self, cube: np.ndarray, camera: Camera, frames: np.ndarray) -> int | None:
        """Find the field again, and return the first of the frames in which it was found."""
        guides, state = self._guides, self._state
        area = 4 * math.pi * (guides.width / FWHM_PER_SIGMA) ** 2
        noise = Noise(state[tracking.SKY_VARIANCE].real * area, 4 / 3 * camera.excess)
        signal = np.sum(noise.sigmas(guides.amplitudes[:3], 0) ** 2) / len(guides.amplitudes[:3])
        block = max(min(int(WANTED_SIGMAS**2 / signal) + 1, len(frames)), 1)
        expected = guides.amplitudes * self._transparency
        hidden = noise.sigmas(expected, 0) * math.sqrt(block) > _RULES.telling_sigmas
        hidden &= self._recent < _HIDDEN * expected
        pattern = Pattern(
            np.append(guides.places, guides.other_places),
            np.append(guides.amplitudes, guides.other_amplitudes),
            np.pad(hidden, (0, len(guides.other_places))),
            guides.wanted,
            1 + guides.width / 4,
        )
        last = complex(state[tracking.SHIFT]), complex(state[tracking.ROTATION])
        judge = partial(
            find_pose, pattern=pattern, last=last, jitter=state[tracking.JITTER].real,
            clear=self._transparency,
        )  # fmt: skip
        # The brightest peak of the tries that left the pose in doubt, and the first frame of those.
        doubted, since = complex(math.inf), 0
        for first, stop in _tries(len(frames), block):
            peaks = self._peaks(cube, camera, frames[first:stop])
            pose = judge(peaks)
            is_same = np.any(np.abs(peaks.places - doubted) < pattern.tolerance)
            if pose and is_same and since < first:  # chance must not decide among many tries
                first = max(since, stop - _MOST_POOLED * block)
                pose = judge(self._peaks(cube, camera, frames[first:stop]))
            if pose:
                self.settle_at(pose[0], pose[1])
                step = abs(pose[0] - last[0] + (pose[1] - last[1]) * guides.places[0])
                state[tracking.JITTER] += _RULES.memory * min(step / 3, guides.width) * (not first)
                self._recent[:] = guides.amplitudes * pose[2]
                return first
            if len(peaks.places) and not is_same:
                doubted, since = complex(peaks.places[0]), first
        return None

    def _peaks(self, cube: np.ndarray, camera: Camera, frames: np.ndarray) -> Peaks:
        width, (image, noise) = self._guides.width, mean_image(cube, camera, frames)
        stars, sky = stars_in(image, noise, width)
        area = 4 * math.pi * (width / FWHM_PER_SIGMA) ** 2
        sigma = math.sqrt(area * float(noise.variance(sky[::8, ::8].mean())))
        limit = _PEAK_SIGMAS * sigma + _PEAK_SIGMAS**2 / 3 * float(noise.per_electron)
        light = area * ndimage.gaussian_filter(np.nan_to_num(image - sky), width / FWHM_PER_SIGMA)
        sigmas = Noise(sigma**2, 4 / 3 * noise.per_electron).sigmas(light, 0)
        return Peaks(places_of(stars), amplitudes_of(stars, width), limit, _PEAK_SIGMAS, sigmas)
