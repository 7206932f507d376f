"""The autocorrelation, and the image that the bispectrum's phases give."""

from __future__ import annotations

import numpy as np
from scipy import fft

from .._kernels.speckle import relax_phases
from .frequencies import half_plane, pupil_transfer
from .fringes import FringeModel
from .reducer import OFFSETS, Spectra

#: The number of sweeps over the frequencies. The first builds the phases outwards from zero, and
#: the others average its errors over all neighbours.
_SWEEPS = 6


def centred(transform: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the image that has this half-plane transform, centred on ``(ny // 2, nx // 2)``."""
    return fft.fftshift(fft.irfft2(transform, shape))


def object_power(model: FringeModel) -> tuple[np.ndarray, np.ndarray]:
    """Return

    O|^2 on the half plane, normalised to 1 at zero, and the restoring beam's transform.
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
    model: FringeModel, spectra: Spectra, power: np.ndarray, bias: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """Return the object convolved with the beam, with unit sum and the primary at the centre.

    ``power`` is the frames' power without its bias, and ``bias`` is from `bispectrum_bias`. Also
    returns how well the image's phases agree with the fitted stars', from 0 to 1.
    """
    shape, (fringes, beam) = spectra.shape, object_power(model)
    ux, uy = half_plane(shape)
    stars, closures = model.visibility_at(ux, uy), _closures(spectra, power, bias)
    phasors = _solve_phases(closures, np.hypot(ux, uy) / model.data.band.cutoff, stars)
    transform = np.sqrt(np.maximum(fringes, 0)) * beam * phasors
    # Closure phases do not tell where the object is. Put it where it best matches the fitted stars.
    match = transform * stars.conj() * np.where(ux > 0, 2, 1)
    y, x = np.unravel_index(fft.irfft2(transform * stars.conj(), shape).argmax(), shape)
    fine = np.linspace(-1, 1, 41)
    along_y = np.exp(2j * np.pi * np.outer(y + fine, uy[:, 0]))
    along_x = np.exp(2j * np.pi * np.outer(ux[0], x + fine))
    near = (along_y @ match @ along_x).real
    row, column = np.unravel_index(near.argmax(), near.shape)
    shift = np.exp(2j * np.pi * (ux * (x + fine[column]) + uy * (y + fine[row])))
    return centred(transform * shift, shape), float(near.max() / np.abs(match).sum())


def _closures(spectra: Spectra, power: np.ndarray, bias: tuple[float, float]) -> np.ndarray:
    """Return the bias-corrected closure phases, as complex numbers weighted by squared SNR."""
    assert spectra.bispectrum is not None
    closures = np.zeros(spectra.bispectrum.shape, np.complex64)
    total = spectra.variance + np.abs(spectra.mean) ** 2
    for closure, triple, (vy, vx) in zip(closures, spectra.bispectrum, OFFSETS, strict=True):
        near = np.s_[:, : power.shape[1] - vx]
        far_power, far_total = (np.roll(p, -vy, axis=0)[:, vx:] for p in (power, total))
        signal = triple[near] - bias[0] * (power[near] + power[vy, vx] + far_power) - bias[1]
        coherence = signal / np.sqrt(total[near] * total[vy, vx] * far_total + 1e-300)
        closure[near] = coherence * np.abs(coherence)
    return closures


def _solve_phases(closures: np.ndarray, fraction: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Return exp(i phase) of the object's transform, solved from the closure phases.

    ``fraction`` is each frequency over the cutoff, and ``stars`` is the fitted stars' visibility.

    Built up from the origin, the phases need no model, but they can slip at a dark fringe. So they
    are also relaxed from those of the fitted stars, and the better fit to the closures is kept.
    """
    order = np.argsort(fraction, axis=None, kind="stable")[: np.count_nonzero(fraction < 1)]
    built = np.zeros(stars.shape, np.complex64)
    built[[0, 0, 1, -1], [0, 1, 0, 0]] = 1  # any other start only moves the image
    order = order[built.flat[order] == 0]
    starts = [built, (np.exp(1j * np.angle(stars)) * (fraction < 1)).astype(np.complex64)]
    fits = [[relax_phases(closures, OFFSETS, order, p) for _ in range(_SWEEPS)][-1] for p in starts]
    return starts[int(np.argmax(fits))]
