"""From the sums of a run to flux, variance and flags."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace

import numpy as np

from .._detector.model import EMGainModel
from .._detector.physics import Detector
from .._kernels.accumulate import LINEAR
from .._kernels.solve import BOX, box_sum, flux_for_errors
from .base import Strategy
from .blend import FEWEST_FRAMES, analogue_weight, speckle_weight
from .features import Features
from .gain_check import gain_excess
from .response import Response, Sampling, response_for
from .saturation import restore_flux, untrustworthy
from .variation import Evidence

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
class Sums:
    """A run's sums in the shape of its result. Images are (bins, ny, nx)."""

    #: (features, bins, ny, nx)
    features: np.ndarray
    counts: np.ndarray
    classes: np.ndarray
    sampling: Sampling
    saturated: np.ndarray | None = None
    #: Variance of each pixel's mean bias, in adu squared, beyond what the model describes.
    bias_variance: np.ndarray | float = 0.0
    #: What the rounding of a bias map leaves in each pixel's samples, in adu.
    bias_ripple: np.ndarray | float = 0.0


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
    #: Pixels that are too bright for a bounded strategy.
    n_beyond: int = 0
    #: Pixels whose estimate saturation touches, and those that it leaves without one.
    n_saturated: int = 0
    n_spoiled: int = 0
    #: Pixels where the light varies although the strategy assumes not, and the share that they lose.
    n_misjudged: int = 0
    shortfall: float = 0.0
    gain_excess: float = 0.0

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


