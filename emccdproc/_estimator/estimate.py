"""From the sums of a run to flux, variance and flags.

``docs/reference/estimator.rst`` has the mathematics, and ``reference.py`` the same in plain NumPy.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._detector.model import EMGainModel
from .conditions import Conditions, measure_conditions
from .draft import Draft, Drafter
from .recipe import Recipe
from .result import Estimate, Findings, PixelFlag, SumImages
from .variation import Evidence, to_pixels

#: Pixels are flagged as varying if the sky fits speckle, and its gain seems too high by this much.
_SPECKLED_SKY = 1.1
#: A strategy for steady light is warned of if it loses this share of the flux where light varies.
_NOTABLE_SHORTFALL = 0.01


def estimate(sums: SumImages, recipe: Recipe, model: EMGainModel) -> Estimate:
    """Estimate every pixel of every bin."""

    def part(bins: slice) -> SumImages:
        def cut(array: Any) -> Any:
            return array[bins] if np.ndim(array) in (1, 3) else array

        names = ("counts", "n_frames", "saturated", "bias_variance", "flicker")
        cuts = {name: cut(getattr(sums, name)) for name in names}
        return replace(sums, features=np.ascontiguousarray(sums.features[:, bins]), **cuts)

    whole = replace(
        sums,
        features=sums.features[:1].sum(axis=1, keepdims=True),
        counts=sums.counts.sum(axis=0, keepdims=True),
        saturated=None if sums.saturated is None else sums.saturated.sum(axis=0, keepdims=True),
    )
    conditions = measure_conditions(whole, [sums], sums.n_frames, recipe, model)
    drafter = Drafter(recipe, model, conditions, float(sums.counts.max()))
    drafts = [drafter.draft(part(bins), bins) for bins in drafter.spans(len(sums.counts))]
    evidence, compared, findings = drafts[0].evidence, drafts[0].compared, drafts[0].findings
    for draft in drafts[1:]:
        findings += draft.findings
        if evidence is not None and draft.evidence is not None:
            evidence += draft.evidence
        if compared is not None:
            compared = compared + draft.compared
    variation = Variation.of(evidence, compared, recipe, conditions, sums.counts.shape)
    for draft in drafts:
        variation.apply(draft)
    flux, variance, flags = (
        np.concatenate([getattr(d, name) for d in drafts]) for name in ("flux", "variance", "flags")
    )
    detector = sums.sampling.smooth.with_gain(float(conditions.adopted.mean())).detector
    findings += variation.findings
    return Estimate(
        flux,
        variance.astype(float, copy=False),
        flags,
        detector,
        drafts[0].response,
        conditions.gain,
        findings,
    )


@dataclass(frozen=True)
class Variation:
    """What the whole run shows of each pixel's light: the analogue share it needs, and its flag."""

    share: np.ndarray
    varying: np.ndarray
    findings: Findings = field(default_factory=Findings)

    @classmethod
    def of(
        cls,
        evidence: Evidence | None,
        compared: np.ndarray | None,
        recipe: Recipe,
        conditions: Conditions,
        shape: tuple[int, ...],
    ) -> Variation:
        """From the drafts' evidence and comparisons, summed over all bins."""
        gain, none = conditions.gain, np.zeros(())
        everywhere = recipe.steady is False or (gain.speckled and gain.measured > _SPECKLED_SKY)
        if evidence is None:
            return cls(none, np.array(recipe.steady is False))
        share, sure = evidence.shares()
        varying = to_pixels(sure[0] > 0.5, shape)
        if compared is not None:
            counted, plain = compared[:, varying].sum(axis=1)
            if not 0 < counted < (1 - _NOTABLE_SHORTFALL) * plain:
                return cls(none, none > 0)
            return cls(
                none,
                none > 0,
                Findings(n_misjudged=int(varying.sum()), shortfall=float(1 - counted / plain)),
            )
        if recipe.steady is False:
            share = np.maximum(share, evidence.need(1.0) * evidence.near_sources())
        return cls(to_pixels(share[0], shape) if share.any() else none, varying | everywhere)

    def apply(self, draft: Draft) -> None:
        """Finish a draft."""
        draft.mix(self.share)
        if self.varying.any():
            draft.flags |= np.uint8(PixelFlag.VARYING) * self.varying
