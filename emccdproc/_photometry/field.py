"""The field of stars through a run: found in the first frames, and kept up as it moves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._detector.model import conditioned_detector
from .._errors import InputError
from .._field.follower import (
    WANTED_SIGMAS,
    Follower,
    Guides,
    Path,
    amplitudes_of,
    mean_image,
    places_of,
)
from .._field.pixels import Cube, Pixels, noise_of
from .._field.seed import first_stars
from .._field.stack import AlignedStack, BadPixelMap, Grid
from .._kernels.stamps import Camera
from .._scene import Stars
from .hits import restore_hits
from .layout import lay_out
from .likelihood import pixel_estimator
from .matching import Request, search_radius
from .motion import find_motion
from .stretch import Scene, Stretch
from .survey import MOST_GUIDES, Catalogue, Survey

#: The field is known well enough when each wanted star has this S/N in the stack, so that the error
#: of its place costs 0.2 % of its flux; and when the reference star has the second.
_CENTRED, _PROFILED = 25.0, 150.0
#: After that it is surveyed again once in this many cubes, and when it has moved off the last stack.
_SURVEY_EVERY = 32
#: A stack has room for a further drift of this many widths.
_MARGIN = 3.0
#: A star guides if it has this share of the clearest one's significance, or is one of the first.
_USEFUL_GUIDE, _FEWEST_GUIDES = 0.15, 3
#: A target that has strayed by this many widths from where it was found is taken to be moving.
_STRAYED = 1.0
#: Pixels are empty sky if the stars give them less than this share of a sample's noise, and count
#: half in the search for hot pixels at the second share.
_EMPTY, _CLEAR = 0.05, 0.3
#: The stars are taken to be no wider than this when hot pixels are looked for.
_SHARPEST_STAR = 1.8


class Field:
    """Takes the cubes of a run in order, and gives their stretches."""

    def __init__(self, pixels: Pixels, request: Request, *, fit_all: bool = False) -> None:
        self.pixels, self.request, self._fit_all = pixels, request, fit_all
        self._tables = pixel_estimator(conditioned_detector(pixels.preprocessor.model)).tables
        self._bad = BadPixelMap(pixels.mask.shape)
        self._catalogue: Catalogue | None = None
        self._follower: Follower | None = None
        self._stack: AlignedStack | None = None
        #: Whether any star was seen, and the number of frames in the last survey.
        self.seen, self.n_frames = False, 0
        #: The velocity of a target that moves, per unit of the clock; and the time of its place.
        self.velocity: complex | None = request.motion or None
        self._epoch, self._seeing, self._since_survey = 0.0, 0.0, 0
        self.uses_times: bool | None = None

    @property
    def catalogue(self) -> Catalogue:
        """The latest catalogue. There is one once any frames have been learnt from."""
        assert self._catalogue is not None
        return self._catalogue

    @property
    def tracked(self) -> bool:
        """Whether the field is followed, or stays where it is."""
        return self._follower is not None

    @property
    def is_known(self) -> bool:
        """Whether more frames would add little to the catalogue."""
        if self._catalogue is None:
            return False
        stars = self._catalogue.stars[self.velocity is not None : self._catalogue.n_wanted]
        centred = all(star.sigmas >= _CENTRED or star.errors[1] < 0.05 for star in stars)
        return centred and self._catalogue.psf_sigmas >= _PROFILED

    def learn(self, cube: Cube) -> None:
        """Add a cube from the start of the run to the stack, and survey that when it has doubled."""
        if self._catalogue is None or not self.seen:
            self._first_look(cube)
            return
        for _ in self._stretches(cube, learning=True):
            pass

    def start(self, name: str) -> None:
        """Finish learning, and go back to the start of the run."""
        if self._stack is None:
            raise InputError(f"{name} has no usable frames at its start.")
        if not self.seen and (self.request.fwhm is None or not self.request.positions):
            raise InputError(
                f"No star can be seen in the {self._stack.n_frames} frames of {name} that were "
                "searched. Check the frames and the model. To measure a fixed position anyway, give "
                "the fwhm."
            )
        if self._catalogue is None or self._stack.n_frames > self.n_frames:
            self._survey(self._last_camera, self.start_path, None, afresh=self._catalogue is None)
        self._rewind()
        self.first_catalogue, self.n_first_frames = self.catalogue, self.n_frames
        self._first_places = self.start_path.to_frames(self.catalogue.places)[0]
        if self.velocity is not None:
            self._first_places[0] = self.start_path.to_frames(np.array([self._target]))[0, 0]

    def first_places(self, *, of_all: bool = False) -> np.ndarray:
        """Return where the wanted stars, or all the stars, lie in the first frame."""
        return self._first_places[: None if of_all else self.first_catalogue.n_wanted]

    def stretches(self, cube: Cube) -> Iterator[tuple[slice, Stretch]]:
        """Yield the stretches of the next cube, each with its frames."""
        self._since_survey += 1
        return self._stretches(cube, learning=False)

    def empty_sky(self) -> tuple[np.ndarray, Grid]:
        """Return an image that is 1 where the field is known to be empty, and its grid."""
        return self._empty, self._grid

    def bad_pixels(self) -> np.ndarray:
        """Return the pixels that are masked, or whose level is subtracted."""
        return self.pixels.mask | ~self._bad.usable | (self._bad.level > 0)

    def _camera(self, cube: Cube, frames: slice = slice(None)) -> Camera:
        camera = self.pixels.camera(cube)
        if len(camera.dark) > 1:
            camera = camera._replace(dark=camera.dark[frames])
        self._last_camera = self._bad.applied_to(camera)
        return self._last_camera

    def _clock(self, cube: Cube) -> np.ndarray:
        """Return the frames' times on the scale on which the target's velocity is counted."""
        request = self.request
        if self.uses_times is None:
            self.uses_times = cube.times is not None and (
                request.motion_per_second or not request.motion
            )
            self._zero = float(cube.times[0]) if self.uses_times and cube.times is not None else 0.0
        if (self.uses_times or request.motion_per_second) and cube.times is None and self.velocity:
            raise InputError(
                "The target moves, but some frames have no time. Give motion per frame."
            )
        if self.uses_times and cube.times is not None:
            return cube.times - self._zero
        return cube.start + np.arange(len(cube), dtype=float)

    def _track(self, clock: np.ndarray) -> np.ndarray | None:
        """Return where a target that moves is expected, in the reference."""
        if self.velocity is None:
            return None
        return self._target + self.velocity * (clock - self._epoch)

    def _first_look(self, cube: Cube) -> None:
        """Find the first stars, follow them, and survey the field twice: roughly, and then well."""
        request, kept, clock = self.request, np.flatnonzero(cube.kept), self._clock(cube)
        if not kept.size:
            return
        self._bad.usable[:] = True
        mean = mean_image(cube.samples, self._camera(cube), kept)
        self._bad.mask(*mean, request.places)
        seed = first_stars(cube.samples, self._camera(cube), kept, None)
        if seed is not None and seed[0].fwhm > _SHARPEST_STAR:  # no star resembles a hot pixel
            self._bad.mask(*mean, request.places[:0])
        camera, path = self._camera(cube), Path.still(len(cube))
        self._target = complex(request.places[0]) if request.positions else 0j
        if seed is not None and request.track:
            path = self._follow_seed(cube, camera, clock, *seed)
        elif seed is None or self._stack is not None:  # the stars may show in several cubes
            self._stack = self._stack or AlignedStack(Grid(0j, 1 + 0j, self.pixels.mask.shape))
            self._stack.add(cube.samples, camera, path, kept)
            self.start_path = path[:1]
            self._survey(camera, path, self._track(clock), afresh=True, width=request.fwhm)
            self.seen = any(star.sigmas > WANTED_SIGMAS * 0.7 for star in self.catalogue.stars)
            return
        self.seen, self.start_path = True, path[:1]
        frames = slice(len(path))
        samples, clock, kept = cube.samples[frames], clock[frames], cube.kept[frames]
        self._stack = AlignedStack(Grid.covering(path, samples.shape[1:], 0))
        self._stack.add(samples, camera, path, np.flatnonzero(kept & (path.pooled > 0)))
        self._survey(camera, path, self._track(clock), afresh=True)
        if self._follower is not None:
            self._rewind()
            path = self._follower.follow(samples, camera, kept)
        frames = slice(len(path))
        stretch = self._stretch(cube, frames, path, clock)
        self._stack, self.start_path, known = None, stretch.path[:1], self.bad_pixels()
        self._add_to_stack(stretch, kept[frames])
        if np.any(self.bad_pixels() & ~known):
            self._stack, stretch.camera = None, self._camera(cube, frames)
            self._bad.sums[:] = 0
            self._add_to_stack(stretch, kept[frames])
        self._survey(stretch.camera, stretch.path, self._track_of(stretch), afresh=True)
        self._carry_on(stretch, clock[frames])
        if self.velocity is not None:
            self._first_target = complex(stretch.in_reference[0, 0] - self.velocity * clock[0])
        if len(path) < len(cube):
            self.is_spent = True

    #: Whether the field has moved too far for more of the run to add to the first stack.
    is_spent = False

    def _follow_seed(
        self, cube: Cube, camera: Camera, clock: np.ndarray, stars: Stars, n_frames: int
    ) -> Path:
        """Follow the first stars, and find out whether the target moves among them."""
        request, width = self.request, stars.fwhm
        places, amplitudes = places_of(stars), amplitudes_of(stars, width)
        radius = search_radius(request, width)
        others = np.abs(places - self._target) > radius
        useful = stars.significances > _USEFUL_GUIDE * stars.significances[0]
        if not (request.positions and np.any(others & useful)):
            others[:] = True
        chosen = np.flatnonzero(others)[:MOST_GUIDES]
        if stars.significances[0] * math.sqrt(cube.kept.sum() / n_frames) < WANTED_SIGMAS:
            return Path.still(len(cube))
        wanted = request.places if request.positions else places[:1]
        self._follower = Follower(Guides(places[chosen], amplitudes[chosen], width, wanted))
        path = self._follower.follow(cube.samples, camera, cube.kept)
        if not path.pooled.any():
            self._follower = None
            return Path.still(len(cube))
        first = int(np.argmax(path.pooled > 0))
        path.shift[:first], path.rotation[:first] = path.shift[first], path.rotation[first]
        if (
            request.motion is None
            and request.positions
            and np.abs(places[chosen] - self._target).min() > radius
        ):
            motion = find_motion(
                cube.samples, camera, path, clock, self._target, radius, width, places[chosen]
            )
            if motion is not None:
                self._target, self.velocity = motion
        return path

    def _rewind(self) -> None:
        """Go back to the first frame."""
        if self.velocity is not None:
            self._target, self._epoch = getattr(self, "_first_target", self._target), 0.0
        self._choose_guides(self.start_path)
        if self._follower is not None:
            start = self.start_path
            self._follower = Follower(
                self._guides(), complex(start.shift[0]), complex(start.rotation[0])
            )

    def _stretches(self, cube: Cube, *, learning: bool) -> Iterator[tuple[slice, Stretch]]:
        start, clock = 0, self._clock(cube)
        while start < len(cube):
            rest = slice(start, None)
            if self._follower is None:
                path = replace(Path.still(len(cube) - start), pooled=cube.kept[rest].astype(int))
            else:
                path = self._follower.follow(
                    cube.samples[rest], self._camera(cube, rest), cube.kept[rest]
                )
            frames = slice(start, start + len(path))
            stretch, kept = self._stretch(cube, frames, path, clock), cube.kept[frames]
            found = stretch.path[path.pooled > 0]
            has_left = len(found) and not self._grid.holds(found, cube.samples.shape[1:])
            if learning and has_left:
                self.is_spent = True
                return
            if len(found) and (learning or has_left or self._since_survey >= _SURVEY_EVERY):
                self._stack = self._stack if learning else None
                self._add_to_stack(stretch, kept)
                assert self._stack is not None
                if not learning or self._stack.n_frames >= 2 * self.n_frames:
                    self._survey(stretch.camera, found, self._track_of(stretch), afresh=learning)
                    if not learning:
                        stretch = self._stretch(cube, frames, stretch.path, clock)
            self._carry_on(stretch, clock[frames])
            yield frames, stretch
            start = frames.stop

    def _stretch(self, cube: Cube, frames: slice, path: Path, clock: np.ndarray) -> Stretch:
        camera, track = self._camera(cube, frames), self._track(clock[frames])
        if self._layout is None or track is not None:
            variance = float(noise_of(camera, 1).variance(self.catalogue.sky))
            some = None if track is None else track[:: len(track) // 32 + 1]
            self._layout = lay_out(
                self.catalogue, self.guide_numbers, self._starlight, self._covered, self._grid, some,
                variance, camera.excess,
            )  # fmt: skip
        scene = Scene(self.catalogue, self._layout, self._starlight, self._grid, track)
        stretch = Stretch(cube.samples[frames], camera, self._tables, scene, path, self._seeing)
        stretch.refine(tracked=self.tracked)
        if restore_hits(stretch, cube, frames.start or 0):
            stretch.refine(tracked=self.tracked)
        return stretch

    def _track_of(self, stretch: Stretch) -> np.ndarray | None:
        return (
            None
            if self.velocity is None
            else stretch.in_reference[:: len(stretch.path) // 32 + 1, 0]
        )

    def _carry_on(self, stretch: Stretch, clock: np.ndarray) -> None:
        """Take from the end of a stretch what the next starts with."""
        catalogue, offsets, path = self.catalogue, stretch.offsets, stretch.path
        is_same = stretch.scene.catalogue is catalogue
        self._seeing = float(stretch.seeing[-1]) if is_same else 0.0
        if self._follower is not None:
            self._follower.settle_at(complex(path.shift[-1]), complex(path.rotation[-1]))
        places = {k: catalogue.stars[k].place + offsets[-1, k] for k in range(offsets.shape[1])}
        if self.velocity is not None:
            track = stretch.scene.track
            assert track is not None
            self._target, self._epoch = complex(track[-1] + offsets[-1, 0]), float(clock[-1])
            if clock[-1] > clock[0] and not self.request.motion:
                self.velocity += complex(offsets[-1, 0] - offsets[0, 0]) / float(
                    clock[-1] - clock[0]
                )
            stars = [
                replace(catalogue.stars[0], flux=float(stretch.fluxes[:, 0].mean())),
                *catalogue.stars[1:],
            ]
            catalogue, places[0] = replace(catalogue, stars=stars), self._target
        elif not is_same:
            return
        elif (
            self.request.motion is None
            and np.any(self.guide_numbers > 0)
            and hasattr(self, "first_catalogue")
        ):
            strayed = places[0] - self.first_catalogue.stars[0].place
            if abs(strayed) > _STRAYED * catalogue.psf.width and clock[-1] > 0:
                self.velocity, self._target, self._epoch = (
                    strayed / clock[-1],
                    places[0],
                    float(clock[-1]),
                )
                self._since_survey = _SURVEY_EVERY
        self._catalogue = catalogue.with_places(places if is_same else {0: places[0]})
        if self._follower is not None:
            self._follower.move_guides(self.catalogue.places[self.guide_numbers])

    def _add_to_stack(self, stretch: Stretch, kept: np.ndarray) -> None:
        path, shape, catalogue = stretch.path, stretch.samples.shape[1:], stretch.scene.catalogue
        frames = np.flatnonzero(kept & (path.pooled > 0))
        frames = frames if frames.size else np.flatnonzero(kept)
        if self._stack is None:
            margin = math.ceil(_MARGIN * catalogue.psf.width) * self.tracked
            self._stack = AlignedStack(Grid.covering(path[frames], shape, margin))
        stack = self._stack
        noise = math.sqrt(noise_of(stretch.camera, 1).variance(catalogue.sky))
        clearness = 1 / (1 + (self._draw(catalogue, stack.grid) / (_CLEAR * noise)) ** 2)
        frames = stack.add(
            stretch.samples, stretch.camera, path, frames, self._bad, clearness.astype(np.float32)
        )
        if self.velocity is not None:
            light, shapes = np.zeros(stack.grid.shape), np.outer(stretch.seeing[frames], [1, 0, 0])
            places = stack.grid.to_grid(stretch.in_reference[frames, 0])
            catalogue.psf.add_stars(light, places, stretch.fluxes[frames, 0], shapes)
            stack.sums[..., 0] -= light * stack.sums[..., 1] / stack.n_frames
        self._bad.update(stretch.camera, stack.sky, min(_SHARPEST_STAR, 0.9 * catalogue.psf.fwhm))

    def _draw(self, catalogue: Catalogue, grid: Grid) -> np.ndarray:
        """Return the light of the stars that stand still."""
        light, standing = np.zeros(grid.shape), slice(self.velocity is not None, None)
        shapes = [star.shape for star in catalogue.stars[standing]]
        catalogue.psf.add_stars(
            light, grid.to_grid(catalogue.places[standing]), catalogue.fluxes[standing], shapes
        )
        return light

    def _survey(
        self,
        camera: Camera,
        path: Path,
        track: np.ndarray | None,
        *,
        afresh: bool,
        width: float | None = None,
    ) -> None:
        """Make the catalogue from the stack, and all that follows from the catalogue."""
        stack, before = self._stack, self._catalogue
        assert stack is not None
        if self.velocity is not None and track is None:
            track = np.array([self._target])
        self.survey = Survey(stack, camera, self.request, track)
        if afresh or before is None:
            width = width or (before.psf.filter_width if before and self.seen else None)
            self._catalogue = self.survey.first(width, fit_all=self._fit_all)
        else:
            self._catalogue = self.survey.again(before)
        catalogue = self._catalogue
        if self.velocity is not None:
            flux = before.stars[0].flux if before else 0.0
            target = replace(
                catalogue.stars[0], flux=flux or catalogue.fluxes.max() / 10, place=self._target
            )
            catalogue = self._catalogue = replace(catalogue, stars=[target, *catalogue.stars[1:]])
        self.n_frames, self._since_survey, self._seeing = stack.n_frames, 0, 0.0
        self._grid, self._layout = stack.grid, None
        self._starlight = self._draw(catalogue, stack.grid).astype(np.float32)
        self._covered = stack.sums[..., 1] > stack.n_frames / 2
        noise = math.sqrt(noise_of(camera, 1).variance(catalogue.sky))
        empty = (self._starlight < _EMPTY * noise) & ~stack.unknown(2 * catalogue.psf.width)
        self._empty = ndimage.minimum_filter(empty, 3).astype(np.float32)
        self._choose_guides(path)
        if self._follower is not None:
            self._follower.guide_on(self._guides())

    def _choose_guides(self, path: Path) -> None:
        """Choose the clearest stars that lie in the last frame of a path."""
        catalogue, (ny, nx) = self.catalogue, self.pixels.mask.shape
        if not catalogue.stars:
            self.guide_numbers = np.zeros(0, int)
            return
        places, width = catalogue.places, catalogue.psf.width
        noise = noise_of(self._last_camera, 1)
        sigmas = catalogue.fluxes / np.sqrt(
            catalogue.psf.area * noise.variance(catalogue.sky)
            + noise.per_electron * catalogue.fluxes
        )
        at = path[-1:].to_frames(places)[0]
        inside = (np.minimum(at.real, nx - 1 - at.real) > 0) & (
            np.minimum(at.imag, ny - 1 - at.imag) > 0
        )
        merit = (
            sigmas
            * np.where(inside, 1, 0.01)
            * np.where([s.saturated for s in catalogue.stars], 0.01, 1)
        )
        merit[0] *= self.velocity is None
        chosen: list[int] = []
        for k in np.argsort(-merit)[: 4 * MOST_GUIDES].tolist():
            needed = _USEFUL_GUIDE * merit.max() * (len(chosen) >= _FEWEST_GUIDES)
            is_seen = catalogue.stars[k].sigmas > WANTED_SIGMAS and merit[k] > needed
            if (is_seen or not chosen) and all(
                abs(places[k] - places[j]) > 2 * width for j in chosen
            ):
                chosen.append(k)
        self.guide_numbers, self._layout = np.array(chosen[:MOST_GUIDES]), None

    def _guides(self) -> Guides:
        catalogue, numbers = self.catalogue, self.guide_numbers
        width, places, fluxes = catalogue.psf.filter_width, catalogue.places, catalogue.fluxes
        # A filter also sees the light of close neighbours.
        overlaps = np.exp(-math.log(4) * np.abs(places[numbers, None] - places) ** 2 / width**2)
        amplitudes = np.maximum(overlaps @ fluxes * catalogue.psf.amplitude(width), 1e-6)
        return Guides(places[numbers], amplitudes, width, places[: catalogue.n_wanted])
