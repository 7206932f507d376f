"""The autocorrelation, and the image that the bispectrum's phases give."""

from __future__ import annotations

import numpy as np
from scipy import fft

from .._kernels.speckle import relax_phases
from .frequencies import half_plane, pupil_transfer
from .fringes import FringeModel
from .reducer import OFFSETS, Spectra

# The first sweep builds the phases outwards. The others average its errors over all neighbours.
_SWEEPS = 6


def centred(transform: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The image with this half-plane transform, with its origin at ``(ny // 2, nx // 2)``."""
    return fft.fftshift(fft.irfft2(transform, shape))


def object_power(model: FringeModel) -> tuple[np.ndarray, np.ndarray]:
    """|O|^2 on the half plane, 1 at zero frequency; and a beam's transform to see it through.

    The beam is the telescope's own, less the frequencies that are too noisy to use. The few that
    were not measured, in the seeing peak and on the axes, are filled in from the fitted stars.
    """
    data, band = model.data, model.data.band
    radius = np.hypot(*half_plane(band.shape))
    power = np.abs(model.visibility_at(*half_plane(band.shape))) ** 2
    power[band.used] = data.power / model.transfer
    noise = (model.envelope + data.bias) ** 2 / (data.n_frames * model.envelope**2)
    rings = np.rint(band.fraction * band.cutoff * min(band.shape)).astype(int)
    filled = np.flatnonzero(counts := np.bincount(rings))
    trust = np.bincount(rings, 1 / (1 + noise))[filled] / counts[filled]
    beam = pupil_transfer(radius / band.cutoff) * np.interp(radius * min(band.shape), filled, trust)
    return power / (1 + np.exp(model.stars[:, 2]).sum()) ** 2, beam / beam[0, 0]


def reconstruct(
    model: FringeModel, spectra: Spectra, power: np.ndarray, shot_variance: float
) -> np.ndarray:
    """The object through the telescope's beam, summing to 1, with the primary at the centre.

    ``power`` is the frames' power without its bias, and ``shot_variance`` the second moment of one
    electron's signal, F^2.
    """
    shape, (fringes, beam) = spectra.shape, object_power(model)
    ux, uy = half_plane(shape)
    phasors = _phases(spectra, power, shot_variance, np.hypot(ux, uy), model.data.band.cutoff)
    transform = np.sqrt(np.maximum(fringes, 0)) * beam * phasors
    # Closure phases do not tell where the object is. Put it where it best matches the fitted stars.
    match = transform * model.visibility_at(ux, uy).conj()
    image = fft.irfft2(match, shape)
    y, x = np.unravel_index(image.argmax(), shape)
    fine = np.linspace(-1, 1, 41)
    along_y = np.exp(2j * np.pi * np.outer(y + fine, uy[:, 0]))
    along_x = np.exp(2j * np.pi * np.outer(ux[0], x + fine)) * np.where(ux[0] > 0, 2, 1)[:, None]
    row, column = np.unravel_index((along_y @ match @ along_x).real.argmax(), (fine.size,) * 2)
    shift = np.exp(2j * np.pi * (ux * (x + fine[column]) + uy * (y + fine[row])))
    return centred(transform * shift, shape)


def _phases(
    spectra: Spectra, power: np.ndarray, shot_variance: float, radius: np.ndarray, cutoff: float
) -> np.ndarray:
    """exp(i phase) of the object's transform, built up from the origin by the closure relation.

    The bispectrum's photon bias is F^2 times the sum of the three powers. Its further term, in the
    number of electrons, is smaller than the seeing peak's power by that number, and is left in.
    """
    assert spectra.bispectrum is not None
    closures = np.zeros(spectra.bispectrum.shape, np.complex64)
    total = spectra.variance + np.abs(spectra.mean) ** 2
    for closure, triple, (vy, vx) in zip(closures, spectra.bispectrum, OFFSETS, strict=True):
        near = np.s_[:, : power.shape[1] - vx]
        far_power, far_total = (np.roll(p, -vy, axis=0)[:, vx:] for p in (power, total))
        signal = triple[near] - shot_variance * (power[near] + power[vy, vx] + far_power)
        coherence = signal / np.sqrt(total[near] * total[vy, vx] * far_total + 1e-300)
        closure[near] = coherence * np.abs(coherence)
    order = np.argsort(radius, axis=None, kind="stable")[: np.count_nonzero(radius < cutoff)]
    phasors = np.zeros(power.shape, np.complex64)
    phasors[[0, 0, 1, -1], [0, 1, 0, 0]] = 1  # any other start only moves the image
    order = order[phasors.flat[order] == 0]
    for _ in range(_SWEEPS):
        relax_phases(closures, OFFSETS, order, phasors)
    return phasors
