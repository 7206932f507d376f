"""Aligning on an extended target: each frame's correlation with a reference image."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from .measures import MEASURES, fair_brightness
from .shifts import frequencies, phase_ramps, smoothed_spectrum

#: The share of the first frames that each round of building the reference takes, sharpest first.
_ROUNDS = (1.0, 1.0, 0.5, 0.5)
#: A connected region of frequencies is used where the ratio of power to noise exceeds the first
#: value, provided that its peak exceeds the second, which noise alone does not reach.
_NOISE_MARGIN, _SURE_MARGIN = 2.5, 8.0
#: In pixels. Finer detail is left out of the positions, as the pixels' fixed pattern lies there.
_SMOOTHING = 0.8
#: Waves with fewer cycles than this in the window are left out: vignetting and the edges make them.
_LEAST_CYCLES = 2.0


@dataclass(frozen=True)
class ReferenceAligner:
    """Finds where a reference image lies in each window, within ``radius`` of ``centre`` (x, y)."""

    centre: tuple[float, float]
    radius: float
    #: The ``rfft2`` of the reference, and its Wiener weight at each frequency, from `trusted_mean`.
    spectrum: np.ndarray
    trust: np.ndarray
    #: For each of the run's first frames: its weight in the reference, and its (x, y) shift.
    weights: np.ndarray
    shifts: np.ndarray

    @classmethod
    def build(
        cls, cube: np.ndarray, centre: tuple[float, float], radius: float
    ) -> ReferenceAligner:
        """Make the reference by repeatedly aligning the first frames' windows on their own mean."""
        spectra, n = periodic_spectra(cube), len(cube)
        shifts, quality = np.zeros((n, 2)), np.zeros(n)
        for share in _ROUNDS:
            members = np.argsort(-quality, kind="stable")[: max(round(share * n), min(n, 8))]
            aligned = spectra[members] * phase_ramps(cube.shape[1:], *-shifts[members].T)
            weights = np.bincount(members, minlength=n) / len(members)
            aligner = cls(centre, radius, *trusted_mean(aligned), weights, shifts)
            found = aligner._correlate(spectra, cube.shape[1:], 0)
            shifts = np.column_stack([found["x"], found["y"]])
            shifts -= np.median(shifts, axis=0)
            quality = found["sharpness"] / fair_brightness(found["brightness"])
        return aligner

    def numbered(self, frames: np.ndarray) -> ReferenceAligner:
        """Return a copy that knows the numbers in the run of the frames that it was built from."""
        weights, shifts = np.zeros(frames.max() + 1), np.zeros((frames.max() + 1, 2))
        weights[frames], shifts[frames] = self.weights, self.shifts
        return replace(self, weights=weights, shifts=shifts)

    def locate(self, cube: np.ndarray) -> np.ndarray:
        """Return the target's (x, y) in the cleaned windows that the reference is from."""
        measures = self.measure(cube)
        return np.column_stack([measures["x"], measures["y"]])

    def measure(self, cube: np.ndarray, first_frame: int = 0) -> np.ndarray:
        """Return the `MEASURES` of cleaned windows of the frames from ``first_frame`` on."""
        measures = self._correlate(periodic_spectra(cube), cube.shape[1:], first_frame)
        measures["flux"] = cube.sum(axis=(1, 2), dtype=float)
        return measures

    def _correlate(
        self, spectra: np.ndarray, shape: tuple[int, ...], first_frame: int
    ) -> np.ndarray:
        """Return the `MEASURES` of frames from their cross-correlation with the reference.

        ``sharpness`` is the amplitude of a frame's fine detail relative to the reference's, and
        ``brightness`` is that of its coarse detail.
        """
        cross = spectra * np.conj(self.spectrum)
        # A frame that is part of the reference correlates with its own noise, so remove its
        # contribution.
        own = slice(first_frame, first_frame + len(spectra))
        weights = self.weights[own, None, None].astype(np.float32)
        if (n := len(weights)) and self.weights.max() < 1:
            cross[:n] -= (
                weights * np.abs(spectra[:n]) ** 2 * phase_ramps(shape, *self.shifts[own].T)
            )
            cross[:n] /= 1 - weights

        fy, fx = frequencies(shape)
        cycles = (fy * shape[0]) ** 2 + (fx * shape[1]) ** 2
        band = self.trust * cycles / (cycles + _LEAST_CYCLES**2)
        coarse = (band * np.exp(-2 * (np.pi * _SMOOTHING) ** 2 * (fy**2 + fx**2))).astype("f4")
        x, y = _peaks(fft.irfft2(cross * coarse, shape), self.radius)

        measures = np.zeros(len(spectra), MEASURES)
        measures["x"], measures["y"] = x + self.centre[0], y + self.centre[1]
        match = (cross * phase_ramps(shape, -x, -y)).real.reshape(len(spectra), -1)
        twice = np.where(fx > 0, 2, 1)  # for the frequencies that rfft2 leaves out
        # Blur lowers the amplitude in proportion to the frequency squared, so that weight measures
        # it best.
        for name, weight in (("sharpness", band * (fy**2 + fx**2)), ("brightness", coarse)):
            expected = float(np.sum(twice * weight * np.abs(self.spectrum) ** 2))
            measures[name] = match @ (twice * weight / (expected or 1)).ravel()
        return measures


