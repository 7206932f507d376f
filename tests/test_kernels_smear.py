"""The kernels that undo and measure smear, against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import signal

from emccdproc._detector.smear import Smear
from emccdproc._kernels import condition
from emccdproc._preprocess.batch import Batch

from .helpers import gamma_frames


@pytest.mark.parametrize("nx", [5, 60])
@pytest.mark.parametrize(
    ("shares", "response"),
    [
        ((0.2,), [0.8, 0.2]),
        ((0.01,), [0.99, 0.01]),
        ((-0.13,), [1, -0.13]),
        ((0.05, 0.03, 0.02, 0.01, 0.01), [0.88, 0.05, 0.03, 0.02, 0.01, 0.01]),
    ],
)
def test_smear_is_undone_by_the_inverse_filter(shares, response, nx):
    raw = gamma_frames(1, (2, 3, nx))
    bias, drift = np.full((3, nx), 500, "f4"), np.arange(6, dtype="f4").reshape(2, 3)
    stack = Batch(raw, bias, drift, np.zeros((0, 0, 0), bool), Smear(shares)).stack()
    expected = signal.lfilter([1], response, raw - 500.0 - drift[..., None])
    rows = condition.condition_rows(stack, np.arange(6), 0.0)
    np.testing.assert_allclose(rows, expected.reshape(6, nx), atol=0.02)
    # A span may start anywhere and cross rows, whatever room it is given.
    for start, room in ((3, nx), (nx - 2, 4 * nx), (nx + nx // 2, nx + 9)):
        out = np.empty(3 * nx - 1 - start, "f4")
        condition.condition_span(stack, 1, start, 3 * nx - 1, 0.0, out, np.empty(room, "f4"))
        np.testing.assert_allclose(out, expected[1].ravel()[start:-1], atol=0.02)
