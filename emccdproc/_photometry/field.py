"""The field of stars through a run: found in the first frames, and updated as it moves.

These terms are used throughout the package; `_field.follower` defines place, pose and amplitude.

- A *cube* is one batch of trimmed frames.
- A *stretch* is consecutive frames of a cube that are measured with one catalogue. (In `psf` and in
  a star's ``shape``, ``stretch`` is instead the logarithm of a factor on the star's width.)
- A *stack* is the mean of aligned frames. A *survey* makes the catalogue of stars from a stack.
- *Learning* is the first reading of the run's start, until the catalogue is good enough.
- The *wanted* stars are the target, the comparisons and the check star.
- The stars' *image* is their point-spread function. It is measured on the *reference star*.
- A *width* is `Psf.width`, about one FWHM. It is the unit of most radii.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._detector.model import conditioned_detector
from .._errors import NoStarsError
from .._field.follower import WANTED_SIGMAS, Follower, Path, mean_image
from .._field.pixels import Cube, Pixels, noise_of
from .._field.seed import first_stars
from .._field.stack import AlignedStack, BadPixelMap, Grid
from .._kernels.stamps import Camera
from .._scene import Stars
from .catalogue import Catalogue
from .guides import choose_guides, first_guides, guides_of
from .hits import restore_hits
from .layout import Layout, lay_out
from .likelihood import pixel_estimator
from .matching import Request, require_distinct, search_radius
from .motion import MotionSearch
from .patch import LOCATED_SIGMAS
from .psf import Psf
from .starlight import SHARPEST_STAR, Starlight, add_stretch
from .stretch import Scene, Stretch
from .survey import Survey
from .target import Target

#: Learning ends when each wanted star has the first S/N in the stack, at which the error of its
#: position costs 0.2 % of its flux, and the reference star has the second.
_CENTRED, _PROFILED = 25.0, 150.0
#: After learning, the field is surveyed once in this many cubes, and whenever it leaves the last
#: stack's grid.
_SURVEY_EVERY = 32
#: A stack has room for a further drift of this many widths.
_MARGIN = 3.0
#: A star of this significance in a stack shows that the field is not empty.
_SEEN_SIGMAS = 0.7 * WANTED_SIGMAS
#: The track of a target that moves is sampled at about this many places.
_TRACK_POINTS = 32
#: A position that is known to this many pixels is good enough, whatever the star's S/N.
_CENTRED_ERROR = 0.05


@dataclass
class _Knowledge:
    """The latest survey, its catalogue, and the guides and layout chosen from that."""

    #: Its images are large, so it is kept only for a field in which all the stars are fitted.
    survey: Survey | None
    catalogue: Catalogue
    starlight: Starlight
    camera: Camera
    n_frames: int
    guides: np.ndarray
    layout: Layout | None = None
    #: The log of the latest seeing over the catalogue's, and the full cubes since the survey.
    seeing: float = 0.0
    age: float = 0.0


@dataclass(frozen=True)
class _Start:
    """What was known when the learning ended, with each star's place in the first frame."""

    catalogue: Catalogue
    n_frames: int
    places: np.ndarray


