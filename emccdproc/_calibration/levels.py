"""The mean and variance of one illumination."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import CalibrationError, warn
from .._io import Chunk, FrameStream

_BATCH_SAMPLES = 1 << 21
_OUTLIER_SIGMAS = 12.0


@dataclass(frozen=True)
class Level:
    """A point of the photon transfer curve, in adu, with the error of its variance."""

    name: str
    mean: float
    variance: float
    error: float
    saturated: bool = False
    image: np.ndarray | None = None


def measure_level(
    stream: FrameStream, bias: np.ndarray, hidden: np.ndarray, per_adu: float, least: int = 2
) -> Level:
    """From pairs of successive frames. Pixels that are ever masked count in no pair there."""
    total, seen = np.zeros(stream.shape), np.zeros(stream.shape)
    sums, saturated = np.zeros(9), np.intp(0)
    spare = np.zeros((0, *stream.shape))
    for batch in stream.batches(max(2, _BATCH_SAMPLES // hidden.size)):
        chunk = batch.load()
        valid = ~(hidden if chunk.mask is None else hidden | chunk.mask) & np.ones(
            chunk.data.shape, bool
        )
        saturated += np.count_nonzero(valid & (chunk.data >= _ceiling(chunk)))
        frames = np.where(valid, chunk.data / per_adu - bias, np.nan)
        total, seen = total + np.nansum(frames, axis=0), seen + valid.sum(axis=0)
        frames = np.concatenate([spare, frames])
        spare = frames[len(frames) // 2 * 2 :]
        if len(frames) > 1:
            sums += _pair_sums(frames[: len(frames) - 1 : 2], frames[1::2])
    n, dof, signal, squares, fourths, *neighbours = sums
    if not seen.any() or (least > 1 and dof < 100):
        raise CalibrationError(
            f"{stream.name} has too few frames or pixels. Each illumination needs two or more "
            "frames, given together as one entry of the flats."
        )
    image = np.where(seen > 0, total / np.maximum(seen, 1), total.sum() / seen.sum())
    if dof < 100:
        return Level(stream.name, 0.0, math.nan, math.nan, image=image)
    variance = squares / dof
    error = math.sqrt(max(fourths / n - (squares / n) ** 2, 0) / n) * n / dof
    clipped = bool(saturated > 1e-4 * seen.sum())
    if least > 1 and not clipped:
        restored = _shared_share(neighbours, variance, n / dof - 1, stream.name)
        variance, error = variance * restored, error * (2 if restored > 1 else 1)
    return Level(stream.name, signal / n, variance, error, clipped, image)


def _ceiling(chunk: Chunk) -> float:
    return min(chunk.ceiling, 65535) if chunk.data.dtype == np.uint16 else chunk.ceiling


def _pair_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Samples, degrees of freedom, signal, powers of the noise, and neighbours' products."""
    signal, noise = (first + second) / 2, (first - second) / math.sqrt(2)
    good = ~np.isnan(noise)
    if not good.any():
        return np.zeros(9)
    # Flicker scales the whole pattern. It is fitted to each pair, at one degree of freedom.
    pattern = np.where(good, np.nansum(signal, axis=0) / np.maximum(good.sum(axis=0), 1), 0)
    if len(signal) < 8 or not np.all(pattern[good] > 0):
        pattern = 1.0 * good
    noise = np.where(good, noise, 0)
    flicker = good[0].size > 1
    if flicker:
        weight = np.maximum(pattern.sum(axis=(1, 2), keepdims=True), 1e-300)
        noise -= pattern * noise.sum(axis=(1, 2), keepdims=True) / weight
    # Cosmic rays; but rare electrons in faint frames belong to the variance.
    spread = np.quantile(np.abs(noise[good]), [0.5, 0.999])
    good &= np.abs(noise) <= max(_OUTLIER_SIGMAS * spread[0] / 0.6745, 4 * spread[1])
    noise *= good
    n = np.count_nonzero(good)
    pairs = [(noise[..., 1:] * noise[..., :-1]), (noise[:, 1:] * noise[:, :-1])]
    products = [f(p) for p in pairs for f in (np.sum, np.count_nonzero)]
    dof = n - flicker * np.count_nonzero(good.any(axis=(1, 2)))
    return np.array([n, dof, signal[good].sum(), np.sum(noise**2), np.sum(noise**4), *products])


def _shared_share(neighbours: list[Any], variance: float, removed: float, name: str) -> float:
    """The factor that restores the variance which smear moves into a neighbour's covariance."""
    factor = 1.0
    for product, count in zip(neighbours[::2], neighbours[1::2], strict=True):
        correlation = product / max(count * variance, 1e-300) + removed / (1 + removed)
        if correlation > max(0.02, 5 / math.sqrt(count + 1)):
            factor += 2 * correlation
    if factor > 1:
        warn(
            f"Neighbouring pixels of {name} share their noise, as smear makes them do. The "
            "response allows for it, but the model has no smear: measure that on darks."
        )
    return factor
