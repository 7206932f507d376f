"""Light curves on lifelike nights, in scenes with one difficulty each, and on real star fields."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

import emccdproc as em
from emccdproc import LightCurveFlag as Flag
from emccdproc._cli import main

from . import random_nights as nights
from . import real_fields
from .helpers import assert_drawn, assert_unbiased
from .random_nights import camera, judge, random_night, read_out, round_stars, with_doubts

TARGET, OTHERS = (22.3, 24.6, 500), [(52.4, 40.2, 1600), (28.7, 47.5, 800), (55.1, 13.8, 1000)]
COMPARISONS = [star[:2] for star in OTHERS[:2]]
FWHM = 3.2


def frames_of(stars, n_frames, seed=1, **scene):
    rng = np.random.default_rng(seed)
    return read_out(round_stars(stars, n_frames, rng, **scene), rng)


def measure(frames, target=TARGET[:2], comparisons=COMPARISONS, **options):
    return em.light_curve(frames, camera(), target, comparisons=comparisons, **options)


def shifted(stars, dx, dy=0):
    return [(x + dx, y + dy, flux) for x, y, flux in stars]


def column(curve, name):
    return np.asarray(curve[name], float)


def has(curve, flag, name="flags"):
    return np.asarray(curve[name], int) & int(flag) > 0


def distance(curve, x, y):
    return np.hypot(column(curve, "x") - x, column(curve, "y") - y)


def assert_steady(curve, truth, name="flux", parts=4):
    """Each part of the run is within 3 % of the truth, beyond its sampling error."""
    values = column(curve, name)
    for part in np.array_split(values, parts):
        # The noise is from successive differences, so that a trend cannot excuse itself.
        noise = np.std(np.diff(part)) / np.sqrt(2 * len(part))
        assert part.mean() == pytest.approx(truth, abs=0.03 * truth + 3 * noise)


# The simulator and the judge


@pytest.fixture(scope="module")
def eclipse():
    """A clear night with an eclipse, and its curve from a plain aperture."""
    night = random_night(0, optics="plain", troubles=["drift"], target_flux=1000)
    assert 0.2 < night.variation.min() < 0.8
    return night, nights.aperture_curves(night)[nights.USUAL_RADIUS]


def test_a_plain_aperture_is_right_on_a_clear_night(eclipse):
    verdict = judge(*eclipse)
    assert not verdict.wrong
    assert not verdict.warned
    assert verdict.scatter_over_error == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("fault", ["the mean ratio", "the event's size", "eighth 1"])
def test_the_judge_finds_each_kind_of_fault(eclipse, fault):
    night, curve = eclipse
    level = np.median(curve.ratio[night.variation == 1])
    ratio = {
        "the mean ratio": 1.05 * curve.ratio,
        "the event's size": 0.85 * curve.ratio + 0.15 * level,
        "eighth 1": curve.ratio * np.where(np.arange(nights.N_FRAMES) < 40, 0.93, 1),
    }[fault]
    wrong = replace(curve, ratio=ratio)
    verdict = judge(night, wrong)
    assert [text.split(" is off")[0] for text in verdict.faults] == [fault]
    assert verdict.silently_wrong
    assert not judge(night, replace(wrong, blended=True)).silently_wrong
    assert not judge(night, replace(wrong, doubts=("A warning.",))).silently_wrong


def test_the_judge_counts_needless_warnings_and_lost_nights(eclipse):
    night, curve = eclipse
    assert not nights.needless_warning(night, judge(night, curve))
    assert nights.needless_warning(night, judge(night, replace(curve, doubts=("A warning.",))))
    lost = judge(night, replace(curve, usable=np.arange(nights.N_FRAMES) < 20))
    assert lost.wrong
    assert not lost.silently_wrong


# Random nights


def test_random_nights():
    """The benchmark's targets allow a few per cent of failures, so one of these nights may fail."""
    wrong, silent, needless = [], [], []
    for seed in range(12):
        night = random_night(seed)
        curve = nights.package_curve(night)
        verdict = judge(night, curve)
        account = f"{night}: {verdict.faults} {curve.doubts}"
        wrong += [account] * (verdict.wrong and night.kind != "galaxy")
        silent += [account] * verdict.silently_wrong
        needless += [account] * nights.needless_warning(night, verdict)
        assert len(curve.doubts) <= 2, account
    assert len(wrong) <= 1, wrong
    assert not silent
    assert len(needless) <= 1, needless


