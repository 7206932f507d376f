"""The flux at which a pixel's error is evaluated, so that the error is safe to use as a weight.

If a pixel's variance follows its own noise, the pixels that happen to be low weigh most, and a
weighted fit loses about one event per pixel. So the flux is estimated from the other pixels around
it, in the smallest window that differs significantly from the larger ones. The pixel's own value
counts only where it differs significantly from them all. ``docs/reference/estimator.rst`` has the
equations, (20) to (23).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._detector.physics import Detector
from .._kernels import expected_flux as kernels
from .response import Response

#: The ramps of equation (22): a window starts to count at the first significance, in sigmas, and
#: counts fully at the second. They are low for an excess, as errors that are too small do the
#: greater harm. They are higher for a deficit, so that noise alone seldom makes an error small.
EXCESS_SIGMAS, DEFICIT_SIGMAS = (1.0, 2.5), (1.5, 3.0)
#: The same for a time bin's difference from the whole run, which is a far better first guess.
CHANGE_SIGMAS = (2.5, 4.5)
#: The same for the pixel's own value. Noise alone seldom reaches the first.
PIXEL_SIGMAS = (3.5, 5.5)
#: An empty window is taken to hold this many events, so that no error is zero.
EMPTY_WINDOW_EVENTS = 0.3
#: Averaging widens a faint, sharp source. Its core is raised by the first number's share, to keep
#: its variance in an aperture; the share is halved for a core of the second number of events.
SHARPENING = (0.5, 5.0)
#: A pixel's noise also changes its neighbours' weights, which makes a fit about two events too
#: high. The pixels in the core of a source cancel that by taking a share of their own values, which
#: is CORE_SHARE c / (S + CORE_FLOOR) in equation (23). The floor fades the share out for cores of a
#: few events, which may be noise.
CORE_SHARE, CORE_FLOOR = 8.0, 9.0
#: A count's variance per electron is taken at the image's mean flux, but at no less than this.
LEAST_TYPICAL_FLUX = 0.3
# Samples that are worked on at once, which bounds the memory.
_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Noise:
    """One frame's variance as ``per_electron * (flux + offset)``, in electrons squared."""

    per_electron: float
    offset: float

    @classmethod
    def of_mean(cls, detector: Detector) -> Noise:
        """Return the noise of the analogue mean."""
        per_electron = 1 + detector.excess_variance
        return cls(per_electron, detector.dark_variance / per_electron)

    @classmethod
    def of_count(cls, response: Response, flux: np.ndarray) -> Noise:
        """Return a straight line through the noise of a strategy, for an image of this flux."""
        typical = min(max(float(flux.mean()), LEAST_TYPICAL_FLUX), response.nodes[-1] / 3)
        dark, lit = np.interp([0, typical], response.nodes, response.variance[0])
        per_electron = max((lit - dark) / typical, 1.0)
        return cls(per_electron, dark / per_electron)


