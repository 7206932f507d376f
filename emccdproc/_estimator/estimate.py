"""From the sums of a run to flux, variance and flags.

``docs/reference/estimator.rst`` has the mathematics, and ``tests/reference_estimator.py`` the same
in plain NumPy.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._detector.model import EMGainModel
from .conditions import Conditions, measure_conditions
from .corrections import Corrections
from .draft import Draft, Drafter
from .recipe import Recipe
from .result import Estimate, PixelFindings, PixelFlag, SumImages
from .variation import BURST, Evidence, to_pixels

#: Pixels are flagged as varying if the sky fits speckle, and its gain seems too high by this much.
_SPECKLED_SKY = 1.1
#: A strategy for steady light draws a warning if it loses this share of the flux where the light
#: varies.
_NOTABLE_SHORTFALL = 0.01


def estimate(
    sums: SumImages, recipe: Recipe, model: EMGainModel, corrections: Corrections | None = None
) -> Estimate:
    """Estimate every pixel of one image. Time bins take the same steps, a few bins at a time."""
    conditions, only = measure_conditions(sums, [sums], sums.n_frames, recipe, model), slice(0, 1)
    draft = Drafter(recipe, model, conditions, float(sums.counts.max())).draft(sums, only)
    variation = Variation.of(draft.evidence, draft.compared, recipe, conditions, draft.flux.shape)
    variation.apply(draft)
    findings = draft.findings + variation.findings
    if corrections is not None:
        findings += corrections.apply(draft, only, sums.untrimmed)
    flux, variance = (array.astype(float, copy=False) for array in (draft.flux, draft.variance))
    return Estimate(
        flux,
        variance,
        draft.flags,
        draft.detector,
        draft.response,
        conditions.gain,
        findings,
        counts=sums.counts,
        analogue_weight=np.broadcast_to(variation.share, flux.shape),
    )


@dataclass(frozen=True)
class Variation:
    """Each pixel's analogue share and its flag for varying light, as the whole run shows them."""

    share: np.ndarray
    varying: np.ndarray
    findings: PixelFindings = field(default_factory=PixelFindings)

    @classmethod
    def of(
        cls,
        evidence: Evidence | None,
        compared: np.ndarray | None,
        recipe: Recipe,
        conditions: Conditions,
        shape: tuple[int, ...],
    ) -> Variation:
        """Return the variation from the drafts' evidence and comparisons, summed over all bins."""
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
                PixelFindings(n_misjudged=int(varying.sum()), shortfall=float(1 - counted / plain)),
            )
        if recipe.steady is False:
            share = np.maximum(share, evidence.analogue_share(1.0) * evidence.near_sources())
        # In faint stars, an uncertain gain opens about the same gap as this relative variance.
        if gain.unresolved:
            share = np.maximum(
                share, evidence.analogue_share(gain.unresolved / BURST) * evidence.sources()
            )
        return cls(to_pixels(share[0], shape) if share.any() else none, varying | everywhere)

    def apply(self, draft: Draft) -> None:
        """Mix the analogue share into a draft, and set its flags."""
        draft.mix(self.share)
        if self.varying.any():
            draft.flags |= np.uint8(PixelFlag.VARYING) * self.varying