@pytest.mark.parametrize("optics", nights.OPTICS)
def test_the_shape_of_the_stars_cancels_in_the_ratio(optics):
    seed = 1000 + nights.OPTICS.index(optics)
    night = random_night(seed, optics=optics, troubles=["seeing", "drift"], target_flux=400)
    curve = nights.package_curve(night)
    verdict = judge(night, curve)
    assert verdict.faults == ()
    assert not verdict.warned, curve.doubts
    assert not curve.blended
    assert verdict.scatter_over_error == pytest.approx(1, abs=0.2)


# Fields that move


@pytest.mark.parametrize("intruder", [200, 1200])
def test_a_star_that_drifts_into_the_frame_leaves_the_flux_alone(intruder):
    stars = shifted([(20, 18, 40), (32, 36, 400), (-7, 46, intruder)], np.linspace(0, 14, 1600))
    curve = measure(frames_of(stars, 1600, shape=(56, 60), fwhm=2.6), (20, 18), [(32, 36)])
    assert_steady(curve, 40)
    assert_steady(curve, 400, "flux_1")


@pytest.mark.parametrize("how", ["jump", "drift"])
def test_another_star_is_not_taken_for_a_target_that_has_left(how):
    frame = np.arange(300)
    dx = -44.0 * (frame >= 150) if how == "jump" else -0.16 * frame
    frames = frames_of(shifted([(22, 25, 360), (86, 38, 130)], dx), 300)
    curve, _ = with_doubts(measure, frames, (22, 25), [])
    inside, gone = 22 + dx > 3 * FWHM, 22 + dx < -3 * FWHM
    assert_steady(curve[inside], 360, parts=1)
    assert not has(curve, Flag.LOST)[inside].any()
    assert has(curve, Flag.LOST)[gone].all()


def test_a_meridian_flip():
    after = np.arange(160) >= 70
    stars = [
        (np.where(after, 73.4 - x, x), np.where(after, 58.2 - y, y), flux)
        for x, y, flux in [TARGET, *OTHERS]
    ]
    curve = measure(frames_of(stars, 160))
    assert distance(curve, *stars[0][:2]).max() < 1
    assert not has(curve, Flag.LOST).any()
    assert_steady(curve, 500)
    assert_steady(curve, 500 / 2400, "relative_flux")


@pytest.mark.parametrize("guided_on", ["stars", "target"])
def test_a_moving_target_is_followed(guided_on):
    dx, dy = np.outer((0.045, -0.02), np.arange(160))
    stars = [*shifted([TARGET], dx, dy), *OTHERS]
    if guided_on == "target":
        stars = shifted(stars, -dx, -dy)
    curve = measure(frames_of(stars, 160))
    assert distance(curve, *stars[0][:2]).max() < 1
    assert_steady(curve, 500)
    assert_steady(curve, 500 / 2400, "relative_flux")


@pytest.mark.parametrize("motion", [(0.03, -0.01), (0.15, -0.05) * u.pix / u.s], ids=["frame", "s"])
def test_a_faint_target_is_followed_at_a_given_rate(motion):
    """The rate is among the stars, which drift as well."""
    frame = np.arange(400)
    target = (TARGET[0] + 0.03 * frame, TARGET[1] - 0.01 * frame, 6)
    stars = shifted([target, *OTHERS], 0, 0.008 * frame)
    series = em.FrameSeries(
        frames_of(stars, 400), start="2025-02-01T03:00:00", exposure=0.18, cycle=0.2
    )
    curve = measure(series, motion=motion)
    assert np.median(distance(curve, *stars[0][:2])) < 0.7
    moved = [np.polyfit(frame, column(curve, axis), 1)[0] for axis in "xy"]
    assert moved == pytest.approx([0.03, -0.002], abs=0.001)
    assert_steady(curve, 6, parts=2)