def trusted_mean(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of aligned spectra, and a Wiener weight that is 0 where it is noise."""
    mean = spectra.mean(axis=0)
    power = np.abs(mean) ** 2
    noise = spectra.var(axis=0) / max(len(spectra) - 1, 1)
    ratio = smoothed_spectrum(power, 1.5) / np.maximum(smoothed_spectrum(noise, 1.5), 1e-30)
    patches = ndimage.label(ratio > _NOISE_MARGIN)[0]
    sure = np.isin(patches, patches[ratio > _SURE_MARGIN])
    return mean, sure * (1 - _NOISE_MARGIN / np.maximum(ratio, _NOISE_MARGIN))


def periodic_spectra(cube: np.ndarray) -> np.ndarray:
    """Return each frame's ``rfft2``, without its mean or the steps between opposite edges.

    Those steps stay fixed while a scene that fills the window moves, and would bias the shifts
    towards zero. The smooth image with the same steps solves Laplace's equation, so its spectrum is
    known and can be subtracted.
    """
    fy, fx = frequencies(cube.shape[1:])
    laplacian = 2 * np.cos(2 * np.pi * fy) + 2 * np.cos(2 * np.pi * fx) - 4
    laplacian[0, 0] = 1
    by_row, by_column = (
        ((1 - np.exp(2j * np.pi * f)) / laplacian).astype(np.complex64) for f in (fy, fx)
    )
    spectra = fft.rfft2(cube)
    spectra -= fft.rfft(cube[:, -1] - cube[:, 0])[:, None, :] * by_row
    spectra -= fft.fft(cube[:, :, -1] - cube[:, :, 0])[:, :, None] * by_column
    spectra[:, 0, 0] = 0
    return spectra


def _peaks(correlation: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the (x, y) lag of each cyclic correlation's peak, interpolated on 3 x 3 pixels."""
    n, ny, nx = correlation.shape
    lag_y, lag_x = (np.fft.fftfreq(size, 1 / size) for size in (ny, nx))
    distance = np.hypot(lag_y[:, None], lag_x)
    allowed = np.flatnonzero(distance <= radius)  # lag 0 is first, and so wins if all are equal
    row, column = np.divmod(allowed[correlation.reshape(n, -1)[:, allowed].argmax(axis=1)], nx)

    def at(j: int, i: int) -> np.ndarray:
        return correlation[np.arange(n), (row + j) % ny, (column + i) % nx].astype(float)

    slope_x, slope_y = (at(0, 1) - at(0, -1)) / 2, (at(1, 0) - at(-1, 0)) / 2
    xx, yy = 2 * at(0, 0) - at(0, 1) - at(0, -1), 2 * at(0, 0) - at(1, 0) - at(-1, 0)
    xy = (at(1, -1) + at(-1, 1) - at(1, 1) - at(-1, -1)) / 4
    determinant = np.where(xx * yy > xy**2, xx * yy - xy**2, np.inf)
    x, y = (yy * slope_x - xy * slope_y) / determinant, (xx * slope_y - xy * slope_x) / determinant
    return lag_x[column] + np.clip(x, -1, 1), lag_y[row] + np.clip(y, -1, 1)
