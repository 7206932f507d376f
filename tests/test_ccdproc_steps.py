"""Each of ccdproc's steps in each place of a script: the table in docs/guide/ccdproc.rst.

A step either leaves flux and error right, in silence, or draws a message that names it.
"""

import re
import warnings
from functools import cache

import astropy.units as u
import ccdproc
import numpy as np
import pytest
from astropy.nddata import CCDData
from scipy import ndimage

import emccdproc as em

from .helpers import STRATEGIES, assert_honest, assert_unbiased, gamma_frames, sky_wcs

MODEL = em.EMGainModel(response=200, read_noise=10, conversion_gain=10, stages=None)
THRESHOLDS = {"analogue": em.Analogue(), "pc": em.PhotonCounting(), "pp": em.PoissonProbability()}
FLUX, N_FRAMES, SHAPE = 0.2, 16, (48, 48)
FLAT = np.tile(np.linspace(0.7, 1.3, SHAPE[1]), (SHAPE[0], 1))
UNLOGGED = {"add_keyword": False}

# ccdproc and numpy remark on masked pixels and on their own deprecations.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The following attributes were set",
    "ignore::RuntimeWarning",
    "ignore::astropy.utils.exceptions.AstropyDeprecationWarning",
)


def unbiased_frames(flux=FLUX, shape=SHAPE, n_frames=N_FRAMES, seed=1):
    cube = gamma_frames(flux, (n_frames, *shape), seed=seed) - 500.0
    return [CCDData(frame, unit="adu") for frame in cube]


def in_electrons(ccd):
    return ccdproc.gain_correct(ccd, 10 * u.electron / u.adu)


def lacosmic(ccd, **options):
    return ccdproc.cosmicray_lacosmic(in_electrons(ccd), **{"readnoise": 100.0} | options)


def median_cleaned(ccd, error, **options):
    return ccdproc.cosmicray_median(ccd, np.full(ccd.shape, error), mbox=5, **options)


def projected(ccd, **options):
    ccd, target = CCDData(ccd, wcs=sky_wcs()), sky_wcs()
    target.wcs.crpix += 0.4
    return ccdproc.wcs_project(ccd, target, **options)


def shifted(ccd, shift, **options):
    return ccdproc.transform_image(ccd, ndimage.shift, shift=shift, order=1, **options)


def dark_subtracted(ccd, **options):
    dark = CCDData(np.full(ccd.shape, 0.013), unit=ccd.unit)
    return ccdproc.subtract_dark(ccd, dark, 1 * u.s, 1 * u.s, **options)


def flat_corrected(ccd, **options):
    return ccdproc.flat_correct(ccd, CCDData(FLAT, unit=ccd.unit), **options)


def averaged(counts):
    """The mean without a header, so that only the data can show what was done."""
    return ccdproc.Combiner(counts).average_combine()


def reduced(frames, route, model=MODEL):
    way, name = route.split()
    if way == "count":
        return em.count_photons(frames, model, name)
    counts = [THRESHOLDS[name].apply(frame, model) for frame in frames]
    return em.PhotometricCorrector(name, model).correct(averaged(counts))


