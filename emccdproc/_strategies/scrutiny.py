"""Testing an estimate's assumptions against its own sums: steady light, and the model's gain."""

from __future__ import annotations

import math

import numpy as np

from .._detector.model import EMGainModel
from .._kernels.solve import BOX
from .base import Strategy
from .blend import FEWEST_FRAMES
from .gain_check import gain_excess
from .response import Response
from .steady import Steady
from .sums import Estimate, Sums
from .variation import Evidence


def scrutinise(
    result: Estimate, steady: Steady, sums: Sums, strategy: Strategy, model: EMGainModel
) -> np.ndarray | bool:
    """Note in ``result``, which holds the analogue mean, what is amiss; return where light varies."""
    detector, response, counts = result.detector, steady.response, sums.counts
    errors = model._arguments["errors"]
    sources = _sources(steady.events.sum(axis=0), steady.samples.sum(axis=0), response)
    tested = counts * (steady.usable & ~steady.beyond & (counts >= FEWEST_FRAMES))
    relative = errors.get("response", 0.0) / detector.gain
    result.gain_excess, result.gain_is_wrong = _check_gain(sums, response, steady.flux, tested * ~sources, relative)
    if strategy._steady is False:
        result.gain_excess *= result.gain_is_wrong
        return False
    # If an uncertain gain could explain a large gap, the analogue mean is still the safer one.
    doubt = 2 * relative if strategy._steady else min(2 * relative, 0.02)
    slack = (
        math.hypot(0.005, doubt) + max(result.gain_excess, 0) * result.gain_is_wrong + 0.05 / counts.max(),
        (0.01 * detector.noise + 2 * errors.get("bias", 0.0)) / detector.gain,
    )
    gap_variance = steady.look_up(response.gap_variance, steady.level)
    if np.any(sums.bias_variance):
        gap_variance += np.asarray(sums.bias_variance) / detector.gain**2 * counts
    evidence = Evidence.weigh(steady.level, result.flux - steady.flux, gap_variance, tested, slack)
    if strategy._steady is None:
        return evidence.in_sources(sources) | evidence.in_tiles(sources)
    _judge(result, evidence.in_tiles(np.zeros_like(sources)), steady.flux, tested)
    return False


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
) -> tuple[float, bool]:
    """Pool the pixels with any weight, which is their number of samples, and test the gain."""
    total = float(weights.sum())
    if total == 0:
        return 0.0, False
    chosen = np.minimum(weights, 1).ravel()
    means = np.einsum("kp,p->k", sums.features.reshape(len(sums.features), -1), chosen) / total
    n_classes = response.n_classes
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
