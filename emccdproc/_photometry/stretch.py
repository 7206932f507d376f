"""The places, the seeing, the sky and the rough fluxes in each frame of a stretch.

These come from linear fits of all the stars that are measured, smoothed in time. They set the
weights of the measurement, which are therefore nearly independent of a frame's own noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._field.follower import Path
from .._field.stack import Grid
from .._kernels import photometry as kernels
from .._kernels.stamps import Camera
from .catalogue import Catalogue
from .expected import expected_values
from .layout import APERTURE_RADIUS, WEIGHT_RADIUS, Layout
from .patch import SHAPE_LEEWAY
from .psf import WIDE_RADIUS
from .smoothing import smooth

#: The rough sky uses one row in this many.
_SKY_STRIDE = 3
#: The sky is expected to change by this share of itself from one pixel to the next, at most.
_SKY_SLOPE = 0.01
#: The radius in widths of the pixels of these fits.
_FIT_RADIUS = 1.5
#: A floor on the error of a star's position, in widths, because its image is not quite the model's.
_BEST_PLACE = 0.02
#: The field's frame-to-frame jitter is followed only if a frame's position is known to this many
#: widths. Otherwise the position would follow single photons.
_WORST_JITTER = 0.16
#: A star that stands still strays from its place by about this many widths, through the optics'
#: distortion and the atmosphere.
_STRAY = 0.1
#: The longest step of one iteration, in widths and in the log of the seeing; and the steps that
#: are small enough to stop at.
_LONGEST_STEP, _LONGEST_WIDENING, _SMALL_STEP = 0.6, 0.4, 0.05
_MOST_ITERATIONS = 5
#: The limits of the log of the seeing over the catalogue's.
_SEEING_RANGE = (-0.9, 1.2)
#: A step of the path by this many widths is a jump, across which nothing is smoothed.
JUMP = 1.0
#: A star's own shape is shrunk towards the reference's, and ignored below this many sigmas.
_SHAPE_SIGMAS = 2.0
#: A frame counts for a star if this share of its light falls on usable pixels.
LEAST_COVERAGE = 0.1
#: The width of the prior on the change of the log of the seeing since the last stretch.
_SEEING_LEEWAY = 0.2


@dataclass(frozen=True)
class Scene:
    """What is known of the field in a stretch of frames."""

    catalogue: Catalogue
    layout: Layout
    #: The light of the stars that stand still, on a grid.
    starlight: np.ndarray
    grid: Grid
    #: Where a target that moves is expected in each frame, in the reference.
    track: np.ndarray | None
    #: Whether the target was said not to move among the stars.
    holds_target: bool


class Stretch:
    """Consecutive frames that share one catalogue, and what is expected in each of them.

    ``seeing`` is the log of a frame's width over the catalogue's. ``fluxes`` and ``planes`` (the
    sky's level and slopes) are F0 and b of equation (1) in `measure`. ``own`` marks the fluxes that
    could not be predicted from other frames.
    """

    def __init__(
        self,
        samples: np.ndarray,
        camera: Camera,
        tables: kernels.Tables,
        scene: Scene,
        path: Path,
        seeing: float,
    ) -> None:
        self.samples, self.camera, self.tables, self.scene = samples, camera, tables, scene
        catalogue, layout, n = scene.catalogue, scene.layout, len(samples)
        self.psf, self.path, self.seeing = catalogue.psf, path, np.full(n, seeing)
        self._usual = catalogue.fluxes[layout.numbers]
        #: Each star's place in the reference, in each frame.
        self.in_reference = np.tile(catalogue.places[layout.numbers], (n, 1))
        if scene.track is not None:
            self.in_reference[:, 0] = scene.track
        self._expected_places = self.in_reference[:, : catalogue.n_wanted].copy()
        #: The slow part of the wanted stars' offsets from their expected places.
        self.offsets = np.zeros((n, catalogue.n_wanted), complex)
        #: Where a wanted star has flared so briefly that it may have been a cosmic ray.
        self.flares = np.zeros(self.offsets.shape, bool)
        stars = [catalogue.stars[k] for k in layout.numbers]
        shapes, errors = np.array(
            [(s.shape, np.minimum(s.errors[3:], SHAPE_LEEWAY)) for s in stars]
        ).swapaxes(0, 1)
        self._shapes = shapes * np.maximum(
            1 - (_SHAPE_SIGMAS * errors) ** 2 / (shapes**2 + 1e-30), 0
        )
        self.transparency = path.transparency
        self.fluxes = self.transparency[:, None] * self._usual
        self.own = np.zeros((n, layout.n_measured), bool)
        self.planes = np.zeros((n, layout.n_measured, 3))
        self.planes[..., 0] = catalogue.sky
        steps = np.abs(np.diff(path.to_frames(self.in_reference[0, :1])[:, 0], prepend=np.nan))
        self.jumps = steps > JUMP * self.psf.width

    @property
    def places(self) -> np.ndarray:
        """Each star's place in each frame."""
        return self.path.shift[:, None] + self.path.rotation[:, None] * self.in_reference

    def refine(self, *, tracked: bool) -> None:
        """Fit the sky and the fluxes; and if the field is ``tracked``, its pose and the seeing."""
        self._fit_sky()
        order, start = np.arange(self.scene.layout.n_measured), (self.path, self.seeing[0])
        for iteration in range(_MOST_ITERATIONS if tracked else 2):
            fits = self.fit(order, np.zeros((*self.own.shape, 2)), counting=False)
            before = self.fluxes[:, order]
            self._expect_fluxes(fits)
            if tracked:
                # The scores were for the fluxes that were expected before.
                ratio = np.where(before > 0, self.fluxes[:, order] / np.maximum(before, 1e-30), 0)
                if self._move(fits, ratio, *start) < _SMALL_STEP and iteration:
                    break

    def fit(
        self, order: np.ndarray, skies: np.ndarray, *, counting: bool, aperture: float | None = None
    ) -> np.ndarray:
        """Return the sums of equations (1) to (4) of `measure`, for the stars in ``order``.

        ``skies`` is the sky's excess over the planes.
        """
        layout, mover = self.scene.layout, -1 if self.scene.track is None else 0
        leeways = np.maximum(self._usual, self.fluxes.max(axis=0)) + 1e-3
        leeways[: self.scene.catalogue.n_wanted] = np.inf
        stars = kernels.Stars(
            self.places, self.fluxes, self.seeing, self._shapes, leeways, layout.groups,
            layout.n_fitted, mover,
        )  # fmt: skip
        planes = self.planes.copy()
        planes[..., 0] += self._wings[:, None] * layout.far_light
        radii = self.radii(aperture)
        radii[:, 1] *= 1 if counting else _FIT_RADIUS / WEIGHT_RADIUS
        return kernels.fit_groups(
            self.samples, self._masked_camera(), self.tables, self.psf.table, stars, planes, skies,
            radii, order, counting,
        )  # fmt: skip

    def _masked_camera(self) -> Camera:
        """Return the camera as the kernels need it, with a flat of zero at the unusable pixels."""
        camera = self.camera
        flat, dark = (
            np.ascontiguousarray(image, np.float32)
            for image in (camera.flat * camera.usable, camera.dark)
        )
        return camera._replace(flat=flat, dark=dark)

    def radii(self, aperture: float | None = None) -> np.ndarray:
        """Return each frame's width, and its radii of the weights and the two apertures."""
        widths = self.psf.width * np.exp(self.seeing)
        radii = widths[:, None] * np.array([1, WEIGHT_RADIUS, APERTURE_RADIUS, WIDE_RADIUS])
        radii[:, 2] = aperture or radii[:, 2]
        radii[:, 3] = np.maximum(
            radii[:, 2], min(WIDE_RADIUS * self.psf.width, max(self.samples.shape[1:]))
        )
        return radii

    def stretches(self, stars: slice) -> np.ndarray:
        """Return the factor by which these stars are wider than the catalogue's image."""
        return np.exp(self.seeing[:, None] + self._shapes[stars, 0])

    @property
    def _wings(self) -> np.ndarray:
        """The brightness of the stars' far wings in each frame, relative to the catalogue's."""
        return self.transparency * np.exp(2 * self.seeing)

    def sum_sky(self, n_stars: int, stride: int) -> np.ndarray:
        """Return the kernel's sums over the rings of the first stars."""
        scene = self.scene
        sums = kernels.sum_sky(
            self.samples, self._masked_camera(), self.tables, self.places,
            scene.layout.rings[:n_stars], scene.starlight, scene.grid.views(self.path), self._wings,
            self.planes, stride,
        )  # fmt: skip
        return np.moveaxis(sums, -1, 0)

    def _fit_sky(self) -> None:
        """Set the level and the slope of the sky that are expected around each star."""
        if not self.scene.catalogue.has_sky:
            return
        usual = self.scene.catalogue.sky
        self.planes[:] = usual, 0, 0  # the sums are of what these planes leave
        sums = self.sum_sky(self.scene.layout.n_measured, _SKY_STRIDE)
        seen, n = sums[kernels.SKY_PIXELS] > 0, np.maximum(sums[kernels.SKY_PIXELS], 1e-9)
        level, floor = usual + sums[kernels.SKY_PLAIN] / n, self.camera.floor
        floor += self.camera.excess * max(float(np.median(self.camera.dark[0, ::4, ::4])), 0)
        slope = self.camera.excess / n
        expected = expected_values(level, floor / n, slope, seen)[0]
        variance = floor + self.camera.excess * np.maximum(expected, 0)
        for axis, (first, second, product) in enumerate(
            (
                (kernels.SKY_X, kernels.SKY_XX, kernels.SKY_BY_X),
                (kernels.SKY_Y, kernels.SKY_YY, kernels.SKY_BY_Y),
            ),
            1,
        ):
            middle = sums[first] / n
            spread = np.maximum(sums[second] - middle * sums[first], 1e-9)
            slopes = (sums[product] - middle * sums[kernels.SKY_PLAIN]) / spread
            errors = np.where((n > 8) & (self.path.pooled > 0)[:, None], variance / spread, np.inf)
            self.planes[..., axis] = smooth(
                slopes, errors, 0, _SKY_SLOPE * (abs(usual) + floor)
            ).value
            level -= middle * self.planes[..., axis]
        self.planes[..., 0] = expected_values(level, floor / n, slope, seen)[0]

    def _expect_fluxes(self, fits: np.ndarray) -> None:
        """Set each star's expected flux from the frames around, and the transparency from those."""
        layout, n = self.scene.layout, self.scene.layout.n_measured
        slope, variance = fits[..., kernels.VARIANCE_SLOPE], fits[..., kernels.PLAIN_VARIANCE]
        floor = np.maximum(variance - slope * self.fluxes[:, :n], 1e-3 * variance)
        usable = fits[..., kernels.COVERAGE] > LEAST_COVERAGE
        measured = self.fluxes[:, :n] + fits[..., kernels.PLAIN_STEP]
        expected, self.own = expected_values(measured, floor, slope, usable)
        expected = np.maximum(expected, 0)
        steady = layout.is_guide & (np.arange(n) > 0)
        usual = usable[:, steady] @ self._usual[:n][steady]
        seen = np.sum(expected * usable, axis=1, where=steady)
        self.transparency = np.where(usual > 0, seen / np.maximum(usual, 1e-30), 1)
        self.fluxes = self.transparency[:, None] * self._usual
        self.fluxes[:, :n] = expected

    def _move(self, fits: np.ndarray, ratio: np.ndarray, first: Path, first_seeing: float) -> float:
        """Take one Newton step in pose, seeing and the stars' offsets.

        Return its size in widths.
        """
        width, layout, path = self.psf.width, self.scene.layout, self.path
        n, found = layout.n_measured, ~path.doubtful(self.jumps)[:, None]
        ratio = np.clip(ratio, 0, 4) * found * (fits[..., kernels.COVERAGE] > 5 * LEAST_COVERAGE)
        scores = fits[..., kernels.SCORES : kernels.SCORES + 3] * ratio[..., None]
        information = (
            fits[..., kernels.INFORMATION : kernels.INFORMATION + 3] * ratio[..., None] ** 2
        )
        information = np.maximum(information, 1e-30)
        variance = np.mean(1 / information[..., :2], axis=-1)
        steps = (scores[..., :2] / information[..., :2]) @ np.array([1, 1j])
        longest = _LONGEST_STEP * width + 3 * np.sqrt(variance)
        steps /= np.maximum(np.abs(steps) / longest, 1)
        before = self.places[:, :n]
        measured = before + steps

        # The pose comes from the guide stars at their places in the catalogue.
        known = self.in_reference[:, :n].copy()
        known[:, : self.offsets.shape[1]] = self._expected_places
        weights = layout.is_guide / (variance + (_BEST_PLACE * width) ** 2)
        total = np.maximum(weights.sum(axis=1, keepdims=True), 1e-25)
        arms = known - np.sum(weights * known, axis=1, keepdims=True) / total
        leverage = np.sum(weights * np.abs(arms) ** 2, axis=1)
        torque = np.sum(weights * (arms * path.rotation[:, None]).conj() * measured, axis=1).imag
        angle = np.angle(path.rotation / first.rotation[0]) + torque / np.maximum(leverage, 1e-20)
        errors = np.where(leverage > 1e-3, 1 / np.maximum(leverage, 1e-3), np.inf)
        angle = smooth(angle, errors, 0, 1e-4, most_jitter=0).value
        rotation = first.rotation[0] * np.exp(1j * angle)
        middle = np.sum(weights * known) / total.sum()
        moved = np.sum(weights * (measured - rotation[:, None] * (known - middle)), axis=1)
        errors = np.where(total[:, 0] > 1e-20, 1 / total[:, 0], np.inf)
        start = first.shift[0] + first.rotation[0] * middle
        most = np.inf if np.median(errors) < (_WORST_JITTER * width) ** 2 else 0
        centre = smooth(
            moved / total[:, 0], errors, start, width, breaks=self.jumps, most_jitter=most
        ).value
        # A part of the path in which no star was measured stays as the follower left it.
        parts = np.cumsum(self.jumps)
        blind = np.bincount(parts, np.isfinite(errors))[parts] == 0
        centre = np.where(blind, first.shift + first.rotation * middle, centre)
        self.path = Path(centre - rotation * middle, rotation, path.pooled, path.transparency)

        sureness = np.maximum(information[..., 2] @ layout.is_guide, 1e-25)
        longest = _LONGEST_WIDENING + 3 / np.sqrt(sureness)
        widening = np.clip(scores[..., 2] @ layout.is_guide / sureness, -longest, longest)
        errors = np.where(sureness > 1e-20, 1 / sureness, np.inf)
        seeing = np.clip(
            smooth(self.seeing + widening, errors, first_seeing, _SEEING_LEEWAY).value,
            *_SEEING_RANGE,
        )
        change, self.seeing = seeing - self.seeing, seeing

        # Each wanted star may also have an offset of its own, unless it is fitted with neighbours,
        # whose light would bias that.
        wanted = slice(self.offsets.shape[1])
        strays = layout.n_fitted[wanted] == 1
        strays[0] = (strays[0] or self.scene.track is not None) and not self.scene.holds_target
        offsets = (measured[:, wanted] - self.path.shift[:, None]) / rotation[:, None] - known[
            :, wanted
        ]
        errors = np.where(strays & (variance[:, wanted] < 1e20), variance[:, wanted], np.inf)
        leeways = np.full(len(strays), _STRAY * width)
        leeways[0] = width if self.scene.track is not None else leeways[0]
        errors += (_BEST_PLACE * width) ** 2
        smoothed = smooth(offsets, errors, 0j, 1e-4, most_jitter=leeways.max())
        # A faint star that followed its own noise would seem too bright.
        trust = leeways**2 / (leeways**2 + smoothed.level_variance)
        self.offsets = smoothed.level * trust
        self.in_reference[:, wanted] = known[:, wanted] + smoothed.value * trust
        moves = np.abs(self.places[:, :n] - before).max(axis=1) / width
        return float(np.quantile(np.maximum(moves, np.abs(change)), 0.9))
