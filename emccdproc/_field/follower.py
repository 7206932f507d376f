"""Tracking: the shift and rotation of the field in each frame, to a fraction of a star's width.

A *place* is a position written as x + iy, and the *reference* is the coordinate system in which
the stars are catalogued. A frame's *pose* is its shift t and rotation R, with |R| = 1. Guide star
k, which has the place p_k in the reference, lies in the frame at

    q_k = t + R p_k.                                                                          (1)

`tracking.follow` updates the pose by equations (2) to (10), once for each *block* of n consecutive
frames, which are averaged (*pooled*). The names in double backquotes are fields of `_RULES`.

A star's *amplitude* is its flux as measured by a Gaussian filter of the stars' own sigma. For the
block's mean image I, a whole-pixel shift s, and the sky b_k on the border of a box around the star,

    a_k(s) = 2 sum_x (I(x) - b_k) exp(-|x - round(q_k) - s|^2 / (2 sigma^2)).                 (2)

The sum is cut off at about 2.2 sigma along each axis. With v the variance of one sample of sky and
F the excess noise factor, the significance of an amplitude is

    z(a) = 2 a / (sqrt(V) + sqrt(V + c max(a, 0))),                                           (3)
    V = 4 pi sigma^2 v / n,    c = 4 F^2 / (3 n),

as in `Noise.sigmas`. Let A_k be the star's recent amplitude, and e_k = z(A_k) for a single frame,
or 0 outside the frame. A block is just long enough to reach W = ``wanted_sigmas`` in all:

    n = floor(W^2 / sum_k e_k^2) + 1,    E_k = sqrt(n) e_k,    w_k = min(E_k, W).             (4)

The cap on the weights w_k keeps one bright star from deciding alone. The shift maximises a log
likelihood plus a Cauchy prior, whose width includes the *jitter* j, the size of recent steps:

    max(S, 0)^2 / (2 sum_k w_k^2) - 1.5 ln(1 + |s|^2 / (j + sigma)^2),                        (5)
    S = sum_k w_k z(a_k(s)).

A parabola through each star's own peak near that shift then gives its displacement d_k from q_k.
Let q and d be the means of q_k and d_k with the weights u_k = min(z(a_k), 2 W)^2 / (2 sigma^2),
and J = sum_k u_k |q_k - q|^2. The field has turned by

    theta = Im sum_k u_k (d_k - d) conj(q_k - q) / (J + sqrt(J) / ``turn_per_block``).        (6)

Without the second term of the denominator this is the least-squares angle. With it, it approximates
a Kalman filter for an angle that walks at random. With m = ``memory``, the updates are

    t <- q + d + exp(i theta) (t - q),    R <- R exp(i theta),                                (7)
    A_k <- A_k + m (a_k - A_k),    j <- j + m (|d| - j) / 2.                                  (8)

Instead, the field is *lost* if the best shift is on the edge of the range searched, or if

    S < ``least_sigmas`` sqrt(sum_k w_k^2),  or
    S < ``least_share`` sum_k w_k E_k  after a step of |s| > sigma + 2 j.                     (9)

It is also lost if more than ``changed_share`` of the stars with E_k > ``telling_sigmas`` have

    |ln(a_k / A_k)| > max(``least_change``, 3 r_k) + 5 / E_k,                                (10)

where r_k is the running rms of that logarithm. Other stars may then have taken the guides' places.

A lost field is searched for in the whole frame by `find_pose`, which has its own equations. Frames
in which that fails are pooled until it succeeds, and are then followed backwards from there. The
first block after a search only has to reach half of ``least_share``. A block's *transparency* is

    T = sum_k a_k / (the sum of the same stars' amplitudes in the catalogue).                (11)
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
from .._scene import Noise, Stars, find_stars, measure_sky
from .._scene.stars import FWHM_PER_SIGMA
from .pattern import Pattern, Peaks, find_pose
from .pixels import noise_of

#: Frames are pooled until the guide stars together reach the first significance, W of equation (4).
#: Their position is then good to a fifth of their sigma. Below the second they are lost, by (9).
WANTED_SIGMAS, _LEAST_SIGMAS = 8.0, 4.0
_RULES = tracking.Rules(
    wanted_sigmas=WANTED_SIGMAS,
    least_sigmas=_LEAST_SIGMAS,
    # (10): above this significance, a star's flux is precise enough to identify it.
    telling_sigmas=6.0,
    # (10): seeing and scintillation change the log of a flux by less than this between frames.
    least_change=0.4,
    # (10): one eclipsed star among many stays below this fraction of them.
    changed_share=0.25,
    # (9): a lower score after a long step may mean that one star is in another's place.
    least_share=0.75,
    # (8): the weight of the newest block in the running amplitudes.
    memory=0.3,
    # The longest shift that (5) tries, in pixels. The pattern search finds longer ones faster.
    widest_window=24,
    # (6): the rms change of the field's angle from one block to the next, in radians.
    turn_per_block=1e-3,
    # The distance after which tracking pauses for new guide stars. `Follower.follow` sets it.
    farthest=math.inf,
)
#: The detection threshold for stars, at which noise gives about one false star in a million pixels.
_PEAK_SIGMAS = 5.0
#: A star with less than this share of its usual flux counts as hidden, as in an occultation.
_HIDDEN = 0.2
#: While the field is lost, it is searched for at least once in this many blocks.
_LONGEST_WAIT = 32
#: A search for a lost field pools at most this many blocks.
_MOST_POOLED = 256
#: New guide stars are chosen when the field has moved by half the frame, or this many pixels if
#: that is more.
_LEAST_TRAVEL = 24
#: A change of rotation by more than this many radians counts as a flip, and ends the path.
_FLIP = 0.3
#: The first estimate of the sky, v of equation (3), comes from the mean of this many frames.
_SKY_FRAMES = 16


@dataclass(frozen=True)
class Guides:
    """The stars that are followed, from the brightest down."""

    places: np.ndarray
    #: Their fluxes as a Gaussian filter of the stars' ``width``, an FWHM in pixels, measures them.
    amplitudes: np.ndarray
    width: float
    #: The places of the stars to be measured. Two poses are equivalent if they agree on these.
    wanted: np.ndarray
    #: The places and amplitudes of further stars, which only help to recognise the field.
    other_places: np.ndarray
    other_amplitudes: np.ndarray


@dataclass(frozen=True)
class Path:
    """The pose of consecutive frames: a star at ``place`` lies at ``shift + rotation * place``."""

    shift: np.ndarray
    rotation: np.ndarray
    #: The length n of each frame's block, or 0 if the field was not found. Such a frame has the
    #: pose at which the field was last seen.
    pooled: np.ndarray
    #: The guide stars' flux over that in the catalogue; equation (11).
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
        """Return places of the reference in each frame, as (frames, places); equation (1)."""
        return self.shift[:, None] + self.rotation[:, None] * places

    def doubtful(self, jumps: np.ndarray) -> np.ndarray:
        """Return a mask of the frames whose pose may be wrong, given a mask of the jumps.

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