def expected_flux(
    flux: np.ndarray, counts: np.ndarray, noise: Noise, run_flux: np.ndarray | None = None
) -> np.ndarray:
    """Estimate each pixel's true flux, nearly independently of that pixel's own noise.

    Parameters
    ----------
    flux, counts : array
        (bins, ny, nx): finite fluxes, and their numbers of frames, which are 0 for masked pixels.
    noise : `Noise`
        The variance of the flux in one frame.
    run_flux : array, optional
        For time bins or single frames: what this function returned for their mean image. Each bin
        then keeps that flux, unless it differs from it significantly.
    """
    # One allocation is several times as fast as one for each image.
    events, prior, peaks, rest, near_prior, *spare = np.empty((9, *flux.shape), np.float32)
    # Adding the offset and dividing by the variance per electron makes Poisson variables.
    np.multiply(counts, 1 / noise.per_electron, out=prior)
    np.add(flux, noise.offset, out=events)
    events *= prior
    if run_flux is None:
        total = np.maximum(_image_sums(events), EMPTY_WINDOW_EVENTS)
        start = total / np.maximum(_image_sums(prior), 1e-9)
        sigmas = *EXCESS_SIGMAS, *DEFICIT_SIGMAS
    else:
        start, sigmas = run_flux + noise.offset, (*CHANGE_SIGMAS, *CHANGE_SIGMAS)
    start = np.maximum(start, 1e-12, dtype=np.float32)
    prior *= start

    # Hot pixels and sharp peaks are set aside, so that they do not raise their neighbours' errors.
    sums = _flat(
        _sum_of_nine(events, spare[0], centre=2), _sum_of_nine(prior, near_prior, centre=2)
    )
    pixels, constants = _flat(events, prior), _float32s(4, *PIXEL_SIGMAS)
    peaks[:] = rest[:] = 0
    kernels.find_peaks(pixels, sums, rest.ravel(), constants, peaks.ravel())
    if peaks.any():  # along a narrow line, the neighbours are peaks too
        peak_sums = _sum_of_nine(peaks, rest, centre=2).ravel()
        kernels.find_peaks(pixels, sums, peak_sums, constants, peaks.ravel())
    np.subtract(events, peaks, out=rest)
    ratio = np.ones_like(events)

    def refine(event_sums: np.ndarray, prior_sums: np.ndarray, *weights: float) -> None:
        constants = _float32s(*weights, EMPTY_WINDOW_EVENTS, *sigmas)
        kernels.refine(_flat(rest, prior), _flat(event_sums, prior_sums), constants, ratio.ravel())

    # Windows of 27 and of 9 pixels, and then the eight neighbours. Their weights add up to 12, and
    # the squares of those to 20.
    rest_9 = _sum_of_nine(_sum_of_nine(rest, spare[0]), spare[1], step=3)
    prior_9 = _sum_of_nine(_sum_of_nine(prior, spare[0]), spare[2], step=3)
    refine(_sum_of_nine(rest_9, spare[0], step=9), _sum_of_nine(prior_9, spare[3], step=9), 1, 1)
    refine(rest_9, prior_9, 1, 1)
    core = np.negative(ratio, out=spare[1])
    refine(_sum_of_nine(rest, spare[0], centre=2), near_prior, 4, 12 / 20)

    core += ratio
    np.maximum(core, 0, out=core)
    core *= prior
    cores = _flat(core, _sum_of_nine(_sum_of_nine(core, spare[0]), spare[2]))
    constants = _float32s(*PIXEL_SIGMAS, EMPTY_WINDOW_EVENTS, *SHARPENING, CORE_SHARE, CORE_FLOOR)
    kernels.add_own_events(_flat(events, prior), peaks.ravel(), cores, constants, ratio.ravel())
    ratio *= start
    ratio -= np.float32(noise.offset)
    return np.maximum(ratio, 0, out=ratio)


def expected_flux_of_frames(
    samples: np.ndarray, present: np.ndarray, detector: Detector
) -> np.ndarray:
    """Return the `expected_flux` in each of some frames, given their samples in electrons."""
    noise, run_flux = Noise.of_mean(detector), None
    flux = samples - np.float32(detector.serial_moments[0] / detector.gain)
    if len(flux) > 1:
        counts = present.sum(axis=0, keepdims=True)
        mean = np.sum(flux * present, axis=0, keepdims=True) / np.maximum(counts, 1)
        run_flux = expected_flux(mean, counts, noise)
    step = max(_AT_ONCE // flux[0].size, 1)
    for part in (slice(start, start + step) for start in range(0, len(flux), step)):
        flux[part] = expected_flux(flux[part], present[part], noise, run_flux)
    return flux


def _image_sums(cube: np.ndarray) -> np.ndarray:
    return cube.sum(axis=2).sum(axis=1, dtype=float)[:, None, None]


def _sum_of_nine(cube: np.ndarray, out: np.ndarray, step: int = 1, centre: float = 1) -> np.ndarray:
    """Fill and return ``out`` with weighted sums of 3 x 3 pixels that lie ``step`` apart."""
    column = np.zeros(cube.shape[2] + 2 * step, np.float32)
    kernels.sum_of_nine(cube, step, np.float32(centre), column, out)
    return out


def _flat(first: np.ndarray, second: np.ndarray) -> kernels.Pair:
    return first.ravel(), second.ravel()


def _float32s(*constants: float) -> tuple[np.float32, ...]:
    return tuple(map(np.float32, constants))
