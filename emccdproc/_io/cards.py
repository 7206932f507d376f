"""The header cards that say how a result was made. ``docs/reference/formats.rst`` explains them.

Stored files hold these cards, so a card may be added, but never renamed or given another meaning.
"""

from typing import Any

from astropy.io import fits

#: Each card with its comment.
CARDS = {
    # The software, the strategy and the model
    "EMCCDVER": "emccdproc version",
    "EMSTRAT": "",
    "EMRESP": "[adu/electron] model response",
    "EMNOISE": "[adu] model read noise",
    "EMBIAS": "[adu] mean model bias",
    "EMDARK": "[electron] model dark charge",
    "EMSERCIC": "model serial CIC, events per pixel",
    "EMSMEAR": "model smear",
    "EMSTAGES": "model stages; 0: exponential limit",
    "EMFTRANS": "frame transfer: row time over exposure",
    "EMNONLIN": "largest relative correction of non-linearity",
    # Thresholded frames
    "EMTHRESH": "[adu] lowest boundary above bias",
    "EMWHOLE": "share of whole values, rest halves; -1: other",
    "EMSATLEV": "[adu] saturation of the raw frames",
    "EMNPIX": "pixels of a frame when it was thresholded",
    "EMTOTAL": "counts in a frame when it was thresholded",
    # Calibrated frames
    "EMFRAME": "number of this frame, from 0",
    "EMTIME": "[s] mid-exposure, since the first frame began",
    # A flux
    "EMCORR": "photometric correction",
    "EMDRIFT": "[adu] mean bias drift removed",
    "EMCOSMIC": "cosmic rays dropped",
    "EMNOUT": "rows in the table of outliers",
    "EMNEXCL": "frames left out, on request or as bad",
    "EMGNUSED": "mean gain used, over the model's",
    "EMGNSPAN": "range of that ratio along the run",
    "EMGNMEAS": "gain measured on the sky, over the model's",
    "EMGNERR": "relative error of that measurement",
    "EMNVARY": "pixels treated as varying light",
    "EMNSAT": "pixels that saturate in some frames",
    "EMDARKSB": "dark subtracted",
    "EMDARKLV": "[electron] median of the dark subtracted",
    "EMDARKER": "[electron] median error of that dark",
    "EMFLAT": "divided by a flat field",
    "EMCALREL": "relative calibration error of all pixels",
    "EMCALABS": "[electron] calibration error of the zero level",
    "EMLEVERR": "",
    # A flat field
    "EMFLPREC": "median relative error of a pixel's response",
    "EMFLLOW": "[electron] light in the faintest flats",
    "EMFLHIGH": "[electron] light in the brightest flats",
    "EMFLREJ": "share of the samples left out under stars",
    # Times
    "EMNTIMED": "frames that the dates and airmass describe",
    "EMTDOUBT": "",
    # Combined results
    "EMNIMAGE": "results that were combined",
    "EMDARKID": "label of the dark that they all shared",
    "EMAREA": "area of a pixel over that before reprojection",
    # Time bins
    "EMEXCL": "",
    "EMBINS": "bins that this slice holds, start:stop:step",
    "EMNFRAME": "frames in all bins",
    "EMNGROUP": "groups; EMGnnnnn is label, first frame, frames",
    "EMGRPBY": "source of the labels",
    "EMGROUP": "label of this group of frames",
    "EMPERIOD": "[s] period of the fold",
    "EMPDOT": "derivative of that period",
    "EMEPOCH": "moment of phase 0, as it was given",
    "EMNPHASE": "phase bins in a period",
    "EMTZERO": "UTC of time 0",
    "EMTSTEP": "[s] from one bin to the next",
    "EMTSRC": "source of the times",
    "EMTKNOWN": "F: frames without times have no dead time",
    # Lucky imaging
    "EMKEEP": "fraction of the frames kept",
    "EMFINE": "pixels of this image per raw pixel, each way",
    "EMSELECT": "selection of whole frames, or by frequency",
    "EMALIGN": "what the frames were aligned on",
    "EMNLOST": "frames in which the stars were not found",
    "EMINFLAT": "excess of the guide star's core, from its noise",
    "EMGUIDEX": "guide star in this image, from 0",
    "EMGUIDEY": "guide star in this image, from 0",
    # Speckle interferometry
    "EMFLUX": "[electron] of the stars in one frame",
    "EMPHBIAS": "[electron2] mean photon bias removed",
    "EMFLOOR": "measured noise floor over the model's",
    "EMFLOORE": "error of EMFLOOR",
    "EMRIPPLE": "relative ripple of the floor along the readout",
    "EMDIFLIM": "[pixel] diffraction limit",
    "EMWINDOW": "part of the frames that was analysed",
    "EMPAPOLE": "pole from which position_angle counts",
    "EMPADATE": "[yr] pole of position_angle_of_date",
    "EMSCALE": "[arcsec/pixel] scale of the separations",
    "EMPHASES": "agreement of the phases with the fitted stars",
    "EMSPKREF": "calibrated by a reference star",
}


def set_cards(header: fits.Header, **values: Any) -> None:
    """Write some of the `CARDS`, each with its comment."""
    for key, value in values.items():
        header[key] = (value, CARDS[key])
