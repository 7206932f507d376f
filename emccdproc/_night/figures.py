"""The figure of each kind of result."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from astropy.table import QTable

from .._detector.model import EMGainModel

# Sharp at the width that the page gives a figure, and a night's page still fits in an email.
_DPI = 80
_IMAGE_INCHES = (6.4, 5.2)


def draw(result: Any, path: Path) -> None:
    """Save a model's, a flat's, an image's or a light curve's figure."""
    from matplotlib.figure import Figure

    from .. import plots

    figure = Figure(_IMAGE_INCHES, layout="constrained")
    if isinstance(result, EMGainModel):
        plots.calibration_figure(result, fig=figure)
    elif isinstance(result, QTable):
        plots.photometry_figure(result, fig=figure)
    elif "EMFLPREC" in result.meta and "EMFLAT" not in result.meta:
        plots.flat_figure(result, fig=figure)
    else:
        plots.plot_image(result, ax=figure.add_subplot())
    figure.savefig(path, dpi=_DPI)
