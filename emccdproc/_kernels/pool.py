"""Evidence for varying light: three terms per pixel that add over pixels and time bins."""

import numpy as np

from .jit import finite_kernel, kernel


@finite_kernel
def gather_evidence(arrays: tuple, tolerance: tuple[float, float], terms: np.ndarray) -> None:
    """Add each bin's score, information and third cumulant to ``terms``."""
    levels, analogue, steady, gap_variance, counts = arrays
    relative, absolute = tolerance
    score, information, cumulant = terms[0], terms[1], terms[2]
    for b in range(len(levels)):
        flux, plain, counted, variance, n = (
            levels[b],
            analogue[b],
            steady[b],
            gap_variance[b],
            counts[b],
        )
        for p in range(flux.size):
            level = flux[p]
            # Roughly the gap that full speckle opens. It only has to rank the pixels.
            expected = 0.4 * level * level / (1 + 2 * level)
            weight = expected / max(variance[p], 1e-12)
            score[p] += weight * n[p] * (plain[p] - counted[p] - relative * level - absolute)
            information[p] += weight * n[p] * expected
            # One sample's gap has a tail of scale about 2, be it an exponential or a chi-squared.
            cumulant[p] += 2.5 * weight * weight * n[p] * expected


@finite_kernel
def pool_sky(
    sums: np.ndarray, flux: np.ndarray, counts: np.ndarray, sources: np.ndarray, out: np.ndarray
) -> None:
    """Add up the features, flux, squared flux and samples of the pixels outside the sources."""
    for b in range(len(flux)):
        n, level = counts[b], flux[b]
        for k in range(len(sums)):
            row, total = sums[k, b], 0.0
            for p in range(n.size):
                total += row[p] if (n[p] > 0) & (not sources[p]) else 0.0
            out[k] += total
        events = squares = samples = 0.0
        for p in range(n.size):
            weight = 0.0 if sources[p] else np.float64(n[p])
            events, samples = events + weight * level[p], samples + weight
            squares += weight * level[p] * level[p]
        out[len(sums)] += events
        out[len(sums) + 1] += squares
        out[len(sums) + 2] += samples


@kernel
def exceeds(terms: np.ndarray, sigmas: float) -> np.ndarray:
    """Where the score is this significant, allowing for its skew (Cornish-Fisher)."""
    score, information, cumulant = terms[0], terms[1], terms[2]
    out = np.empty(score.size, np.bool_)
    for p in range(score.size):
        excess = score[p] * information[p] - cumulant[p] * (sigmas * sigmas - 1) / 6
        out[p] = (excess > 0) & (excess * excess > sigmas * sigmas * information[p] ** 3)
    return out


@kernel
def pool_tiles(terms: np.ndarray, excluded: np.ndarray, side: int) -> np.ndarray:
    """Sum (3, ny, nx) terms over square tiles, leaving out the excluded pixels."""
    ny, nx = excluded.shape
    out = np.zeros((3, (ny + side - 1) // side, (nx + side - 1) // side))
    for k in range(3):
        for j in range(out.shape[1]):
            columns = np.zeros(nx)
            for y in range(j * side, min((j + 1) * side, ny)):
                row, skipped = terms[k, y], excluded[y]
                for x in range(nx):
                    columns[x] += 0.0 if skipped[x] else row[x]
            for x in range(nx):
                out[k, j, x // side] += columns[x]
    return out


@kernel
def pool_labels(terms: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Sum (3, pixels) terms by label, from 1 to ``count``."""
    out = np.zeros((3, count + 1))
    for p in range(labels.size):
        if labels[p]:
            for k in range(3):
                out[k, labels[p]] += terms[k, p]
    return out