def test_no_motion_holds_the_target_among_the_stars():
    frame = np.arange(160)
    stars = shifted([(TARGET[0] + 0.01 * frame, *TARGET[1:]), *OTHERS], 0, 0.02 * frame)
    curve, _ = with_doubts(measure, frames_of(stars, 160), motion=0)
    moved = [np.polyfit(frame, column(curve, axis), 1)[0] for axis in "xy"]
    # A target that guides with the other stars pulls the field by its share of their light.
    assert moved == pytest.approx([0, 0.02], abs=0.0025)


@pytest.mark.parametrize("motion", [0.5, (1, 2, 3), (np.nan, 0), (1, 1) * u.kg, "fast"], ids=str)
def test_a_motion_that_is_no_rate_is_refused(motion):
    with pytest.raises(em.EMCCDError, match="motion"):
        measure(frames_of([TARGET, *OTHERS], 20), motion=motion)


def test_a_rate_per_second_needs_times():
    with pytest.raises(em.EMCCDError, match="time"):
        measure(frames_of([TARGET, *OTHERS], 20), motion=(0.1, 0) * u.pix / u.s)


@pytest.mark.parametrize("flux", [10, 20])
def test_a_faint_star_that_guides_itself_is_unbiased(flux):
    frames = frames_of([(13, 14, 2), (28, 25, flux)], 4000, shape=(40, 42), sky=0.03)
    curve, _ = with_doubts(measure, frames, (13, 14), [(28, 25)])
    assert curve.meta["scaleerr"] < 0.05
    assert_unbiased(column(curve, "flux_1"), flux, curve.meta["scaleerr"], sigmas=3)


# Other stars


def test_an_isolated_star_in_a_rich_field():
    rng = np.random.default_rng(3)
    places = rng.uniform(5, 395, (700, 2))
    places = places[np.hypot(*(places - (90, 110)).T) > 15]
    stars = [(90, 110, 350), *np.c_[places, rng.uniform(40, 500, len(places))]]
    frames = frames_of(stars, 30, shape=(400, 400), sky=0.05, fwhm=2.8)
    whole, part = (
        column(measure(frames, (90, 110), [], trim=trim), "flux")
        for trim in (None, "[1:180,1:200]")
    )
    assert_unbiased(whole, 350, 0.02, sigmas=3)
    assert whole.mean() == pytest.approx(part.mean(), rel=0.02)


@pytest.mark.parametrize(("gap", "contrast"), [(0.7, 0.5), (0.95, 0.3), (1.15, 0.6)])
def test_a_close_companion_is_fitted_or_flagged(gap, contrast):
    """The gap is in FWHM. The companion's light would make the eclipse shallower."""
    x, y, _ = TARGET
    eclipsed = np.arange(240) // 80 == 1
    pair = [
        (x, y, np.where(eclipsed, 1500, 2000)),
        (x - 0.6 * gap * FWHM, y + 0.8 * gap * FWHM, 2000 * contrast),
    ]
    curve, doubts = with_doubts(measure, frames_of(pair + OTHERS, 240))
    flux = column(curve, "flux")
    depth = 1 - flux[eclipsed].mean() / flux[~eclipsed].mean()
    assert depth == pytest.approx(0.25, abs=0.015) or has(curve, Flag.BLENDED).all()
    assert len(doubts) <= 2
    assert not any("focus" in text for text in doubts)


# Faults of the detector and the sky


@pytest.mark.parametrize("sky", [0.1, 2, 20])
def test_a_dead_column_makes_no_false_eclipse(sky):
    rng = np.random.default_rng(4)
    stars = shifted([TARGET, *OTHERS], np.linspace(0, 10, 240))
    electrons = round_stars(stars, 240, rng, sky=sky)
    dead = np.zeros(electrons.shape[1:], bool)
    dead[:, 27] = True
    frames = read_out(electrons * ~dead, rng)
    assert_steady(with_doubts(measure, frames, mask=dead)[0], 500, parts=6)
    curve, doubts = with_doubts(measure, frames)
    if not any("column" in text and "27" in text for text in doubts):
        assert_steady(curve, 500, parts=6)