def check(call, named, flux=FLUX):
    """The call names a step; or, if none is given, it is silent and right."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            image = call()
        except em.EMCCDError as error:
            messages.append(str(error))
    messages += [str(w.message) for w in caught if issubclass(w.category, em.EMCCDWarning)]
    if named:
        assert any(re.search(named, message) for message in messages), messages
        return
    assert messages == []
    hidden = np.zeros(image.shape, bool) if image.mask is None else image.mask
    assert hidden.mean() < 0.05
    assert_unbiased(image.data[~hidden], flux, 0.01)
    assert_honest(image[~hidden], 0.1)


ROUTES = [f"count {name}" for name in STRATEGIES] + [f"apply {name}" for name in THRESHOLDS]

#: Each step on single frames, with what the message must name.
BEFORE_COUNTING = {
    "nothing": (lambda f: f, None),
    "trim_image": (lambda f: ccdproc.trim_image(f, "[5:44, 3:40]"), None),
    "gain_correct": (in_electrons, None),
    "create_deviation": (
        lambda f: ccdproc.create_deviation(in_electrons(f), readnoise=100 * u.electron),
        None,
    ),
    "ccd_process": (
        lambda f: ccdproc.ccd_process(
            f,
            trim="[1:40, :]",
            error=True,
            gain=10 * u.electron / u.adu,
            readnoise=100 * u.electron,
            bad_pixel_mask=np.eye(48, 40, dtype=bool),
        ),
        None,
    ),
    "flip": (lambda f: ccdproc.transform_image(f, np.flipud), None),
    "subtract_dark": (dark_subtracted, "subtract_dark"),
    "flat_correct": (flat_corrected, "flat_correct"),
    "ccd_process with a flat": (
        lambda f: ccdproc.ccd_process(f, master_flat=CCDData(FLAT, unit="adu")),
        "flat_correct",
    ),
    "lacosmic": (lacosmic, "cosmicray_lacosmic"),
    "lacosmic at its default noise": (lambda f: lacosmic(f, readnoise=6.5), "cosmicray_lacosmic"),
    "lacosmic, mild": (lambda f: lacosmic(f, sigclip=20, cleantype="idw"), "cosmicray_lacosmic"),
    "lacosmic without its mask": (
        lambda f: CCDData(lacosmic(f).data, unit="electron"),
        "cosmicray_lacosmic",
    ),
    "cosmicray_median": (lambda f: median_cleaned(f, 10.0), "cosmicray_median"),
    "cosmicray_median, mild": (lambda f: median_cleaned(f, f.data.std()), "cosmicray_median"),
    "cosmicray_median, grown": (lambda f: median_cleaned(f, 10.0, gbox=2, rbox=5), "cosmicray_med"),
    "median_filter": (lambda f: ccdproc.median_filter(f, 3), "median_filter"),
    "background_deviation_filter": (
        lambda f: CCDData(ccdproc.background_deviation_filter(f.data[:24, :24], 3), unit="adu"),
        "another filter",
    ),
    "block_average": (lambda f: ccdproc.block_average(f, 2), "block_average|smoothing"),
    "block_replicate": (lambda f: ccdproc.block_replicate(f, 2), "block_replicate"),
    "rebin": (lambda f: ccdproc.rebin(f, (96, 96)), "rebin"),
    "small shift": (lambda f: shifted(f, (0.05, 0)), "transform_image"),
    "unlogged shift": (lambda f: shifted(f, (0.4, 0.3), **UNLOGGED), "transform_image"),
    "unlogged wcs_project": (lambda f: projected(f, **UNLOGGED), "wcs_project"),
}


@cache
def processed(step):
    return [BEFORE_COUNTING[step][0](frame) for frame in unbiased_frames()]


# Harmful steps are found before any strategy acts, so one route of each kind is enough for them.
@pytest.mark.parametrize(
    ("step", "route"),
    [
        (step, route)
        for step, (_, named) in BEFORE_COUNTING.items()
        for route in (["count optimal", "apply pc"] if named else ROUTES)
    ],
)
def test_before_counting(step, route):
    frames = processed(step)
    check(lambda: reduced(frames, route), BEFORE_COUNTING[step][1])


@pytest.mark.parametrize("route", ["count optimal", "count pc", "apply pc", "apply pp"])
def test_block_reduce_before_counting(route):
    check(
        lambda: reduced([ccdproc.block_reduce(f, 2) for f in unbiased_frames()], route), "block_r"
    )


@pytest.mark.parametrize(
    ("width", "flux", "route", "named"),
    [
        (4, 0.01, "apply pc", "subtract_overscan"),
        (16, 0.004, "apply pp", "subtract_overscan"),
        (4, 0.01, "count optimal", "subtract_overscan"),
        (4, 0.01, "apply analogue", None),
        (16, 0.01, "count pc", None),
        (16, 0.5, "apply pc", None),
    ],
)
def test_overscan_row_by_row(width, flux, route, named):
    light = np.pad(np.full((96, 96), flux), [(0, 0), (width, 0)])
    frames = [
        ccdproc.subtract_overscan(f, overscan=f[:, :width], **UNLOGGED)[:, width:]
        for f in unbiased_frames(light, light.shape, 24)
    ]
    check(lambda: reduced(frames, route), named, flux)


@pytest.mark.parametrize(("n_bias", "named"), [(5, "subtract_bias"), (100, None)])
def test_noise_of_a_master_bias(n_bias, named):
    master = averaged(unbiased_frames(0, n_frames=n_bias, seed=2))
    frames = [ccdproc.subtract_bias(f, master) for f in unbiased_frames(0.02, n_frames=40)]
    check(lambda: reduced(frames, "apply pc"), named, 0.02)


@pytest.mark.parametrize("route", ["count optimal", "apply pc"])
@pytest.mark.parametrize(("sky", "hot"), [(0.005, 2), (0.005, 8), (0.2, 5), (0.2, 50), (1, 0)])
def test_masked_bad_pixels_are_not_taken_for_cleaning(sky, hot, route):
    bad = np.random.default_rng(3).random(SHAPE) < 0.02
    frames = [CCDData(f, mask=bad) for f in unbiased_frames(np.where(bad, hot, sky), n_frames=40)]
    check(lambda: reduced(frames, route), None, sky)


@cache
def counted(name, flux=FLUX, shape=SHAPE):
    return [THRESHOLDS[name].apply(f, MODEL) for f in unbiased_frames(flux, shape, 40)]


ROBUST = {"sigma_clip_func": "median", "sigma_clip_dev_func": "mad_std"}
#: The options of ccdproc.combine, with what the message must name.
COMBINATIONS = {
    "average": ({}, None),
    "single precision": ({"dtype": np.float32}, None),
    "equal weights": ({"weights": np.full(40, 3.0)}, None),
    "sigma_clip": ({"sigma_clip": True}, "(?i)clipp"),
    "robust sigma_clip": ({"sigma_clip": True, **ROBUST}, "(?i)clipp"),
    "clip_extrema": ({"clip_extrema": True}, "(?i)clipp"),
    "minmax_clip": ({"minmax_clip": True, "minmax_clip_max": 0.9}, "(?i)clipp"),
    "median": ({"method": "median"}, "median"),
    "sum": ({"method": "sum"}, "sum"),
    "scale": ({"scale": np.linspace(1, 2, 40)}, "scaling"),
}


@pytest.mark.parametrize("flux", [0.03, 1])
@pytest.mark.parametrize("name", THRESHOLDS)
@pytest.mark.parametrize("how", COMBINATIONS)
def test_combining_counts(how, name, flux):
    options, named = COMBINATIONS[how]
    if (name, how, flux) == ("pc", "sigma_clip", 1):
        named = None  # neither 0 nor 1 is an outlier
    # Without its photons, a faint analogue mean is a true dark: only the header can tell,
    # and only if the first frame held well over a hundred electrons.
    if (name, how, flux) == ("analogue", "robust sigma_clip", 0.03):
        mean = ccdproc.combine(counted(name, flux, (96, 96)), **options)
    else:
        mean = ccdproc.combine(counted(name, flux), **options)
        mean.meta = {}
    check(lambda: em.PhotometricCorrector(name, MODEL).correct(mean, n_frames=40), named, flux)


@pytest.mark.parametrize("name", ["pc", "pp"])
def test_unequal_weights(name):
    mean = ccdproc.combine(counted(name), weights=np.linspace(0.1, 2, 40))
    check(lambda: em.PhotometricCorrector(name, MODEL).correct(mean, n_frames=40), "weights")


#: Each step on the mean of counts, with what the message must name.
BEFORE_CORRECTING = {
    "trim_image": (lambda m: ccdproc.trim_image(m, "[1:24, 1:24]"), None),
    "subtract_dark": (dark_subtracted, "subtract_dark"),
    "unlogged subtract_dark": (lambda m: dark_subtracted(m, **UNLOGGED), "subtract_dark"),
    "flat_correct": (flat_corrected, "flat_correct"),
    "unlogged flat_correct": (lambda m: flat_corrected(m, **UNLOGGED), "flat_correct"),
    "median_filter": (lambda m: ccdproc.median_filter(m, 3), "median_filter"),
    "block_reduce": (lambda m: ccdproc.block_reduce(m, 2), "block_reduce"),
    "block_average": (lambda m: ccdproc.block_average(m, 2), "block_average"),
    "block_replicate": (lambda m: ccdproc.block_replicate(m, 2), "block_replicate"),
    "transform_image": (lambda m: shifted(m, (0.4, 0.3), **UNLOGGED), "transform_image|smooth"),
    "wcs_project": (lambda m: projected(m, **UNLOGGED), "wcs_project"),
}


@pytest.mark.parametrize("name", ["pc", "pp"])
@pytest.mark.parametrize("step", BEFORE_CORRECTING)
def test_before_correcting(step, name):
    function, named = BEFORE_CORRECTING[step]
    mean = function(ccdproc.combine(counted(name)))
    check(lambda: em.PhotometricCorrector(name, MODEL).correct(mean, n_frames=40), named)


def test_low_gain_counts_that_start_at_two_are_not_taken_for_clipped():
    model, strategy = MODEL.replace(response=25), em.PoissonProbability()
    cube = gamma_frames(0.02, (20, *SHAPE), response=25) - 500.0
    mean = averaged([strategy.apply(frame, model) for frame in cube])
    assert mean.data[mean.data > 0].min() == pytest.approx(2 / 20)
    assert_unbiased(em.PhotometricCorrector(strategy, model).correct(mean).data, 0.02, 0.01)


@pytest.mark.parametrize("name", THRESHOLDS)
@pytest.mark.parametrize(("response", "noise"), [(200, 10), (60, 5), (1000, 2)])
def test_frames_without_light_draw_no_warning(response, noise, name):
    model = MODEL.replace(response=response, read_noise=noise)
    cube = gamma_frames(0, (12, *SHAPE), response=response, noise=noise) - 500.0
    mean = ccdproc.combine([THRESHOLDS[name].apply(frame, model) for frame in cube])
    image = em.PhotometricCorrector(name, model).correct(mean, n_frames=12)
    assert abs(image.data.mean()) < 0.002


def test_counts_with_masked_samples():
    rng = np.random.default_rng(4)
    counts = [CCDData(c.data, unit=c.unit, mask=rng.random(SHAPE) < 0.2) for c in counted("pp")]
    corrector, mean = em.PhotometricCorrector("pp", MODEL), averaged(counts)
    check(lambda: corrector.correct(mean), "n_frames for each pixel")
    check(lambda: corrector.correct(mean, n_frames=sum(~c.mask for c in counts)), None)


#: Each step on a result that keeps its errors right, with the flux that it leaves.
AFTERWARDS = {
    "trim_image": (lambda i: ccdproc.trim_image(i, "[5:44, 3:40]"), FLUX),
    "subtract_dark": (dark_subtracted, FLUX - 0.013),
    "flat_correct": (flat_corrected, FLUX * np.mean(1 / FLAT)),
    "ccd_process": (
        lambda i: ccdproc.ccd_process(i, master_flat=CCDData(FLAT, unit="electron")),
        FLUX * np.mean(1 / FLAT),
    ),
    "flip": (lambda i: ccdproc.transform_image(i, np.flipud), FLUX),
}


@pytest.mark.parametrize("route", ["count optimal", "apply pp"])
@pytest.mark.parametrize("step", AFTERWARDS)
def test_afterwards(step, route):
    function, flux = AFTERWARDS[step]
    check(lambda: function(reduced(processed("nothing"), route)), None, flux)


@pytest.mark.parametrize("how", ["average", "median", "sum", "sigma_clip", "clip_extrema", "scale"])
def test_combining_frames_before_counting(how):
    frame = ccdproc.combine(unbiased_frames(n_frames=40), **COMBINATIONS[how][0])
    check(lambda: em.count_photons(frame, MODEL), "combin")
