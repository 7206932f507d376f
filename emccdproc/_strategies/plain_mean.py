"""Testing that an image is a plain average of thresholded frames, as the corrector assumes.

``ccdproc.combine`` does not record its options and ``ccdproc.Combiner`` drops the header, so most
of the tests are on the values. A plain average of n frames of counts holds multiples of 1/n, and
scatters from frame to frame and from pixel to pixel as the model says.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.io import fits

from .._estimator.features import Features
from .._estimator.moments import Digitiser, moments_at
from .._estimator.neighbours import box_sum
from .._estimator.response import TOP_FLUX
from .._kernels.accumulate import LINEAR
from .._preprocess.checks import logged_steps

_AVERAGE = (
    "Use count_photons, or average the counts with no clipping, weights or scaling. If samples "
    "were masked, give n_frames for each pixel."
)
_AFTERWARDS = "Apply that step to the corrected image instead."

# An image with fewer pixels, or a narrower one, shows too little to be judged.
_FEWEST_PIXELS, _NARROWEST = 64, 4
# Masked cosmic rays move a few pixels off the multiples of 1/n. They cannot explain more than this
# share of the pixels.
_MASKED_SHARE = 0.25
# The variance between frames may lie between these multiples of the model's. A gain that is
# wrong by 10 %, or a faint sky that brightens during the run, stays within them.
_VARIANCE_RANGE = (0.88, 1.12)
# The light of one frame may differ from the mean by this share.
_STEADY_SHARE = 0.25
# Below this share of the model's variance between adjacent pixels, an image has been smoothed.
_SMOOTHED = 0.7
# Chance deviations are allowed for up to this many standard errors.
_SIGMAS = 5.0


@dataclass(frozen=True)
class MeanOfCounts:
    """Images of mean counts, (planes, ny, nx), with the frames in each pixel: 0 where masked."""

    mean: np.ndarray
    n_frames: np.ndarray
    #: The variance that came with the mean. That of ``ccdproc.combine`` is the frames' scatter.
    variance: np.ndarray | None
    header: fits.Header
    features: Features
    digitiser: Digitiser

    def problem(self) -> str | None:
        """Return a warning for the first sign that this is not a plain average, or `None`."""
        if steps := logged_steps(self.header):
            return (
                f"The header shows that {steps} came before the photometric correction, which "
                f"holds only for the counts as they were thresholded. {_AFTERWARDS}"
            )
        if min(self.mean.shape[1:]) < _NARROWEST or np.count_nonzero(self._used) < _FEWEST_PIXELS:
            return None
        whole_counts = self.features.kind != LINEAR
        tests = [self._binned, self._not_averaged] if whole_counts else []
        # A few counts show no scatter to speak of.
        if not whole_counts or (self.mean * self.n_frames)[self._faint].sum() > _SIGMAS**2:
            tests += [self._scatter_between_frames, self._scatter_between_pixels]
        tests += [self._between_multiples, self._rare_counts_lost] if whole_counts else []
        tests += [self._unlike_first_frame]
        return next(filter(None, (test() for test in tests)), None)

    @cached_property
    def _used(self) -> np.ndarray:
        return self.n_frames > 0

    @cached_property
    def _totals(self) -> np.ndarray:
        """The counts of each unmasked pixel in all frames."""
        return (self.mean * self.n_frames)[self._used]

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of one count, from no light up."""
        row = self.features.used[0]
        moments = moments_at(self.features, self.digitiser, TOP_FLUX * np.linspace(0, 1, 128) ** 2)
        return moments.mean[:, row], moments.covariance[:, row, row]

    @cached_property
    def _expected(self) -> np.ndarray:
        """The model's variance of one count, at each pixel's mean."""
        detector = self.digitiser.detector
        if self.features.kind == LINEAR:
            return detector.analogue_variance(
                self.mean - detector.serial_moments[0] / detector.gain
            )
        means, variances = self._table
        # The table goes on straight at both ends, so that sums over noisy pixels are unbiased.
        slope = (variances[1] - variances[0]) / (means[1] - means[0])
        below, beyond = np.minimum(self.mean - means[0], 0), np.maximum(self.mean - means[-1], 0)
        beyond *= 0 if self.features.bounded else 1 + detector.excess_variance
        return np.interp(self.mean, means, variances) + slope * below + beyond

    @cached_property
    def _faint(self) -> np.ndarray:
        """The fainter three quarters of the pixels, chosen by their neighbours' light alone."""
        others = box_sum(self._used) - self._used
        around = (box_sum(self.mean) - self.mean) / np.maximum(others, 1)
        return self._used & (around <= np.quantile(around[self._used], 0.75))

    def _binned(self) -> str | None:
        """Return a warning if pixels were summed in blocks, which keeps the total count."""
        side = math.sqrt(self.header.get("EMNPIX", 0) / self.mean[0].size)
        total = self.header.get("EMTOTAL", 0)
        in_blocks = side > 1.9 and abs(side - round(side)) < 0.05 * side
        if in_blocks and 0.6 * total < self.mean[0].sum() < 1.6 * total:
            return (
                "The counts seem to have been summed over pixels, as by block_reduce, but the "
                f"correction holds only for single pixels. {_AFTERWARDS}"
            )
        return None

    def _not_averaged(self) -> str | None:
        """Return a warning if all values are whole or half, as in a sum or a median of counts."""
        values = self.mean[self._used]
        n_frames = self.n_frames.max()
        # In a mean of a few frames, a few pixels can be whole by chance.
        telling = n_frames > 8 or (n_frames > 2 and np.count_nonzero(values) > _SIGMAS**2)
        if telling and np.ptp(values) > 0 and not np.any(2 * values % 1):
            return (
                "The image holds only whole numbers and halves, as a median or a sum of counts "
                f"does, so the flux is wrong. {_AVERAGE}"
            )
        return None

    def _unlike_first_frame(self) -> str | None:
        """Return a warning if the total count differs from that in the first frame's header."""
        if self.header.get("EMNPIX") != self.mean.size or not self._used.all():
            return None
        total, first = self.mean.sum(), self.header.get("EMTOTAL", math.nan)
        gained = max(first - total, 0) * 2  # the excess noise of counts that the mean has lost
        chance = _SIGMAS * math.sqrt(max(self._expected.sum(), 0) + gained + 1)
        if abs(total - first) > chance + _STEADY_SHARE * max(total, first):
            return (
                f"The image holds {total:.3g} counts, but the first frame held {first:.3g}. "
                "Clipping, a median, a sum or scaling does that, and so does light that varies, "
                f"which the correction cannot allow for. {_AVERAGE}"
            )
        return None

    def _rare_counts_lost(self) -> str | None:
        """Return a warning if pixels with few counts are missing, as they are after clipping.

        In any light, the ratio of pixels with one count to pixels with none is at least what false
        events alone give. Nor does a true histogram of counts begin abruptly above a gap.
        """
        totals = np.rint(self._totals)
        n_empty, lit = np.count_nonzero(totals == 0), totals[totals > 0]
        # At low gain, several boundaries lie at the noise threshold, and one event passes them all.
        knots, noise = self.features.knot_array, self.digitiser.detector.noise
        one_event = np.count_nonzero(knots <= knots[0] + noise + 1)
        if self.n_frames.max() <= 2 or (lit.size and lit.min() <= one_event):
            return None
        false_events = n_empty * np.median(self.n_frames[self._used]) * self._table[0][0]
        abrupt = lit.size and np.ptp(lit) and np.count_nonzero(lit == lit.min()) > _SIGMAS**2 / 2
        # An uncertainty shows that the mean came from ccdproc. Clipping is then a likelier cause
        # than frames with no events at all.
        likely = self.variance is not None and self.header.get("EMTOTAL") != 0
        if n_empty > _SIGMAS**2 and (false_events > _SIGMAS**2 or abrupt or likely):
            return (
                "Many pixels have no counts, but none has just one. Clipping or a median takes "
                "rare photons for outliers in this way, so the flux is too low; a sum, scaling "
                f"or too large an n_frames looks the same. {_AVERAGE}"
            )
        return None

    def _scatter_between_frames(self) -> str | None:
        """Return a warning if the mean's uncertainty is not the scatter that the model predicts."""
        if self.variance is None:
            return None
        used = self._faint & np.isfinite(self.variance) & (self.n_frames > 2)
        if np.count_nonzero(used) < _FEWEST_PIXELS:
            return None
        n_frames, expected = self.n_frames[used], self._expected[used]
        ratio, error = _ratio(self.variance[used] * n_frames, expected)
        # A scatter about the mean of n frames is too small by up to 1/n of itself.
        if ratio + error < _VARIANCE_RANGE[0] * (1 - 1 / n_frames.min()):
            causes = "clipping, a median, scaling or smoothing, or with a gain below the model's"
        elif ratio - error > _VARIANCE_RANGE[1]:
            causes = "a sum, weights or scaling, or with varying light or a gain above the model's"
        else:
            return None
        return (
            f"By the image's uncertainty, the frames' variance is {ratio:.2g} times that of "
            f"steady light of their mean. That happens with {causes}, and makes the flux or its "
            f"error wrong. {_AVERAGE}"
        )

    def _scatter_between_pixels(self) -> str | None:
        """Return a warning if adjacent pixels differ by less than their noise alone requires."""
        variance = self._expected / np.maximum(self.n_frames - 1, 1)
        for first, second in (np.s_[:, 1:], np.s_[:, :-1]), (np.s_[..., 1:], np.s_[..., :-1]):
            used = self._faint[first] & self._faint[second] & (self.n_frames[first] > 2)
            squares = (self.mean[first] - self.mean[second])[used] ** 2
            if squares.size < _FEWEST_PIXELS or not squares.any():
                continue
            ratio, error = _ratio(squares, (variance[first] + variance[second])[used])
            if ratio + error < _SMOOTHED:
                return (
                    f"Adjacent pixels differ by only {math.sqrt(ratio):.2g} of their noise. Either "
                    "n_frames is too small, or the counts were clipped, or they went through "
                    "median_filter, transform_image, wcs_project, block_average, block_replicate "
                    "or rebin. The flux or its error is wrong. Average the counts plainly, and "
                    "apply such steps to the corrected image."
                )
        return None

    def _between_multiples(self) -> str | None:
        """Return a warning if the mean times the number of frames is not a whole number."""
        totals = self._totals[self._totals != 0]
        # The tolerance covers a mean that was summed in single precision.
        between = np.abs(totals - np.rint(totals)) > 1e-3 + 1e-5 * totals
        if totals.size and np.ptp(totals) and between.sum() > _MASKED_SHARE * totals.size + _SIGMAS:
            return (
                "The image times n_frames is not a whole number of counts, so the flux or its "
                "error is wrong. Clipping, weights and scaling do that, as do subtract_dark, "
                "flat_correct, transform_image and wcs_project, which belong after the "
                f"correction. {_AVERAGE}"
            )
        return None


def _ratio(found: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """Return the ratio of two sums over pixels, and the most that chance may have changed it."""
    if (total := expected.sum()) <= 1e-3:  # no events, or nothing but events
        return 1.0, math.inf
    ratio = found.sum() / total
    # With few events the residuals understate the error, so that of one event is added.
    events = total**2 / np.sum(expected**2)
    error = math.sqrt(np.sum((found - ratio * expected) ** 2) / total**2 + 1 / events**2)
    return float(ratio), _SIGMAS * error
