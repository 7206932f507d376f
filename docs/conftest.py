from importlib.util import find_spec

import matplotlib
import pytest

matplotlib.use("agg")

# specreduce cannot be installed beside the oldest supported scipy and matplotlib.
collect_ignore = [] if find_spec("specreduce") else ["tutorials/spectrum.rst"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
