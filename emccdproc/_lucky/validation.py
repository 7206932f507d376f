"""How well an aligner does, judged by photons that it has not seen.

Any alignment sharpens the photons that it was found from, even if they are only noise. So each
quarter of the pixels is moved by the shift that the other three quarters give.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .reference import ReferenceAligner, periodic_spectra, trusted_mean
from .shifts import frequencies, phase_ramps
from .speckles import SpeckleAligner

Aligner = SpeckleAligner | ReferenceAligner
#: Shares a held-out pixel's weight equally among the three other pixels of each 2 x 2.
_STAND_IN = np.array([[[1, 2, 1], [2, 0, 2], [1, 2, 1]]], np.float32) / 12


@dataclass(frozen=True)
class Trial:
    """The outcome of aligning the first frames."""

    #: In pixels rms, each way: the noise in one frame's position, and the scatter of positions.
    error: float
    scatter: float
    #: The mean of the aligned frames: its power spectrum less the noise, and where that is sure.
    power: np.ndarray
    trust: np.ndarray
    n_frames: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, aligner: Aligner, cube: np.ndarray) -> Trial:
        """Cross-validate an aligner on cleaned windows."""
        stand_in, positions = ndimage.convolve(cube, _STAND_IN, mode="mirror"), []
        aligned = np.zeros((len(cube), cube.shape[1], cube.shape[2] // 2 + 1), np.complex64)
        for j, i in itertools.product(range(2), repeat=2):
            seen = cube.copy()
            seen[:, j::2, i::2] = stand_in[:, j::2, i::2]
            positions.append(aligner.locate(seen))
            held_out = np.zeros_like(cube)
            held_out[:, j::2, i::2] = cube[:, j::2, i::2]
            aligned += _spectra(held_out) * phase_ramps(cube.shape[1:], *-positions[-1].T)
        jackknife = 3 * np.var(positions, axis=0).mean()
        scatter = np.var(positions, axis=1).mean()
        return cls(jackknife**0.5, scatter**0.5, *_mean_power(aligned), len(cube), cube.shape[1:])

    @classmethod
    def unaligned(cls, cube: np.ndarray) -> Trial:
        """The same for frames that stay where they are."""
        return cls(0.0, 0.0, *_mean_power(_spectra(cube)), len(cube), cube.shape[1:])

    def detail_over(self, other: Trial) -> float:
        """The mean squared gradient of this trial's image over that of another's."""
        fy, fx = frequencies(self.shape)
        weight = np.maximum(self.trust, other.trust) * (fy**2 + fx**2)
        mine, theirs = (max(float(np.sum(weight * t.power)), 1e-30) for t in (self, other))
        return mine / theirs


def _spectra(cube: np.ndarray) -> np.ndarray:
    """Spectra of the frames, smoothed just enough to hide the lattice of a quarter's pixels."""
    for axis in (1, 2):
        cube = ndimage.convolve1d(cube, [0.25, 0.5, 0.25], axis, mode="mirror")
    return periodic_spectra(cube)


def _mean_power(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, trust = trusted_mean(spectra)
    return np.abs(mean) ** 2 - spectra.var(axis=0) / max(len(spectra) - 1, 1), trust
