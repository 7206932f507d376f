"""Cameras without multiplication, against frames that NumPy's own Poisson and normal draws make."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from photutils.aperture import CircularAperture
from scipy import ndimage, stats

import emccdproc as em
from emccdproc._cli import main

CCD = em.EMGainModel(em_gain=1, conversion_gain=2, read_noise=4, bias=500)
#: Read noise and rounding, in electrons squared.
FLOOR = 2**2 * (4**2 + 1 / 12)


def read_out(light, n_frames, seed=1, bias=500, shape=(48, 48)):
    rng = np.random.default_rng(seed)
    size = (n_frames, *(np.shape(light)[-2:] or shape))
    adu = rng.poisson(light, size) / 2 + rng.normal(bias, 4, size)
    return np.rint(adu).clip(0, 65535).astype(np.uint16)


def with_header(frames, **cards):
    return CCDData(frames, unit=u.adu, meta=cards)


@pytest.mark.parametrize("stages", [604, None])
@pytest.mark.parametrize(("noise", "flux"), [(2, 0.5), (2, 60), (40, 20_000)])
def test_distribution_is_poisson_plus_read_noise(stages, noise, flux):
    model = em.EMGainModel(em_gain=1, response=10, read_noise=noise, stages=stages)
    signal = 10 * (flux + np.linspace(-3, 3, 41) * np.sqrt(flux))
    n = np.arange(int(flux + 10 * np.sqrt(flux) + 10))
    exact = stats.norm.sf(signal[:, None], 10 * n, noise) @ stats.poisson.pmf(n, flux)
    assert model.excess_noise_factor == 1
    assert model.sf(signal, flux) == pytest.approx(exact, abs=2e-5)


def test_model_stays_unmultiplied(tmp_path):
    CCD.write(tmp_path / "ccd.fits")
    assert em.EMGainModel.read(tmp_path / "ccd.fits") == CCD
    assert CCD.replace(conversion_gain=4).response.value == 0.25
    assert CCD.replace(response=0.25).conversion_gain.value == 4
    assert CCD.replace(em_gain=100).response.value == 50
    assert em.EMGainModel(response=1 / 49, conversion_gain=49, read_noise=1).em_gain == 1


@pytest.mark.parametrize("stages", [604, None])
@pytest.mark.parametrize("flux", [0.5, 40, 30_000])
def test_simulator(stages, flux):
    frames = em.simulate_frames(flux, CCD.replace(stages=stages), 25, seed=1).data
    electrons, variance = 2 * (frames - 500.0), flux + FLOOR
    assert electrons.mean() == pytest.approx(flux, abs=4 * np.sqrt(variance / frames.size))
    assert electrons.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / frames.size))


@pytest.mark.parametrize("sky", [0.3, 50, 30_000])
def test_count_has_the_right_flux_and_error(sky):
    frames, sigma = read_out(sky, 40), np.sqrt((sky + FLOOR) / 40)
    image = em.count_photons(frames, CCD)
    assert image.data == pytest.approx(2 * (frames.mean(axis=0) - 500), rel=1e-5, abs=1e-4)
    assert np.median(image.uncertainty.array) == pytest.approx(sigma, rel=0.01)
    assert em.expected_uncertainty(image, CCD, sky).array == pytest.approx(sigma, rel=1e-3)
    assert not image.flags.any()
    cube = em.count_photons(frames, CCD, frames_per_bin=8)
    assert np.std((cube.data - sky) / cube.uncertainty.array) == pytest.approx(1, abs=0.03)
    frame = next(iter(em.calibrated_frames(frames, CCD)))
    assert np.std((frame.data - sky) / frame.uncertainty.array) == pytest.approx(1, abs=0.06)


def test_saturated_charge_is_restored():
    # A third of the samples saturate, which takes 22 electrons from the plain mean.
    frames = np.minimum(read_out(9957, 200, shape=(16, 16)), 5500)
    with pytest.warns(em.SaturationWarning):
        image = em.count_photons(frames, CCD.replace(saturation=5500))
    assert image.data.mean() == pytest.approx(9957, abs=2)


@pytest.mark.parametrize("strategy", ["pc", "pp", "combined"])
def test_counting_strategies_need_a_gain(strategy):
    with pytest.raises(em.EMCCDError, match="needs EM gain"):
        em.count_photons(read_out(1, 4), CCD, strategy)


def test_ports_must_match_the_model():
    frames = read_out(5, 4)
    image = em.count_photons(with_header(frames, OUTPTAMP="Conventional", GAIN=300), CCD)
    assert image.data.mean() == pytest.approx(5, abs=0.4)
    with pytest.raises(em.EMCCDError, match="EM gain setting of 300"):
        em.count_photons(with_header(frames, OUTPTAMP="Electron Multiplying", GAIN=300), CCD)


def test_theory_and_planner():
    flux = np.array([0.1, 10, 1000])
    ccd_equation = np.sqrt(1 + FLOOR / flux)
    assert em.theory.noise_factor("optimal", CCD, flux) == pytest.approx(ccd_equation)
    # The limit also uses the little that a sample's variance tells of the flux.
    information = 1 / (flux + FLOOR) + FLOOR**2 / (2 * (flux + FLOOR) ** 4)
    assert em.theory.noise_limit(CCD, flux) == pytest.approx((information * flux) ** -0.5, rel=5e-4)
    # With a read noise of 0.05 electrons, every electron is counted.
    resolving = em.EMGainModel(em_gain=1, response=20, read_noise=1)
    assert em.theory.noise_limit(resolving, [0.1, 20]) == pytest.approx(1, abs=1e-3)
    advice = em.theory.plan(CCD, 1000, duration=600).meta
    per_frame = 1000 / advice["frame_rate"].value
    assert per_frame > 50 * FLOOR
    assert advice["signal_to_noise"] == pytest.approx(np.sqrt(6e5 / (1 + FLOOR / per_frame)))


WARM = 300.0 * (np.random.default_rng(5).random((48, 48)) < 0.01)


def conventional(frames):
    return with_header(frames, OUTPTAMP="Conventional", EXPTIME=5.0)


@pytest.mark.parametrize("n_frames", [1, 2, 40])
def test_darks_give_bias_and_read_noise(n_frames):
    rng = np.random.default_rng(2)
    columns, jitter = 500 + rng.normal(0, 5, 48), rng.normal(0, 2, (n_frames, 1, 1))
    darks = read_out(WARM, n_frames, bias=columns + jitter - jitter.mean())
    darks[-1, 7, 8:11] += 3000  # a cosmic ray
    model = em.calibrate_gain(conventional(darks), conversion_gain=2)
    assert (model.em_gain, model.response.value) == (1, 0.5)
    assert model.read_noise.value == pytest.approx(4, abs=3.5 * model.errors["read_noise"].value)
    assert model.errors["read_noise"].value < 0.11 / np.sqrt(max(n_frames - 1, 1))
    # The warm pixels are not in the map, and a column's mean limits its error.
    assert np.std(model.bias.value - columns) < 2 * 4 / np.sqrt(48 * n_frames)


def test_one_bright_dark_does_not_move_the_bias():
    darks = read_out(0, 30)
    darks[12] += 200
    with pytest.warns(em.OutlierWarning, match="12"):
        model = em.calibrate_gain(conventional(darks), conversion_gain=2)
    assert model.bias.value == pytest.approx(500, abs=3 * 4 / np.sqrt(darks.size))


def test_darks_of_a_small_window():
    model = em.calibrate_gain(conventional(read_out(0, 2000, shape=(3, 3))), conversion_gain=2)
    assert model.meta["bright_pixels"] == 0
    assert model.meta["p_value"] > 0.001
    assert model.read_noise.value == pytest.approx(4, abs=3 * 4 / np.sqrt(2 * 16_000))


def test_speckle_pair():
    pupil = np.hypot(*np.indices((24, 24)) - 11.5) < 12
    white = np.random.default_rng(1).normal(0, 20, (300, 24, 24))
    phases = ndimage.gaussian_filter(white, (0, 3, 3), mode="wrap")
    point = np.fft.fftshift(abs(np.fft.fft2(pupil * np.exp(1j * phases), (48, 48))) ** 2, (1, 2))
    light = 50 + (point + 0.25 * np.roll(point, (3, -5), axis=(1, 2))) / 200
    pair = em.speckle_interferometry(read_out(light, 300), CCD).companions[0]
    for name, truth in ("dx", -5), ("dy", 3), ("delta_mag", 2.5 * np.log10(4)):
        assert pair[name].value == pytest.approx(truth, abs=3 * pair[f"{name}_err"].value)


def test_darks_need_a_conversion_gain():
    with pytest.raises(em.EMCCDError, match=r"conventional port.*conversion_gain"):
        em.calibrate_gain(conventional(read_out(0, 4)))


def test_darks_without_a_tail_are_not_silently_taken_to_have_no_gain():
    darks = read_out(WARM, 10)
    with pytest.warns(em.EMCCDWarning, match="taken to have no multiplication"):
        assumed = em.calibrate_gain(darks, conversion_gain=2)
    assert assumed == em.calibrate_gain(darks, conversion_gain=2, nominal_gain=1)
    assert assumed.em_gain == 1
    with pytest.raises(em.EMCCDError, match="no tail"):
        em.calibrate_gain(with_header(darks, EMGAIN=20), conversion_gain=2)


@pytest.mark.parametrize("known", [{"nominal_gain": 1}, {"conversion_gain": 2}])
def test_flats_give_the_conversion_gain(known):
    flats = [read_out(flux, 20, seed=flux) for flux in (300, 3000, 30_000)]
    model = em.calibrate_photon_transfer(flats, bias=read_out(0, 20), **known)
    assert model.em_gain == 1
    assert model.errors["conversion_gain"].value < 0.02
    assert model.conversion_gain.value == pytest.approx(
        2, abs=3 * model.errors["conversion_gain"].value
    )
    assert model.read_noise.value == pytest.approx(4, rel=0.02)


def star(x, y, flux, sigma=1.5):
    rows, columns = np.mgrid[:48, :48]
    profile = np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2))
    return flux * profile / profile.sum()


@pytest.mark.parametrize("sky", [0.3, 1000, 30_000])
def test_cosmic_rays_are_dropped_from_any_sky(sky):
    frames, sigma = read_out(sky, 40), np.sqrt(sky + FLOOR)
    clean = em.count_photons(frames, CCD)
    for frame, y, x in (3, 8, 30), (20, 40, 12), (33, 25, 41):
        frames[frame, y, x] += round(30 * sigma / 2)
    image = em.count_photons(frames, CCD)
    assert (clean.meta["EMCOSMIC"], image.meta["EMCOSMIC"]) == (0, 3)
    # A hit would add 30 sigma to a pixel's sum. Dropping its sample changes that by about one.
    assert 40 * np.abs(image.data - clean.data).max() < 4.5 * sigma


@pytest.mark.filterwarnings("ignore::emccdproc.AlignmentWarning")
def test_sharp_stars_of_a_jumping_field_are_not_cosmic_rays():
    rng = np.random.default_rng(3)
    places = [(12, 14), (30, 11), (21, 25), (35, 33), (13, 36)]
    jumps = rng.uniform(-8, 8, (16, 2))
    light = [100 + sum(star(x + dx, y + dy, 9000, 0.6) for x, y in places) for dx, dy in jumps]
    frames = read_out(np.array(light), 16)
    frames[9, 2, 24] += 3000
    image = em.count_photons(frames, CCD)
    assert (image.data - 100).sum() == pytest.approx(45_000, abs=600)
    assert list(em.outlier_table(image)["frame"]) == [9]


def test_hits_with_tails_are_not_taken_for_a_jumping_field():
    model = em.EMGainModel(response=60, read_noise=8, bias=500)
    frames = em.simulate_frames(0.1, model, 24, shape=(128, 128), seed=1).data
    track = np.rint(60_000 * np.append([1, 1, 1], 0.05 * np.exp(-np.arange(60) / 25)))
    for frame, y, x in (10, 20, 15), (11, 90, 50):
        frames[frame, y, x : x + track.size] += track.astype(np.uint16)
    image = em.count_photons(frames, model)
    assert image.meta["EMCOSMIC"] == 2
    assert image.data.mean() == pytest.approx(0.1, abs=0.003)


def test_aperture_follows_the_ccd_equation():
    image = em.count_photons(read_out(star(20, 22, 2000), 50), CCD)
    (row,) = em.aperture_flux(image, CircularAperture([(20, 22)], 6), model=CCD)
    empty = np.sqrt(np.pi * 6**2 * FLOOR / 50)
    assert row["flux_err"].value == pytest.approx(np.hypot(empty, np.sqrt(2000 / 50)), rel=0.04)
    assert row["flux"].value == pytest.approx(2000, abs=3 * row["flux_err"].value)
    assert row["significance"] == pytest.approx(row["flux"].value / empty, rel=0.04)


def test_photometry_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    light = WARM + 50 + star(14, 16, 20_000) + star(33, 30, 60_000)
    header = fits.Header({"OUTPTAMP": "Conventional", "EXPTIME": 5.0})
    fits.writeto("darks.fits", read_out(WARM, 40, seed=2), header)
    fits.writeto("run.fits", read_out(light, 150), header)
    camera = "run.fits --darks darks.fits --conversion-gain 2"
    assert main(f"photometry {camera} --target 14 16 --comparison 33 30 -o a.ecsv".split()) == 0
    curve = em.read_result("a.ecsv")
    flux, error = curve["flux"].value, curve["flux_err"].value
    assert flux.mean() == pytest.approx(20_000, rel=0.005)
    assert flux.std() == pytest.approx(error.mean(), rel=3 / np.sqrt(2 * 150))
    assert main(f"count {camera} -o a.fits".split()) == 0
    image = em.read_result("a.fits")
    pulls = (image.data - (light - WARM)) / image.uncertainty.array
    assert pulls.std() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(("name", "noise"), [("opd_bias.fits", 2.46), ("proem_bias.spe", 2.70)])
def test_real_bias_frames(real_data, name, noise):
    # The noise is that of plain differences between neighbours or frames, less the rounding.
    model = em.calibrate_gain(real_data / name, conversion_gain=3.36)
    assert model.em_gain == 1
    assert model.read_noise.value == pytest.approx(noise, rel=0.02)


def test_real_stars_are_not_taken_for_darks(real_data):
    with pytest.warns(em.EMCCDWarning, match="look like stars"):
        em.calibrate_gain(real_data / "sparc4_conventional.fits", conversion_gain=3.4)


@pytest.mark.parametrize("name", ["sparc4_bias.fits", "ixon_no_tail.fits"])
def test_real_em_darks_without_a_tail_are_refused(real_data, name):
    with pytest.raises(em.EMCCDError, match="no tail"):
        em.calibrate_gain(real_data / name, conversion_gain=5)


def test_real_lamp_without_gain(real_data):
    with fits.open(real_data / "lanl_ladder.fits") as hdus:
        frames, bias, noise = (hdus[name].data for name in ("G1", "BIAS1", "NOISE1"))
        model = em.EMGainModel(em_gain=1, conversion_gain=3.86, read_noise=noise.mean(), bias=bias)
        image = em.count_photons(frames, model)
        scatter = 3.86 * frames.std(axis=0).mean() / np.sqrt(len(frames))
    assert image.data.mean() == pytest.approx(369.9, rel=0.005)
    assert image.uncertainty.array.mean() == pytest.approx(scatter, rel=0.03)


def test_a_wrong_gain_shows_in_the_noise_of_the_sky():
    # Four times the conversion gain predicts a quarter of the variance in adu. The ratio of
    # the noises is 1.99, and is measured to 0.03.
    with pytest.warns(em.ModelMismatchWarning, match=r"frame to frame (1\.9|2) times"):
        em.count_photons(read_out(20_000, 10), CCD.replace(conversion_gain=8))
    multiplied = em.simulate_frames(50, CCD.replace(em_gain=20), 10, seed=1)
    with pytest.warns(em.ModelMismatchWarning, match="EM gain was off"):
        em.count_photons(multiplied, CCD)


def test_lucky_image_keeps_the_flux_under_read_noise():
    rng = np.random.default_rng(1)
    seeing = zip(*rng.normal(24, 2, (2, 1500)), rng.uniform(1, 3, 1500), strict=True)
    light = np.array([star(x, y, 2000, sigma) for x, y, sigma in seeing])
    image = em.lucky_image(read_out(light, 1500), CCD).image
    error = np.sqrt((21**2 * FLOOR + 2000) / 150)
    assert image.data[14:35, 14:35].sum() == pytest.approx(2000, abs=3 * error)
    assert image.uncertainty.array[8:14, 8:40].mean() == pytest.approx(
        np.sqrt(FLOOR / 150), rel=0.02
    )


@pytest.mark.filterwarnings("ignore::emccdproc.EMCCDWarning")  # stars saturate, and the field moves
def test_real_drifting_field_keeps_its_stars(real_data):
    frames = fits.getdata(real_data / "hatp32.fits", "SCI")[50:80]
    model = em.EMGainModel(em_gain=1, conversion_gain=10, read_noise=2, bias=320)
    image, plain = em.count_photons(frames, model), 10 * (frames.mean(axis=0) - 320)
    sky = np.median(plain)
    assert np.nansum(image.data - sky) == pytest.approx(np.sum(plain - sky), rel=0.01)


@pytest.mark.parametrize("exclude", [None, range(0, 400, 2)])
@pytest.mark.parametrize(("drift", "row_noise"), [("frame", 0), ("row", 0), ("row", 5)])
def test_the_shared_error_is_that_of_the_overscan_in_the_frames_used(drift, row_noise, exclude):
    rng = np.random.default_rng(2)
    bias = rng.normal(500, 5, (400, 1, 1)) + rng.normal(0, row_noise, (400, 32, 1))
    frames = read_out(np.pad(np.full((32, 32), 20.0), [(0, 0), (0, 8)]), 400, bias=bias)
    options = {"overscan": "[33:40,:]", "trim": "[1:32,:]", "drift": drift, "exclude": exclude}
    bins = em.count_photons(frames, CCD, frames_per_bin=2, **options)
    n_used = 1 if exclude else 2
    expected = np.sqrt(FLOOR / (32 * 8) / n_used)
    assert bins.meta["EMCALABS"] == pytest.approx(expected, rel=0.15)
    scatter = np.hypot(bins.meta["EMCALABS"], np.sqrt((20 + FLOOR) / 32**2 / n_used))
    assert bins.data.mean(axis=(1, 2)).std() == pytest.approx(scatter, rel=3 / np.sqrt(400))
