"""Comparing the analogue mean with the counted flux.

The gap between them is removed on the sky, by equation (14). Elsewhere it is the evidence that the
light varies, equation (16).
"""

from __future__ import annotations

import math

import numpy as np

from .._detector.model import EMGainModel, error_of
from .._kernels.neighbours import BOX
from .result import SumImages, sum_of_bins
from .shrinkage import belief, ramp
from .slow_variation import SlowVariation
from .steady import Steady
from .variation import HARMLESS_SHARE, Evidence, Tolerance

#: With fewer frames than this, the bias correction of equation (7) is not enough, and the
#: strategies that combine several features give the analogue mean.
FEWEST_FRAMES = 4
#: Between these fluxes they go over to the analogue mean, as counting gains under 1 % there;
#: equation (19).
BRIGHT = (14.0, 26.0)
#: The error of the bias, in read-noise sigmas, that may go unnoticed; d in equation (14).
BIAS_DOUBT = 0.02
#: A gap on the sky that neither the bias nor equation (13) explains is removed from this many
#: sigmas. So a sky that the model describes is left alone.
REST_SIGMAS = 3.0
#: Equation (7) may leave a relative bias of this number over the number of frames.
FEW_FRAMES_BIAS = 0.05
#: The gap, as a share of the flux, that a strategy for steady light is not warned of.
STEADY_SLACK = 0.005


class Comparison:
    """Compares the two fluxes in some time bins.

    ``sky`` marks the sky's pixels, and ``n_frames`` is the most frames that a pixel has.
    """

    def __init__(
        self,
        analogue: np.ndarray,
        steady: Steady,
        sums: SumImages,
        sky: np.ndarray,
        model: EMGainModel,
        n_frames: float,
    ) -> None:
        self._analogue, self._steady, self._sums, self._n_frames = analogue, steady, sums, n_frames
        self._detector = detector = sums.sampling.detector
        counts = steady.boxes.counts
        self._counts = counts * (
            ~steady.beyond & (counts >= FEWEST_FRAMES) & (steady.level < BRIGHT[1])
        )
        self._gap = np.subtract(analogue, steady.flux, out=np.empty(counts.shape, np.float32))
        self._on_sky = self._counts * sky
        self._n_sky = np.maximum(self._on_sky.sum(axis=2).sum(axis=1, dtype=float), 1)
        self._sky = np.maximum(self._sky_mean(steady.boxes.flux), 0)
        bias_error = math.hypot(BIAS_DOUBT * detector.noise, 2 * error_of(model, "bias"))
        self._bias_doubt = bias_error / detector.gain
        self._gain_doubt = 2 * error_of(model, "response") / detector.gain

    def _sky_mean(self, image: np.ndarray) -> np.ndarray:
        rows = np.einsum("byx,byx->by", self._on_sky, image)  # so that float32 keeps its precision
        return rows.sum(axis=1, dtype=float) / self._n_sky

    def totals(self) -> np.ndarray:
        """Images of the counted and the analogue electrons, where they can be compared."""
        fluxes = self._steady.flux, self._analogue
        totals = np.empty((2, *self._counts.shape[1:]))
        for total, flux in zip(totals, fluxes, strict=True):
            total[...] = sum_of_bins(self._counts * flux)[0]
        return totals

    def close_on_sky(self, shared: np.ndarray | None, counted_share: np.ndarray) -> None:
        """Shift both fluxes, in place, so that they agree on the sky: equation (14).

        The sky then shows no step where the analogue share changes. As much of the gap as an error
        of the bias could cause is taken from the analogue mean, which is the more sensitive to
        that. The rest is added to the count. ``shared`` is what equation (13) has added to the
        count.
        """
        response, doubt = self._steady.response, self._bias_doubt
        gap = self._sky_mean(self._gap)
        original = gap if shared is None else gap + self._sky_mean(shared)
        variance = np.interp(self._sky, response.nodes, response.gap_variance[0]) / self._n_sky
        offset = np.clip(gap, np.clip(original, -doubt, 0), np.clip(original, 0, doubt))
        rest = (gap - offset) * belief(np.abs(gap - offset), REST_SIGMAS * np.sqrt(variance))
        offset *= doubt**2 / (doubt**2 + variance) * counted_share * (1 - ramp(self._sky, *BRIGHT))
        for image, change in (
            (self._analogue, -offset),
            (self._steady.flux, rest),
            (self._gap, -offset - rest),
        ):
            if change.any():
                image += change.astype(image.dtype)[:, None, None]

    def evidence(self, *, steady_light: bool, slow: SlowVariation | None) -> Evidence:
        """Return the evidence in the gaps that the light varies: equation (16).

        A strategy for ``steady_light`` does not use the apparent gain, so the gap that an error of
        the model's gain opens is tolerated too.
        """
        steady, sums, detector = self._steady, self._sums, self._detector
        variance = steady.look_up(steady.response.gap_variance, steady.level)
        if np.any(sums.bias_variance):
            variance += sums.bias_variance / detector.gain**2 * sums.counts
        of_level = FEW_FRAMES_BIAS / self._n_frames
        of_level += math.hypot(STEADY_SLACK, self._gain_doubt) * steady_light
        in_box = BOX**2 * self._n_frames
        box_noise = np.sqrt(detector.analogue_variance(self._sky + 1 / in_box) / in_box)
        tolerance = Tolerance(HARMLESS_SHARE, of_level, self._bias_doubt)
        # Pixels that already take the analogue mean for their slow variation are left out, as their
        # gaps say nothing about the other pixels.
        counts = self._counts if slow is None else self._counts * (1 - slow.share)

        def weigh(gap: np.ndarray) -> Evidence:
            pixels = steady.level, gap, variance, counts
            return Evidence.weigh(pixels, self._sky, box_noise, tolerance)

        return weigh(self._gap) if slow is None else weigh(self._gap).tolerating(weigh(slow.doubt))
