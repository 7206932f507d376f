"""The first pass over some time bins: each pixel's counted and analogue flux, on one scale.

What is left for the second pass is to mix the two where the whole run shows that light varies.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from .._detector.model import EMGainModel, error_of
from .._detector.physics import Detector
from .._kernels.accumulate import LINEAR
from .._kernels.neighbours import BOX
from .conditions import Conditions
from .gain_fit import GAIN_STEP
from .neighbours import Boxes
from .recipe import Recipe
from .response import Response
from .result import Findings, PixelFlag, SumImages
from .saturation import Saturation
from .shrinkage import belief, ramp
from .steady import Steady, solve_steady
from .variation import HARMLESS_SHARE, Evidence, Tolerance, to_pixels

#: With fewer frames than this, whole-stack strategies are the analogue mean.
FEWEST_FRAMES = 4
#: Between these fluxes they fade into it, having nothing left to gain.
BRIGHT = (14.0, 26.0)
#: The bias error, in read-noise sigmas, that may be left in the analogue mean unnoticed.
BIAS_DOUBT = 0.02
#: A gap on the sky that neither the bias nor the shared terms explain counts from so many sigmas.
REST_SIGMAS = 3.0
#: The bias that a count of n frames may keep, times n, as a share of its flux.
FEW_FRAMES_BIAS = 0.05
_VARYING = np.uint8(PixelFlag.VARYING)


@dataclass
class Draft:
    """(bins, ny, nx) arrays, with NaN where there is no estimate."""

    flux: np.ndarray
    variance: np.ndarray
    flags: np.ndarray
    detector: Detector
    findings: Findings
    response: Response | None = None
    #: The analogue mean and its variance, if the strategy may fall back on them.
    fallback: tuple[np.ndarray, np.ndarray] | None = None
    #: That light varies, summed over the bins. For a strategy that takes it to be steady, also the
    #: images of the counted and the analogue electrons that were compared.
    evidence: Evidence | None = None
    compared: np.ndarray | None = None

    def mix(self, share: np.ndarray) -> None:
        """Mix this share of the analogue mean into the flux."""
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
        """The bins, in runs of at most this many that use the same tables."""
        cuts = [0, *(np.flatnonzero(np.diff(self._nodes)) + 1).tolist(), len(self._nodes)]
        return [
            slice(start, min(start + most, stop))
            for first, stop in itertools.pairwise(cuts)
            for start in range(first, stop, most)
        ]

    def draft(self, sums: SumImages, bins: slice) -> Draft:
        """The draft for one of the `spans`, from its sums."""
        ratio, features = math.exp(self._nodes[bins.start] * GAIN_STEP), self.recipe.features
        sums = replace(sums, sampling=sums.sampling.with_gain(ratio))
        detector, analogue = sums.sampling.detector, sums.analogue()
        # Until the end, fluxes are in electrons of the tables' gain.
        scale = ratio / self.conditions.adopted[bins, None, None]
        if rescaled := bool(np.any(scale != 1)):
            analogue += (detector.serial_moments[0] / detector.gain * (1 - 1 / scale)).astype(
                analogue.dtype
            )
        flags = np.zeros(analogue.shape, np.uint8)
        flags[sums.counts < sums.n_frames[:, None, None]] = PixelFlag.INCOMPLETE
        saturation = Saturation.restore(analogue, sums, detector.gain)
        dead = sums.dead(analogue)
        if n_dead := int(np.count_nonzero(sums.counts[dead])):
            sums = replace(sums, counts=sums.counts * ~dead)
        usable, per_frame = sums.counts > 0, 1 / np.maximum(sums.counts, 1)

        draft = Draft(analogue, analogue, flags, detector, Findings(n_dead=n_dead))
        if features.kind == LINEAR or (self.n_frames < FEWEST_FRAMES and len(features.used) > 1):
            usable &= ~saturation.lost
            at = Boxes(analogue, sums.counts * usable, detector).error_flux(counted=False)
            draft.variance = detector.analogue_variance(at) * per_frame
            draft.variance += sums.bias_variance / detector.gain**2
        else:
            steady = solve_steady(sums, features, analogue, saturation.lost, self.n_frames)
            usable &= steady.usable
            self._count(draft, steady, sums, bins, ratio)
        if not usable.all():
            draft.flux[~usable] = draft.variance[~usable] = np.nan
        draft.findings += saturation.apply(draft, features, self.model)
        pairs = [(draft.flux, draft.variance)]
        if draft.fallback is not None:
            pairs.append(draft.fallback)
            for plain, final in zip(draft.fallback, pairs[0], strict=True):
                if saturation.counts.size:
                    plain[saturation.pixels] = final[saturation.pixels]
        for flux, variance in pairs if rescaled else []:
            flux *= scale
            variance *= scale**2
        return draft

    def _count(
        self, draft: Draft, steady: Steady, sums: SumImages, bins: slice, ratio: float
    ) -> None:
        """Replace the analogue mean, which the draft holds, with the strategy's estimate."""
        detector, response, conditions = draft.detector, steady.response, self.conditions
        analogue, counted, at = draft.flux, steady.flux, steady.error_flux
        per_frame, features = 1 / np.maximum(sums.counts, 1), self.recipe.features
        # Equation (13): the variance that all pixels share, and the gain between the tables' steps.
        flicker = conditions.flicker[bins, None, None] / detector.gain**2
        per_electron = (1 + detector.excess_variance) * (
            conditions.apparent[bins, None, None] / ratio - 1
        )
        shared = None
        if flicker.any() or per_electron.any():
            extra = flicker.astype(counted.dtype) + per_electron.astype(counted.dtype) * counted
            shared = (
                steady.look_up(response.shortfall, np.minimum(at, response.nodes[-1]))
                * extra
                * ~steady.beyond
            )
            counted += shared
        draft.response, draft.flux = response, counted
        draft.variance = steady.look_up(response.variance, at) * per_frame
        if np.any(sums.bias_variance):
            slope = steady.look_up(response.bias_slope, np.minimum(at, response.nodes[-1]))
            draft.variance += slope**2 * sums.bias_variance

        share: np.ndarray | None = None
        if features.bounded:
            draft.findings += Findings(n_beyond=int(np.count_nonzero(steady.beyond)))
        elif len(features.used) > 1:
            share = np.maximum(
                ramp(counted, *BRIGHT), steady.beyond | (sums.counts < FEWEST_FRAMES)
            )
        elif steady.beyond.any():
            # Past the table the response is linear, but only the analogue mean restores saturation.
            saturated = False if sums.saturated is None else sums.saturated > 0
            share = 1.0 * (steady.beyond & (saturated | (not response.open_ended)))
        if self.n_frames >= FEWEST_FRAMES:
            evidence = self._compare(draft, analogue, shared, steady, sums, bins)
            draft.evidence = evidence.over_bins()
            if share is not None and not self.recipe.steady:
                least = conditions.least_share[bins, None, None]
                cells = (
                    np.maximum(evidence.sure_shares(), least)
                    if len(conditions.flicker) > 1
                    else least
                )
                if cells.any():
                    own = to_pixels(cells, share.shape) if cells.shape[1:] != (1, 1) else cells
                    share = np.maximum(share, own)
                    draft.flags |= _VARYING * (own > 0.5)
        if share is not None:
            plain = (
                detector.analogue_variance(np.maximum(at + (analogue - counted), at / 2))
                * per_frame
            )
            plain += sums.bias_variance / detector.gain**2
            draft.fallback = analogue, plain
            draft.mix(share)
            draft.fallback = None if self.recipe.steady else draft.fallback

    def _compare(
        self,
        draft: Draft,
        analogue: np.ndarray,
        shared: np.ndarray | None,
        steady: Steady,
        sums: SumImages,
        bins: slice,
    ) -> Evidence:
        """Weigh the gap between the two fluxes, having first closed it on the sky."""
        detector, response = draft.detector, steady.response
        counts = steady.boxes.counts
        tested = counts * (~steady.beyond & (counts >= FEWEST_FRAMES) & (steady.level < BRIGHT[1]))
        gap = (analogue - draft.flux).astype(np.float32, copy=False)
        gap_variance = steady.look_up(response.gap_variance, steady.level)
        if np.any(sums.bias_variance):
            gap_variance += sums.bias_variance / detector.gain**2 * sums.counts
        on_sky = tested * self.conditions.sky
        n = np.maximum(on_sky.sum(axis=(1, 2), dtype=float), 1)

        def sky_mean(image: np.ndarray) -> np.ndarray:
            return np.einsum("byx,byx->by", on_sky, image).sum(axis=1, dtype=float) / n

        sky, mean_gap = np.maximum(sky_mean(steady.boxes.flux), 0), sky_mean(gap)
        bias_doubt = (
            math.hypot(BIAS_DOUBT * detector.noise, 2 * error_of(self.model, "bias"))
            / detector.gain
        )
        of_level = FEW_FRAMES_BIAS / self.n_frames
        if self.recipe.steady:
            of_level += math.hypot(0.005, 2 * error_of(self.model, "response") / detector.gain)
            draft.compared = np.array(
                [np.einsum("byx,byx->yx", tested, f) for f in (draft.flux, analogue)]
            )
        else:
            noise = np.sqrt(np.interp(sky, response.nodes, response.gap_variance[0]) / n)
            whole_gap = mean_gap if shared is None else mean_gap + sky_mean(shared)
            offset, rest = _split_gap(mean_gap, whole_gap, noise, bias_doubt)
            offset *= (1 - self.conditions.least_share[bins]) * (1 - ramp(sky, *BRIGHT))
            for image, change in (
                (analogue, -offset),
                (draft.flux, rest),
                (steady.error_flux, np.maximum(rest, 0)),
                (gap, -offset - rest),
            ):
                if change.any():
                    image += change[:, None, None].astype(image.dtype)
        in_box = BOX**2 * self.n_frames
        box_noise = np.sqrt(detector.analogue_variance(sky + 1 / in_box) / in_box)
        pixels = steady.level, gap, gap_variance, tested
        return Evidence.weigh(
            pixels, sky, box_noise, Tolerance(HARMLESS_SHARE, of_level, bias_doubt)
        )


def _split_gap(
    gap: np.ndarray, whole_gap: np.ndarray, noise: np.ndarray, bias_doubt: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sky's mean gap as an offset of the analogue mean, and a rest that counting lacks.

    Removing both leaves no step where a pixel's share of the two changes. The offset cannot exceed
    ``whole_gap``, which was there before the shared terms were added.
    """
    offset = np.clip(gap, np.clip(whole_gap, -bias_doubt, 0), np.clip(whole_gap, 0, bias_doubt))
    rest = (gap - offset) * belief(np.abs(gap - offset), REST_SIGMAS * noise)
    return offset * bias_doubt**2 / (bias_doubt**2 + noise**2), rest
