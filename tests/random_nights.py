"""Seeded random nights of photometry with known truth, a judge, and a plain aperture to compare.

Light is simulated photon by photon. A photon lands at its star's position, plus a deflection by the
air, plus one by the optics, so no star has a profile that a formula in the package could match.
Positions are (x, y) in pixels from 0, and fluxes are mean electrons per frame. Star 0 is the target
and star 1 is the comparison.
"""

import copy
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from astropy.stats import sigma_clip
from scipy import ndimage, optimize, signal

import emccdproc as em

SHAPE, N_FRAMES = (80, 96), 320
#: Each night has one of these kinds of star image.
OPTICS = ("plain", "coma", "doughnut", "trail", "astigmatism", "speckle")
#: The share of the nights that have each trouble.
TROUBLES = {
    "seeing": 0.6,
    "tip-tilt": 0.5,
    "drift": 0.6,
    "jumps": 0.25,
    "rotation": 0.2,
    "flip": 0.1,
    "field curvature": 0.2,
    "cloud": 0.35,
    "scintillation": 0.4,
    "gradient": 0.3,
    "neighbour": 0.2,
    "galaxy": 0.1,
    "hot pixels": 0.3,
    "dead column": 0.1,
    "cosmic rays": 0.4,
}
#: The number of deflections that are drawn in advance; each photon takes one of them at random.
N_RAYS = 2**16
#: The air deflects by a Gaussian whose width is log-normal with this scatter, which gives wings.
WING_SCATTER = 0.35
BIAS, READ_NOISE = 400.0, 5.0


# The camera and the stars' images


def camera(response=80.0):
    """The model that describes `read_out`."""
    return em.EMGainModel(response=response, read_noise=READ_NOISE, bias=BIAS, stages=None)


def read_out(electrons, rng, response=80.0):
    """Raw frames from whole numbers of electrons, through an exponential gain register."""
    adu = rng.standard_normal(electrons.shape, np.float32) * np.float32(READ_NOISE)
    lit = np.flatnonzero(electrons > 0)
    adu.ravel()[lit] += response * rng.standard_gamma(electrons.ravel()[lit])
    return np.clip(adu + np.float32(BIAS + 0.5), 0, 65535).astype(np.uint16)


def air_rays(rng):
    """Deflections by the air, (N_RAYS, 2), that add up to an image with a FWHM of 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    variances = np.exp(2 * WING_SCATTER * nodes)

    def brightness(radius):
        return np.sum(weights / variances * np.exp(-0.5 * radius**2 / variances))

    fwhm = 2 * optimize.brentq(lambda radius: brightness(radius) - brightness(0) / 2, 0, 5)
    return rng.normal(size=(N_RAYS, 2)) * rng.lognormal(0, WING_SCATTER, (N_RAYS, 1)) / fwhm


def pupil_rays(rng):
    """Points that fill a pupil of radius 1 with a central obstruction."""
    return directions(rng, N_RAYS) * np.sqrt(rng.uniform(0.1, 1, (N_RAYS, 1)))


def optics_rays(kind, pupil, fwhm, rng):
    """Deflections by an aberration: the slope of its wavefront at each point of the pupil."""
    (u, v), size = pupil.T, fwhm * rng.uniform(0.5, 1.3)
    slopes = {
        "coma": (3 * u * u + v * v, 2 * u * v),
        "doughnut": np.multiply((u + 0.1 * u * u, v), min(2, 6.5 / size)),
        "trail": (rng.uniform(-1.2, 1.2, N_RAYS), 0 * v),
        "astigmatism": (1.2 * u, 0.25 * v),
    }.get(kind, (0 * u, 0 * v))
    rays = rotated(size * np.transpose(slopes), rng.uniform(0, 2 * np.pi))
    return rays - rays.mean(axis=0)


def add_star(electrons, track, flux, deflect, rng):
    """Add one source's photons. ``deflect(frame, ray)`` gives their offsets from ``track``."""
    _, height, width = electrons.shape
    frame = np.repeat(np.arange(len(electrons)), rng.poisson(flux))
    offsets = deflect(frame, rng.integers(N_RAYS, size=frame.size))
    x, y = np.rint(track.take(frame, axis=0) + offsets).astype(int).T
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    np.add.at(electrons.ravel(), ((frame * height + y) * width + x)[inside], 1)