def test_a_flooded_frame_spoils_only_itself():
    rng = np.random.default_rng(5)
    electrons = round_stars([TARGET, *OTHERS], 80, rng, sky=1)
    y, x = np.indices(electrons.shape[1:])
    electrons[3] += rng.poisson(60 + 40 * np.sin((x + 2 * y) / 9))
    curve, _ = with_doubts(measure, read_out(electrons, rng))
    assert np.flatnonzero(has(curve, Flag.BAD_SKY)).tolist() == [3]
    others = curve[np.arange(80) != 3]
    assert not has(others, Flag.LOST | Flag.BLENDED | Flag.NO_COMPARISON).any()
    assert_steady(others, 500)


def test_a_clock_in_the_first_pixels(tmp_path):
    """Some capture programs write the time, in ticks of 100 ns, over four pixels of each frame."""
    runs = {"darks": frames_of([], 120, 6, sky=0.05), "run": frames_of([TARGET, *OTHERS], 120, 7)}
    for hour, (name, frames) in enumerate(runs.items()):
        ticks = 638_739_756_000_000_000 + hour * 36 * 10**9 + 400_000 * np.arange(120)
        frames[:, 0, :4] = ticks[:, None] >> np.arange(0, 64, 16) & 0xFFFF
        fits.writeto(tmp_path / f"{name}.fits", frames)
    run, darks, output = (str(tmp_path / f"{name}.fits") for name in ("run", "darks", "curve"))
    stars = ["--target", "22", "25", "--comparison", "52", "40"]
    assert main(["photometry", run, "--darks", darks, *stars, "-o", output]) == 0
    assert_steady(em.read_result(output), 500, parts=2)


def test_trimming_does_not_change_the_scale_of_a_flat():
    rng = np.random.default_rng(8)
    flat = np.tile(1 - 0.5 * np.linspace(0, 1, 130) ** 2, (50, 1))
    frames = read_out(rng.binomial(round_stars([TARGET], 200, rng, shape=flat.shape), flat), rng)
    whole, part = (
        column(measure(frames, comparisons=[], flat=flat, trim=trim), "flux").mean()
        for trim in (None, "[1:48,:]")
    )
    assert part == pytest.approx(whole, rel=0.01)


# Real fields


@pytest.fixture(scope="module")
def hatp32(real_data):
    return real_fields.hatp32(real_data)


@pytest.fixture(scope="module")
def asteroid(real_data):
    return real_fields.asteroid(real_data)


def assert_transit(field, curve):
    assert np.sum(distance(curve, *field.positions[:, 0].T) <= 2) >= len(field.frames) - 2
    ratio = column(curve, "relative_flux")
    assert np.isfinite(ratio).sum() >= len(field.frames) - 2
    depth, scatter = real_fields.fit_transit(field.mid_exposure, ratio)
    assert depth == pytest.approx(0.023, abs=0.003)
    assert scatter < 0.0065


def assert_true_in_thirds(curve, truth, rows, tolerance=0.05):
    for third in np.array_split(np.flatnonzero(rows), 3):
        measured = column(curve, "flux")[third].sum()
        assert measured == pytest.approx(truth[third].sum(), rel=tolerance)


def test_the_transit_fit_finds_the_published_depth_with_plain_apertures(hatp32):
    fluxes = np.array(
        [
            [real_fields.aperture_flux(1.0 * frame, place, 4) for place in places]
            for frame, places in zip(hatp32.frames, hatp32.positions, strict=True)
        ]
    )
    depth, _ = real_fields.fit_transit(
        hatp32.mid_exposure, fluxes[:, 0] / fluxes[:, 1:].sum(axis=1)
    )
    assert depth == pytest.approx(0.0222, abs=0.002)