def error_flux(flux: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The flux at which to take the variance of each pixel of a (bins, ny, nx) array."""
    return _error_flux(flux, counts, box_sum(flux * counts), box_sum(counts))


def _error_flux(
    flux: np.ndarray, counts: np.ndarray, events: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    out = np.empty(flux.shape)
    flux_for_errors(flux.ravel(), counts.ravel(), events.ravel(), samples.ravel(), out.ravel())
    return out


def estimate(sums: Sums, strategy: Strategy, features: Features, model: EMGainModel) -> Estimate:
    """Estimate every pixel of every bin."""
    detector, counts = sums.sampling.detector, sums.counts
    flags = np.zeros(counts.shape, np.uint8)
    analogue, spoiled = _analogue(sums, flags)
    usable = counts > 0
    result = Estimate(analogue, analogue, flags, detector)
    if features.kind != LINEAR:
        usable &= _count(result, sums, strategy, features, model, spoiled)
    else:
        usable &= ~spoiled
        result.variance = detector.analogue_variance(error_flux(analogue, counts * usable))
    result.variance /= np.maximum(counts, 1)
    affected = not features.bounded or sums.sampling.smooth.ceiling < features.knots[-1]
    if sums.saturated is not None and affected:
        hit = sums.saturated > 0
        result.n_saturated, result.n_spoiled = int(hit.sum()), int(np.sum(hit & ~usable))
        result.variance *= 1 + 0.4 * sums.saturated / np.maximum(counts, 1)  # a censored mean
    if np.any(sums.bias_variance):
        slope = result.sensitivity("bias", result.flux, result.analogue_share)
        result.variance += slope**2 * sums.bias_variance
    if not usable.all():
        result.flux[~usable] = result.variance[~usable] = np.nan
    return result


def _analogue(sums: Sums, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The analogue mean with saturation made good, and where that cannot be done."""
    smooth, counts = sums.sampling.smooth, sums.counts
    gain = smooth.detector.gain
    flux = sums.features[0] / np.maximum(counts, 1)
    flux -= smooth.offset + smooth.detector.serial_moments[0] + sums.bias_ripple
    flux *= 1 / gain
    spoiled = np.zeros(counts.shape, bool)
    if sums.saturated is not None:
        hit = sums.saturated > 0
        flags[hit] |= np.uint8(PixelFlag.SATURATED)
        n, saturated, ceiling = counts[hit], sums.saturated[hit], smooth.ceiling / gain
        flux[hit], chance = restore_flux(flux[hit], ceiling, saturated / n)
        spoiled[hit] = untrustworthy(saturated, n, flux[hit], chance, ceiling)
    return flux, spoiled


def _count(
    result: Estimate,
    sums: Sums,
    strategy: Strategy,
    features: Features,
    model: EMGainModel,
    spoiled: np.ndarray,
) -> np.ndarray:
    """Replace the analogue estimate with the strategy's; return where that has one."""
    analogue, shape = result.flux, result.flux.shape
    detector, counts = sums.sampling.detector, sums.counts
    classes = np.ascontiguousarray(np.broadcast_to(sums.classes, shape)).ravel()
    n_frames = max(float(counts.max()), 1.0) if len(features.used) > 1 else 1.0
    response = result.response = response_for(features, sums.sampling, n_frames)

    def table(values: np.ndarray, at: np.ndarray) -> np.ndarray:
        return response.look_up(values, classes, at.ravel()).reshape(shape)

    flat = sums.features.reshape(features.n_rows, -1)
    flux, beyond = (
        a.reshape(shape) for a in response.solve(flat, counts.ravel(), classes, analogue.ravel())
    )
    if features.bounded:
        result.n_beyond = int(np.count_nonzero(beyond))
        usable = ~beyond
        if sums.sampling.smooth.ceiling < features.knots[-1]:
            usable &= ~spoiled
        share: np.ndarray | float = 0.0
    else:
        usable = ~spoiled
        # Past the table, and for saturated pixels there, the analogue mean takes over.
        taken = beyond & (result.flags > 0) if response.open_ended else beyond
        if len(features.used) > 1:
            taken = beyond
            share = np.maximum(analogue_weight(flux, counts), taken)
        else:
            share = 1.0 * taken
        np.copyto(flux, analogue, where=taken)

    weights = counts * usable
    events, samples = box_sum(flux * weights), box_sum(weights)
    at = _error_flux(flux, weights, events, samples)
    varying: np.ndarray | bool = strategy._steady is False
    if counts.max() >= FEWEST_FRAMES:
        sources = _sources(events.sum(axis=0), samples.sum(axis=0), response)
        tested = weights * (~beyond & (counts >= FEWEST_FRAMES))
        relative = _relative_gain_error(model)
        result.gain_excess = _check_gain(sums, response, flux, tested * ~sources, relative)
        if strategy._steady is not False:
            slack = (
                math.hypot(0.005, 2 * relative) + max(result.gain_excess, 0),
                (0.01 * detector.noise + 2 * _error(model, "bias")) / detector.gain,
            )
            gap_variance = table(response.gap_variance, at)
            gap_variance += np.asarray(sums.bias_variance) / detector.gain**2 * counts
            evidence = Evidence.weigh(flux, analogue, gap_variance, tested, slack)
            if strategy._steady is None:
                varying = evidence.in_sources(sources) | evidence.in_tiles(sources)
            else:
                _judge(result, evidence.in_tiles(np.zeros_like(sources)), flux, tested)

    if np.any(varying):
        varying = np.broadcast_to(varying, shape)
        result.flags[varying] |= np.uint8(PixelFlag.VARYING)
        level, n = flux[varying], np.maximum(counts[varying], 1)
        share = np.array(np.broadcast_to(share, shape))
        share[varying] = np.maximum(share[varying], speckle_weight(level, response.shortfall))
        # level * (level - 1 / n) is the unbiased estimate of the squared flux.
        flux[varying] += response.shortfall * level * np.maximum(level - 1 / n, 0) / (1 + abs(level))
    variance = table(response.variance, at)
    mixed = np.flatnonzero(share)
    if mixed.size:
        part = np.ravel(share)[mixed]
        change = part * (analogue.flat[mixed] - flux.flat[mixed])
        flux.flat[mixed] += change
        plain = detector.analogue_variance(np.maximum(at.flat[mixed] + change, at.flat[mixed] / 2))
        variance.flat[mixed] += part**2 * (plain - variance.flat[mixed])
    result.flux, result.variance, result.analogue_share = flux, variance, share
    return usable


def _sources(events: np.ndarray, samples: np.ndarray, response: Response) -> np.ndarray:
    """Pixels whose box stands clear of the sky, from box sums over all bins."""
    step = max(1, int(math.sqrt(events.size / 4000)))
    some, n = events[::step, ::step], samples[::step, ::step]
    if not n.any():
        return np.zeros(events.shape, bool)
    sky = max(float(np.median(some[n > 0] / n[n > 0])), 0.0)
    variance = float(np.interp(sky, response.nodes, response.variance[0])) * max(
        1, sky / response.nodes[-1]
    )
    # 4 sigma for the fullest box, and a few events more for the skew of small numbers.
    return events - sky * samples > 4 * math.sqrt(variance * n.max()) + BOX


def _check_gain(
    sums: Sums, response: Response, flux: np.ndarray, weights: np.ndarray, error: float
) -> float:
    """Pool the pixels with any weight, which is their number of samples, and test the gain."""
    total = float(weights.sum())
    if total == 0:
        return 0.0
    chosen = np.minimum(weights, 1).ravel()
    means = np.einsum("kp,p->k", sums.features.reshape(len(sums.features), -1), chosen) / total
    n_classes = len(response.by_electrons)
    class_samples = np.array([total])
    if n_classes > 1:
        class_samples = np.bincount(sums.classes.ravel(), weights.sum(axis=0).ravel(), n_classes)
    level = float(np.einsum("p,p->", flux.ravel(), weights.ravel())) / total
    return gain_excess(response, means, class_samples, level, error)


def _judge(result: Estimate, varying: np.ndarray, flux: np.ndarray, weights: np.ndarray) -> None:
    """Note how much a strategy that assumes steady light loses where the light is not."""
    if varying.any():
        counted, plain = (np.sum((a * weights)[:, varying]) for a in (flux, result.flux))
        if plain > 0 and counted < 0.99 * plain:
            result.n_misjudged, result.shortfall = int(varying.sum()), float(1 - counted / plain)


def _error(model: EMGainModel, name: str) -> float:
    return float(model._arguments["errors"].get(name, 0.0))


def _relative_gain_error(model: EMGainModel) -> float:
    return _error(model, "response") / model._detector.gain
