"""The model's parameters, their units, and the record of the fit that measured them."""

from dataclasses import dataclass, field

import astropy.units as u
import numpy as np

UNITS = {
    "response": u.adu / u.electron,
    "em_gain": u.one,
    "conversion_gain": u.electron / u.adu,
    "read_noise": u.adu,
    "bias": u.adu,
    "bias_map": u.adu,
    "dark_charge": u.electron,
    "serial_cic": u.one,
    "smear": u.one,
    "saturation": u.adu,
    "nominal_gain": u.one,
    "row_time": u.s,
}


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The correlations of a fit's errors, and the data that it fitted.

    ``names`` orders the rows of ``correlation``. ``columns`` are equally long 1-D arrays, such as a
    histogram and its fit, from which the diagnostic figure is drawn.
    """

    names: tuple[str, ...]
    correlation: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)

    def correlation_of(self, names: list[str]) -> np.ndarray:
        """Return the correlation matrix of these parameters; those not fitted are independent."""
        matrix = np.eye(len(names))
        fitted = [i for i, name in enumerate(names) if name in self.names]
        rows = [self.names.index(names[i]) for i in fitted]
        matrix[np.ix_(fitted, fitted)] = self.correlation[np.ix_(rows, rows)]
        return matrix