def test_a_real_transit(hatp32):
    curve, doubts = with_doubts(em.light_curve, hatp32.frames, hatp32.model, **hatp32.stars)
    assert_transit(hatp32, curve)
    assert len(doubts) <= 2, doubts


def test_the_command_draws_a_real_transit(hatp32, real_data, tmp_path, monkeypatch):
    frames = str(real_data.resolve() / "hatp32.fits")
    monkeypatch.chdir(tmp_path)
    hatp32.model.write("camera.fits")
    np.savetxt("times.txt", hatp32.mid_exposure.isot, "%s")
    options = (
        "--dataset SCI --model camera.fits --times times.txt --target 308 131 "
        "--comparison 349 27 --comparison 398 106 -o transit.fits --plot transit.png"
    )
    assert main(["photometry", frames, *options.split()]) == 0
    curve = em.read_result("transit.fits")
    assert_transit(hatp32, curve)
    assert np.abs((curve["time"] - hatp32.mid_exposure).sec).max() < 0.01
    assert_drawn("transit.png")


@pytest.mark.parametrize(("electrons", "sky", "repeats"), [(300, 1, 2), (30, 0.1, 16)])
def test_a_real_field_through_an_emccd(hatp32, electrons, sky, repeats):
    """The repeats give each third of the run a standard error of about 1 %."""
    images = real_fields.less_median(hatp32)
    frames, truth, track = real_fields.through_emccd(hatp32, images, electrons, sky, repeats, 100)
    curve, _ = with_doubts(em.light_curve, frames, camera(100), **hatp32.stars)
    on_star = (distance(curve, *track.T) <= 2) & np.isfinite(column(curve, "flux"))
    assert np.sum(~on_star) <= 2 * repeats
    assert_true_in_thirds(curve, truth, on_star)


def test_one_position_holds_for_the_first_frame_though_the_field_jumps_after_it(hatp32):
    curve, _ = with_doubts(em.light_curve, hatp32.frames[:30], hatp32.model, hatp32.positions[0, 0])
    assert distance(curve, *hatp32.positions[:30, 0].T).max() < 1


def test_a_real_asteroid(asteroid):
    curve, doubts = with_doubts(em.light_curve, asteroid.frames, asteroid.model, **asteroid.stars)
    assert np.flatnonzero(curve["flags"]).tolist() == [real_fields.FLOODED]
    assert has(curve, Flag.BAD_SKY)[real_fields.FLOODED]
    assert np.delete(distance(curve, *asteroid.positions[:, 0].T), real_fields.FLOODED).max() <= 2
    assert len(doubts) <= 2, doubts


def test_a_real_field_star_under_a_changing_sky(asteroid):
    """The sky falls by 40 %. The aperture's own error is up to 5 % in a frame."""
    curve, _ = with_doubts(
        em.light_curve, asteroid.frames, asteroid.model, (197, 66), comparisons="auto"
    )
    places = np.column_stack([column(curve, "x"), column(curve, "y")])
    plain = [
        real_fields.aperture_flux(1.0 * frame, place, asteroid.radius)
        for frame, place in zip(asteroid.frames, places, strict=True)
    ]
    truth = np.array(plain) * asteroid.model.conversion_gain.value
    assert_true_in_thirds(curve, truth, np.arange(len(curve)) != real_fields.FLOODED)


def test_a_real_asteroid_through_an_emccd(asteroid):
    images = real_fields.less_smooth_sky(asteroid)
    frames, truth, track = real_fields.through_emccd(asteroid, images, 300, 2, 10, 20)
    curve, _ = with_doubts(em.light_curve, frames, camera(20), **asteroid.stars)
    sound = np.arange(len(frames)) // 10 != real_fields.FLOODED
    assert distance(curve, *track.T)[sound].max() <= 2
    # The first third is faint. The CCD's noise in its truth and the EMCCD's add up to 3 % there.
    assert_true_in_thirds(curve, truth, sound, tolerance=0.1)