def mean_image(cube: np.ndarray, camera: Camera, frames: np.ndarray) -> tuple[np.ndarray, Noise]:
    """Return the mean light of some frames on the detector's grid, and its noise."""
    light, count = sums = np.empty((2, *cube.shape[1:]), np.float32)
    tracking.mean_box(cube, camera, frames, 0, 0, sums)
    image = np.where(count > 0, light, np.nan)
    return image, noise_of(camera, len(frames)).widened_to(image)


def stars_in(image: np.ndarray, noise: Noise, width: float | None) -> tuple[Stars, np.ndarray]:
    """Return the stars of an image that has no bad pixels left, and its sky."""
    sky = measure_sky(image, noise, scale=max(16.0, 4 * (width or 0)))
    bad = np.zeros(image.shape, bool)
    return find_stars(image, noise, fwhm=width, threshold=_PEAK_SIGMAS, bad=bad, sky=sky), sky


def places_of(stars: Stars) -> np.ndarray:
    """Return the stars' positions as complex numbers."""
    return stars.positions @ np.array([1, 1j])


def amplitudes_of(stars: Stars, width: float) -> np.ndarray:
    """Return the stars' amplitudes, equation (2), in a filter whose FWHM is ``width``."""
    return stars.fluxes * 2 * width**2 / (width**2 + stars.fwhm**2)


