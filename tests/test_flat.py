"""Master flats, against the response that the frames were made with."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from scipy import ndimage

import emccdproc as em
from emccdproc._cli import main

from .helpers import assert_drawn, gamma_frames

SHAPE = (80, 96)
Y, X = np.indices(SHAPE)
LOW_GAIN = em.EMGainModel(response=10, read_noise=10, bias=500, stages=None)
HIGH_GAIN = em.EMGainModel(response=200, read_noise=10, bias=500, stages=None, dark_charge=0.05)
CCD = em.EMGainModel(em_gain=1, response=0.5, read_noise=4, bias=500)


def true_flat(shape=SHAPE):
    """Vignetting, the ring of a grain of dust, and 2 % of scatter between pixels."""
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    dust = 0.1 * np.exp(-(((np.hypot(x - 0.3, y - 0.6) - 0.08) / 0.025) ** 2))
    scatter = np.random.default_rng(0).normal(1, 0.02, shape)
    return (1 - 0.7 * ((x - 0.55) ** 2 + (y - 0.5) ** 2)) * (1 - dust) * scatter


TRUE = true_flat()


def taken(light, model, seed=1):
    """Frames of a cube of light, from simulators that share no code with the package."""
    if model.em_gain != 1:
        light = light + model.dark_charge.value
        return gamma_frames(light, light.shape, response=model.response.value, seed=seed)
    rng = np.random.default_rng(seed)
    raw = rng.poisson(light) / 2 + rng.normal(500, 4, light.shape)
    return np.rint(raw).clip(0, 65535).astype(np.uint16)


def dome(level, n_frames, response=TRUE):
    return level * response * np.ones((n_frames, 1, 1))


def twilight(level, n_pointings, per_pointing=1, step=7.0):
    """A sky that fades tenfold and whose gradient turns, with 12 stars that have wings."""
    rng, n = np.random.default_rng(5), n_pointings * per_pointing
    stars, peaks = rng.random((12, 2)) * SHAPE, level * np.geomspace(0.02, 3, 12)
    fields = []
    for i in range(n_pointings):
        places = (stars + i * step * np.array([0.6, 0.8])) % SHAPE
        squares = (Y - places[:, :1, None]) ** 2 + (X - places[:, 1:, None]) ** 2
        fields.append(np.tensordot(peaks, (1 + squares / 8) ** -3, 1))
    time = np.linspace(0, 1, n)[:, None, None]
    gradient = 1 + 0.1 * (time - 0.32) * (X / 95 - 0.5)  # it is even in the mean over the light
    return (level * 0.1**time * gradient + np.repeat(fields, per_pointing, axis=0)) * TRUE


def run(command):
    return main(command.split())


def figures(flat, truth=TRUE):
    """The worst patch of 5 x 5 pixels beyond 3 sigmas, and the scatter over the error."""
    ratio = flat.data / truth
    scale = np.nanmean(ratio)
    off, error = np.nan_to_num(ratio / scale - 1), flat.uncertainty.array / truth / scale
    patches = abs(ndimage.uniform_filter(off, 5, mode="constant"))
    noise = np.sqrt(abs(ndimage.uniform_filter(np.nan_to_num(error**2), 5, mode="constant")) / 25)
    return np.max(patches - 3 * noise), np.nanstd(off / error)


def assert_true(flat, truth=TRUE, most_masked=0.002):
    worst, scatter = figures(flat, truth)
    assert worst < 0.02
    assert 0.85 < scatter < 1.15
    assert flat.mask.mean() <= most_masked
    assert np.nanmedian(flat.data) == pytest.approx(1)
    np.testing.assert_array_equal(flat.mask, np.isnan(flat.data))


@pytest.mark.parametrize(
    ("model", "level", "n_frames"), [(LOW_GAIN, 1000, 40), (CCD, 20000, 9), (CCD, 20000, 1)]
)
def test_dome_flats(model, level, n_frames):
    flat = em.master_flat(taken(dome(level, n_frames), model), model)
    assert_true(flat)
    variance = (1 if model is CCD else 2) / (level * np.median(TRUE) * n_frames)
    assert flat.meta["EMFLPREC"] == pytest.approx(np.sqrt(variance), rel=0.05)
    assert flat.meta["EMFLREJ"] < 0.005


@pytest.mark.parametrize(
    ("model", "level", "n_pointings", "per_pointing"),
    [(CCD, 20000, 7, 1), (CCD, 20000, 20, 1), (LOW_GAIN, 1000, 12, 1), (HIGH_GAIN, 30, 10, 30)],
)
def test_twilight_flats(model, level, n_pointings, per_pointing):
    light = twilight(level, n_pointings, per_pointing)
    flat = em.master_flat(taken(light, model), model)
    assert_true(flat)
    plain = light.mean(axis=0) / TRUE
    assert ndimage.uniform_filter(plain, 5).max() > 1.1 * np.median(plain)
    assert flat.meta["EMFLHIGH"] / flat.meta["EMFLLOW"] == pytest.approx(10, rel=0.15)


def test_faint_flats_are_counted_and_unbiased_where_a_median_is_not():
    frames = taken(dome(0.6, 1400), HIGH_GAIN)
    flat = em.master_flat(frames, HIGH_GAIN)
    assert_true(flat)
    dim, bright = TRUE < 0.8, TRUE > 0.95

    def contrast(image):
        return np.nanmean((image / TRUE)[dim]) / np.nanmean((image / TRUE)[bright])

    assert contrast(flat.data) == pytest.approx(1, abs=0.006)
    assert contrast(np.median(frames, axis=0) - 500) < 0.9
    plain = (frames.mean(axis=0) - 510) / TRUE
    assert np.nanvar(flat.data / TRUE * np.median(TRUE)) < 0.8 * np.var(plain / plain.mean())


@pytest.mark.parametrize("with_dark", [False, True])
def test_dead_hot_and_unlit_pixels_are_masked(with_dark):
    dead = (X == 70) | ((X == 10) & (Y == 12)) | (X < 4)
    dark = np.zeros(SHAPE)
    # The second is only 4 % of the mean light, but it does not fade with the sky.
    dark[20, 30], dark[60, 50] = 5000, 300
    frames = taken(twilight(20000, 20) * ~dead + dark, CCD)
    flat = em.master_flat(frames, CCD, dark=dark if with_dark else None)
    assert flat.mask[dead | (dark > 0)].all()
    assert_true(flat, most_masked=dead.mean() + 0.002)


def test_a_field_stop_may_cover_most_of_the_frame():
    lit = np.hypot(X - 48, Y - 40) < 28
    flat = em.master_flat(taken(dome(20000, 9, TRUE * lit), CCD), CCD)
    assert flat.mask[~lit].all()
    assert_true(flat, most_masked=1.005 - lit.mean())


def test_a_cosmic_ray_in_few_flats_is_left_out():
    frames = taken(dome(20000, 3), CCD)
    frames[1, 30, 30] += 3000
    flat = em.master_flat(frames, CCD)
    assert flat.data[30, 30] == pytest.approx(TRUE[30, 30] / np.median(TRUE), rel=0.02)
    assert flat.flags[30, 30] == em.PixelFlag.INCOMPLETE


@pytest.mark.parametrize("ceiling", [65535, 16383])
def test_saturated_frames_are_left_out_and_named(ceiling):
    levels = 2 * (ceiling - 500) * np.array([2, 1.05, 0.7, 0.5, 0.4, 0.3])
    frames = np.minimum(taken(levels[:, None, None] * TRUE, CCD), ceiling)
    with pytest.warns(em.EMCCDWarning, match="saturated"):
        flat = em.master_flat(frames, CCD)
    assert flat.meta["NCOMBINE"] == 4
    assert_true(flat)
    with pytest.raises(em.EMCCDError, match="saturated"):
        em.master_flat(frames[:2], CCD)


def test_too_faint_flats_are_told_of():
    with pytest.warns(em.EMCCDWarning, match="too faint.*only to 1[0-9]"):
        em.master_flat(taken(dome(1, 100), HIGH_GAIN), HIGH_GAIN)
    with pytest.raises(em.EMCCDError, match="too faint"):
        em.master_flat(taken(dome(0, 100), HIGH_GAIN), HIGH_GAIN)


def test_errors_follow_a_scatter_that_the_model_lacks():
    with pytest.warns(em.ModelMismatchWarning, match="differ from each other 2.0 times"):
        assert_true(em.master_flat(taken(dome(20000, 9), CCD), CCD.replace(response=0.125)))


def test_stars_that_do_not_move_are_told_of():
    light = dome(20000, 9) * (1 + 0.5 * np.exp(-((X - 30) ** 2 + (Y - 20) ** 2) / 4))
    with pytest.warns(em.EMCCDWarning, match="star, at x = 30, y = 20"):
        assert_true(em.master_flat(taken(light, CCD), CCD), most_masked=0.03)
    with pytest.warns(em.EMCCDWarning, match="Move the telescope|move the telescope"):
        em.master_flat(taken(twilight(20000, 9, step=0), CCD), CCD)


def test_an_iterator_gives_the_same_flat_and_frames_are_not_changed():
    frames = taken(twilight(1000, 16, 4), LOW_GAIN)
    before = frames.copy()
    whole, parts = em.master_flat(frames, LOW_GAIN), em.master_flat(iter(frames), LOW_GAIN)
    np.testing.assert_allclose(parts.data, whole.data, rtol=1e-4)
    np.testing.assert_array_equal(frames, before)


def test_the_command_writes_a_flat_that_count_takes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sky").mkdir()
    for i, frame in enumerate(taken(twilight(20000, 9) * (X != 70), CCD)):
        fits.writeto(f"sky/{i}.fits", frame, fits.Header({"EXPTIME": 1.0 + i}))
    fits.writeto("run.fits", science := taken(dome(5000, 20), CCD, seed=2))
    CCD.write("model.fits")
    assert run("flat sky --model model.fits -o flat.fits --plot flat.png") == 0
    printed, flat = capsys.readouterr(), em.read_result("flat.fits")
    assert f"precision: {flat.meta['EMFLPREC']:.2%}" in printed.out
    assert not printed.err
    assert flat.unit == ""
    assert_true(flat, most_masked=0.012)
    assert_drawn("flat.png")
    assert run("flat sky --model model.fits -o flat.fits") != 0

    assert run("count run.fits --model model.fits --flat flat.fits -o image.fits") == 0
    image, expected = em.read_result("image.fits"), em.count_photons(science, CCD, flat=flat)
    assert image.mask[:, 70].all()
    np.testing.assert_allclose(image.uncertainty.array, expected.uncertainty.array, rtol=1e-5)
    pulls = (image.data - np.nanmean(image.data)) / image.uncertainty.array
    assert np.nanstd(pulls) == pytest.approx(1, abs=0.15)


def test_astropy_writes_and_reads_a_flat(tmp_path):
    em.master_flat(taken(dome(20000, 3), CCD), CCD).write(tmp_path / "flat.fits")
    assert_true(CCDData.read(tmp_path / "flat.fits"))


def test_the_command_calibrates_on_darks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hot = 3.0 * ((X == 9) & (Y == 7))
    np.save("darks.npy", taken(dome(0, 200) + hot, HIGH_GAIN, seed=2))
    np.save("flats.npy", taken(dome(30, 100) + hot, HIGH_GAIN))
    assert run("flat flats.npy --darks darks.npy --stages 0 -o flat.fits") == 0
    flat = em.read_result("flat.fits")
    assert flat.mask[7, 9]
    assert flat.meta["EMDARKSB"] == "counted"
    assert_true(flat)


def real_twilight(folder, sky):
    """Fifteen frames of a crowded field that drifts, as the stars of a fading twilight."""
    frames = fits.getdata(folder / "hatp32.fits", "SCI")[::10].astype(float)
    stars = frames - np.median(frames, axis=(1, 2), keepdims=True)
    stars = ndimage.median_filter(stars, (1, 2, 2))  # without that camera's hot pixels
    stars *= stars > 4 * np.median(abs(stars)) / 0.6745  # and without its noise
    stars = np.array([np.roll(image, (5 * i, 9 * i), (0, 1)) for i, image in enumerate(stars)])
    truth = true_flat(stars.shape[1:])
    levels = sky * np.geomspace(1, 0.1, len(stars))[:, None, None]
    return (levels + 10 * stars) * truth, truth


def test_a_real_star_field(real_data):
    light, truth = real_twilight(real_data, 10000)
    assert_true(em.master_flat(taken(light, CCD), CCD), truth)
