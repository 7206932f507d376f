"""Every shared option and every finding, through every task."""

import inspect
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from photutils.aperture import CircularAperture

import emccdproc as em
from emccdproc._cli import main

from .helpers import CAMERA, gamma_frames
from .speckle import speckle_images

SHAPE, N_FRAMES = (48, 64), 160
Y, X = np.indices(SHAPE)
STAR, FLUX, SKY, DARK = (20, 24), 300.0, 0.3, 0.05
RADIUS = np.hypot(X - STAR[0], Y - STAR[1])
PROFILE = np.exp(-(RADIUS**2) / 8) / (8 * np.pi)
#: A vignetted field, whose response at the star is far from the median.
FLAT = 1 - 0.5 * (X / 63) ** 2


def night(flat=1.0, flux=FLUX, **camera):
    return gamma_frames((SKY + flux * PROFILE) * flat + DARK, (N_FRAMES, *SHAPE), **camera)


def star_in(image):
    """The star less its sky, and the sky. A trim may have cut off the right of the image."""
    data = np.asarray(image)
    radius = RADIUS[:, : data.shape[1]]
    sky = np.nanmean(data[(radius > 10) & (radius < 19)])
    return np.nansum(data[radius < 8] - sky), sky


def accumulated(frames, model, *, dark=None, flat=None, **options):
    total = em.PhotonAccumulator(model, **options).add(frames[:100]).add(frames[100:])
    return star_in(total.result(dark=dark, flat=flat))


def curve(frames, model, **options):
    table = em.light_curve(frames, model, STAR, **options)
    return np.nanmean(table["flux"].value), np.nanmean(table["sky"].value)


def single_frames(frames, model, **options):
    images = [frame.data for frame in em.calibrated_frames(frames, model, **options)]
    return star_in(np.ma.masked_invalid(images).mean(axis=0).filled(np.nan))


def speckle(frames, model, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no speckles stand out")  # the star is steady
        result = em.speckle_interferometry(frames, model, bispectrum=False, **options)
    return star_in(result.long_exposure)


def lucky(frames, model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.AlignmentWarning)  # the star is steady
        result = em.lucky_image(frames, model, keep=0.9, guide=STAR, align="star", **options)
    return star_in(result.image)


TASKS = {
    "count": lambda *a, **k: star_in(em.count_photons(*a, **k)),
    "bins": lambda *a, **k: star_in(em.count_photons(*a, frames_per_bin=80, **k).data.mean(0)),
    "accumulator": accumulated,
    "frames": single_frames,
    "curve": curve,
    "lucky": lucky,
    "speckle": speckle,
}
every_task = pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)


@pytest.mark.parametrize(
    "function",
    [em.count_photons, em.calibrated_frames, em.light_curve, em.lucky_image,
     em.speckle_interferometry],
)  # fmt: skip
def test_the_shared_options_have_the_same_names_and_defaults(function):
    shared = dict(inspect.signature(em.count_photons).parameters)
    del shared["strategy"], shared["frames_per_bin"], shared["groups"], shared["align"]
    own = inspect.signature(function).parameters
    assert {name: own[name].default for name in shared} == {k: p.default for k, p in shared.items()}


@every_task
def test_all_the_options_together(task):
    frames = night(FLAT, response=220).astype(int)
    frames[:, :, 60:] = gamma_frames(0, (N_FRAMES, 48, 4), seed=2)  # an overscan
    frames += np.random.default_rng(3).integers(-20, 20, (N_FRAMES, 1, 1))
    frames[:, 24, 34] = gamma_frames(40, N_FRAMES, seed=4)  # a hot pixel in the sky
    frames[7, :, :60] += 3000
    mask = ((X == 34) & (Y == 24)) | (X >= 60)
    flux, sky = task(
        frames,
        CAMERA,
        dark=DARK,
        flat=1234 * FLAT * (X < 60),
        mask=mask,
        overscan="[61:64, :]",
        trim="[1:44, :]",
        exclude=7,
        follow_gain=True,
        protect=(*STAR, 3),
        threads=2,
    )
    # The flat is divided by its median before the trim. The sky gives the gain to about 1 %.
    median = np.median(FLAT * (X < 60))
    assert flux == pytest.approx(FLUX * median, rel=0.03)
    assert sky == pytest.approx(SKY * median, rel=0.05)