def _search_ranges(n_frames: int, block: int) -> Iterator[tuple[int, int]]:
    """Yield (start, stop) of the frames to search for a lost field.

    Single blocks are tried at growing intervals. Each time the number of frames has tripled, the
    mean of all of them is tried too, which reaches fainter stars.
    """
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
    """Follows guide stars through one cube after another, starting from a known pose."""

    def __init__(self, guides: Guides, shift: complex = 0j, rotation: complex = 1 + 0j) -> None:
        self._state = np.array([shift, rotation, guides.width / 8, np.nan], complex)
        self._lost, self._transparency = False, 1.0
        self.guide_on(guides)

    def guide_on(self, guides: Guides) -> None:
        """Change the guide stars, and restart the running amplitudes of (8) from theirs."""
        self._guides, self._transparency = guides, 1.0
        self._recent, self._scatter = guides.amplitudes.copy(), np.zeros(len(guides.places))

    def move_guides(self, places: np.ndarray) -> None:
        """Update the places of the current guide stars in the reference."""
        self._guides = replace(self._guides, places=places)

    def settle_at(self, shift: complex, rotation: complex) -> None:
        """Replace the last frame's pose with a better one, from which tracking continues."""
        self._state[: tracking.JITTER] = shift, rotation

    def follow(self, cube: np.ndarray, camera: Camera, kept: np.ndarray) -> Path:
        """Return the path through a cube, by equations (2) to (11).

        ``kept`` masks the usable frames.

        The path is shorter than the cube if the field flips, or moves far enough to need new
        guides.
        """
        n, frames, state = len(cube), np.flatnonzero(kept), self._state
        poses, pooled = np.tile(state[: tracking.JITTER], (n, 1)), np.zeros(n, int)
        amplitudes = np.full((n, len(self._recent)), np.nan)
        if frames.size and np.isnan(state[tracking.SKY_VARIANCE]):
            level = np.nanmedian(mean_image(cube, camera, frames[:_SKY_FRAMES])[0])
            state[tracking.SKY_VARIANCE] = noise_of(camera, 1).variance(np.nan_to_num(level))
        before, sigma = state[: tracking.JITTER].copy(), self._guides.width / FWHM_PER_SIGMA
        rules = _RULES._replace(farthest=float(max(min(cube.shape[1:]) / 2, _LEAST_TRAVEL)))
        origin = complex(before[0] + before[1] * self._guides.places[0])

        def step(some: np.ndarray, *, trusted: bool, back: bool = False) -> tuple[int, bool]:
            """Track these frames. Return the number done, and whether the field was then lost.

            ``trusted`` marks the first block after a search. Going ``back`` in time leaves the
            follower's state unchanged.
            """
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
                # Skip a frame that shows no guide star although the search has just found the
                # field.
                done += trusted and not count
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
        """Return equation (11) for amplitudes that are NaN for stars outside the frame."""
        usual = np.where(np.isnan(amplitudes), 0, self._guides.amplitudes).sum(axis=-1)
        return np.nansum(amplitudes, axis=-1) / np.maximum(usual, 1e-30)

    def _note_transparency(self, amplitudes: np.ndarray) -> None:
        self._transparency = float(self._transparency_of(amplitudes)) or self._transparency

    def _search(self, cube: np.ndarray, camera: Camera, frames: np.ndarray) -> int | None:
        """Search these frames for the lost field, and adopt its pose if it is found.

        Return the index in ``frames`` of the first that shows it, or `None`. The length of a block
        is like (4), but for the mean of the three brightest guides, as a search must detect them
        singly.
        """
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
        # The brightest peak of the inconclusive searches, and the first frame in which it was seen.
        doubted, since = complex(math.inf), 0
        for first, stop in _search_ranges(len(frames), block):
            peaks = self._peaks(cube, camera, frames[first:stop])
            pose = judge(peaks)
            is_same = np.any(np.abs(peaks.places - doubted) < pattern.tolerance)
            # After many inconclusive searches of the same stars, one may succeed by chance. So
            # confirm it on all those frames together.
            if pose and is_same and since < first:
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
        """Return the stars in the mean of these frames, with a map of equation (3)."""
        width, (image, noise) = self._guides.width, mean_image(cube, camera, frames)
        stars, sky = stars_in(image, noise, width)
        area = 4 * math.pi * (width / FWHM_PER_SIGMA) ** 2
        sigma = math.sqrt(area * float(noise.variance(sky[::8, ::8].mean())))
        limit = _PEAK_SIGMAS * sigma + _PEAK_SIGMAS**2 / 3 * float(noise.per_electron)
        light = area * ndimage.gaussian_filter(np.nan_to_num(image - sky), width / FWHM_PER_SIGMA)
        sigmas = Noise(sigma**2, 4 / 3 * noise.per_electron).sigmas(light, 0)
        return Peaks(places_of(stars), amplitudes_of(stars, width), limit, _PEAK_SIGMAS, sigmas)
