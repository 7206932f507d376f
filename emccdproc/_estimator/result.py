"""The inputs and results of the estimator: images of sums, pixel flags and the estimate."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .._detector.physics import Detector
from .gain import GainCurve
from .local_flicker import LocalFlicker
from .response import Response, Sampling

_NODES_FOR_SLOPES = np.concatenate([[0], np.geomspace(0.01, 26, 24)])


class PixelFlag(enum.IntFlag):
    """The bits of a result's ``flags`` array.

    Examples
    --------
    >>> import emccdproc as em
    >>> model = em.EMGainModel(response=200, read_noise=10, bias=500)
    >>> frames = em.simulate_frames(2, model, 200, shape=(8, 8), speckle=1, seed=1)
    >>> image = em.count_photons(frames, model)
    >>> bool((image.flags & em.PixelFlag.VARYING).all())
    True
    """

    #: Treated as light that varies between frames.
    VARYING = 1
    #: Saturated in at least one frame.
    SATURATED = 2
    #: Some frames were masked, missing or hit by a cosmic ray.
    INCOMPLETE = 4


@dataclass
class SumImages:
    """A run's sums in the shape of its result. Images are (bins, ny, nx)."""

    #: (features, bins, ny, nx)
    features: np.ndarray
    #: The number of usable frames in each pixel, and the number of frames in each bin.
    counts: np.ndarray
    n_frames: np.ndarray
    #: Each pixel's class in the ``sampling``.
    classes: np.ndarray
    sampling: Sampling
    saturated: np.ndarray | None = None
    #: Variance of each pixel's mean bias, in adu squared, beyond what the model describes.
    bias_variance: np.ndarray | float = 0.0
    #: What the rounding of a bias map leaves in each pixel's samples, in adu.
    bias_ripple: np.ndarray | float = 0.0
    #: The variance in time of the sky's level within each bin, in adu squared.
    flicker: np.ndarray | float = 0.0
    #: The mean sample of every pixel of the untrimmed frames, if frame-transfer smear needs it.
    untrimmed: np.ndarray | None = None
    #: For time bins: the `expected_flux` of the whole run's mean, which steadies their errors.
    run_flux: np.ndarray | None = None
    #: For one image: each pixel's sum of squares between blocks of frames, in adu squared; the
    #: effective number of blocks; and the number of frames in them.
    scatter: tuple[np.ndarray, float, int] | None = None
    #: The covariances in time of neighbouring pixels, over the whole run.
    local_flicker: LocalFlicker | None = None
    threads: int = 1

    @cached_property
    def divisor(self) -> np.ndarray:
        """The counts, with 1 for a pixel that was never seen."""
        return self.counts if self.counts.min() >= 1 else np.maximum(self.counts, 1)

    def analogue(self) -> np.ndarray:
        """Return the analogue mean of equation (3), in electrons."""
        smooth = self.sampling.smooth
        flux = self.features[0] / self.divisor
        flux -= np.asarray(
            smooth.offset + smooth.detector.serial_moments[0] + self.bias_ripple, flux.dtype
        )
        flux *= float(1 / smooth.detector.gain)
        return flux

    def dead(self, analogue: np.ndarray) -> np.ndarray:
        """Return where the mean lies so far below the bias that the pixel must be dead."""
        detector = self.sampling.detector
        return analogue < float((-8 * detector.noise - 1) / detector.gain)


def sum_of_bins(cube: np.ndarray) -> np.ndarray:
    """Return the float64 sum over the first axis, which is kept; or the cube if it has one bin.

    Large frames come a bin at a time, and a sum that converts its one term is slow.
    """
    return cube if len(cube) == 1 else cube.sum(axis=0, keepdims=True, dtype=float)


class Fluxes(Protocol):
    """An estimate in the making, whose (bins, ny, nx) arrays a step of the estimator may change."""

    @property
    def flux(self) -> np.ndarray: ...
    @property
    def variance(self) -> np.ndarray: ...
    @property
    def flags(self) -> np.ndarray: ...
    @property
    def detector(self) -> Detector: ...


@dataclass(frozen=True)
class PixelFindings:
    """The numbers of pixels whose estimate calls for a warning. They merge by addition."""

    #: Pixels whose mean lies so far below the bias that they cannot be measuring charge.
    n_dead: int = 0
    #: Pixels that are too bright for a bounded strategy.
    n_beyond: int = 0
    #: Pixels whose estimate saturation touches, and those that it leaves without one.
    n_saturated: int = 0
    n_spoiled: int = 0
    #: The same for a saturation that the model does not name.
    n_clipped: int = 0
    n_clipped_lost: int = 0
    #: Pixels where the light varies although the strategy assumes not, and the share they lose.
    n_misjudged: int = 0
    shortfall: float = 0.0

    def __add__(self, other: PixelFindings) -> PixelFindings:
        total = PixelFindings(
            *map(sum, zip(vars(self).values(), vars(other).values(), strict=True))
        )
        return replace(total, shortfall=max(self.shortfall, other.shortfall))


@dataclass(frozen=True)
class Estimate:
    """Flux and variance (NaN where there is no estimate), and what was found on the way."""

    flux: np.ndarray
    variance: np.ndarray
    flags: np.ndarray
    detector: Detector
    response: Response | None = None
    gain: GainCurve = field(default_factory=GainCurve)
    findings: PixelFindings = PixelFindings()
    #: The number of frames in each pixel.
    counts: np.ndarray | None = None
    #: The weight that the analogue mean has in each pixel's flux because the light varies.
    analogue_weight: np.ndarray | None = None

    def sensitivity(self, name: str, flux: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """Return how estimates with this analogue share move per unit rise of a model parameter."""
        gain = self.detector.gain
        plain = {
            "response": -flux / gain,
            "bias": -1 / gain,
            "read_noise": 0.0,
            "serial_cic": -replace(self.detector, serial_cic=1.0).serial_moments[0] / gain,
        }[name] + np.zeros_like(flux)
        if self.response is None:
            return plain
        nodes = _NODES_FOR_SLOPES[self.response.nodes[-1] >= _NODES_FOR_SLOPES]
        counted = np.interp(flux, nodes, self.response.sensitivity(name, nodes))
        if name == "response":
            share = np.maximum(share, self.gain.tracking)
        mixed = np.where(flux > nodes[-1], plain, counted + share * (plain - counted))
        return mixed * self.gain.error_kept if name == "response" else mixed


def within(at: tuple[np.ndarray, ...], bins: slice) -> tuple[tuple[np.ndarray, ...], slice]:
    """Select the indices (bin, y, x), which are sorted by bin, that lie in a slice of the bins.

    Return them with the bins counted from the slice's start, and the slice of ``at`` that they are.
    """
    which = slice(*np.searchsorted(at[0], [bins.start, bins.stop]))
    return (at[0][which] - bins.start, at[1][which], at[2][which]), which
