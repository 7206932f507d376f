"""Which stars of a stack are the target and the comparisons."""

from __future__ import annotations

import numpy as np

from .catalogue import CLEAR_SIGMAS, FEWEST_SKY_PIXELS, LEAST_SKY_RADIUS, MOST_GUIDES, is_isolated
from .field_model import FieldModel
from .matching import paired
from .patch import LOCATED_SIGMAS, SHAPE_LEEWAY, Star

#: The assumed error of a position that the user gives, in pixels. If the star found is further away
#: than the second number, the user may mean a fainter one, which is then tried.
_GIVEN_ERROR, ASTRAY = 1.0, 2.0
#: The most comparisons that are chosen.
_MOST_CHOSEN = 5


def match(model: FieldModel, given: np.ndarray, radius: float) -> None:
    """Make the nearest star to each given position a wanted one, adding a star if none is near.

    Each position is corrected in place by the error that the other positions show.
    """
    pairs = paired(given, model.places(), radius)
    matched = [model.stars[pairs[k]] if k in pairs else None for k in range(len(given))]
    offsets = {
        k: star.place - given[k]
        for k, star in enumerate(matched)
        if star and star.sigmas > CLEAR_SIGMAS / 2
    }
    for k in range(len(given)):
        # Large offsets may belong to a brighter neighbour.
        if others := sorted((offsets[j] for j in offsets if j != k), key=abs)[:MOST_GUIDES]:
            error = np.mean([o for o in others if abs(o - others[0]) < 2 * _GIVEN_ERROR])
            if not abs(offsets.get(k, np.inf)) < min(abs(offsets.get(k, 0) - error), ASTRAY):
                given[k] += error if abs(error) > _GIVEN_ERROR else error / 2
    for star, place in zip(matched, given, strict=True):
        if star is None:
            star = Star(0j, 0.0).expected_at(complex(place), _GIVEN_ERROR)
            model.stars.append(star)
        model.wanted.append(star)
    model.mark_wanted()
    if not model.wanted and model.stars:
        model.wanted = model.brightest(1)
    y, x = np.ogrid[: model.count.shape[0], : model.count.shape[1]]
    for star in model.wanted[:1]:
        radius = LEAST_SKY_RADIUS * model.psf.width + 0.5
        far = np.hypot(x - star.place.real, y - star.place.imag) > radius
        far &= model.count > model.count.max() / 2
        model.has_sky = model.request.sky is None and far.sum() >= FEWEST_SKY_PIXELS


def rematch(model: FieldModel, given: np.ndarray, radius: float) -> None:
    """Split the blends at the positions, and then take the nearest stars once more."""
    width, standing = model.psf.width, model.standing()
    trials = [
        Star(0j, 0.0).expected_at(complex(place), _GIVEN_ERROR)
        for star, place in zip(standing, given, strict=False)
        if abs(star.place - place) > max(width / 2, ASTRAY)
    ]
    model.fit_around(standing, deblend=True, trials=trials)
    pairs = paired(given, model.places(), max(radius, _GIVEN_ERROR))
    if len(pairs) == len(given) > 0:
        model.wanted[-len(given) :] = [model.stars[pairs[k]] for k in range(len(given))]
        model.mark_wanted()


def are_suitable(model: FieldModel, stars: list[Star]) -> np.ndarray:
    """Return for each star whether it would make a good comparison."""
    like = [abs(s.shape[0]) < 2 * SHAPE_LEEWAY and model.is_sound(s) for s in stars]
    return np.array(like, bool) & is_isolated(stars, model.psf.width)


def choose_comparisons(model: FieldModel) -> None:
    """Add the brightest suitable stars to those that are wanted."""
    pairs = zip(model.stars, are_suitable(model, model.stars), strict=True)
    stars = [star for star, is_good in pairs if is_good and not star.is_wanted]
    stars = [star for star in stars if star.sigmas > 3 * LOCATED_SIGMAS]
    model.wanted += sorted(stars, key=lambda star: -star.flux)[:_MOST_CHOSEN]
    model.mark_wanted()