def round_stars(stars, n_frames, rng, *, shape=(60, 72), sky=0.1, fwhm=3.2):
    """The electrons from stars in steady seeing. Each is (x, y, flux): numbers, or series."""
    electrons, rays = rng.poisson(sky, (n_frames, *shape)), fwhm * air_rays(rng)
    for star in stars:
        x, y, flux = (np.broadcast_to(value, n_frames) for value in star)
        add_star(electrons, np.c_[x, y], flux, lambda _, ray: rays.take(ray, axis=0), rng)
    return electrons


def directions(rng, size=None):
    angle = rng.uniform(0, 2 * np.pi, size)
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def rotated(points, angle):
    x, y, cos, sin = points[..., 0], points[..., 1], np.cos(angle), np.sin(angle)
    return np.stack([cos * x - sin * y, sin * x + cos * y], axis=-1)


def log_uniform(rng, low, high, size=None):
    return low * (high / low) ** rng.random(size)


def red_noise(rng, memory):
    """A series of unit variance whose correlation falls by 1/e in ``memory`` frames."""
    kept, steps = np.exp(-1 / memory), rng.normal(size=N_FRAMES)
    steps[1:] *= np.sqrt(1 - kept**2)
    return signal.lfilter([1], [1, -kept], steps)


# A night


@dataclass(frozen=True)
class Night:
    seed: int
    optics: str
    troubles: frozenset
    frames: np.ndarray
    response: float
    #: The seeing's FWHM, before the optics add to it.
    fwhm: float
    #: The true positions, (stars, frames, 2).
    tracks: np.ndarray
    #: The true fluxes after cloud and scintillation, (stars, frames).
    fluxes: np.ndarray
    #: The target's flux outside its event, in a clear sky.
    target_flux: float
    #: The target's own light over ``target_flux``.
    variation: np.ndarray
    #: The rough positions of the target and the comparison that the observer gives.
    pointed_at: np.ndarray

    @property
    def kind(self):
        return next((name for name in ("galaxy", "neighbour") if name in self.troubles), "isolated")

    def __str__(self):
        troubles = ", ".join([self.optics, *sorted(self.troubles)])
        return f"night {self.seed} ({self.target_flux:.0f} e, FWHM {self.fwhm:.1f}; {troubles})"


