"""How each star's weights respond to its true profile, to the seeing and to the gain.

Weights and profile are round, so sums over rings tell all of this. The reference star's residuals
in those rings show what any star's weights would make of the true profile, beside a wide aperture.
That ratio is fitted over the whole run as a smooth function of the seeing, and divided out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._kernels import photometry as kernels
from .field import WEIGHT_RADIUS, Field
from .likelihood import PixelEstimator
from .measure import N_RINGS, RINGS_PER_FWHM, FrameFluxes
from .tracking import Track

_EDGES = np.arange(N_RINGS + 1) / RINGS_PER_FWHM
_WEIGHTED = round(WEIGHT_RADIUS * RINGS_PER_FWHM)
_RADII = np.sqrt((_EDGES[:-1] ** 2 + _EDGES[1:] ** 2) / 2)[:_WEIGHTED]
_AREAS = np.pi * np.diff(_EDGES**2)[:_WEIGHTED]
# The size that each term of the fit may be expected to have. The terms are a constant, the log of
# the seeing, the log of the weights' area, and the square of the first log.
_PRIORS = np.array([0.03, 0.1, 0.05, 0.2])
# No frame is taken to show the ratio better than this, so that the clearest do not rule the fit.
_BEST_FRAME = 0.003


@dataclass(frozen=True)
class Responses:
    """Arrays of (frames, wanted stars)."""

    #: The weights in each ring, along a third axis.
    weights: np.ndarray
    #: The log of the area that the weights cover, in FWHM squared.
    spread: np.ndarray
    #: The change of the flux's variance with the flux.
    variance_slope: np.ndarray
    #: The change of the log flux with the log of the assumed FWHM, and of the true gain.
    to_seeing: np.ndarray
    to_gain: np.ndarray


def responses(
    fluxes: FrameFluxes, track: Track, field: Field, estimator: PixelEstimator, dark: float
) -> Responses:
    """The responses of the wanted stars' weights in each frame."""
    profile, wanted = field.profile.at(_RADII), slice(field.n_wanted)
    peak = np.maximum(fluxes.expected[:, wanted], 1e-3) / track.fwhm[:, None] ** 2
    under = np.maximum(fluxes.expected_sky[:, wanted, None] + dark, 0)
    means = under + peak[..., None] * profile
    variance, slope = estimator.variance(means)
    weights = profile / variance
    weights /= (weights @ (profile * _AREAS))[..., None]
    rise = estimator.gain_slope(means) - estimator.gain_slope(under)
    return Responses(
        weights=weights,
        spread=np.log(weights @ _AREAS / 4),
        variance_slope=(weights**2 * slope) @ (profile * _AREAS),
        to_seeing=-weights @ (field.profile.widening(_RADII) * _AREAS),
        to_gain=(weights * rise) @ _AREAS / peak,
    )


