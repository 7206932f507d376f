"""Aligning on a star: the position and height of its brightest speckle."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from .measures import MEASURES
from .shifts import frequencies

#: Samples are raised to this power before filtering. That lowers the weight of high samples, which
#: the gain register makes the noisiest.
_POWER = 0.7
#: The autocorrelation is fitted up to this many pixels.
_LAGS = 10
#: The narrowest and the widest speckles that are fitted, in pixels.
_WIDTHS = (2.0, 12.0)
#: The radius of a star's core, in speckle widths. At Nyquist sampling it holds 3 x 3 pixels.
CORE_RADIUS = 0.75
#: The Wiener filter for companions has the noise term floor + electrons / flux. These values gave
#: the most accurate flux ratios for guide stars of 100 to 3000 electrons per frame.
_WIENER_FLOOR, _WIENER_ELECTRONS = 0.3, 2000


class Companion(NamedTuple):
    """A star beside the guide star: its offset in pixels, and its light over the guide star's."""

    dx: float
    dy: float
    ratio: float


@dataclass(frozen=True)
class SpeckleAligner:
    """Finds the brightest speckle within ``radius`` of ``centre`` (x, y) in the guide's window."""

    centre: tuple[float, float]
    radius: float
    fwhm: float
    #: The star's electrons per frame.
    flux: float
    companions: tuple[Companion, ...] = ()
    #: Whether frames are aligned to a fraction of a pixel. If so, sharpness is the interpolated
    #: height of the peak; if not, it is the value in the peak's pixel.
    between_pixels: bool = False
    #: The fraction of the core's light that is real, as opposed to noise that made it the
    #: brightest.
    real_share: float = 1.0

    def locate(self, cube: np.ndarray) -> np.ndarray:
        """Return the star's (x, y) in each cleaned window."""
        matched, searched, _ = self._filtered(cube)
        return refined_peaks(matched, *_highest(searched))[0]

    def measure(self, cube: np.ndarray, first_frame: int = 0) -> np.ndarray:
        """Return the `MEASURES` of cleaned windows."""
        matched, searched, kernel = self._filtered(cube)
        row, column = _highest(searched)
        positions, height = refined_peaks(matched, row, column)
        if not self.between_pixels:
            height = matched[np.arange(len(cube)), row, column].astype(float)
        measures = np.zeros(len(cube), MEASURES)
        measures["x"], measures["y"] = positions.T
        measures["flux"] = measures["brightness"] = cube.sum(axis=(1, 2), dtype=float)
        measures["sharpness"] = self._electrons(height)
        measures["core"], measures["real_core"], drop = self._leave_one_photon_out(
            cube, searched, kernel, row, column
        )
        measures["sharpness_drop"] = measures["sharpness"] - self._electrons(height - drop)
        return measures

    def with_real_share(self, cube: np.ndarray) -> SpeckleAligner:
        """Return a copy whose ``real_share`` is measured on these windows.

        The measurement depends a little on the share, so it is made twice.
        """
        aligner = self
        for _ in range(2):
            measures = aligner.measure(cube)
            share = measures["real_core"].sum() / max(measures["core"].sum(), 1e-9)
            aligner = replace(self, real_share=float(np.clip(share, 0, 1)))
        return aligner

    def _filtered(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the filtered frames, a copy with -inf beyond the radius, and the kernel."""
        padding = 3 * self.fwhm + max((math.hypot(c.dx, c.dy) for c in self.companions), default=0)
        shape = tuple(fft.next_fast_len(n + math.ceil(padding), True) for n in cube.shape[1:])
        transfer = self._filter(shape)
        spectra = fft.rfft2(np.maximum(cube, 0) ** np.float32(_POWER), shape)
        spectra *= transfer
        matched = fft.irfft2(spectra, shape)[:, : cube.shape[1], : cube.shape[2]]
        y, x = np.indices(cube.shape[1:])
        near = np.hypot(x - self.centre[0], y - self.centre[1]) <= self.radius
        return matched, np.where(near, matched, -np.inf), fft.irfft2(transfer, shape)

    def _electrons(self, height: np.ndarray) -> np.ndarray:
        """Turn the height of a filtered peak into about the electrons of that speckle.

        The same speckle in any companions counts too.
        """
        stars = 1 + sum(companion.ratio for companion in self.companions)
        return np.maximum(height, 0) ** (1 / _POWER) * 3 * self.fwhm**2 * stars

    @property
    def _core(self) -> np.ndarray:
        """The (y, x) offsets of the core's pixels, as two rows."""
        return _disc(CORE_RADIUS * np.clip(self.fwhm, *_WIDTHS))

    def _filter(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the filter that finds speckles: the telescope's transfer function to a power.

        The power rises for faint stars, which smooths more. With companions the filter adds up the
        same speckle in every star, which singles out the guide star even in an equal pair. Where
        there are enough photons, it also divides out the fringes between the stars.
        """
        fy, fx = frequencies(shape)
        share = np.minimum(np.hypot(fy, fx) * self.fwhm / 1.03, 1)  # of the cut-off
        transfer = np.maximum(np.arccos(share) - share * np.sqrt(1 - share**2), 0) * 2 / np.pi
        transfer **= min(0.5 + 14 / math.sqrt(max(self.flux, 1)), 2.5)
        if not self.companions:
            return transfer.astype(np.float32)
        stars = 1 + sum(
            c.ratio * np.exp(-2j * np.pi * (fx * c.dx + fy * c.dy)) for c in self.companions
        )
        inverse = np.conj(stars) / (
            np.abs(stars) ** 2 + _WIENER_FLOOR + _WIENER_ELECTRONS / max(self.flux, 1)
        )
        return (transfer * inverse / np.mean((inverse * stars).real)).astype(np.complex64)

    def _leave_one_photon_out(
        self,
        cube: np.ndarray,
        searched: np.ndarray,
        kernel: np.ndarray,
        row: np.ndarray,
        column: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each frame's ``core`` and ``real_core``, and its peak's drop without one photon.

        A photon helps to choose the speckle that it is then counted in, which inflates the core.
        Photons arrive independently, so there is no such bias if each is judged by the choice that
        would have been made without it. That choice is the peak, a pixel beside it, or the
        brightest other speckle.
        """
        core, frame = self._core, np.arange(len(cube))
        light = _around(cube, row, column, core, 0)
        beside = _disc(1.5)
        others = searched.copy()
        near = _disc(self.fwhm)
        others[
            frame[:, None],
            np.clip(row[:, None] + near[0], 0, cube.shape[1] - 1),
            np.clip(column[:, None] + near[1], 0, cube.shape[2] - 1),
        ] = -np.inf
        rival = np.array(_highest(others))
        heights = np.column_stack(
            [_around(searched, row, column, beside, -np.inf), others[frame, *rival]]
        )
        places = np.concatenate(
            [np.repeat(beside[:, None], len(cube), 1), (rival - [row, column])[..., None]], axis=2
        )
        # Axes from here: (y or x,) frame, pixel of the core, candidate.
        lags = places[:, :, None, :] - core[:, None, :, None]
        removed = (
            np.maximum(light, 0) ** _POWER - _less_one_photon(light, self.real_share) ** _POWER
        )
        without = heights[:, None, :] - removed[..., None] * kernel[lags[0], lags[1]]
        choice = without.argmax(axis=2)[..., None]
        distance = np.take_along_axis(np.hypot(*lags), choice, 2)[..., 0]
        real = light * (distance <= np.hypot(*core).max() + 1e-6)
        loss = heights.max(axis=1)[:, None] - without.max(axis=2)
        weights = np.maximum(real, 0)
        drop = (loss * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-9)
        return light.sum(axis=1), real.sum(axis=1), drop


def _less_one_photon(core: np.ndarray, real_share: float) -> np.ndarray:
    """Return the samples of the cores, as (frames, pixels), each with one photon removed.

    Of n photons with exponential gains, one that is drawn by its charge holds 2 / (n + 1) of the
    sample on average. The likely n follows from the sample, and from the real light that the
    core's other pixels show.
    """
    core = np.maximum(core, 0)
    light = real_share * (core.sum(axis=1, keepdims=True) - core) / (core.shape[1] - 1)
    photons = 0.25 + np.sqrt(light * core + 0.75**2)
    return core * np.maximum(photons - 1, 0) / (photons + 1)


def _highest(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and column of each frame's highest value."""
    return np.divmod(cube.reshape(len(cube), -1).argmax(axis=1), cube.shape[2])


def refined_peaks(
    cube: np.ndarray, row: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (x, y) and height of one peak in each frame, interpolated by parabolas."""
    frame, positions = np.arange(len(cube)), np.column_stack([column, row]).astype(float)
    peak = cube[frame, row, column].astype(float)
    height = peak.copy()
    for axis, (j, i) in enumerate([(0, 1), (1, 0)]):
        before, after = (
            cube[
                frame,
                np.clip(row + side * j, 0, cube.shape[1] - 1),
                np.clip(column + side * i, 0, cube.shape[2] - 1),
            ]
            for side in (-1, 1)
        )
        curvature = np.maximum(2 * peak - before - after, 1e-9)
        offset = np.clip((after - before) / (2 * curvature), -0.5, 0.5)
        positions[:, axis] += offset
        height += offset * (after - before) / 4
    return positions, height


def _disc(radius: float) -> np.ndarray:
    """Return the (y, x) offsets of the pixels within a radius, as two rows."""
    offsets = np.indices((2 * int(radius) + 1,) * 2).reshape(2, -1) - int(radius)
    return offsets[:, np.hypot(*offsets) <= radius]


def _around(
    cube: np.ndarray, row: np.ndarray, column: np.ndarray, offsets: np.ndarray, outside: float
) -> np.ndarray:
    """Return the values at offsets from one pixel in each frame, as (frames, offsets)."""
    y, x = row[:, None] + offsets[0], column[:, None] + offsets[1]
    inside = (y >= 0) & (y < cube.shape[1]) & (x >= 0) & (x < cube.shape[2])
    return np.where(inside, cube[np.arange(len(cube))[:, None], y * inside, x * inside], outside)


def speckle_width(cube: np.ndarray) -> float:
    """Return the FWHM of a speckle in pixels, from the frames' autocorrelation.

    Lag 0 is left out of the fit, because it includes the photon noise.
    """
    cube, products = np.nan_to_num(cube), np.zeros(_LAGS)
    for turned in (cube, cube.swapaxes(1, 2)):
        for lag in range(1, min(_LAGS + 1, turned.shape[1])):
            products[lag - 1] += np.einsum(
                "nyx,nyx->", turned[:, lag:], turned[:, :-lag], dtype=float
            )
    lags, best = np.arange(1.0, _LAGS + 1), (math.inf, 2.0)
    for fwhm in np.geomspace(*_WIDTHS, 24):
        # Speckles correlate as an Airy pattern, and the halo is the smooth rest.
        angle = 3.233 * lags / fwhm
        design = np.column_stack([(2 * special.j1(angle) / angle) ** 2, lags**0, lags**2, lags**4])
        amounts = np.linalg.lstsq(design, products, rcond=None)[0]
        if amounts[0] > 0:
            best = min(best, (float(np.sum((design @ amounts - products) ** 2)), float(fwhm)))
    return best[1]
