"""From a stack of aligned frames to the catalogue of the field and the image of its stars."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._field.stack import AlignedStack
from .._kernels.stamps import Camera
from .catalogue import MOST_GUIDES, Catalogue
from .field_model import FieldModel
from .matching import Request, common_shift, search_radius
from .patch import SHAPE_LEEWAY, Star
from .psf import Psf
from .reference import choose_reference, learn_psf
from .wanted import are_suitable, choose_comparisons, match, rematch


class Survey:
    """Makes the catalogue of one stack."""

    def __init__(
        self, stack: AlignedStack, camera: Camera, request: Request, track: np.ndarray | None
    ) -> None:
        """Prepare a survey. ``track`` holds places of a moving target, which the stack lacks."""
        self._model = FieldModel(stack, camera, request, track)
        #: The mean of the stack, and its noise.
        self.image, self.noise = self._model.image, self._model.noise
        self._listed: list[Star] = []

    def first(self, psf: Psf | None, *, fit_all: bool = False) -> Catalogue:
        """Return the catalogue from the given positions, and any guess of the stars' image."""
        model = self._model
        request = model.request
        model.detect(psf, None)
        radius = search_radius(request, model.psf.fwhm)
        given = model.grid.to_grid(request.places)
        if model.track is not None:
            model.wanted = [Star(complex(model.track[0]), 0.0, is_wanted=True)]
            given = given[1:]
        given = given + common_shift(given, model.places(), radius)
        match(model, given, radius)
        model.given = given
        learn_psf(model)
        rematch(model, given, radius)
        if choose_reference(model) is not model.reference:
            learn_psf(model)
            model.fit_around(model.standing(), deblend=True)
        if request.choose_comparisons or fit_all:
            model.fit_around(model.brightest(len(model.stars) if fit_all else 2 * MOST_GUIDES))
        if request.choose_comparisons:
            choose_comparisons(model)
        return self._catalogue()

    def again(self, known: Catalogue) -> Catalogue:
        """Return the known catalogue, updated from this stack.

        No blend is split or merged, and the scale of the fluxes is kept, so that no light curve
        gets a step.
        """
        model = self._model
        model.detect(known.psf, known)
        learn_psf(model, known)
        model.psf = model.psf.scaled_like(known.psf)
        model.draw()
        model.fit_around(list(dict.fromkeys([*model.standing(), *filter(None, [model.reference])])))
        return self._catalogue()

    def suitable(self) -> np.ndarray:
        """Return for each star of the last catalogue whether it would make a good comparison."""
        return are_suitable(self._model, self._listed)

    def _catalogue(self) -> Catalogue:
        model = self._model
        wanted = set(model.wanted)
        stars = [*model.wanted, *(star for star in model.stars if star not in wanted)]
        self._listed = stars
        reference = stars.index(model.reference) if model.reference else 0
        seen = model.sky[model.count > 0]
        sky = float(np.median(seen)) if model.has_sky and seen.size else model.known_sky()
        # Any width that the reference has beyond its own image belongs to the seeing.
        seeing = np.array([model.reference.shape[0] if model.reference else 0, 0, 0])
        places = model.grid.to_reference(np.array([star.place for star in stars]))
        stars = [
            replace(s, place=complex(at), shape=s.shape - seeing * (s.errors[3] < SHAPE_LEEWAY))
            for s, at in zip(stars, places, strict=True)
        ]
        return Catalogue(
            stars, len(wanted), model.psf, reference, model.psf_sigmas, model.has_sky, sky
        )
