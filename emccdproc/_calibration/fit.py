"""The likelihood fit of the detector to a histogram."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from .._detector.physics import Detector
from .histogram import Binned

NAMES = ("bias", "read_noise", "response", "dark_charge", "serial_cic")
#: Near a gain of twice the noise, serial events look like a lower gain, and a little non-Gaussian
#: noise looks like many of them. This weak prior (mean, sigma) holds them to what cameras have.
SERIAL_PRIOR = (0.05, 0.15)
_WELL_MEASURED, _DEMANDED = 0.012, 4.5
MOST_FLUX = 8.0
_LEAST_NOISE, _LEAST_FLUX = 0.12, 1e-7


@dataclass(frozen=True)
class Fit:
    """The best detector, flux and offset of the samples, with the covariance in `NAMES` order."""

    detector: Detector
    flux: float
    offset: float
    covariance: np.ndarray
    chi2: float
    dof: int
    data: Binned
    #: The relative error of the gain within this fit, whatever it held fixed.
    precision: float

    @property
    def values(self) -> np.ndarray:
        """The parameters in `NAMES` order."""
        found = self.detector
        return np.array([self.offset, found.noise, found.gain, self.flux, found.serial_cic])

    @property
    def errors(self) -> dict[str, float]:
        """1-sigma errors by name."""
        return dict(zip(NAMES, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def p_value(self) -> float:
        """The chance of a worse fit if the model is right."""
        return float(special.chdtrc(self.dof, self.chi2))

    def columns(self) -> dict[str, np.ndarray]:
        """The histogram, the fit, and the fit's parts by what a sample holds."""
        data, quiet = self.data, replace(self.detector, serial_cic=0.0)
        total = data.expected(self.detector, self.flux, self.offset)
        unlit = data.expected(self.detector, 0.0, self.offset) * math.exp(-self.flux)
        empty = data.expected(quiet, 0.0, self.offset) * math.exp(
            -self.flux - self.detector.serial_cic
        )
        return {
            "low": data.edges[:-1] - self.offset,
            "high": data.edges[1:] - self.offset,
            "counts": data.counts.astype(float),
            "fit": total,
            "empty": empty,
            "serial": np.maximum(unlit - empty, 0),
            "electrons": np.maximum(total - unlit, 0),
        }


def deviance_residuals(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Residuals whose squares sum to twice the negative Poisson log-likelihood ratio."""
    expected = np.maximum(expected, 1e-9)
    return np.sign(counts - expected) * np.sqrt(2 * np.maximum(special.kl_div(counts, expected), 0))


def fit_histogram(data: Binned, start: Detector, flux: float) -> Fit:
    """Fit all five parameters, from further starts if the first gives a poor or tailless fit."""
    best = _fit(data, start, flux)
    centres = (data.edges[1:] + data.edges[:-1]) / 2
    tail = data.counts * (centres > 4.5 * start.noise)
    if tail.sum() > 5 and (best.chi2 > 3 * best.dof or best.detector.gain < best.detector.noise):
        gain = max(float(np.average(centres, weights=tail)) - 4.5 * start.noise, start.noise)
        share = tail.sum() / data.phases.sum() * math.exp(4.5 * start.noise / gain)
        other = _fit(data, replace(start, gain=gain, serial_cic=0.0), -math.log1p(-min(share, 0.9)))
        best = min(best, other, key=lambda fit: fit.chi2)
    return best


def without_unmeasured_serial_cic(fit: Fit) -> Fit:
    """The fit without serial CIC, if the data neither measure it well nor demand it.

    Left free there, it would swing the gain by a tenth or more from one dark to the next. The
    errors still allow for it: they grow by the change that leaving it out makes.
    """
    # With no other electrons, serial ones leave the covariance singular: it is then of no use.
    singular = fit.flux < fit.errors["dark_charge"]
    if fit.errors["serial_cic"] < _WELL_MEASURED and not singular:
        return fit
    start = replace(fit.detector, serial_cic=0.0, gain=fit.detector.gain * (0.7 if singular else 1))
    held = _fit(fit.data, start, fit.flux + fit.detector.serial_cic / 5, serial=False)
    if held.chi2 - fit.chi2 > _DEMANDED**2 * max(fit.chi2 / fit.dof, 1):
        return fit
    change = 1.2 * (held.values - fit.values)  # at 1, the truth would lie outside half the time
    covariance = (held if singular else fit).covariance + np.outer(change, change)
    covariance[-1, -1] += _WELL_MEASURED**2 * singular
    return replace(held, covariance=covariance)


def _fit(data: Binned, start: Detector, flux: float, *, serial: bool = True) -> Fit:
    """One local fit. The register's shape stays that of ``start``."""
    unit, size = max(start.noise, _LEAST_NOISE * 1.5), 4 + serial

    def unpack(x: np.ndarray) -> tuple[Detector, float, float]:
        offset, noise, gain, flux, cic = np.append(x, 0)[:5].tolist()
        detector = replace(start, noise=noise * unit, gain=gain * start.gain, serial_cic=cic)
        return detector, flux, (offset - 1) * unit

    def residuals(x: np.ndarray) -> np.ndarray:
        detector, flux, offset = unpack(x)
        # Real noise has wings. Without this floor, a few samples there would set the read noise.
        expected = data.expected(detector, flux, offset) + 0.02
        prior = (detector.serial_cic - SERIAL_PRIOR[0]) / SERIAL_PRIOR[1]
        return np.append(deviance_residuals(data.counts + 0.02, expected), prior)

    def jacobian(x: np.ndarray) -> np.ndarray:
        # Steps well above the ripple that the distribution's grid leaves.
        here, steps = residuals(x), np.diag(2e-4 * np.maximum(x, [1, 0, 0, 1e-4, 0.1][:size]))
        return np.transpose([(residuals(x + step) - here) / step.sum() for step in steps])

    lower = np.array([-9, max(_LEAST_NOISE / unit, 0.1), 0.03, _LEAST_FLUX, 0])[:size]
    upper = np.array([11, 10, 30, MOST_FLUX, 2])[:size]
    first = np.array([1, 1, 1, flux, max(start.serial_cic, 0.01)])[:size]
    first = np.clip(first, lower + 1e-6, upper - 1e-6)
    best = optimize.least_squares(
        residuals, first, jacobian, (lower, upper), x_scale="jac", ftol=1e-5, max_nfev=40
    )
    detector, flux, offset = unpack(best.x)
    expected = data.expected(detector, flux, offset)
    filled = np.maximum(expected, data.counts / 3) > 3
    chi2 = float(np.sum(deviance_residuals(data.counts, expected)[filled] ** 2))
    dof = max(int(filled.sum()) - size, 1)
    slopes = best.jac / [unit, unit, start.gain, 1, 1][:size]
    if special.chdtrc(dof, chi2) < 0.003:  # a misfit beyond chance raises the errors with it
        slopes[:-1] /= math.sqrt(chi2 / dof)
    norms = np.linalg.norm(slopes, axis=0) + 1e-150
    information = (slopes / norms).T @ (slopes / norms) + 1e-12 * np.eye(size)
    covariance = np.pad(np.linalg.inv(information) / np.outer(norms, norms), (0, 5 - size))
    precision = math.sqrt(covariance[2, 2]) / detector.gain
    return Fit(detector, flux, offset, covariance, chi2, dof, data, precision)
