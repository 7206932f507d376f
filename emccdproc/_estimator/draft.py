"""The first pass over some time bins: each pixel's counted and analogue flux, on one scale.

What is left for the second pass is to mix the two where the whole run shows that light varies.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from .._detector.model import EMGainModel
from .._detector.physics import Detector
from .._kernels.accumulate import LINEAR
from .comparison import BRIGHT, FEWEST_FRAMES, Comparison
from .conditions import Conditions
from .expected_flux import Noise, expected_flux
from .gain_fit import GAIN_STEP
from .recipe import Recipe
from .response import Response
from .result import PixelFindings, PixelFlag, SumImages
from .saturation import Saturation
from .shrinkage import ramp
from .slow_variation import SlowVariation
from .steady import Steady, solve_steady
from .variation import Evidence, to_pixels


@dataclass
class Draft:
    """The fluxes of the first pass, as (bins, ny, nx) arrays; NaN where there is none."""

    flux: np.ndarray
    variance: np.ndarray
    flags: np.ndarray
    detector: Detector
    findings: PixelFindings
    response: Response | None = None
    #: The analogue mean and its variance, if the strategy may fall back on them.
    fallback: tuple[np.ndarray, np.ndarray] | None = None
    #: The evidence that the light varies, summed over the bins. For a strategy that assumes steady
    #: light, ``compared`` holds the images of the counted and the analogue electrons.
    evidence: Evidence | None = None
    compared: np.ndarray | None = None

    def mix(self, share: np.ndarray) -> None:
        """Mix this share of the analogue mean into the flux; equation (19)."""
        if self.fallback is not None and share.any():
            share = np.broadcast_to(share, self.flux.shape)
            at = np.flatnonzero(share) if np.count_nonzero(share) < share.size / 4 else slice(None)
            flux, variance, part = self.flux.ravel(), self.variance.ravel(), share.reshape(-1)[at]
            flux[at] += part * (self.fallback[0].ravel()[at] - flux[at])
            # The gap is uncorrelated with the counted flux.
            variance[at] += part**2 * (self.fallback[1].ravel()[at] - variance[at])


class Drafter:
    """Makes the drafts of one run. It holds no state, so threads can share it."""

    def __init__(
        self, recipe: Recipe, model: EMGainModel, conditions: Conditions, n_frames: float
    ) -> None:
        """``n_frames`` is the most that a pixel has in a bin."""
        self.recipe, self.model, self.conditions = recipe, model, conditions
        self.n_frames, self._nodes = max(n_frames, 1.0), conditions.nodes

    def spans(self, most: int) -> list[slice]:
        """Return slices of at most ``most`` consecutive bins that use the same response tables."""
        cuts = [0, *(np.flatnonzero(np.diff(self._nodes)) + 1).tolist(), len(self._nodes)]
        return [
            slice(start, min(start + most, stop))
            for first, stop in itertools.pairwise(cuts)
            for start in range(first, stop, most)
        ]

    def draft(self, sums: SumImages, bins: slice) -> Draft:
        """Return the draft for one of the `spans`, from its sums."""
        ratio, features = math.exp(self._nodes[bins.start] * GAIN_STEP), self.recipe.features
        sums = replace(sums, sampling=sums.sampling.with_gain(ratio))
        detector, analogue = sums.sampling.detector, sums.analogue()
        # Until the end, fluxes are in electrons of the tables' gain.
        scale = _per_bin(ratio / self.conditions.adopted[bins], analogue)
        if rescaled := bool(np.any(scale != 1)):
            analogue += (1 - 1 / scale) * float(detector.serial_moments[0] / detector.gain)
        incomplete = sums.counts < _per_bin(sums.n_frames, sums.counts)
        flags = incomplete * np.uint8(PixelFlag.INCOMPLETE)
        saturation, dead = Saturation.restore(analogue, sums, detector.gain), sums.dead(analogue)
        if n_dead := int(np.count_nonzero(sums.counts[dead])):
            sums = replace(sums, counts=sums.counts * ~dead)
        usable = sums.counts > 0

        draft = Draft(analogue, analogue, flags, detector, PixelFindings(n_dead=n_dead))
        if features.kind == LINEAR or (self.n_frames < FEWEST_FRAMES and len(features.used) > 1):
            usable &= ~saturation.lost
            noise = Noise.of_mean(detector)
            at = expected_flux(analogue, sums.counts * usable, noise, sums.run_flux)
            draft.variance = _analogue_variance(at, sums)
        else:
            steady = solve_steady(sums, features, analogue, saturation.lost, self.n_frames)
            usable &= steady.usable
            self._count(draft, steady, sums, bins, self.conditions.apparent[bins] / ratio - 1)
        if not usable.all():
            draft.flux[~usable] = draft.variance[~usable] = np.nan
        draft.findings += saturation.apply(draft, features, self.model)
        pairs = [(draft.flux, draft.variance), *([draft.fallback] if draft.fallback else [])]
        if saturation.counts.size:  # these pixels are final
            for plain, final in zip(pairs[-1], pairs[0], strict=True):
                plain[saturation.pixels] = final[saturation.pixels]
        if rescaled:
            for flux, variance in pairs:
                flux *= scale
                variance *= scale**2
            draft.detector = replace(detector, gain=detector.gain / float(scale.mean()))
        return draft

    def _count(
        self, draft: Draft, steady: Steady, sums: SumImages, bins: slice, gain_excess: np.ndarray
    ) -> None:
        """Replace the analogue mean, which the draft holds, with the strategy's estimate.

        ``gain_excess`` is each bin's apparent gain over that of the tables, less 1.
        """
        detector, response, at = draft.detector, steady.response, steady.error_flux
        analogue, counted = draft.flux, steady.flux
        draft.response, draft.flux = response, counted
        draft.variance = steady.look_up(response.variance, at) / sums.divisor
        if np.any(sums.bias_variance):
            slope = steady.look_up(response.bias_slope, at, extrapolate=False)
            draft.variance += slope**2 * sums.bias_variance
        # Equation (13): a higher gain widens the samples just as a variance of the light does.
        flicker, shared = self.conditions.flicker[bins] / detector.gain**2, None
        if flicker.any() or gain_excess.any():
            shared = _per_bin((1 + detector.excess_variance) * gain_excess, counted) * counted
            shared += _per_bin(flicker, counted)
            shared *= steady.look_up(response.shortfall, at, extrapolate=False) * ~steady.beyond
            counted += shared

        share = self._steady_share(draft, steady, sums)
        if slow := SlowVariation.find(sums, analogue, steady, self.conditions.sky):
            counted += slow.loss
            draft.variance += slow.variance
            share = np.maximum(share, slow.share)
            draft.flags |= np.uint8(PixelFlag.VARYING) * (slow.share > 0.5)
        if self.n_frames >= FEWEST_FRAMES:
            comparison = Comparison(
                analogue, steady, sums, self.conditions.sky_in(bins), self.model, self.n_frames
            )
            if self.recipe.steady:
                draft.compared = comparison.totals()
            else:
                comparison.close_on_sky(shared, 1 - self.conditions.least_share[bins])
            evidence = comparison.evidence(steady_light=bool(self.recipe.steady), slow=slow)
            draft.evidence = evidence.over_bins()
            if not self.recipe.steady and (own := self._bin_share(evidence, bins, at.shape)).any():
                share = np.maximum(share, own)
                draft.flags |= np.uint8(PixelFlag.VARYING) * (own > 0.5)
        if share.any() or not self.recipe.steady:
            plain = at * steady.boxes.ratio_to(analogue)
            draft.fallback = analogue, _analogue_variance(plain, sums)
            draft.mix(share)
            draft.fallback = None if self.recipe.steady else draft.fallback

    def _steady_share(self, draft: Draft, steady: Steady, sums: SumImages) -> np.ndarray:
        """Return the analogue share of pixels that are too bright or have too few frames."""
        features, none = self.recipe.features, np.zeros((), np.float32)
        if features.bounded:
            draft.findings += PixelFindings(n_beyond=int(np.count_nonzero(steady.beyond)))
            return none
        if len(features.used) == 1:
            # Past the table the response is linear, but only the analogue mean restores saturation.
            saturated = False if sums.saturated is None else sums.saturated > 0
            return np.float32(1) * (steady.beyond & (saturated | (not steady.response.open_ended)))
        whole = steady.beyond | (sums.counts < FEWEST_FRAMES)
        if draft.flux.max() <= BRIGHT[0] and not whole.any():
            return none
        return np.maximum(ramp(draft.flux, *BRIGHT), whole)

    def _bin_share(self, evidence: Evidence, bins: slice, shape: tuple[int, ...]) -> np.ndarray:
        """Return the analogue share that single bins need, for their sky or for a sudden change."""
        least = _per_bin(self.conditions.least_share[bins], evidence.terms)
        if len(self._nodes) > 1 and (cells := evidence.sure_shares()).any():
            return to_pixels(np.maximum(cells, least), shape)
        return least


def _per_bin(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Return one value per bin in a shape that broadcasts over ``like``, and in its dtype."""
    return values.astype(like.dtype)[:, None, None]


def _analogue_variance(flux: np.ndarray, sums: SumImages) -> np.ndarray:
    """Return the variance of the analogue mean at this true flux."""
    detector = sums.sampling.detector
    variance = flux * float(1 + detector.excess_variance)
    variance += float(detector.dark_variance)
    variance = variance / sums.divisor
    if np.any(sums.bias_variance):
        variance += sums.bias_variance / detector.gain**2
    return variance
