"""Choosing the reference star, and learning the stars' image from it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .catalogue import CLEAR_SIGMAS, ISOLATION, MOST_GUIDES, RIVAL, Catalogue, is_isolated
from .field_model import FieldModel
from .patch import FITTED_REACH, LOCATED_SIGMAS, SHAPE_LEEWAY, Star
from .psf import FIT_REACH, measure_psf
from .wanted import ASTRAY

#: Around the reference star, the light of the others is trusted only to this share.
_OTHERS_ERROR = 0.3
#: The most stars in its wings that are fitted again with each new image.
_MOST_NEIGHBOURS = 5
#: In choosing the reference, a star's significance is multiplied by these factors if it is the
#: target, was not named by the user, has a neighbour, is saturated or at the edge, or is the
#: current reference.
_TARGET, _UNNAMED, _CROWDED, _UNSOUND, _KEPT = 0.45, 0.7, 0.3, 0.05, 2.0
#: A significance above this in one frame gains nothing, because the image's variation across the
#: field then dominates the error.
_AMPLE_SIGMAS = 60.0
#: A star's merit also falls by a factor of e for each excess of this in its log width over the
#: others'.
_WIDER = 0.12


def choose_reference(model: FieldModel) -> Star | None:
    """Return the star that shows the common image best."""
    stars = list(dict.fromkeys([*model.brightest(2 * MOST_GUIDES), *model.standing()[:6]]))
    if not stars:
        return None
    isolated = dict(zip(model.stars, is_isolated(model.stars, model.psf.width), strict=True))
    widths = [s.shape[0] for s in stars if s.sigmas > CLEAR_SIGMAS]
    ample = _AMPLE_SIGMAS * math.sqrt(model.n_frames)
    usual = float(np.quantile(widths, 0.25)) if widths else 0.0

    def merit(star: Star) -> float:
        trust = _TARGET if star in model.wanted[:1] else 1 if star.is_wanted else _UNNAMED
        trust *= (1 if isolated[star] else _CROWDED) * (1 if model.is_sound(star) else _UNSOUND)
        aside = np.abs(model.given - star.place) / model.psf.width
        if np.any((aside > max(0.5, ASTRAY / model.psf.width)) & (aside < ISOLATION)):
            trust *= _CROWDED
        trust *= _KEPT if star is model.reference else 1
        excess = max(star.shape[0] - usual, 0) + math.hypot(*star.shape[1:]) / 2
        sigmas = model.photon_sigmas(star)
        return trust * math.exp(-excess / _WIDER) * sigmas / math.hypot(1, sigmas / ample)

    return max(stars, key=merit)


def learn_psf(model: FieldModel, known: Catalogue | None = None) -> None:
    """Measure the image of the reference star, in turn with the fit of its neighbours."""
    model.reference = choose_reference(model)
    model.draw()
    if model.reference is None:
        return
    model.fit_around([model.reference], shapes=known is not None)
    sigmas = model.photon_sigmas(model.reference)
    if known is not None and sigmas < min(known.psf_sigmas / math.sqrt(2), 4 * CLEAR_SIGMAS):
        model.psf_sigmas = known.psf_sigmas
        return
    model.psf_sigmas = sigmas
    if sigmas < 2 * LOCATED_SIGMAS:
        return
    others = [s for s in model.brightest(3) if s is not model.reference]
    alone = not any(model.photon_sigmas(star) > CLEAR_SIGMAS for star in others)
    for attempt in range(8):
        blended = not is_isolated(model.stars, 0.8 * model.psf.width)[
            model.stars.index(model.reference)
        ]
        # With no other bright star to compare with, a companion can only be found by assuming a
        # round image.
        searching = alone and not attempt
        before = model.psf
        _measure_psf(model, round_only=blended or searching)
        n_stars = len(model.stars)
        model.fit_around([model.reference], deblend=searching and known is None, wide=True)
        model.fit_around(_bright_neighbours(model), shapes=False)
        settled = abs(math.log(model.psf.width / before.width)) < (0.005 if blended else 0.15)
        if settled and not searching and n_stars == len(model.stars):
            break


def _bright_neighbours(model: FieldModel) -> list[Star]:
    """Return the stars outside the reference's own patch whose light matters to its wings."""
    assert model.reference is not None
    place, least = model.reference.place, RIVAL * model.reference.flux
    reach = np.array([FITTED_REACH, FIT_REACH]) * model.psf.width
    bright = (star for star in model.brightest(len(model.stars)) if star.flux > least)
    return [s for s in bright if reach[0] < abs(s.place - place) < reach[1]][:_MOST_NEIGHBOURS]


def _measure_psf(model: FieldModel, *, round_only: bool) -> None:
    """Measure the image. A round one is fitted to the reference's close neighbours too."""
    assert model.reference is not None
    star, width = model.reference, model.psf.width
    corner, half = model.corner(star.place, FIT_REACH * width)
    close = np.abs(model.places() - star.place) < ISOLATION * width * round_only
    group = [
        star,
        *(s for s, ok in zip(model.stars, close, strict=True) if ok and s is not star),
    ]
    own = model.drawn(group, corner, half) * model.cut(np.ones(1), corner, half)
    others = model.cut(model.starlight, corner, half) - own
    variance = model.cut(model.variance, corner, half, np.inf) + (_OTHERS_ERROR * others) ** 2
    if not model.has_sky:  # the flux is then the light within the window
        variance[model.cut(model.count, corner, half) < model.count.max() / 2] = np.inf
    light = model.light_in(corner, half) - others - model.known_sky()
    shares = {complex(s.place - corner): max(s.flux, 0) / star.flux for s in group}
    psf = measure_psf(
        light, 1 / variance, others, shares, width, fit_sky=model.has_sky, round_only=round_only
    )
    if psf is None:
        return
    factor = model.psf.amplitude(model.filter_width) / psf.amplitude(model.filter_width)

    def with_new_image(other: Star) -> Star:
        """Return a star with its shape or rough flux referred to the new image."""
        if other in group:
            return replace(other, shape=np.zeros(3))
        if other.errors[3] < SHAPE_LEEWAY:
            return replace(other, shape=other.shape - star.shape)
        return replace(other, flux=other.flux * factor)

    model.psf = psf
    model.exchange(model.stars, [with_new_image(other) for other in model.stars])
    model.draw()
