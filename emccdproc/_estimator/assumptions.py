"""Testing an estimate's assumptions against its own sums: steady light, and the model's gain."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from .._detector.model import EMGainModel, error_of
from .._kernels.neighbours import BOX
from .._kernels.pool import pool_sky
from .blend import FEWEST_FRAMES
from .gain_check import gain_excess
from .recipe import Recipe
from .response import Response
from .result import Estimate, SumImages
from .steady import Steady
from .variation import Evidence


def check_assumptions(
    result: Estimate, steady: Steady, sums: SumImages, recipe: Recipe, model: EMGainModel
) -> tuple[np.ndarray | bool, np.ndarray | bool]:
    """Note what is amiss in ``result``, which holds the analogue mean.

    Return the pixels that vary; and those of them that may vary more than speckle does, as a source
    that wanders or flashes can. Only the analogue mean is safe there.
    """
    detector, response, counts = result.detector, steady.response, sums.counts
    sources = _sources(_over_bins(steady.boxes.events), _over_bins(steady.boxes.samples), response)
    tested = steady.boxes.counts * (~steady.beyond & (steady.boxes.counts >= FEWEST_FRAMES))
    relative = error_of(model, "response") / detector.gain
    result.gain_excess, result.gain_is_wrong = _check_gain(sums, steady, tested, sources, relative)
    if recipe.steady is False:
        result.gain_excess *= result.gain_is_wrong
    # If an uncertain gain could explain a large gap, the analogue mean is still the safer one.
    doubt = 2 * relative if recipe.steady else min(2 * relative, 0.02)
    slack = (
        math.hypot(0.005, doubt)
        + max(result.gain_excess, 0) * (result.gain_is_wrong and bool(recipe.steady))
        + 0.05 / counts.max(),
        (0.01 * detector.noise + 2 * error_of(model, "bias")) / detector.gain,
    )
    gap_variance = steady.look_up(response.gap_variance, steady.level)
    if np.any(sums.bias_variance):
        gap_variance += np.asarray(sums.bias_variance) / detector.gain**2 * counts
    evidence = Evidence.weigh(steady.level, (result.flux, steady.flux), gap_variance, tested, slack)
    if recipe.steady:
        _judge(result, evidence.in_tiles(np.zeros_like(sources)), steady.flux, tested)
        return False, False
    unbounded = sources if recipe.steady is False else evidence.in_sources(sources)
    if unbounded.any():
        # Wings that are lit in few frames are faint on average, but hold whole bursts.
        unbounded = ndimage.maximum_filter(unbounded, 3)
    sky = evidence.in_tiles(sources)
    if sky.any():
        unbounded = unbounded | evidence.beyond_speckle().in_tiles(sources)
    return unbounded | sky, unbounded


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
    sums: SumImages, steady: Steady, tested: np.ndarray, sources: np.ndarray, error: float
) -> tuple[float, bool]:
    """Pool the sky, and test the gain on it."""
    n_bins, pooled = len(tested), np.zeros(len(sums.features) + 3)
    features = sums.features.reshape(len(sums.features), n_bins, -1)
    pool_sky(
        features,
        steady.flux.reshape(n_bins, -1),
        tested.reshape(n_bins, -1),
        sources.ravel(),
        pooled,
    )
    if (total := pooled[-1]) == 0:
        return 0.0, False
    class_samples, n_classes = np.array([total]), steady.response.n_classes
    if n_classes > 1:
        class_samples = np.bincount(
            sums.classes.ravel(), (_over_bins(tested) * ~sources).ravel(), n_classes
        )
    response, (*means, flux, squares, _) = steady.response, pooled / total
    noise = np.interp(flux, response.nodes, response.variance[0]) / sums.counts.max()
    return gain_excess(
        response, np.array(means), class_samples, (flux, squares - flux**2 - noise), error
    )


def _over_bins(cube: np.ndarray) -> np.ndarray:
    return cube[0] if len(cube) == 1 else cube.sum(axis=0)


def _judge(result: Estimate, varying: np.ndarray, flux: np.ndarray, weights: np.ndarray) -> None:
    """Note how much a strategy that assumes steady light loses where the light is not."""
    if varying.any():
        counted, plain = (np.sum((a * weights)[:, varying]) for a in (flux, result.flux))
        if plain > 0 and counted < 0.99 * plain:
            result.n_misjudged, result.shortfall = int(varying.sum()), float(1 - counted / plain)