@dataclass(frozen=True)
class ProfileCheck:
    """Sums over frames, which merge by addition.

    The first axis of the normal equations runs over the wanted stars, and then the aperture.
    """

    normal: np.ndarray
    scores: np.ndarray
    #: In the reference star's core: the variance of the pixels beyond their noise, the square of
    #: their light, and the variance of the first.
    speckle: np.ndarray

    @classmethod
    def empty(cls, n_wanted: int) -> ProfileCheck:
        """The sums of no frames."""
        n = len(_PRIORS)
        return cls(np.zeros((n_wanted + 1, n, n)), np.zeros((n_wanted + 1, n)), np.zeros(3))

    @classmethod
    def of(
        cls, fluxes: FrameFluxes, track: Track, field: Field, response: Responses
    ) -> ProfileCheck:
        """The sums of the frames of a batch in which the reference star is whole."""
        star = field.reference
        core = fluxes.rings[:, :_WEIGHTED, kernels.RING_LIGHT].sum(axis=1)
        good = track.found & (core > 0.9 * field.profile.at(_RADII) @ _AREAS)
        rings = np.moveaxis(fluxes.rings[good], -1, 0)
        light, flux, fwhm = rings[kernels.RING_LIGHT], fluxes.expected[good, star], track.fwhm[good]

        weights = np.zeros((len(flux), field.n_wanted + 1, N_RINGS))
        weights[:, :-1, :_WEIGHTED] = response.weights[good]
        reach = (fluxes.aperture_radius[good] / fwhm)[:, None]
        weights[:, -1] = np.clip((reach**2 - _EDGES[:-1] ** 2) / np.diff(_EDGES**2), 0, 1)
        weights /= np.maximum(weights @ light[..., None], 1e-9)
        weights -= 1 / light.sum(axis=1)[:, None, None]

        def summed(factors: np.ndarray, column: int) -> np.ndarray:
            return (factors @ rings[column][..., None])[..., 0]

        variance = summed(weights**2, kernels.RING_VARIANCE) + (_BEST_FRAME * flux[:, None]) ** 2
        variance += (
            summed(weights, kernels.RING_PIXELS) ** 2 * fluxes.sky_variance[good, star, None]
        )
        spread = np.pad(response.spread[good], [(0, 0), (0, 1)])
        seeing = np.log(fwhm / field.profile.fwhm)[:, None]
        design = np.stack(np.broadcast_arrays(1.0, seeing, spread, seeing**2), -1)
        design = design * flux[:, None, None]
        weighted = design / np.maximum(variance, 1e-12)[..., None]
        scores = np.einsum("fsi,fs->si", weighted, summed(weights, kernels.RING_RESIDUAL))
        return cls(np.einsum("fsi,fsj->sij", weighted, design), scores, _speckle(rings, flux))

    def __add__(self, other: ProfileCheck) -> ProfileCheck:
        return ProfileCheck(
            self.normal + other.normal, self.scores + other.scores, self.speckle + other.speckle
        )

    def excess(
        self, row: int, seeing: np.ndarray, square: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        """The share by which a star's weights, or the aperture at row -1, read too high."""
        normal = self.normal[row].copy()
        # Trends are taken about the run's mean, so that they leave the constant alone.
        centre = normal[0] / max(normal[0, 0], 1e-30)
        centre[0] = 0
        move = np.eye(len(centre)) - np.outer(centre, np.eye(len(centre))[0])
        factor = linalg.cholesky(move @ normal @ move.T + np.diag(_PRIORS**-2.0), lower=True)
        sigmas = linalg.solve_triangular(factor, move @ self.scores[row], lower=True)
        # A trend that is within two sigmas of none would only add noise.
        sigmas[1:] *= np.maximum(1 - 4 / np.maximum(sigmas[1:] ** 2, 1), 0)
        terms = move.T @ linalg.solve_triangular(factor.T, sigmas)
        return np.clip(
            terms[0] + terms[1] * seeing + terms[2] * spread + terms[3] * square, -0.5, 1
        )

    @property
    def scale_error(self) -> float:
        """The relative error that the profile leaves in all of the target's fluxes."""
        return float((self.normal[0, 0, 0] + _PRIORS[0] ** -2) ** -0.5)

    @property
    def speckle_contrast(self) -> float:
        """A lower limit, at four sigmas, on the pixels' relative variance about the profile."""
        excess, light, variance = self.speckle
        return float((excess - 4 * np.sqrt(variance)) / light) if light > 0 else 0.0


def _speckle(rings: np.ndarray, flux: np.ndarray) -> np.ndarray:
    core = rings[..., :RINGS_PER_FWHM].sum(axis=-1)
    squares = np.maximum(core[kernels.RING_LIGHT_SQUARES], 1e-30)
    # A change of the whole star's flux is no speckle, so each frame's own flux is fitted.
    change = core[kernels.RING_PRODUCTS] / squares
    excess = core[kernels.RING_SQUARES] - change**2 * squares - core[kernels.RING_VARIANCE]
    light = np.maximum(flux + change, flux) ** 2 * squares
    # Each frame has the same say, however bright, so that one hit or flare does not decide.
    scale = light + core[kernels.RING_VARIANCE]
    return np.array([np.sum(excess / scale), np.sum(light / scale), np.sum((excess / scale) ** 2)])