class Field:
    """Takes the cubes of a run in order, and yields their stretches, ready to be measured.

    Call `learn` with the first cubes, then `start`, and then `stretches` with all from the first.
    """

    def __init__(self, pixels: Pixels, request: Request, *, fit_all: bool = False) -> None:
        self.pixels, self.request, self._fit_all = pixels, request, fit_all
        self._tables = pixel_estimator(conditioned_detector(pixels.preprocessor.model)).tables
        self._bad, self._target = BadPixelMap(pixels.mask.shape), Target(request)
        self._follower: Follower | None = None
        self._motion_search: MotionSearch | None = None
        self._stack: AlignedStack | None = None
        self._knowledge: _Knowledge | None = None
        self._start: _Start | None = None
        #: Whether any star was seen, and whether the field has since moved off the first stack.
        self.seen = self.is_spent = False
        #: The pose in the first frame.
        self.start_path = Path.still(1)

    @property
    def _known(self) -> _Knowledge:
        assert self._knowledge is not None, "no frames have been learnt from"
        return self._knowledge

    @property
    def _first(self) -> _Start:
        assert self._start is not None, "the learning has not ended"
        return self._start

    @property
    def catalogue(self) -> Catalogue:
        """The latest catalogue."""
        return self._known.catalogue

    @property
    def survey(self) -> Survey:
        """The survey that made the latest catalogue, if ``fit_all`` was set."""
        assert self._known.survey is not None
        return self._known.survey

    @property
    def guide_numbers(self) -> np.ndarray:
        """The indices of the guide stars in the latest catalogue."""
        return self._known.guides

    @property
    def first_catalogue(self) -> Catalogue:
        """The catalogue with which the run was started."""
        return self._first.catalogue

    @property
    def n_first_frames(self) -> int:
        """The number of frames from which the first catalogue was made."""
        return self._first.n_frames

    @property
    def velocity(self) -> complex | None:
        """The velocity of a target that moves, in pixels per second or per frame."""
        return self._target.velocity

    @property
    def uses_times(self) -> bool:
        """Whether `velocity` is per second, and not per frame."""
        return bool(self._target.uses_times)

    @property
    def tracked(self) -> bool:
        """Whether the field is followed, or stays where it is."""
        return self._follower is not None

    @property
    def is_known(self) -> bool:
        """Whether more frames would add little to the catalogue."""
        if self._knowledge is None:
            return False
        stars = self.catalogue.stars[self._target.moves : self.catalogue.n_wanted]
        centred = all(star.sigmas >= _CENTRED or star.errors[1] < _CENTRED_ERROR for star in stars)
        return centred and self.catalogue.psf_sigmas >= _PROFILED

    def learn(self, cube: Cube) -> None:
        """Add a cube from the run's start to the stack, and survey that whenever it has doubled."""
        if not self.seen:
            self._first_look(cube)
            return
        for _ in self._stretches(cube):
            pass

    def start(self, name: str) -> None:
        """Finish learning, and go back to the start of the run."""
        if self._stack is None:
            raise NoStarsError(f"{name} has no usable frames at its start.")
        if not self.seen and (self.request.fwhm is None or not self.request.positions):
            raise NoStarsError(
                f"No star can be seen in the {self._stack.n_frames} frames of {name} that were "
                "searched. Check the frames and the model. To measure a fixed position, give the "
                "fwhm."
            )
        if self._stack.n_frames > self._known.n_frames:
            self._survey(self._known.camera, self.start_path, None, afresh=False)
        sigmas = [star.sigmas for star in self.catalogue.stars]
        unseen = np.less(sigmas[: len(self.request.positions)], LOCATED_SIGMAS)
        require_distinct(self.request, unseen, self.catalogue.psf.fwhm, self.pixels.corner)
        self._rewind()
        places = self.catalogue.places
        if self._target.moves:
            places[0] = self._target.place
        places = self.start_path.to_frames(places)[0]
        self._start = _Start(self.catalogue, self._known.n_frames, places)

    def first_places(self, *, of_all: bool = False) -> np.ndarray:
        """Return where the wanted stars, or all the stars, lie in the first frame."""
        return self._first.places[: None if of_all else self.first_catalogue.n_wanted]

    def stretches(self, cube: Cube) -> Iterator[tuple[slice, Stretch]]:
        """Yield the stretches of the next cube, each with its frames."""
        self._known.age += min(len(cube) / self.pixels.full_size, 1)
        return self._stretches(cube)

    def empty_sky(self) -> tuple[np.ndarray, Grid]:
        """Return an image that is 1 where the field is known to be empty, and its grid."""
        return self._known.starlight.empty, self._known.starlight.grid

    def bad_pixels(self) -> np.ndarray:
        """Return the pixels that are masked, or whose level is subtracted."""
        return self.pixels.mask | ~self._bad.usable | (self._bad.level > 0)

    def _camera(self, cube: Cube, frames: slice = slice(None)) -> Camera:
        camera = self.pixels.camera(cube)
        if len(camera.dark) > 1:
            camera = camera._replace(dark=camera.dark[frames])
        return self._bad.applied_to(camera)

    def _first_look(self, cube: Cube) -> None:
        """Find the first stars, follow them, and survey the field twice: roughly, and then well."""
        request, target = self.request, self._target
        kept, clock = np.flatnonzero(cube.kept), target.clock(cube)
        if not kept.size:
            return
        self._bad.usable[:] = True
        mean = mean_image(cube.samples, self._camera(cube), kept)
        self._bad.mask(*mean, request.places)
        seed = first_stars(cube.samples, self._camera(cube), kept, None)
        if seed is not None and seed[0].fwhm > SHARPEST_STAR:  # no star resembles a hot pixel
            self._bad.mask(*mean, request.places[:0])
        del mean
        camera, path = self._camera(cube), Path.still(len(cube))
        if seed is not None and request.track:
            path = self._follow_seed(cube, camera, clock, *seed)
        elif seed is None or self._stack is not None:  # the stars may show in several cubes
            self._stack = self._stack or AlignedStack(Grid(0j, 1 + 0j, self.pixels.mask.shape))
            self._stack.add(cube.samples, camera, path, kept)
            self._survey(camera, path, target.track(clock), afresh=True, width=request.fwhm)
            self.seen = any(star.sigmas > _SEEN_SIGMAS for star in self.catalogue.stars)
            return
        self._knowledge = None  # any survey before this one had no star
        self.seen, self.start_path, n = True, path[:1], len(path)
        self._survey_roughly(cube, slice(n), path, clock)
        if self._follower is not None:
            self._rewind()
            path = self._follower.follow(cube.samples[:n], camera, cube.kept[:n])
        frames = slice(len(path))
        stretch = self._stretch(cube, frames, path, clock)
        self._stack, self.start_path, known = None, stretch.path[:1], self.bad_pixels()
        self._add_to_stack(stretch, cube.kept[frames])
        if np.any(self.bad_pixels() & ~known):
            self._stack, stretch.camera = None, self._camera(cube, frames)
            self._bad.sums[:] = 0
            self._add_to_stack(stretch, cube.kept[frames])
        self._survey(stretch.camera, stretch.path, _track_of(stretch), afresh=True)
        self._carry_on(stretch, clock[frames])
        target.start_at(complex(stretch.in_reference[0, 0]), float(clock[0]))
        self.is_spent = len(path) < len(cube)

    def _follow_seed(
        self, cube: Cube, camera: Camera, clock: np.ndarray, stars: Stars, n_frames: int
    ) -> Path:
        """Return the path of the first stars found, and test whether the target moves."""
        if stars.significances[0] * math.sqrt(cube.kept.sum() / n_frames) < WANTED_SIGMAS:
            return Path.still(len(cube))
        request, guides = self.request, first_guides(stars, self.request)
        follower = Follower(guides)
        path = follower.follow(cube.samples, camera, cube.kept)
        if not path.pooled.any():
            return Path.still(len(cube))
        self._follower, first = follower, int(np.argmax(path.pooled > 0))
        path.shift[:first], path.rotation[:first] = path.shift[first], path.rotation[first]
        if np.abs(path[:1].to_frames(guides.places) - guides.places).max() > guides.width:
            # The seed is from later frames, but the given positions are those of the first.
            guides = replace(guides, places=path[:1].to_frames(guides.places)[0])
            rotation = path.rotation / path.rotation[0]
            path = replace(path, shift=path.shift - rotation * path.shift[0], rotation=rotation)
        place, radius = self._target.place, search_radius(request, guides.width)
        may_move = request.motion is None and request.positions
        if may_move and np.abs(guides.places - place).min() > radius:
            self._motion_search = MotionSearch(place, radius, guides.width, guides.places)
            self._finds_motion(cube.samples, camera, path, clock)
        return path

    def _finds_motion(
        self, samples: np.ndarray, camera: Camera, path: Path, clock: np.ndarray
    ) -> bool:
        """Return whether these frames, after the earlier ones, show that the target moves."""
        motion = self._motion_search and self._motion_search.add(samples, camera, path, clock)
        if motion:
            self._target.set_off(*motion)
            self._motion_search = None
        return bool(motion)

    def _survey_roughly(self, cube: Cube, frames: slice, path: Path, clock: np.ndarray) -> None:
        """Survey a new stack of these frames, without using what is known of the stars."""
        samples, camera = cube.samples[frames], self._camera(cube, frames)
        self._stack = AlignedStack(Grid.covering(path, samples.shape[1:], 0))
        self._stack.add(
            samples, camera, path, np.flatnonzero(cube.kept[frames] & (path.pooled > 0))
        )
        self._survey(camera, path, self._target.track(clock[frames]), afresh=True)

    def _rewind(self) -> None:
        """Reset the target, the guides and the follower to the first frame."""
        known, start = self._known, self.start_path
        self._target.rewind()
        known.guides, known.layout = self._guides(known.catalogue, known.camera, start), None
        if self._follower is not None:
            guides = guides_of(known.catalogue, known.guides, target_moves=self._target.moves)
            self._follower = Follower(guides, complex(start.shift[0]), complex(start.rotation[0]))

    def _stretches(self, cube: Cube) -> Iterator[tuple[slice, Stretch]]:
        """Track a cube and yield its stretches, surveying the field again where that is due."""
        start, clock, learning = 0, self._target.clock(cube), self._start is None
        while start < len(cube):
            path = self._follow(cube, slice(start, None))
            frames = slice(start, start + len(path))
            stretch, kept = self._stretch(cube, frames, path, clock), cube.kept[frames]
            found, known = stretch.path[path.pooled > 0], self._known
            has_left = len(found) and not known.starlight.grid.holds(found, cube.samples.shape[1:])
            if learning and has_left:
                self.is_spent = True
                return
            if len(found) and learning:
                moves = self._finds_motion(
                    stretch.samples, stretch.camera, stretch.path, clock[frames]
                )
                if moves:  # the stack so far holds the target's trail
                    self._survey_roughly(cube, frames, stretch.path, clock)
                    self._stack, stretch = None, self._stretch(cube, frames, stretch.path, clock)
                if self._add_to_stack(stretch, kept).n_frames >= 2 * known.n_frames or moves:
                    self._survey(stretch.camera, found, _track_of(stretch), afresh=True)
            elif len(found) and (has_left or known.age >= _SURVEY_EVERY):
                self._stack = None
                self._add_to_stack(stretch, kept)
                self._survey(stretch.camera, found, _track_of(stretch), afresh=False)
                stretch = self._stretch(cube, frames, stretch.path, clock)
            self._carry_on(stretch, clock[frames])
            yield frames, stretch
            start = frames.stop

    def _follow(self, cube: Cube, frames: slice) -> Path:
        kept = cube.kept[frames]
        if self._follower is None:
            return replace(Path.still(len(kept)), pooled=kept.astype(int))
        return self._follower.follow(cube.samples[frames], self._camera(cube, frames), kept)

    def _stretch(self, cube: Cube, frames: slice, path: Path, clock: np.ndarray) -> Stretch:
        """Return the stretch of these frames, refined, with false cosmic-ray hits restored."""
        camera, track = self._camera(cube, frames), self._target.track(clock[frames])
        known, catalogue, starlight = self._known, self.catalogue, self._known.starlight
        if known.layout is None or track is not None:
            variance = float(noise_of(camera, 1).variance(catalogue.sky))
            known.layout = lay_out(
                catalogue, known.guides, starlight.light, starlight.covered, starlight.grid,
                None if track is None else _thinned(track), variance, camera.excess,
            )  # fmt: skip
        held = self.request.motion == 0
        scene = Scene(catalogue, known.layout, starlight.light, starlight.grid, track, held)
        stretch = Stretch(cube.samples[frames], camera, self._tables, scene, path, known.seeing)
        stretch.refine(tracked=self.tracked)
        if restore_hits(stretch, cube, frames.start or 0):
            stretch.refine(tracked=self.tracked)
        return stretch

    def _carry_on(self, stretch: Stretch, clock: np.ndarray) -> None:
        """Carry the pose, seeing and stars' places at the end of a stretch over to the next."""
        known, target, offsets, path = self._known, self._target, stretch.offsets, stretch.path
        catalogue, places = known.catalogue, dict[int, complex]()
        if self._follower is not None:
            self._follower.settle_at(complex(path.shift[-1]), complex(path.rotation[-1]))
        # A catalogue made since this stretch already includes the offsets.
        if stretch.scene.catalogue is catalogue:
            known.seeing = float(stretch.seeing[-1])
            places = {k: catalogue.stars[k].place + step for k, step in enumerate(offsets[-1])}
        if target.moves:
            target.correct(clock, offsets[:, 0])
            catalogue = _with_target(catalogue, target.place, float(stretch.fluxes[:, 0].mean()))
            places[0] = target.place
        elif places and self._start is not None and np.any(known.guides > 0):
            first = self._start.catalogue.stars[0].place
            if target.has_strayed(first, places[0], float(clock[-1]), catalogue.psf.width):
                known.age = _SURVEY_EVERY
        known.catalogue = catalogue.with_places(places)
        if self._follower is not None:
            self._follower.move_guides(known.catalogue.peaks(known.guides))

    def _add_to_stack(self, stretch: Stretch, kept: np.ndarray) -> AlignedStack:
        """Add a stretch's frames to the stack, preferring those with a sure pose, and return it."""
        choices = kept & ~stretch.path.doubtful(stretch.jumps), kept & (stretch.path.pooled > 0)
        frames = np.flatnonzero(next((some for some in choices if some.any()), kept))
        if self._stack is None:
            margin = math.ceil(_MARGIN * stretch.psf.width) * self.tracked
            grid = Grid.covering(stretch.path[frames], stretch.samples.shape[1:], margin)
            self._stack = AlignedStack(grid)
        add_stretch(self._stack, self._bad, stretch, frames)
        return self._stack

    def _survey(
        self,
        camera: Camera,
        path: Path,
        track: np.ndarray | None,
        *,
        afresh: bool,
        width: float | None = None,
    ) -> None:
        """Make the catalogue from the stack, and choose guides for the end of the path."""
        stack, target = self._stack, self._target
        before = self._knowledge.catalogue if self._knowledge else None
        assert stack is not None
        if target.moves and track is None:
            track = np.array([target.place])
        survey = Survey(stack, camera, self.request, track)
        if afresh or before is None:
            guess = Psf.usual(width) if width else before.psf if before and self.seen else None
            catalogue = survey.first(guess, fit_all=self._fit_all)
        else:
            catalogue = survey.again(before)
        if target.moves:
            flux = before.stars[0].flux if before else 0.0
            catalogue = _with_target(catalogue, target.place, flux or catalogue.fluxes.max() / 10)
        kept = survey if self._fit_all else None
        del survey
        starlight = Starlight.of(catalogue, stack, camera, target_moves=target.moves)
        guides = self._guides(catalogue, camera, path)
        self._knowledge = _Knowledge(kept, catalogue, starlight, camera, stack.n_frames, guides)
        if self._follower is not None:
            self._follower.guide_on(guides_of(catalogue, guides, target_moves=target.moves))

    def _guides(self, catalogue: Catalogue, camera: Camera, path: Path) -> np.ndarray:
        noise, shape = noise_of(camera, 1), self.pixels.mask.shape
        return choose_guides(catalogue, noise, path, shape, target_moves=self._target.moves)


def _with_target(catalogue: Catalogue, place: complex, flux: float) -> Catalogue:
    target, *others = catalogue.stars
    return replace(catalogue, stars=[replace(target, place=place, flux=flux), *others])


def _track_of(stretch: Stretch) -> np.ndarray | None:
    """Return some of the places at which a target that moves was measured."""
    return None if stretch.scene.track is None else _thinned(stretch.in_reference[:, 0])


def _thinned(track: np.ndarray) -> np.ndarray:
    return track[:: len(track) // _TRACK_POINTS + 1]