def test_master_flat_takes_the_shared_options():
    shared = dict(inspect.signature(em.count_photons).parameters)
    own = dict(inspect.signature(em.master_flat).parameters)
    assert {"strategy", "frames_per_bin", "flat"} <= shared.keys() - own.keys()
    assert all(own[name].default == shared[name].default for name in own)
    frames = gamma_frames(30 * FLAT + 5, (N_FRAMES, *SHAPE)).astype(int)
    frames[:, :, 60:] = gamma_frames(0, (N_FRAMES, 48, 4), seed=2)  # an overscan
    frames += np.random.default_rng(3).integers(0, 400, (N_FRAMES, 1, 1))
    frames[7, :, :30] += 30000
    options = {"overscan": "[61:64, :]", "trim": "[1:56, :]", "exclude": 7, "threads": 2}
    flat = em.master_flat(frames, CAMERA, dark=5, mask=X == 34, **options)
    np.testing.assert_array_equal(flat.mask, X[:, :56] == 34)
    assert flat.meta["NCOMBINE"] == N_FRAMES - 1
    ratio = flat.data / FLAT[:, :56]
    assert ratio[:, -10:].mean() == pytest.approx(ratio[:, :10].mean(), rel=0.005)


def clipped():
    return np.minimum(night(flux=2000), 16383), {}


def blank():
    frames = night()
    frames[50:53] = 0
    return frames, {}


def other_gain():
    return night(response=150), {}


def higher_gain():
    return night(response=260), {}


def other_noise():
    return night(noise=14), {}


def flat_with_its_bias():
    return night(FLAT), {"flat": 500 + 1000 * FLAT}


def glitch():
    frames = night()
    frames[60, 40:43] += gamma_frames(20, (3, 64), bias=0)
    return frames, {}


FINDINGS = {
    clipped: "saturates? at 16383",
    blank: "blank|zero",
    other_gain: "gain does not fit",
    higher_gain: "gain does not fit",
    other_noise: "read noise is about 1.[34]",
    flat_with_its_bias: "flat seems to hold its bias",
    glitch: "glitch in frame 60",
}


@every_task
@pytest.mark.parametrize("fault", FINDINGS)
def test_every_finding_is_reported(task, fault):
    frames, options = fault()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.EMCCDWarning)
        with pytest.warns(em.EMCCDWarning, match=FINDINGS[fault]):
            task(frames, CAMERA, **options)


@every_task
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flat": np.ones((5, 5))}, "flat has shape"),
        ({"flat": -FLAT}, "flat must be positive"),
        ({"mask": FLAT}, "mask must be a boolean image"),
        ({"mask": X >= 0}, "leave no pixel to use"),
        ({"follow_gain": "yes"}, "follow_gain must be"),
    ],
)
def test_bad_options_are_refused_alike(task, options, message):
    with pytest.raises(em.EMCCDError, match=message):
        task(night(), CAMERA, **options)


@pytest.mark.parametrize("fault", [clipped, blank, other_gain, higher_gain, other_noise, glitch])
def test_master_flat_reports_the_findings_too(fault):
    test_every_finding_is_reported(em.master_flat, fault)


@pytest.mark.parametrize("selection", ["frame", "fourier"])
def test_a_halo_that_fills_the_window_is_not_taken_for_a_higher_gain(selection):
    light = 1500 * speckle_images(300, size=128, d_over_r0=20)[:, 48:80, 48:80] + 0.02
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.EMCCDWarning)
        warnings.simplefilter("error", em.ModelMismatchWarning)
        frames = gamma_frames(light, light.shape)
        result = em.lucky_image(frames, CAMERA, selection=selection, guide=(16, 16))
    assert result.long_exposure.meta["EMGNMEAS"] > 1.2
    assert result.long_exposure.data.mean() == pytest.approx(light.mean(), rel=0.02)


