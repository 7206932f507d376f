"""Long, narrow frames fill their figures, and ordinary ones keep square pixels."""

import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from matplotlib.figure import Figure

import emccdproc as em


def image(shape):
    data = np.random.default_rng(1).uniform(1, 2, shape)
    return CCDData(data, unit="electron", uncertainty=StdDevUncertainty(data / 10))


@pytest.mark.parametrize("shape", [(40, 2048), (2048, 40)])
@pytest.mark.parametrize("figure", [em.plots.result_figure, em.plots.flat_figure])
def test_narrow_frames_fill_the_figure(shape, figure):
    fig = figure(image(shape), fig=Figure())
    fig.draw_without_rendering()
    boxes = [ax.get_position() for ax in fig.axes if ax.images]
    assert sum(box.width * box.height for box in boxes) > 0.5
    assert all((box.width > box.height) == (shape[1] > shape[0]) for box in boxes)


def test_other_frames_keep_square_pixels():
    assert em.plots.plot_image(image((40, 100)), ax=Figure().add_subplot()).get_aspect() == 1
