"""Figures of calibrations, results and plans.

The ``plot_*`` functions draw on one matplotlib axes, ``ax`` or else a new one, and return it. The
``*_figure`` functions arrange several of them in ``fig`` or a new figure, and return that.
"""

from ._calibration import calibration_figure, plot_bias, plot_fit, plot_residuals
from ._finder import plot_finder_chart
from ._flat import flat_figure
from ._groups import groups_figure
from ._images import plot_image, plot_light_curve, result_figure
from ._lucky import lucky_figure, plot_profiles, plot_quality
from ._nonlinearity import plot_nonlinearity
from ._photometry import photometry_figure, plot_photometry
from ._plan import plot_plan
from ._speckle import plot_contrast, plot_power_spectrum, speckle_figure

__all__ = [
    "calibration_figure",
    "flat_figure",
    "groups_figure",
    "lucky_figure",
    "photometry_figure",
    "plot_bias",
    "plot_contrast",
    "plot_finder_chart",
    "plot_fit",
    "plot_image",
    "plot_light_curve",
    "plot_nonlinearity",
    "plot_photometry",
    "plot_plan",
    "plot_power_spectrum",
    "plot_profiles",
    "plot_quality",
    "plot_residuals",
    "result_figure",
    "speckle_figure",
]
