"""Which stars are measured in a stretch of frames, with which neighbours, and on which sky."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._field.stack import Grid
from .catalogue import FEWEST_SKY_PIXELS, LEAST_SKY_RADIUS, Catalogue
from .psf import WIDE_RADIUS

#: Radii in widths: of the weighted pixels, and of the aperture.
WEIGHT_RADIUS, APERTURE_RADIUS = 2.0, 1.6
#: A neighbour's flux is fitted in each frame if it comes within the first number of widths. Within
#: the second, or if it is bright, its expected image is *drawn* and subtracted. The light of other
#: stars is taken to be uniform.
_FITTED, _DRAWN = 3.0, 5.0
#: Neither is done if its light would change the star's flux by less than these shares.
_FITTED_SPILL, _DRAWN_SPILL = 0.01, 3e-4
#: The largest number of neighbours that are fitted with one star.
_MOST_FITTED = 6
#: The sky's ring starts at this many widths, if there is room.
_SKY_RADIUS = 3.0
#: The ring has this many times the star's effective area, so that it adds 2 % to a faint star's
#: noise, within these limits on its number of pixels.
_SKY_AREA, _SKY_PIXELS = 30, (250, 12_000)
#: A pixel of the ring is used if its modelled starlight is below this many of its sigmas, or this
#: fraction of the star's peak. In a crowded field, at least this fraction of the pixels is used,
#: the darkest.
_SKY_LIGHT_SIGMAS, _SKY_LIGHT_SHARE, _DARKEST_SHARE = 0.05, 5e-4, 0.4
#: Neighbours' light is compared with a star's flux, or with this fraction of its noise in one frame
#: if that is more. Averaging many frames reaches fluxes that low.
_LONG_RUN_NOISE = 1 / 30


@dataclass(frozen=True)
class Layout:
    """The stars to measure in a stretch, each with its group of neighbours and its sky ring.

    The measured stars come first: the wanted ones, the reference and the guides.
    """

    #: The number in the catalogue of each star that is measured or drawn.
    numbers: np.ndarray
    #: As in `photometry.Stars`.
    groups: np.ndarray
    n_fitted: np.ndarray
    #: For each star that is measured: its ring as in `photometry.sum_sky`, the light per pixel of
    #: the stars that are not drawn, and whether it guides.
    rings: np.ndarray
    far_light: np.ndarray
    is_guide: np.ndarray
    reference: int

    @property
    def n_measured(self) -> int:
        """The number of stars that have a group."""
        return len(self.groups)


def lay_out(
    catalogue: Catalogue,
    guides: np.ndarray,
    starlight: np.ndarray,
    seen: np.ndarray,
    grid: Grid,
    track: np.ndarray | None,
    sky_variance: float,
    excess: float,
) -> Layout:
    """Return the layout: each measured star's group of neighbours and its sky annulus (ring).

    ``starlight`` is the image of the stars that stand still, and ``seen`` the pixels that frames
    cover. ``track`` has some places of a target that moves. ``sky_variance`` is that of one sample.
    """
    psf, places, fluxes = catalogue.psf, catalogue.places, catalogue.fluxes
    measured = list(
        dict.fromkeys([*range(catalogue.n_wanted), catalogue.reference, *guides.tolist()])
    )
    numbers, noise = {k: at for at, k in enumerate(measured)}, math.sqrt(psf.area * sky_variance)
    sizes = np.exp(np.maximum([star.shape[0] for star in catalogue.stars], 0))
    groups, n_fitted, rings, far_light = [], [], [], []
    for k in measured:
        offsets = places - places[k]
        if track is not None:
            passing = places[:, None] - track if k == 0 else (track - places[k])[None]
            offsets[: len(passing)] = passing[
                np.arange(len(passing)), np.abs(passing).argmin(axis=1)
            ]
        offsets /= sizes  # an extended neighbour reaches further
        distances = np.abs(offsets) / psf.width
        wide = WIDE_RADIUS - WEIGHT_RADIUS if k == catalogue.reference else 0
        nearer = offsets * np.maximum(1 - (1 + wide) / np.maximum(distances, 1e-9), 0)
        spill = (
            fluxes / sizes**2 * psf.at(nearer) * psf.area / max(fluxes[k], noise * _LONG_RUN_NOISE)
        )
        spill[: catalogue.n_wanted] += _FITTED_SPILL * (distances[: catalogue.n_wanted] < _FITTED)
        spill[k] = 0
        drawn = (spill > _DRAWN_SPILL) & (
            (distances < _DRAWN + wide) | (spill > 10 * _FITTED_SPILL)
        )
        others = np.flatnonzero(drawn)[np.argsort(-spill[drawn], kind="stable")]
        fitted = others[(distances[others] < _FITTED) & (spill[others] >= _FITTED_SPILL)]
        fitted = fitted[:_MOST_FITTED].tolist()
        group = [k, *fitted, *(j for j in others.tolist() if j not in fitted)]
        groups.append([numbers.setdefault(j, len(numbers)) for j in group])
        n_fitted.append(1 + len(fitted))
        drawn[k] = True
        drawn[0] |= track is not None
        far_light.append(float((fluxes / sizes**2)[~drawn] @ psf.at(-offsets[~drawn])))
        # A bright star needs less sky; but the target may fade.
        share = 1.0 if k == 0 else np.clip(9 / (1 + excess * fluxes[k] / noise**2), 0.3, 1)
        n_pixels = np.clip(_SKY_AREA * psf.area * share * (k < catalogue.n_wanted), *_SKY_PIXELS)
        most = max(
            _SKY_LIGHT_SIGMAS * math.sqrt(sky_variance), _SKY_LIGHT_SHARE * fluxes[k] / psf.area
        )
        middle = places[k] if k or track is None else track[len(track) // 2]
        ring = _ring(starlight, seen, complex(grid.to_grid(middle)), psf.width, int(n_pixels), most)
        rings.append(ring if catalogue.has_sky else (0.0, 0.0, 0.0))
    table = np.full((len(groups), max(map(len, groups))), -1)
    for row, group in zip(table, groups, strict=True):
        row[: len(group)] = group
    return Layout(
        numbers=np.array(list(numbers)),
        groups=table,
        n_fitted=np.array(n_fitted),
        rings=np.array(rings),
        far_light=np.array(far_light),
        is_guide=np.isin(measured, guides),
        reference=numbers[catalogue.reference],
    )


def _ring(
    starlight: np.ndarray,
    seen: np.ndarray,
    place: complex,
    width: float,
    n_pixels: int,
    most: float,
) -> tuple[float, float, float]:
    """Return the inner and outer radius of a star's sky, and the most starlight in its pixels."""
    inner = _SKY_RADIUS * width
    reach = math.ceil(math.sqrt(inner**2 + n_pixels / (math.pi * _DARKEST_SHARE)))
    x, y = round(place.real), round(place.imag)
    window = np.s_[
        max(y - reach, 0) : max(y + reach + 1, 0), max(x - reach, 0) : max(x + reach + 1, 0)
    ]
    rows, columns = np.nonzero(seen[window])
    radii = np.abs(columns + window[1].start + 1j * (rows + window[0].start) - place)
    light = starlight[window][rows, columns][radii < reach]
    radii = radii[radii < reach]
    if len(radii) < FEWEST_SKY_PIXELS:
        return inner, float(reach), math.inf
    # In a small window the ring moves in, until it has half of the pixels beyond the least radius.
    least = LEAST_SKY_RADIUS * width
    room = np.sort(radii[radii > least])
    inner = min(
        inner,
        room[-min(len(room) // 2, n_pixels) - 1] if len(room) > 4 * FEWEST_SKY_PIXELS else least,
    )
    beyond = radii > inner
    if beyond.any():
        most = max(most, float(np.quantile(light[beyond], _DARKEST_SHARE)))
    most = most if beyond.sum() > 4 * FEWEST_SKY_PIXELS else math.inf
    clear = np.sort(radii[beyond & (light <= most)])
    return float(inner), float(clear[n_pixels]) if len(clear) > n_pixels else float(reach), most
