"""Finding companions with no starting guess, and the contrast down to which they would be found.

At every offset, a matched filter measures the flux of one more star from the residuals of the fit.
Its noise comes from the subsets of the frames, because it falls steeply outside the seeing disc.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

from .frequencies import LagGrid
from .fringes import FringeModel

#: A companion must stand this many standard deviations above the noise.
THRESHOLD = 5.0
#: Beyond this many diffraction limits the threshold rises slowly, because there are ever more
#: independent positions to test. That keeps the chance of a false companion under 1 % in any frame.
_CROWDED = 8.0
#: Closer than this many diffraction limits, a pair cannot be told from stretched speckles.
LEAST_SEPARATION = 0.7
#: The search stops at this many companions.
MOST_COMPANIONS = 4
#: A peak is tried if it reaches this fraction of the threshold on the grid, because its true
#: maximum may lie between grid points.
_BETWEEN_POINTS = 0.85
# A companion at the diffraction limit with a twentieth of the flux gives about this elongation.
_MAY_BE_A_PAIR = 0.15
#: The number of Gauss-Newton steps given to each candidate. Only the best is fitted to convergence.
_TRIAL_STEPS = 10


def threshold_at(separation: np.ndarray | float) -> np.ndarray:
    """Return the significance that a companion needs, at a separation in diffraction limits."""
    return np.sqrt(THRESHOLD**2 + 6 * np.log(np.maximum(separation / _CROWDED, 1)))


@dataclass(frozen=True)
class SearchMap:
    """The evidence for one more star than a model has, at each offset from its primary.

    The *score* is the output of a matched filter on the model's residuals.
    """

    model: FringeModel

    @cached_property
    def grid(self) -> LagGrid:
        """The offsets at which the maps are given."""
        return LagGrid(self.model.data.band, 4)

    @cached_property
    def _filter(self) -> np.ndarray:
        """The matched filter.

        A faint star of flux ratio r at the offset d adds r Re(filter exp(2 pi i u . d)) to the
        power.
        """
        return 2 * self.model.transfer * self.model.visibility

    @cached_property
    def _absorbed(self) -> np.ndarray:
        """An orthonormal basis of the changes in power that refitting S would absorb, as rows."""
        model, n = self.model, len(self.model.smooth)
        curvature = model.curvature[:n, :n]
        root = linalg.cholesky(curvature + 1e-10 * np.diag(np.diag(curvature)), lower=True)
        return np.linalg.inv(root) @ model.jacobian[:n]

    def _squares_and_cubes(self, rows: np.ndarray) -> np.ndarray:
        """Return maps of the sums of score**2 and score**3, taking each row as a residual."""
        weighted = (self.model.weights * self._filter).astype(np.complex64)
        totals = np.zeros((2, *self.grid.shape), np.float32)
        for row in rows.astype(np.float32):
            score = self.grid.transform(weighted * row)
            totals[0] += (square := score * score)
            totals[1] += square * score
        return totals

    @cached_property
    def score(self) -> np.ndarray:
        """The matched filter's output."""
        return self.grid.transform(self.model.weights * self._filter * self.model.residual)

    @cached_property
    def response(self) -> np.ndarray:
        """The score per unit flux of a faint star, less what the transfer function would absorb."""
        weights, (ny, nx) = self.model.weights, self.grid.shape
        doubled = np.ix_(2 * np.arange(ny) % ny, 2 * np.arange(nx) % nx)
        steady = weights @ np.abs(self._filter) ** 2
        whole = (steady + self.grid.transform(weights * self._filter**2)[doubled]) / 2
        return np.maximum(
            whole - self._squares_and_cubes(self._absorbed)[0], 1e-4 * steady, dtype="f4"
        )

    @property
    def residual_noise(self) -> np.ndarray:
        """The data's rows of noise, less what the transfer function would absorb."""
        noise, absorbed = self.model.data.noise, self._absorbed
        return noise - (noise @ (absorbed * self.model.weights).T) @ absorbed

    @cached_property
    def noise_scale(self) -> np.ndarray:
        """A smooth map of the score's variance over that expected for independent frequencies."""
        # About 500 independent values go into each point, however many subsets there are.
        width = np.sqrt(60 / (self.model.data.n_subsets - 1)) * self.grid.sampling
        box = 2 * round(width * np.sqrt(3 / 2)) + 1  # two passes of it have that width

        def smooth(image: np.ndarray) -> np.ndarray:
            once = ndimage.uniform_filter(image, box, mode="wrap")
            return ndimage.uniform_filter(once, box, mode="wrap")

        squares, cubes = self._squares_and_cubes(self.residual_noise)
        variance = smooth(squares)
        scale = np.ones(self.grid.shape, np.float32)
        for _ in range(3):  # the later rounds restore the peaks that smoothing lowers
            scale *= np.maximum(variance / smooth(scale * self.response), 1e-4)
        # The frame's edges, and leaving out the spectrum's axes, give narrow ridges along the axes.
        for axis in (0, 1):
            near = np.abs(self.grid.lags[axis]) * self.grid.band.cutoff < 0.8
            lines = np.s_[:, near[0]] if axis == 0 else np.s_[near[:, 0], :]
            ridge = squares[lines] / (scale * self.response)[lines]
            scale[lines] *= np.maximum(
                ndimage.uniform_filter1d(ridge, 3 * box, axis, mode="wrap"), 1
            )
        # Chance pairs of speckles make the noise skewed, the more so in a short run. This is the
        # Cornish-Fisher term by which the threshold's quantile then lies further out.
        skewness = np.maximum(smooth(smooth(cubes / (scale * self.response) ** 1.5)), 0)
        return scale * (1 + skewness * (THRESHOLD**2 - 1) / (6 * THRESHOLD)) ** 2

    @cached_property
    def significance(self) -> np.ndarray:
        """The score in standard deviations of the subsets' noise."""
        return self.score / np.sqrt(self.noise_scale * self.response)

    @cached_property
    def rings(self) -> np.ndarray:
        """The number of the ring, half a diffraction limit wide, in which each offset lies."""
        band = self.grid.band
        corners = int(min(band.shape) * band.cutoff)  # beyond the last whole ring, all share one
        return np.minimum(np.rint(2 * self.grid.separation).astype(int), corners)

    @cached_property
    def excess_scatter(self) -> np.ndarray:
        """For each ring, how much more the significance scatters than noise explains; at least 1.

        It shows structure that neither the smooth transfer function nor the reference removed.
        """
        points = ndimage.convolve1d(np.bincount(self.rings.ravel()), [1, 1, 1], mode="constant")
        squares = np.bincount(self.rings.ravel(), self.significance.ravel() ** 2)
        mean_square = ndimage.convolve1d(squares, [1, 1, 1], mode="constant") / points
        return self._beyond_chance(mean_square, points)

    def _beyond_chance(self, mean_square: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the rms significance of some grid points over the most that noise would give."""
        independent = points / self.grid.sampling**2 / 2
        return np.sqrt(np.maximum(mean_square / (1 + 3 * np.sqrt(2 / independent)), 1))

    def scatter_near(self, offset: np.ndarray) -> float:
        """Return the larger excess scatter of an offset's ring and of its radial line.

        The spider vanes leave structure along radial lines.
        """
        grid, direction = self.grid, offset / np.hypot(*offset)
        aside = np.abs(direction[0] * grid.lags[1] - direction[1] * grid.lags[0]) * grid.band.cutoff
        ray = self.significance[(aside < 0.5) & (grid.separation > 1)]
        along = self._beyond_chance(np.mean(ray**2), np.array(ray.size))
        return float(max(self.excess_scatter[self.rings[grid.index(offset)]], along))

    def candidates(self, most: int) -> list[np.ndarray]:
        """Return rows (dx, dy, ln r) for the highest peaks that may reach the threshold."""
        grid = self.grid
        height = self.significance / threshold_at(grid.separation)
        height[grid.separation < LEAST_SEPARATION] = 0
        found: list[np.ndarray] = []
        while len(found) < most and height.max() > _BETWEEN_POINTS:
            row, column = np.unravel_index(height.argmax(), height.shape)
            ratio = np.clip(1.2 * self.score[row, column] / self.response[row, column], 1e-5, 0.7)
            found.append(np.array([*grid.lags[:, row, column], np.log(ratio)]))
            height[np.hypot(*(grid.lags - found[-1][:2, None, None])) * grid.band.cutoff < 1] = 0
        return found

    def faintest_flux(self, share_in_frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return separations in diffraction limits, and the flux ratio found half of the time.

        ``share_in_frame`` is the part of a companion's fringes that is seen, at each offset.
        """
        rings = np.arange(2, self.rings.max())
        error = (np.sqrt(self.noise_scale / self.response) / share_in_frame).ravel()
        order = np.argsort(self.rings.ravel(), kind="stable")
        parts = np.split(error[order], np.cumsum(np.bincount(self.rings.ravel())))
        medians = np.array([np.median(parts[ring]) for ring in rings])
        linear = medians * self.excess_scatter[rings] * threshold_at(rings / 2)
        # Fringes have the depth r / (1 + r^2), which is at most 1/2.
        depth = np.where(linear <= 0.5, linear, np.nan)
        return rings / 2, 2 * depth / (1 + np.sqrt(1 - 4 * depth**2))


def find_companions(start: FringeModel) -> tuple[SearchMap, np.ndarray]:
    """Add companions to a single-star model until the residuals show no more.

    Returns the search of the final model's residuals, and each companion's significance.
    """
    steps = [SearchMap(start)]
    found: list[tuple[np.ndarray, float]] = []
    while len(found) < MOST_COMPANIONS and (addition := _best_addition(steps[-1])):
        steps.append(SearchMap(addition[0]))
        found.append(addition[1:])
    # Bright stars fill their rings with side lobes, so scatter is judged once they are fitted.
    while found:
        sigmas = [sigma / steps[-1].scatter_near(offset) for offset, sigma in found]
        if sigmas[-1] >= threshold_at(np.hypot(*found[-1][0]) * start.data.band.cutoff):
            return steps[-1], np.sort(sigmas)[::-1]
        del steps[-1], found[-1]
    return steps[0], np.zeros(0)


def _best_addition(search: SearchMap) -> tuple[FringeModel, np.ndarray, float] | None:
    """Return the best model with one more star, its offset and its significance, or `None`.

    A third star makes fringes with both others, so it gives several peaks. Each is tried. So is a
    pair at the diffraction limit, which gives no peak if it was fitted as stretched speckles.
    """
    model, cutoff = search.model, search.model.data.band.cutoff
    peaks = search.candidates(4 if len(model.stars) else 1)
    trials = [model.with_stars(np.vstack([model.stars, star])) for star in peaks]
    if abs(model.elongation) > _MAY_BE_A_PAIR:
        along = 1j * np.sqrt(model.elongation / abs(model.elongation)) / cutoff
        peaks.append(np.array([along.real, along.imag, -1.0]))
        stars = np.vstack([model.stars, peaks[-1]])
        trials.append(FringeModel.first_guess(model.data, stars, model.streak))
    best = None
    for star, trial in zip(peaks, trials, strict=True):
        fit, separation = trial.fitted(_TRIAL_STEPS), float(np.hypot(*star[:2]) * cutoff)
        # The gain in chi-squared depends on which model's weights are used, so take the geometric
        # mean.
        gains = [judge.misfit(model) - judge.misfit(fit) for judge in (model, fit)]
        gain = np.sqrt(np.prod(np.maximum(gains, 0)))
        sigma = float(np.sqrt(gain / search.noise_scale[search.grid.index(star[:2])]))
        apart = fit.least_separation() >= LEAST_SEPARATION
        if apart and sigma >= threshold_at(separation) and (best is None or gain > best[0]):
            best = gain, fit, star[:2], sigma
    return best and (best[1].fitted(), *best[2:])
