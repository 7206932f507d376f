"""What an estimate starts from, and what it gives."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace

import numpy as np

from .._detector.physics import Detector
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
    #: The frames that each pixel was seen in, and those of each bin.
    counts: np.ndarray
    n_frames: np.ndarray
    classes: np.ndarray
    sampling: Sampling
    saturated: np.ndarray | None = None
    #: Variance of each pixel's mean bias, in adu squared, beyond what the model describes.
    bias_variance: np.ndarray | float = 0.0
    #: What the rounding of a bias map leaves in each pixel's samples, in adu.
    bias_ripple: np.ndarray | float = 0.0
    threads: int = 1


@dataclass
class Estimate:
    """Flux and variance (NaN where there is no estimate), and what was found on the way."""

    flux: np.ndarray
    variance: np.ndarray
    flags: np.ndarray
    detector: Detector
    response: Response | None = None
    #: The analogue mean's share in each pixel's estimate.
    analogue_share: np.ndarray | float = 1.0
    #: Pixels whose mean lies so far below the bias that they cannot be measuring charge.
    n_dead: int = 0
    #: Pixels that are too bright for a bounded strategy.
    n_beyond: int = 0
    #: Pixels whose estimate saturation touches, and those that it leaves without one.
    n_saturated: int = 0
    n_spoiled: int = 0
    #: Pixels where the light varies although the strategy assumes not, and the share they lose.
    n_misjudged: int = 0
    shortfall: float = 0.0
    #: The fraction by which the frames' gain seems to exceed the model's, and whether that is sure.
    gain_excess: float = 0.0
    gain_is_wrong: bool = False

    def sensitivity(self, name: str, flux: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """How estimates with this analogue share move per unit rise of a model parameter."""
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
        return np.where(flux > nodes[-1], plain, counted + share * (plain - counted))
