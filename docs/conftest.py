from importlib.metadata import version
from importlib.util import find_spec

import matplotlib
import pytest

matplotlib.use("agg")

# specreduce cannot be installed beside the oldest supported scipy and matplotlib.
collect_ignore = [] if find_spec("specreduce") else ["tutorials/spectrum.rst"]
# These draw their stars with a model that photutils has had since version 2.
if find_spec("photutils") is None or int(version("photutils").split(".")[0]) < 2:
    collect_ignore += ["tutorials/pulsar.rst", "tutorials/reduction.rst"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