def random_night(seed, *, optics=None, troubles=None, target_flux=None):
    """The night of this seed. An argument replaces what the seed drew, and the rest stays."""
    names = ["plan", "field", "optics", "event", "photons", *TROUBLES]
    rngs = dict(zip(names, np.random.default_rng(seed).spawn(len(names)), strict=True))
    plan = rngs["plan"]
    drawn_optics = str(plan.choice(OPTICS))
    drawn_troubles = [name for name, share in TROUBLES.items() if plan.random() < share]
    drawn_flux, fwhm, sky = log_uniform(plan, np.array([1, 1.8, 0.02]), np.array([3000, 4, 3]), 3)
    optics, target_flux = optics or drawn_optics, target_flux or drawn_flux
    troubles = frozenset(drawn_troubles if troubles is None else troubles)
    # Each trouble of this night, with a generator of its own.
    active = {name: rngs[name] for name in troubles}

    places, levels = _field(rngs["field"], target_flux, fwhm, active)
    tracks, variation = _tracks(places, fwhm, active), _variation(rngs["event"])
    transparency = np.ones(N_FRAMES)
    if rng := active.get("cloud"):
        transparency = 1 - rng.uniform(0.3, 0.8) * np.tanh(red_noise(rng, 60) ** 2 / 2)
    fluxes = np.outer(levels, transparency)
    fluxes[0] *= variation
    if rng := active.get("scintillation"):
        fluxes *= rng.lognormal(0, rng.uniform(0.01, 0.07), fluxes.shape)

    photons = rngs["photons"]
    electrons = photons.poisson(_sky(sky, transparency, active))
    deflections = _deflections(places, optics, fwhm, rngs["optics"], active)
    for track, flux, deflect in zip(tracks, fluxes, deflections, strict=True):
        add_star(electrons, track, flux, deflect, photons)
    if rng := active.get("galaxy"):
        # The radii of an exponential disc follow a gamma distribution. This one is inclined.
        scale = fwhm * rng.uniform(1, 2.5)
        disc = directions(rng, N_RAYS) * rng.gamma(2, scale, (N_RAYS, 1)) * (1, rng.uniform(0.4, 1))
        disc = rotated(disc, rng.uniform(0, np.pi))
        nucleus = _tracks(places[:1] + scale * rng.uniform(0.5, 2) * directions(rng), fwhm, active)

        def spread(frame, ray):
            return deflections[0](frame, ray) + disc.take(ray, axis=0)

        light = target_flux * log_uniform(rng, 0.5, 5) * transparency
        add_star(electrons, nucleus[0], light, spread, photons)
    # The observer lowers the gain until the brightest pixel fills under two thirds of the range.
    response = float(min(plan.choice([40, 100, 200]), 40000 // electrons.max()))
    _add_defects(electrons, tracks, active)
    frames = read_out(electrons, photons, response)
    pointed_at = tracks[:2, :10].mean(axis=1) + plan.uniform(-0.8, 0.8, (2, 2))
    return Night(
        *(seed, optics, troubles, frames, response, fwhm),
        *(tracks, fluxes, target_flux, variation, pointed_at),
    )


def _field(rng, target_flux, fwhm, active):
    """The stars' offsets from the middle of the frame, and their fluxes."""
    places = np.zeros((2, 2))
    while np.hypot(*(places[0] - places[1])) < 26:
        places = rng.uniform(-1, 1, (2, 2)) * (24, 16)
    places = list(places)
    levels = [target_flux, max(log_uniform(rng, 300, 4000), target_flux * rng.uniform(0.6, 1.4))]
    n_stars = rng.integers(3, 7)
    while len(places) < n_stars:
        # Field stars keep clear of the two that are measured, but may leave the frame or enter it.
        place = rng.uniform(-1, 1, 2) * (46, 38)
        if np.hypot(*(place - places[:2]).T).min() > 22:
            places.append(place)
            levels.append(levels[1] * log_uniform(rng, 0.02, 1.2))
    if rng := active.get("neighbour"):
        places.append(places[0] + fwhm * rng.uniform(1.3, 3) * directions(rng))
        levels.append(target_flux * log_uniform(rng, 0.2, 5))
    return np.array(places), np.array(levels)


def _tracks(places, fwhm, active):
    """Where these places of the field lie in each frame. A second call gives the same motion."""
    active = copy.deepcopy(active)
    progress = np.linspace(0, 1, N_FRAMES)
    angle, shift = np.zeros(N_FRAMES), np.zeros((N_FRAMES, 2))
    if rng := active.get("rotation"):
        angle += np.radians(rng.choice([-1, 1]) * rng.uniform(1, 5)) * progress
    if rng := active.get("flip"):
        angle += np.pi * (progress > rng.uniform(0.25, 0.75))
    if rng := active.get("drift"):
        # The worm of the drive adds a periodic error to a steady drift.
        shift += np.outer(progress - 0.5, rng.uniform(2, 10) * directions(rng))
        shift[:, 0] += rng.uniform(0, 1) * np.sin(rng.uniform(10, 30) * progress)
    if rng := active.get("jumps"):
        pointings = rng.uniform(-6, 6, (rng.integers(2, 5), 2))
        shift += pointings[
            np.sort(rng.uniform(0.1, 0.9, len(pointings) - 1)).searchsorted(progress)
        ]
    if rng := active.get("tip-tilt"):
        shift += fwhm * rng.uniform(0.1, 0.35) * np.c_[red_noise(rng, 1.5), red_noise(rng, 1.5)]
    return rotated(places[:, None], angle) + shift + (np.array(SHAPE[::-1]) - 1) / 2


def _variation(rng):
    """A steady target, an eclipse with a flat bottom, or a flare."""
    frame, start = np.arange(N_FRAMES), int(N_FRAMES * rng.uniform(0.25, 0.6))
    length, depth, peak = rng.integers(40, 90), rng.uniform(0.15, 1), log_uniform(rng, 1, 8)
    eclipse = np.interp(frame - start, [0, 6, length - 6, length], [0, -depth, -depth, 0])
    flare = np.interp(frame - start, [0, 2, 14, length], [0, peak, 0.3 * peak, 0])
    return 1 + (0 * frame, eclipse, flare)[rng.integers(3)]


def _sky(level, transparency, active):
    """The mean sky in each pixel of each frame. Moonlit cloud makes it brighter."""
    y, x = np.indices(SHAPE)
    pattern = np.ones(SHAPE)
    if rng := active.get("gradient"):
        along_x, along_y = rng.uniform(0.2, 0.9) * directions(rng)
        pattern += along_x * (x / SHAPE[1] - 0.5) + along_y * (y / SHAPE[0] - 0.5)
    return np.multiply.outer(level * (1.7 - 0.7 * transparency), pattern)


def _deflections(places, optics, fwhm, rng, active):
    """For each star, the function that gives its photons' offsets."""
    air, pupil = air_rays(rng), pupil_rays(rng)
    aberration = optics_rays(optics, pupil, fwhm, rng)
    # All stars of a frame share its speckles. Each is as wide as the diffraction limit, two pixels.
    speckles = 1.3 * air[rng.integers(N_RAYS, size=(N_FRAMES, rng.integers(15, 50)))]
    diffraction = rng.normal(0, 0.85, (N_RAYS, 2))
    seeing, defocus = np.full((N_FRAMES, 1), fwhm), np.zeros(len(places))
    if rng := active.get("seeing"):
        change = rng.uniform(0.08, 0.2) * (red_noise(rng, 80) + 0.3 * rng.normal(size=N_FRAMES))
        seeing = seeing * np.exp(change)[:, None]
    if rng := active.get("field curvature"):
        # The focus is best at one place, and worsens with the square of the distance from it.
        distance = np.hypot(*(places - rng.uniform(-15, 15, 2)).T)
        defocus = fwhm * rng.uniform(0.2, 0.5) * (distance / 35) ** 2

    def deflect(fixed, frame, ray):
        if optics == "speckle":
            moving = speckles[frame, ray % speckles.shape[1]]
        else:
            moving = air.take(ray, axis=0)
        return moving * seeing.take(frame, axis=0) + fixed.take(ray, axis=0)

    shared = diffraction if optics == "speckle" else aberration
    return [partial(deflect, shared + blur * pupil) for blur in defocus]


def _add_defects(electrons, tracks, active):
    if rng := active.get("hot pixels"):
        for y, x in rng.integers(SHAPE, size=(rng.integers(4, 25), 2)):
            electrons[:, y, x] += rng.poisson(log_uniform(rng, 0.3, 30), N_FRAMES)
    if rng := active.get("cosmic rays"):
        for frame in rng.integers(N_FRAMES, size=rng.integers(5, 30)):
            along = np.outer(rng.uniform(0, 4, int(log_uniform(rng, 100, 2000))), directions(rng))
            y, x = (rng.uniform(4, np.subtract(SHAPE, 4)) + along).astype(int).T
            np.add.at(electrons[frame], (y, x), 1)
    if rng := active.get("dead column"):
        # It lies near the target or the comparison, where it matters.
        electrons[:, :, int(tracks[rng.integers(2), -1, 0] + rng.uniform(-6, 6))] = 0


# The two methods


@dataclass(frozen=True)
class Curve:
    """The target over the comparison in each frame, and what a method says of its own result."""

    ratio: np.ndarray
    error: np.ndarray
    #: False where the flags tell the observer to leave the point out.
    usable: np.ndarray
    blended: bool = False
    #: The warnings that cast doubt on the curve.
    doubts: tuple = ()


def with_doubts(function, *arguments, **options):
    """A call's result, and its warnings apart from those that only count hits or saturation."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", em.EMCCDWarning)
        warnings.simplefilter("ignore", em.OutlierWarning)
        warnings.simplefilter("ignore", em.SaturationWarning)
        result = function(*arguments, **options)
    return result, tuple(str(one.message) for one in caught)


def package_curve(night):
    """What `light_curve` gives by default. A refusal counts as a warning with no usable point."""
    target, comparison = night.pointed_at
    try:
        table, doubts = with_doubts(
            em.light_curve, night.frames, camera(night.response), target, comparisons=[comparison]
        )
    except em.EMCCDError as error:
        nothing = np.full(N_FRAMES, np.nan)
        return Curve(nothing, nothing, np.zeros(N_FRAMES, bool), doubts=(str(error),))
    flags, flag = np.asarray(table["flags"], int), em.LightCurveFlag
    return Curve(
        np.asarray(table["relative_flux"], float),
        np.asarray(table["relative_flux_err"], float),
        usable=flags & ~int(flag.MASKED | flag.BLENDED) == 0,
        blended=bool(np.mean(flags & int(flag.BLENDED) > 0) > 0.5),
        doubts=doubts,
    )


#: The plain apertures' radii in half-light diameters, and the one that an observer would choose.
RADII, USUAL_RADIUS = (0.7, 1.0, 1.5), 1.5


def aperture_curves(night):
    """The ratio of plain aperture sums, for each of `RADII`.

    The apertures are given the true positions, so they never lose a star or miss its centre.
    """
    images = (night.frames - np.float32(BIAS)) / np.float32(night.response)
    target, comparison = (_stamps(images, track) for track in night.tracks[:2])
    light, distance, _, _ = comparison
    radii = np.arange(0.5, 13, 0.25)
    growth = np.bincount(radii.searchsorted(distance.ravel()), light.ravel()).cumsum()[:-1]
    diameter = 2 * np.interp(0.5, growth / growth[-1], radii)
    curves = {}
    for radius in RADII:
        (flux, variance), (divisor, divisor_variance) = (
            _aperture_sum(*stamps, min(radius * diameter, 13)) for stamps in (target, comparison)
        )
        # Dividing by a noisy number reads high by its relative variance, which is taken out.
        ratio = flux / divisor / (1 + divisor_variance / divisor**2)
        error = np.sqrt(variance + _smoothed(ratio) ** 2 * divisor_variance) / np.abs(divisor)
        curves[radius] = Curve(ratio, error, np.ones(N_FRAMES, bool))
    return curves


def _stamps(images, track, inner=13, outer=19):
    """Cut-outs less their sky, each pixel's distance, the sky's variance and its pixel count."""
    steps, nearest = np.arange(-outer, outer + 1), np.rint(track).astype(int)
    x, y = nearest[:, 0, None, None] + steps, nearest[:, 1, None, None] + steps[:, None]
    present = (x >= 0) & (x < SHAPE[1]) & (y >= 0) & (y < SHAPE[0])
    frame = np.arange(N_FRAMES)[:, None, None]
    stamps = images[frame, y.clip(0, SHAPE[0] - 1), x.clip(0, SHAPE[1] - 1)] * present
    distance = np.hypot(x - track[:, 0, None, None], y - track[:, 1, None, None])
    # The sky is a mean, since clipping single frames would remove real photons. Other stars are
    # clipped in the stack instead, and cosmic rays by a limit that the sky never reaches.
    ring = np.abs(np.hypot(steps, steps[:, None]) - (inner + outer) / 2) < (outer - inner) / 2
    stack = stamps.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    ring[ring] = ~sigma_clip(stack[ring], 3.5).mask
    # Pixels count in opposite pairs, so that a gradient cancels in a ring that is cut.
    is_sky = ring & present & (stamps < 40)
    is_sky &= is_sky[:, ::-1, ::-1]
    n_sky = is_sky.sum(axis=(1, 2))
    light = (stamps - (np.sum(stamps * is_sky, axis=(1, 2)) / n_sky)[:, None, None]) * present
    return light, distance, np.sum(light**2 * is_sky, axis=(1, 2)) / n_sky, n_sky


def _aperture_sum(light, distance, sky_variance, n_sky, radius):
    share = np.clip(radius + 0.5 - distance, 0, 1)
    flux, area = np.sum(share * light, axis=(1, 2)), share.sum(axis=(1, 2))
    # The gain register doubles the variance of the star's own photons.
    return flux, 2 * _smoothed(flux).clip(0) + _smoothed(sky_variance) * area * (1 + area / n_sky)


def _smoothed(series):
    return ndimage.uniform_filter1d(series, 11)


# The judge

#: A figure is wrong if it misses the truth by more than this share and this many standard errors.
TOLERANCE, SIGMAS = 0.03, 4
#: A night is lost with less than the first share of usable points. With less than the second, the
#: flags are as plain to the observer as a warning.
FEWEST_POINTS, MANY_FLAGS = 0.125, 0.8


@dataclass(frozen=True)
class Verdict:
    #: The figures that are wrong, in words.
    faults: tuple
    warned: bool
    blended: bool
    #: The rms error of a point outside the event, over the ratio that was measured there.
    scatter: float = np.nan
    scatter_over_error: float = np.nan

    @property
    def wrong(self):
        return bool(self.faults)

    @property
    def silently_wrong(self):
        return self.wrong and not (self.warned or self.blended)


def judge(night, curve):
    """Hold a curve's mean level, its event's size and each eighth of the run against the truth."""
    truth = night.fluxes[0] / night.fluxes[1]
    used = curve.usable & np.isfinite(curve.ratio) & (curve.error > 0)
    warned = bool(curve.doubts or used.mean() < MANY_FLAGS)
    if used.mean() < FEWEST_POINTS:
        return Verdict((f"only {used.sum()} points are usable",), warned, curve.blended)
    change = np.abs(night.variation - 1)
    steady, event = change == 0, change > change.max() / 2
    level = truth[steady].mean()
    residual, error = (curve.ratio - truth) / level, curve.error / level
    # An observer would drop a lone point that a cosmic ray has thrown far off.
    spike = np.abs(residual[used] - ndimage.median_filter(residual[used], 11)) / error[used]
    used[used] = spike < 7 * max(1, 1.5 * np.median(spike))
    steady, event = steady & used, event & used

    def mean_residual(rows):
        """With its standard error, which is from the scatter if that exceeds the stated errors."""
        variance = max(np.mean(error[rows] ** 2), np.mean(np.diff(residual[rows]) ** 2) / 2)
        return residual[rows].mean(), np.sqrt(variance / rows.sum())

    if steady.sum() < 2:
        return Verdict(("no point outside the event is usable",), warned, curve.blended)
    bias, bias_error = mean_residual(steady)
    scale = max(1 + bias, 0.1)
    misses = {"the mean ratio": (bias, bias_error)}
    if event.sum() > 3:
        # The event's size is taken from the curve's own level, so a wrong scale cancels in it.
        true_level = truth[event].mean() / level
        offset, offset_error = mean_residual(event)
        measured, size = (true_level + offset) / scale, true_level - 1
        noise = np.hypot(offset_error, measured * bias_error) / scale
        misses["the event's size"] = ((measured - true_level) / size, noise / abs(size))
    for number in range(8):
        rows = steady & (8 * np.arange(N_FRAMES) // N_FRAMES == number)
        if min(rows.sum(), (steady & ~rows).sum()) >= 12:
            here, elsewhere = mean_residual(rows), mean_residual(steady & ~rows)
            step = (here[0] - elsewhere[0]) / scale, np.hypot(here[1], elsewhere[1]) / scale
            misses[f"eighth {number + 1}"] = step
    faults = tuple(
        f"{name} is off by {miss:+.1%} +/- {noise:.1%}"
        for name, (miss, noise) in misses.items()
        if abs(miss) > max(TOLERANCE, SIGMAS * noise)
    )
    noise = (residual - bias * truth / level)[steady]
    pull = np.sqrt(np.mean(noise**2) / np.mean(error[steady] ** 2))
    return Verdict(faults, warned, curve.blended, noise.std() / scale, pull)


def needless_warning(night, verdict):
    """Whether a right curve of an isolated star has a warning. A dead column deserves one."""
    clean = night.kind == "isolated" and "dead column" not in night.troubles
    return clean and verdict.warned and not verdict.wrong
