"""Light curves: the check star, magnitudes, airmass, scintillation and bins of a duration."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.time import Time

import emccdproc as em
from emccdproc._cli import main
from emccdproc._io import open_frames
from emccdproc._io.place import cards_of, stated_diameter, stated_position, stated_site
from emccdproc._io.time_bins import TimeBins
from emccdproc._io.times.offline import offline

MODEL = em.EMGainModel(response=30, read_noise=5, bias=500)
PLACES = [(14, 14), (46, 15), (15, 45), (45, 46)]
FLUXES = np.array([500.0, 2000, 1000, 800])
TARGET, *PAIR, CHECK = PLACES
Y, X = np.indices((60, 60))
IMAGES = np.array([np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 5) / (5 * np.pi) for x, y in PLACES])
SITE, STAR = (-70.73, -30.24, 2700), SkyCoord(150 * u.deg, -21.5 * u.deg)
HEADER = {
    "DATE-OBS": "2024-03-01T04:00:00",
    "EXPTIME": 60.0,
    "SITELONG": "-70 43 48",
    "SITELAT": "-30:14:24",
    "SITEELEV": 2700,
    "OBJCTRA": "10 00 00",
    "OBJCTDEC": "-21 30 00",
}


def frames_of(fluxes):
    rng = np.random.default_rng(1)
    electrons = rng.poisson(0.3 + np.tensordot(fluxes, IMAGES, 1))
    return np.rint(rng.gamma(electrons) * 30 + rng.normal(500, 5, electrons.shape)).astype("u2")


@pytest.fixture(scope="module")
def frames():
    return frames_of(np.tile(FLUXES, (200, 1)))


def saved(path, frames, **cards):
    fits.writeto(path, frames, fits.Header(HEADER | cards))
    return path


def stream_with(cards):
    header = fits.Header([(k, *v) if isinstance(v, tuple) else (k, v) for k, v in cards.items()])
    return open_frames(CCDData(np.zeros((2, 8, 8), "u2"), unit="adu", meta=header))


@pytest.mark.parametrize("magnitudes", [[12, 12.753], [None, 12.753], [12, np.nan] * u.mag])
def test_magnitudes_and_the_check_star(frames, magnitudes):
    curve = em.light_curve(
        frames, MODEL, TARGET, comparisons=PAIR, check=CHECK, magnitudes=magnitudes
    )
    for name, flux in (("mag", 500), ("check_mag", 800)):
        pulls = (curve[name] - (12 - 2.5 * np.log10(flux / 2000)) * u.mag) / curve[f"{name}_err"]
        assert abs(pulls.mean()) < 0.3
        assert float(pulls.std()) == pytest.approx(1, abs=0.15)
    assert np.mean(curve["relative_flux"]) == pytest.approx(500 / 3000, rel=0.015)
    assert "flux_3" not in curve.colnames
    assert 0 < curve.meta["zperr"] < 0.01


def test_the_check_star_is_never_chosen(frames):
    curve = em.light_curve(frames, MODEL, TARGET, comparisons="auto", check=PAIR[0])
    means = [curve[name].value.mean() for name in ("check_flux", "flux_1", "flux_2")]
    np.testing.assert_allclose(means, FLUXES[1:], rtol=0.02)
    assert "flux_3" not in curve.colnames


def test_a_check_star_that_varies():
    fluxes = np.tile(FLUXES, (200, 1))
    fluxes[:, 3] *= 1 + 0.1 * np.sin(np.arange(200) / 20)
    with pytest.warns(em.EMCCDWarning, match=r"check star varies by [67]\.\d%"):
        em.light_curve(frames_of(fluxes), MODEL, TARGET, comparisons=PAIR, check=CHECK)


def test_magnitudes_that_contradict_the_fluxes(frames):
    with pytest.warns(em.EMCCDWarning, match="contradict.*Comparison 2 is"):
        curve = em.light_curve(
            frames, MODEL, TARGET, comparisons=PLACES[1:], magnitudes=[12, 13.753, 12.995]
        )
    assert curve.meta["zperr"] == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"comparisons": PAIR, "magnitudes": [12]}, "1 magnitudes for 2"),
        ({"comparisons": PAIR, "magnitudes": ["a", 1]}, "list of numbers"),
        ({"comparisons": "auto", "magnitudes": [12]}, "that you name"),
        ({"comparisons": PAIR, "check": PAIR[0]}, "given twice"),
        ({"check": PAIR}, "one position"),
        ({"time_bin_size": 1}, "needs a time for every frame"),
        ({"time_bin_size": 1, "frames_per_bin": 2}, "not both"),
        ({"time_bin_size": 0}, "more than 0"),
        ({"diameter": 356}, "in metres"),
    ],
)
def test_bad_options(frames, options, message):
    with pytest.raises(em.EMCCDError, match=message):
        em.light_curve(frames, MODEL, TARGET, **options)


def test_airmass_and_barycentric_times_from_the_header(frames, tmp_path):
    path = saved(tmp_path / "run.fits", frames)
    curve = em.light_curve(path, MODEL, TARGET)
    with offline():
        seen = AltAz(obstime=curve["time"], location=EarthLocation.from_geodetic(*SITE))
        secant = STAR.transform_to(seen).secz.value
    hardie = secant - np.polyval([0.0008083, 0.002875, 0.0018167, 0], secant - 1)
    assert np.ptp(hardie) > 0.3
    np.testing.assert_allclose(curve["airmass"], hardie, rtol=1e-3)
    for given in ({"site": SITE}, {"coordinates": STAR}):
        other = em.light_curve(path, MODEL, TARGET, **given)
        np.testing.assert_allclose(other["bjd_tdb"], curve["bjd_tdb"], rtol=1e-15)


def test_coordinates_with_no_site_anywhere(frames):
    with pytest.warns(em.EMCCDWarning, match="gives no site"):
        curve = em.light_curve(frames, MODEL, TARGET, coordinates=STAR)
    assert curve.meta["ra"] == 150


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"SITELONG": 70.73}, "below the horizon.*wrong sign"),
        ({"OBJCTRA": 10.0, "OBJCTDEC": 1.0}, "below the horizon.*in hours"),
        ({"OBJCTDEC": 80.0}, "below the horizon.*not UTC"),
    ],
)
def test_a_target_below_the_horizon(frames, tmp_path, cards, cause):
    with pytest.warns(em.EMCCDWarning, match=cause):
        curve = em.light_curve(saved(tmp_path / "run.fits", frames[:30], **cards), MODEL, TARGET)
    assert np.isnan(curve["airmass"]).all()


@pytest.mark.parametrize(
    "cards",
    [
        {"SITELONG": "-17 52 48", "SITELAT": "+28:45:36"},
        {"LONGITUD": "17:52:48 W", "LATITUDE": "N28d45m36s", "HEIGHT": "2300 m"},
        {"LONG-OBS": (17.88, "degrees, west positive"), "LAT-OBS": 28.76},
        {"OBSLONG": (-17.88, "east positive, west negative"), "OBSLAT": "28,76"},
        {"SITELONG": "", "OBSGEO-L": 342.12, "OBSGEO-B": 28.76, "OBSGEO-H": "unknown"},
    ],
)
def test_spellings_of_the_site(cards):
    longitude, latitude, *_ = stated_site(cards_of(stream_with(cards)))
    assert (longitude % 360, latitude) == pytest.approx((342.12, 28.76))


@pytest.mark.parametrize(
    "cards",
    [
        {"OBJCTRA": "12 29 06.70", "OBJCTDEC": "+02 03 08.6"},
        {"RA": 187.27792, "DEC": 2.05239, "EQUINOX": 2000.0},
        {"RA": 187.27792, "DEC": 2.05239, "EQUINOX": 2000.0, "RADESYS": "FK4"},
        {"RA": (12.485194, "[hours]"), "DEC": 2.05239},
        {"RA": "187:16:40.5", "DEC": "2d03m08.6s", "OBJCTRA": 0, "OBJCTDEC": 0},
        {"RA": "12h26m33.28s", "DEC": "02:19:43.1", "EPOCH": 1950.0},
        {"TELRA": "12:30:20.30", "TELDEC": "01:55:11.6", "EQUINOX": "J2024"},
    ],
)
def test_spellings_of_the_position_of_3c_273(cards):
    place = stated_position(stream_with(cards))
    assert place.icrs.separation(SkyCoord(187.27792, 2.05239, unit="deg")) < 2 * u.arcsec


@pytest.mark.parametrize(
    ("cards", "metres"),
    [({"APTDIA": 356.0}, 0.356), ({"APTDIA": (1.9, "[m]")}, 1.9), ({"APTDIA": 0}, None)],
)
def test_spellings_of_the_diameter(cards, metres):
    assert stated_diameter(cards_of(stream_with(cards))) == pytest.approx(metres)


def test_the_command(frames, tmp_path):
    MODEL.write(tmp_path / "model.fits")
    words = [saved(tmp_path / "run.fits", frames), "--model", tmp_path / "model.fits"]
    words += ["--target", *TARGET, "--comparison", *PAIR[0], "--comparison", *PAIR[1]]
    words += ["--check", *CHECK, "--magnitudes", 12, "nan", "-o", tmp_path / "a.fits"]
    words += ["--time-bin-size", 600, "--diameter", 1]
    assert main(["photometry", *map(str, words)]) == 0
    curve = em.read_result(tmp_path / "a.fits")
    assert np.median(curve["check_mag"].to_value(u.mag)) == pytest.approx(12.995, abs=0.02)
    assert curve["check_flux"].unit == u.electron
    assert curve["n_frames"].tolist() == [10] * 20
    assert curve.meta["mag_1"] == 12
    assert curve["time"][0] > Time(HEADER["DATE-OBS"])


def scintillating(n_frames, rms):
    rms = np.reshape(rms, (-1, 1))
    return FLUXES * np.random.default_rng(2).lognormal(-(rms**2) / 2, rms, (n_frames, 4))


def chi_squared(curve, name, error=None):
    values, errors = (np.asarray(curve[n]) for n in (name, error or f"{name}_err"))
    return np.mean(((values - values.mean()) / errors) ** 2)


@pytest.mark.parametrize(("n_comparisons", "frames_per_bin"), [(1, 1), (2, 1), (3, 4)])
def test_errors_include_scintillation(n_comparisons, frames_per_bin):
    """With 600 rows, each chi-squared has a standard error of about 0.06."""
    curve = em.light_curve(
        frames_of(scintillating(600 * frames_per_bin, 0.1)),
        MODEL,
        TARGET,
        comparisons=PLACES[1 : n_comparisons + 1],
        magnitudes=20 - 2.5 * np.log10(FLUXES[1 : n_comparisons + 1]),
        frames_per_bin=frames_per_bin,
    )
    assert curve.meta["scintsrc"] == "measured"
    assert curve.meta["scint"] == pytest.approx(0.1 / frames_per_bin**0.5, rel=0.15)
    for names in (["flux"], ["relative_flux"], ["mag"], ["flux_1", "flux_err_1"]):
        assert chi_squared(curve, *names) == pytest.approx(1, abs=0.2)
    assert chi_squared(curve, "relative_flux", "relative_flux_err_photon") > 3


@pytest.mark.parametrize("n_comparisons", [1, 2, 3])
@pytest.mark.parametrize("stars", [[0], [1], [0, 1, 2, 3]], ids=["target", "comparison", "cloud"])
def test_flickering_and_cloud_are_not_scintillation(stars, n_comparisons):
    fluxes = np.tile(FLUXES, (300, 1))
    fluxes[:, stars] *= np.random.default_rng(3).uniform(0.6, 1, (300, 1))
    comparisons = PLACES[1 : n_comparisons + 1]
    curve = em.light_curve(frames_of(fluxes), MODEL, TARGET, comparisons=comparisons)
    assert curve.meta["scint"] == 0
    np.testing.assert_array_equal(curve["flux_err"], curve["flux_err_photon"])


def test_measured_scintillation_follows_the_airmass(tmp_path):
    with offline():
        times = Time(HEADER["DATE-OBS"]) + (np.arange(900) + 0.5) * 18 * u.s
        seen = AltAz(obstime=times, location=EarthLocation.from_geodetic(*SITE))
        rms = 0.06 * STAR.transform_to(seen).secz.value ** 1.5
    assert rms[-1] > 2 * rms[0]
    path = saved(tmp_path / "run.fits", frames_of(scintillating(900, rms)), EXPTIME=18.0)
    curve = em.light_curve(path, MODEL, TARGET, comparisons=PLACES[1:])
    for rows in (curve[:300], curve[-300:]):
        assert chi_squared(rows, "relative_flux") == pytest.approx(1, abs=0.27)


def test_scintillation_is_predicted_unless_the_stars_rule_it_out(frames, tmp_path):
    path = saved(tmp_path / "run.fits", frames, EXPTIME=0.02, APTDIA=100.0, OBJCTDEC=25.0)
    curve = em.light_curve(path, MODEL, TARGET, frames_per_bin=5)
    osborn = 1e-5 * 1.5**2 * 0.1 ** (-4 / 3) * curve["airmass"] ** 3 * np.exp(-5400 / 8000) / 0.1
    added = (curve["flux_err"] ** 2 - curve["flux_err_photon"] ** 2).value / FLUXES[0] ** 2
    np.testing.assert_allclose(added, osborn, rtol=0.05)
    assert curve.meta["scintsrc"] == "predicted"
    larger = em.light_curve(path, MODEL, TARGET, frames_per_bin=5, diameter=80 * u.cm)
    assert larger.meta["scint"] == pytest.approx(curve.meta["scint"] / 4)
    assert em.light_curve(path, MODEL, TARGET, comparisons=PAIR).meta["scintsrc"] == "none"


def test_bins_of_a_duration_do_not_straddle_a_pause(frames):
    middles = 0.05 + 0.1 * np.arange(200) + 2.33 * (np.arange(200) >= 73)
    run = em.FrameSeries(frames, times=middles, exposure=0.1)
    curve = em.light_curve(run, MODEL, TARGET, time_bin_size=5000 * u.ms)
    assert curve["n_frames"].tolist() == [50, 23, 50, 50, 27]
    single = em.light_curve(run, MODEL, TARGET)
    for name, tolerance in (("elapsed", 1e-9), ("flux", 2e-3)):
        sums = np.add.reduceat(single[name].value, curve["first_frame"])
        np.testing.assert_allclose(curve[name].value, sums / curve["n_frames"], rtol=tolerance)


@pytest.mark.parametrize("n_pieces", [1, 7, 300])
def test_time_bins_do_not_depend_on_the_batches(n_pieces):
    """The stamps jitter, frame 25 is lost, and the run pauses after 104 frames."""
    middles = np.delete(np.arange(301.0), 25) + np.random.default_rng(4).normal(0, 0.02, 300)
    middles[104:] += 4.4
    bins = TimeBins(10)
    for piece in np.array_split(middles, n_pieces):
        bins.extend(piece)
    expected = [0, 10, 20, *range(29, 104, 10), *range(104, 300, 10)]
    assert bins.binning.firsts(300).tolist() == expected


def test_the_headers_airmass_shows_a_longitude_of_the_wrong_sign(frames, tmp_path):
    """At 18 degrees west the target is at an airmass of 1.45, and at 18 east it is still up."""
    cards = {"SITELONG": 18.0, "AIRMASS": 1.45}
    path = saved(tmp_path / "run.fits", frames[:20], EXPTIME=0.1, **cards)
    with pytest.warns(em.EMCCDWarning, match="header says 1.45.*wrong sign"):
        em.light_curve(path, MODEL, TARGET)
