"""Finding the sky of each group of frames, if the light's pattern differs between the groups.

The rings of a scan are an example. Pixels that have one level in the mean of the run then have many
levels in each group, and pooled samples of many levels would mimic a higher gain.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .result import SumImages
from .sky import SkyPixels

#: A pattern counts from this significance, if it would mimic a gain that is higher by this share.
_SIGMAS, _LEAST_EXCESS = 4.0, 0.003


def sky_of(sums: SumImages, plane: int = 0, flux: np.ndarray | None = None) -> SkyPixels:
    """Return the sky of one plane. ``flux`` is the analogue mean of all, if that is at hand."""
    flux = sums.analogue() if flux is None else flux
    counts = sums.counts[plane] * ~sums.dead(flux)[plane]
    pixels = SkyPixels.find(flux[plane], counts, sums.sampling.detector)
    if sums.saturated is not None:
        pixels.mask[sums.saturated[plane] > 0] = False
    return pixels


def patterns_differ(whole: SumImages, sky: np.ndarray, parts: Iterable[SumImages]) -> bool:
    """Return whether these groups show a pattern on the sky that the mean of the run lacks.

    A pattern shows as a correlation of neighbouring pixels. They are paired along columns, which
    serial smear leaves independent.
    """
    shared = squares = light = n = 0.0
    for part in parts:
        used = (part.counts > 0) & sky
        flux = np.where(used, part.analogue(), 0)
        rest = np.where(used, flux - whole.analogue(), 0)
        counts = used.sum(axis=(1, 2), keepdims=True)
        rest -= used * rest.sum(axis=(1, 2), keepdims=True) / np.maximum(counts, 1)
        shared += float(np.sum(rest[:, 1:] * rest[:, :-1]))
        squares, light, n = squares + np.sum(rest**2), light + flux.sum(), n + counts.sum()
    return bool(shared > max(_SIGMAS * squares / math.sqrt(max(n, 1)), 2 * _LEAST_EXCESS * light))


def pooled_over_own_skies(sums: SumImages) -> tuple[np.ndarray, ...]:
    """Return each plane's sums over its own sky, and their number of samples.

    Also returned are the variance of the light between those pixels, in adu squared, and their
    mask, with a bit for each pixel.
    """
    flux, detector, rows = sums.analogue(), sums.sampling.detector, []
    for plane in range(len(flux)):
        sky = sky_of(sums, plane, flux)
        pooled = sums.features[:, plane, sky.mask].sum(axis=1, dtype=float)
        n_samples = sums.counts[plane, sky.mask].sum(dtype=float)
        level = max(pooled[0] / max(n_samples, 1) / detector.gain, 0)
        noise = sky.noise_share * detector.analogue_variance(np.array(level)) * detector.gain**2
        rows.append((pooled, n_samples, sky.spread - noise, np.packbits(sky.mask)))
    return tuple(map(np.array, zip(*rows, strict=True)))
