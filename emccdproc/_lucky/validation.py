"""Cross-validation of an aligner, on pixels that took no part in finding the shifts.

Any alignment sharpens the photons that it was found from, even if they are only noise. So each
quarter of the pixels is moved by the shift that the other three quarters give.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from .reference import ReferenceAligner, periodic_spectra, trusted_mean
from .shifts import cutouts, frequencies, phase_ramps
from .speckles import SpeckleAligner

Aligner = SpeckleAligner | ReferenceAligner
#: A core is a real speckle if it is this many times the highest pixel of the image aligned another
#: way. The brightest spots of simulated planets gave up to 1.25.
_REAL_CORE = 1.5
#: The kernel that interpolates over the held-out pixels. It gives the three other pixels of each 2
#: x 2 block equal total weight.
_STAND_IN = np.array([[[1, 2, 1], [2, 0, 2], [1, 2, 1]]], np.float32) / 12


@dataclass(frozen=True)
class Trial:
    """The outcome of aligning the first frames."""

    #: In pixels rms, each way: the noise in one frame's position, and the scatter of positions.
    error: float
    scatter: float
    #: The power spectrum of the mean aligned frame less its noise, and its weight from
    #: `trusted_mean`.
    power: np.ndarray
    trust: np.ndarray
    #: In electrons: the highest pixel of that mean with its noisy frequencies removed, and the mean
    #: value of the held-out light at the positions found.
    highest: float
    core: float
    n_frames: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, aligner: Aligner, cube: np.ndarray) -> Trial:
        """Cross-validate an aligner on cleaned windows."""
        stand_in, positions, core = ndimage.convolve(cube, _STAND_IN, mode="mirror"), [], 0.0
        aligned = np.zeros((len(cube), cube.shape[1], cube.shape[2] // 2 + 1), np.complex64)
        for j, i in itertools.product(range(2), repeat=2):
            seen, held_out = cube.copy(), np.zeros_like(cube)
            seen[:, j::2, i::2] = stand_in[:, j::2, i::2]
            positions.append(found := aligner.locate(seen))
            held_out[:, j::2, i::2] = cube[:, j::2, i::2]
            held_out = _smoothed(held_out)
            aligned += periodic_spectra(held_out) * phase_ramps(cube.shape[1:], *-found.T)
            core += float(cutouts(held_out, found[:, 0], found[:, 1], 1).mean())
        jackknife = 3 * np.var(positions, axis=0).mean()
        scatter = np.var(positions, axis=1).mean()
        return cls._from_spectra(aligned, cube, jackknife**0.5, scatter**0.5, core)

    @classmethod
    def unaligned(cls, cube: np.ndarray) -> Trial:
        """Return the outcome of leaving the frames unshifted, for comparison."""
        return cls._from_spectra(periodic_spectra(_smoothed(cube)), cube, 0.0, 0.0, 0.0)

    @classmethod
    def _from_spectra(
        cls, spectra: np.ndarray, cube: np.ndarray, error: float, scatter: float, core: float
    ) -> Trial:
        mean, trust = trusted_mean(spectra)
        power = np.abs(mean) ** 2 - spectra.var(axis=0) / max(len(spectra) - 1, 1)
        highest = float(fft.irfft2(mean * (trust > 0), cube.shape[1:]).max() + cube.mean())
        return cls(error, scatter, power, trust, highest, core, len(cube), cube.shape[1:])

    def detail_over(self, other: Trial) -> float:
        """Return the mean squared gradient of this trial's image over that of another's."""
        fy, fx = frequencies(self.shape)
        weight = np.maximum(self.trust, other.trust) * (fy**2 + fx**2)
        mine, theirs = (max(float(np.sum(weight * t.power)), 1e-30) for t in (self, other))
        return mine / theirs

    def has_core_above(self, other: Trial) -> bool:
        """Return whether this trial's core is far brighter than any pixel of another's image.

        In poor seeing such a core has too little of the light to show in `detail_over`.
        """
        return self.core > _REAL_CORE * other.highest


def _smoothed(cube: np.ndarray) -> np.ndarray:
    """Return the frames, smoothed just enough to hide the lattice of a quarter's pixels."""
    for axis in (1, 2):
        cube = ndimage.convolve1d(cube, [0.25, 0.5, 0.25], axis, mode="mirror")
    return cube