@every_task
def test_follow_gain_on_a_vignetted_sky_gives_the_flux_or_a_warning(task):
    with warnings.catch_warnings(record=True, action="always") as caught:
        flux, _ = task(night(FLAT, response=220), CAMERA, flat=FLAT, follow_gain=True)
    warned = any("too uncertain to follow" in str(warning.message) for warning in caught)
    assert warned != (flux == pytest.approx(FLUX * np.median(FLAT), rel=0.03))


def test_the_plain_mean_says_that_it_cannot_follow_the_gain():
    with pytest.warns(em.EMCCDWarning, match="follow_gain=True has no effect"):
        em.count_photons(night(), CAMERA, "analogue", follow_gain=True)


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("photometry run.npy --self-calibrate --list-stars -o a.ecsv", "--follow-gain yes"),
        ("calibrate run.npy --photon-transfer --bias 500 -o a.fits", "--drift row"),
    ],
)
def test_a_shared_flag_with_no_effect_is_refused(command, flag, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("run.npy", night())
    assert main(f"{command} {flag}".split()) != 0
    assert f"{flag.split()[0]} has no effect" in capsys.readouterr().err


def test_a_flat_in_adu_without_its_bias_draws_no_warning():
    flux, _ = TASKS["count"](night(FLAT), CAMERA, flat=3000 * FLAT, dark=DARK)
    assert flux == pytest.approx(FLUX * np.median(FLAT), rel=0.02)


def test_errors_after_a_flat(tmp_path):
    response = np.where(X < 20, 0.3, 1.0)
    frames = gamma_frames(0.5 * response + DARK, (200, *SHAPE))
    image = em.count_photons(frames, CAMERA, dark=DARK, flat=response)
    em.write_result(image, tmp_path / "image.fits")
    image = em.combine_results([em.read_result(tmp_path / "image.fits")])
    for errors in (image.uncertainty.array, em.expected_uncertainty(image, CAMERA, 0.5).array):
        for part in (X < 19, X > 20):
            assert np.std(((image.data - 0.5) / errors)[part]) == pytest.approx(1, abs=0.08)
    sums = em.aperture_flux(image, CircularAperture([(10, 24), (40, 24)], 5), sky=0.3, model=CAMERA)
    width = (sums["upper"] - sums["flux"]) / sums["flux_err"]
    np.testing.assert_allclose(width, 1.645, rtol=0.1)

    noisy = CCDData(response, unit="electron", uncertainty=StdDevUncertainty(0.1 * response))
    added = em.count_photons(frames, CAMERA, dark=DARK, flat=noisy).uncertainty.array ** 2
    np.testing.assert_allclose(added - image.uncertainty.array**2, 0.01 * image.data**2, atol=1e-6)


def test_single_frames_mask_a_clip_that_the_model_does_not_name():
    frames, _ = clipped()
    with pytest.warns(em.SaturationWarning):
        masks = [frame.mask for frame in em.calibrated_frames(frames, CAMERA)]
    np.testing.assert_array_equal(masks, frames == 16383)


def test_the_command_line_takes_a_flat_and_a_mask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames, mask = night(FLAT), X == 50
    fits.writeto("run.fits", frames)
    fits.writeto("mask.fits", mask.astype("u1"))
    CCDData(FLAT, unit="electron", mask=Y == 3).write("flat.fits")
    CAMERA.write("model.fits")
    command = "count run.fits --model model.fits --flat flat.fits --mask mask.fits --overwrite -o"
    assert main([*command.split(), "out.fits"]) == 0
    flat = np.ma.array(FLAT, mask=Y == 3)
    expected = em.count_photons(frames, CAMERA, flat=flat, mask=mask)
    np.testing.assert_array_equal(expected.mask, mask | (Y == 3))
    np.testing.assert_allclose(em.read_result("out.fits").data, expected.data, rtol=1e-6)
    assert main([*command.split(), "flat.fits"]) != 0
