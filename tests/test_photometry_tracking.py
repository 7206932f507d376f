"""Light curves: finding and following stars, flags, and comparisons."""

from dataclasses import replace
from functools import cache

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.nddata import CCDData
from distributed import Client, LocalCluster

import emccdproc as em
from emccdproc import LightCurveFlag as Flag
from emccdproc._field import pixels as module
from emccdproc._field.pixels import Pixels
from emccdproc._observation import Observation
from emccdproc._photometry.field import Field
from emccdproc._photometry.matching import Request
from emccdproc._photometry.run import learn_field

from . import star_runs as sim
from .helpers import sky_wcs
from .star_runs import Night, camera, measure

PAIR = [(16, 20, 60), (46, 19, 1500)]
SMALL = {"shape": (40, 64), "fwhm": 3.0}


@cache
def usual():
    night = Night.rough(PAIR, 300, **SMALL)
    return night, night.frames()


@pytest.fixture
def short_batches(monkeypatch):
    monkeypatch.setattr(module, "_LONGEST_BATCH", 64)


def assert_tracked(curve, night, rows=slice(None), within=0.5):
    for axis, true in (("x", night.stars[0][0] + night.dx), ("y", night.stars[0][1] + night.dy)):
        assert np.abs(curve[axis].value - true)[rows].max() < within


def assert_alike(first, second):
    assert first.colnames == second.colnames
    for name in first.colnames:
        np.testing.assert_allclose(np.asarray(first[name]), np.asarray(second[name]), rtol=1e-6)


def test_position_and_seeing_from_a_rough_start():
    night, frames = usual()
    curve = em.light_curve(frames, camera(), (18.5, 17.5), comparisons=[(44, 21)])
    assert_tracked(curve, night)
    assert np.mean(curve["fwhm"].value / night.fwhm) == pytest.approx(1, abs=0.02)
    assert curve["flux"].unit == u.electron


def test_a_pointing_error_is_found_from_the_pattern():
    night, frames = usual()
    assert_tracked(em.light_curve(frames, camera(), (25, 27), comparisons=[(55, 26)]), night)


@pytest.mark.usefixtures("short_batches")
def test_jumps_and_cloud():
    t = np.arange(500)
    hidden = (t < 100) | ((t > 250) & (t < 330))
    dx, dy = 9.0 * (t > 170) - 16 * (t > 290), 7.0 * (t > 400)
    night = Night(PAIR, 500, dx=dx, dy=dy, clear=1.0 * ~hidden, **SMALL)
    with pytest.warns(em.EMCCDWarning, match="not found in 36% of the bins"):
        curve = measure(night)
    assert_tracked(curve, night, ~hidden)
    np.testing.assert_array_equal(curve["flags"] & Flag.LOST > 0, hidden)
    assert not curve["flags"][~hidden].any()
    assert np.mean(curve["flags"][hidden] & Flag.NO_COMPARISON > 0) > 0.98
    assert curve["relative_flux"][~hidden].mean() == pytest.approx(0.04, rel=0.04)


@pytest.mark.parametrize("others", [[], [(46, 19, 200)]], ids=["alone", "fainter star"])
@pytest.mark.usefixtures("short_batches")
def test_an_occulted_guide_star_is_not_swapped_for_another(others):
    shining = abs(np.arange(400) - 200) > 80
    night = Night([(16, 20, 2000 * shining), *others], 400, **SMALL)
    curve = em.light_curve(night.frames(), camera(), (16, 20))
    assert_tracked(curve, night, within=1)
    assert not curve["flags"].any()
    assert abs(curve["flux"].value[~shining].mean()) < 1.5
    assert np.abs((curve["flux"].value - night.flux(0)) / curve["flux_err"].value).max() < 4.5


@pytest.mark.parametrize("comparison", [1500, 200], ids=["brighter", "as bright"])
@pytest.mark.usefixtures("short_batches")
def test_a_target_that_drifts_into_the_place_of_a_star_that_has_left(comparison):
    night = Night([(16, 20, 200), (46, 20, comparison)], 640, dx=np.arange(640) / 18, **SMALL)
    curve = measure(night)
    assert_tracked(curve, night, within=1)
    assert not np.any(curve["flags"] & Flag.LOST)
    assert curve["flux"].value[-200:].mean() == pytest.approx(200, rel=0.03)


@pytest.mark.usefixtures("short_batches")
def test_frames_that_can_be_read_only_once_are_followed_as_well():
    night = Night([(16, 20, 200), (46, 20, 1500)], 640, dx=np.arange(640) / 18, **SMALL)
    curve = measure(night, iter(night.frames()))
    assert_tracked(curve, night, within=1)
    assert not np.any(curve["flags"] & Flag.LOST)
    assert curve["flux"].value[-200:].mean() == pytest.approx(200, rel=0.03)


AFTER = np.arange(300) >= 150


@pytest.mark.parametrize("fluxes", [(30, 480), (300, 1200)])
def test_a_jump_that_puts_one_star_in_the_place_of_another(fluxes):
    stars = [(34, 20, fluxes[0]), (52, 15, fluxes[1])]
    night = Night(stars, 300, dx=-18 * AFTER, dy=5 * AFTER, **SMALL)
    curve = measure(night)
    assert_tracked(curve, night, within=1)
    assert not curve["flags"].any()


@pytest.mark.parametrize(("distance", "flux"), [(6, 250), (6, 470), (8, 470), (10.6, 470)])
def test_a_neighbour_as_bright_is_not_taken_for_part_of_the_target(distance, flux):
    stars = [(20, 24, 250), (50, 14, 300), (20 - 0.64 * distance, 24 - 0.77 * distance, flux)]
    curve = measure(Night(stars, 200, **SMALL), positions=[(20, 24), (50, 14)])
    error = np.mean(curve["flux_err"].value) / np.sqrt(200)
    assert curve["flux"].value.mean() == pytest.approx(250, abs=2.5 + 3 * error)


@pytest.mark.parametrize("ratio", [0.25, 4])
def test_an_unnamed_neighbour_is_not_taken_for_a_long_profile(ratio):
    stars = [(26, 22, 1000), (31.4, 26, 1000 * ratio)]
    curve = measure(Night(stars, 100, shape=(56, 64), fwhm=4.5), positions=[(26, 22)])
    assert np.all(curve["flags"] & Flag.BLENDED)
    assert curve["flux"].value.mean() == pytest.approx(1000, rel=0.025)


@pytest.mark.parametrize(("shape", "place"), [((22, 28), (16, 13)), ((48, 48), (27, 21))])
def test_a_sloping_sky_in_a_small_window(shape, place):
    night = Night([(*place, 220)], 600, shape=shape, fwhm=3.6, sky=0.0)
    light = night.light(slice(None)) + 3 + 0.3 * np.linspace(-0.5, 0.5, shape[1])
    curve = measure(night, sim.read_out(light, np.random.default_rng(1)))
    error = np.hypot(np.mean(curve["flux_err"].value) / 220 / np.sqrt(600), curve.meta["scaleerr"])
    assert curve["flux"].value.mean() == pytest.approx(220, rel=0.01 + 3 * error)


def test_a_hot_pixel_on_a_wide_star_is_not_taken_for_the_star():
    night, dark = Night([(40, 36, 320)], 200, shape=(72, 80), fwhm=7.8), np.zeros((72, 80))
    dark[37, 42] = 18
    curve = measure(night, night.frames(dark=dark))
    assert curve.meta["fwhm"] == pytest.approx(7.8, rel=0.05)
    assert curve["flux"].value.mean() == pytest.approx(320, rel=0.04)


def test_a_saturated_star_beside_the_target_is_warned_of():
    night = Night([(20, 20, 300), (32, 22, 50000)], 100, **SMALL)
    with pytest.warns(em.EMCCDWarning) as caught:
        measure(night, positions=[(20, 20)])
    assert any("A saturated star lies 12 pixels" in str(w.message) for w in caught)
    far = Night([(12, 20, 300), (50, 22, 50000)], 100, **SMALL)
    assert measure(far, positions=[(12, 20)])["flux"].value.mean() == pytest.approx(300, rel=0.04)


@pytest.mark.parametrize("length", [4, 6, 8])
def test_trailed_stars_are_not_split_into_pairs(length):
    def trailed(dx, dy, fwhm):
        return sum(sim.moffat(dx - length * t, dy, fwhm) for t in np.arange(-4, 5) / 9) / 9

    stars = [(24, 28, 500), (72, 30, 2000)]
    curve = measure(Night(stars, 150, shape=(60, 96), fwhm=3.0, profile=trailed))
    assert not curve["flags"].any()
    assert curve["flux"].value.mean() == pytest.approx(500, rel=0.03)


def test_a_warm_column_is_no_chain_of_stars():
    night, dark = Night([(16, 20, 600)], 300, **SMALL), np.zeros(SMALL["shape"])
    dark[:, 40] = 2
    frames = night.frames(dark=dark)
    assert len(em.find_stars(frames, camera())[0]) == 1
    assert measure(night, frames)["flux"].value.mean() == pytest.approx(600, rel=0.015)


@pytest.mark.usefixtures("short_batches")
def test_a_target_that_comes_out_of_eclipse_brighter_than_its_comparison():
    night = Night([(16, 20, np.where(AFTER, 1000, 100)), (46, 19, 800)], 300, **SMALL)
    curve = measure(night)
    assert_tracked(curve, night)
    assert not curve["flags"].any()


def test_wide_rings_that_leave_no_room_for_a_far_sky():
    def ring(dx, dy, fwhm):
        return sim.doughnut(dx / 1.6, dy / 1.6, fwhm) / 1.6**2

    stars = [(40, 40, 3000), (110, 42, 6000)]
    night = Night.rough(stars, 150, shape=(84, 150), fwhm=1.5, profile=ring)
    curve = measure(night)
    assert curve["flux"].value.sum() == pytest.approx(night.flux(0).sum(), rel=0.02)


def flipped(*stars):
    return [(np.where(AFTER, 63 - x, x), np.where(AFTER, 39 - y, y), flux) for x, y, flux in stars]


def measure_from_the_first_frame(night, **options):
    first = [(np.ravel(x + night.dx)[0], np.ravel(y + night.dy)[0]) for x, y, _ in night.stars]
    return measure(night, positions=first, **options)


def assert_right_unless_lost(curve, night, most_lost=0, within=1):
    """All the frames that are not flagged as lost are on the target, and have its flux."""
    found = curve["flags"] & Flag.LOST == 0
    assert np.count_nonzero(~found) <= most_lost
    assert_tracked(curve, night, found, within)
    true, error = night.flux(0)[found], curve["flux_err"].value[found]
    allowed = 0.03 * true.mean() + 3 * np.sqrt(np.sum(error**2)) / len(true)
    assert curve["flux"].value[found].mean() == pytest.approx(true.mean(), abs=allowed)


@pytest.mark.parametrize(
    ("stars", "dx"),
    [
        ([(16, 20, 100), (46, 20, 1000)], 24 * AFTER),
        (flipped((24, 14, 100), (38, 22, 1000)), 0),
        (flipped((12, 10, 100), (40, 16, 1000), (25, 31, 400)), 0),
    ],
    ids=["the comparison leaves", "two stars turn over", "three do"],
)
def test_stars_are_not_mixed_up_by_a_jump_or_a_flip(stars, dx):
    night = Night(stars, 300, dx=dx, **SMALL)
    assert_right_unless_lost(measure_from_the_first_frame(night), night)


def test_a_lone_star_that_could_be_either_is_flagged_and_spoils_no_other_frame():
    night = Night([(16, 20, 300), (46, 20, 400)], 300, dx=-24 * AFTER, **SMALL)
    with pytest.warns(em.EMCCDWarning, match="not found in 50%") as caught:
        curve = measure(night)
    assert len(caught) == 1
    np.testing.assert_array_equal(curve["flags"] & Flag.LOST > 0, AFTER)
    assert_right_unless_lost(curve, night, most_lost=150)


ECLIPSE = 1.0 * (abs(np.arange(300) - 150) > 40)


@pytest.mark.parametrize(
    ("eclipse", "cloud"), [(1, 0.7), (ECLIPSE, 0), (ECLIPSE, 0.7)], ids=["cloud", "eclipse", "both"]
)
def test_a_jump_into_cloud_or_in_an_eclipse_is_no_mix_up(eclipse, cloud):
    stars = [(16, 20, 300 * eclipse), (46, 20, 1000)]
    night = Night(stars, 300, dx=9 * AFTER, dy=-7 * AFTER, clear=1 - cloud * AFTER, **SMALL)
    curve = measure(night)
    assert_right_unless_lost(curve, night, within=0.5)
    assert not curve["flags"].any()


# No star of this field is clear in one frame, and a flip of the two brighter resembles a shift.
FAINT = [(22, 20, 8), (44, 15, 25), (36, 34, 15)]
ROOMY = {"shape": (48, 64), "fwhm": 3.0}


def faint_field(move):
    places = [move(complex(x, y) - (32.5 + 24.5j)) + (32.5 + 24.5j) for x, y, _ in FAINT]
    stars = [(at.real, at.imag, star[2]) for at, star in zip(places, FAINT, strict=True)]
    return Night(stars, len(places[0]), **ROOMY)


@pytest.mark.parametrize("frame", [20, 127, 129, 131])
@pytest.mark.parametrize(("turn", "step"), [(1, 10 - 5j), (-1, 0)], ids=["jump", "flip"])
@pytest.mark.usefixtures("short_batches")
def test_a_faint_field_that_jumps_or_flips_near_the_end_of_a_batch(turn, step, frame):
    t = np.arange(200)
    night = faint_field(lambda at: np.where(t >= frame, turn * at + step, at) + 0.01 * t)
    assert_right_unless_lost(measure_from_the_first_frame(night), night, most_lost=16, within=1.5)


def test_a_faint_field_that_turns_by_20_degrees():
    night = faint_field(lambda at: at * np.exp(1j * np.linspace(0, np.radians(20), 300)))
    curve = measure_from_the_first_frame(night)
    assert_right_unless_lost(curve, night)
    assert "moves" not in curve.meta.get("assumed", "")


@pytest.mark.usefixtures("short_batches")
def test_a_faint_target_whose_motion_shows_only_in_several_batches():
    x, y = np.outer((-0.014, 0.022), np.arange(1000))
    night = Night([(22 + x, 20 + y, 8), *FAINT[1:]], 1000, **ROOMY)
    assert_right_unless_lost(measure_from_the_first_frame(night), night, within=1.5)


@pytest.mark.usefixtures("short_batches")
def test_a_field_that_drifts_out_of_the_frame():
    night = Night([(22, 20, 100), (44, 15, 800)], 300, dx=np.arange(300) / 4, **ROOMY)
    with pytest.warns(em.EMCCDWarning, match="not found"):
        curve = measure(night)
    gone = 22 + night.dx > 63.5
    assert np.all(curve["flags"][gone] & Flag.LOST)
    assert_right_unless_lost(curve[:150], replace(night, n_frames=150, dx=night.dx[:150]))


def test_a_dithered_field_is_followed_with_no_star_named_and_none_seen_in_one_frame():
    rng = np.random.default_rng(2)
    stars = [(*rng.uniform(15, 49, 2), flux) for flux in (6, 4, 4, 3, 2, 2)]
    dither = np.repeat([0, 12 + 5j, -10 + 8j, 3 - 14j], 150)
    night = Night(stars, 600, shape=(64, 64), fwhm=3.0, sky=0.1, dx=dither.real, dy=dither.imag)
    observation = Observation.of(night.frames(), camera(), {})
    field = Field(Pixels.of(observation), Request())
    stretches = [s for cube in learn_field(field, observation) for _, s in field.stretches(cube)]
    star = field.first_catalogue.places[:1]
    places = np.concatenate([s.path.to_frames(star)[:, 0] for s in stretches])
    sure = ~np.concatenate([s.path.doubtful(s.jumps) for s in stretches])
    assert sure.mean() > 0.75
    assert np.abs(places - dither - complex(*stars[0][:2]))[sure].max() < 1


@pytest.mark.parametrize("left_out", [range(200), range(100, 230), range(260, 300)])
def test_long_stretches_of_frames_can_be_left_out(left_out):
    night, frames = usual()
    curve, kept = measure(night, frames, exclude=left_out), ~np.isin(np.arange(300), left_out)
    np.testing.assert_array_equal(np.isfinite(curve["flux"]), kept)
    pulls = ((curve["flux"].value - night.flux(0)) / curve["flux_err"].value)[kept]
    assert abs(pulls.mean()) < 4 / np.sqrt(kept.sum())


def test_leaving_out_every_frame_is_refused():
    with pytest.raises(em.EMCCDError, match="leaves out all 300 frames"):
        measure(*usual(), exclude=range(300))


def test_a_target_that_is_never_seen_keeps_its_offset():
    night = Night.rough([(16, 20, 0), PAIR[1]], 200, **SMALL)
    with pytest.warns(em.EMCCDWarning, match="The target was not seen"):
        curve = em.light_curve(night.frames(), camera(), (17, 21), comparisons=[(47, 20)])
    assert_tracked(curve, night)
    assert abs(curve["flux"].value.mean()) < 1


@pytest.mark.usefixtures("short_batches")
def test_a_field_that_turns():
    arm = -30 * np.exp(1j * np.linspace(0, 0.08, 640))
    night = Night([(46 + arm.real, 19 + arm.imag, 100), PAIR[1]], 640, **SMALL)
    curve = em.light_curve(night.frames(), camera(), (16, 19), comparisons=[(46, 19)])
    assert_tracked(curve, night)
    assert curve["flux"].value[-200:].mean() == pytest.approx(100, rel=0.035)


def test_a_window_with_no_sky_says_so():
    night = Night([(3.2, 2.9, 40)], 1000, shape=(7, 7), sky=0, fwhm=2.5, profile=sim.gaussian)
    with pytest.warns(em.EMCCDWarning, match="no room to measure the sky"):
        curve = measure(night, night.frames(dark=0.05), camera(dark_charge=0.05), frames_per_bin=50)
    assert curve["flux"].value.mean() == pytest.approx(40, rel=0.025)
    assert "within the window" in curve.meta["assumed"]
    known = measure(night, night.frames(dark=0.5), sky=0.5, frames_per_bin=50)
    assert known["flux"].value.mean() == pytest.approx(40, rel=0.03)


def test_frames_with_no_star():
    frames = Night([], 100, **SMALL).frames()
    with pytest.raises(em.EMCCDError, match="No star can be seen"):
        em.light_curve(frames, camera(), (16, 20))
    with pytest.warns(em.EMCCDWarning, match="No star was seen"):
        curve = em.light_curve(frames, camera(), (16, 20), fwhm=3)
    assert abs(curve["flux"].value.mean()) < 1.5


def test_cosmic_rays_are_dropped_and_flares_are_kept():
    flux = np.full(300, 5.0)
    flux[[100, 200]] = 400, 3000
    night = Night([(16, 20, flux), PAIR[1]], 300, shape=(40, 64), fwhm=1.5, points=2)
    frames = night.frames()
    frames[280, 21, 18] += 30_000
    curve = measure(night, frames)
    measured, error = curve["flux"].value, curve["flux_err"].value
    assert np.abs((measured - flux) / error)[[280, 100, 200]].max() < 3.5
    assert error[200] == pytest.approx(np.sqrt(2 * 3000), rel=0.15)
    assert curve["flags"][280] == Flag.COSMIC_RAY
    assert list(em.outlier_table(curve)["frame"]) == [280]


def test_a_changing_sky_is_followed_when_the_frames_are_fitted_twice(monkeypatch):
    """That happens whenever a star's light was taken for a cosmic ray, and is put back."""
    monkeypatch.setattr("emccdproc._photometry.field.restore_hits", lambda *_: True)
    sky = np.linspace(2, 30, 60)
    night = Night([(16, 20, 1000), (46, 19, 1500)], 60, shape=(40, 64), sky=sky)
    curve = measure(night, night.frames())
    pulls = (curve["flux"].value - 1000) / curve["flux_err"].value
    assert np.abs(pulls.reshape(3, -1).mean(axis=1)).max() < 4 / np.sqrt(20)
    assert np.ptp(curve["fwhm"].value.reshape(3, -1).mean(axis=1)) < 0.3


def test_a_hit_that_is_left_in_is_flagged():
    night, frames = usual()
    frames = frames.copy()
    frames[280, 19, 20] += 12_000
    assert list(np.flatnonzero(measure(night, frames, cosmic_rays=False)["flags"])) == [280]


def test_saturation_is_flagged():
    night = Night([(16, 20, np.resize([500, 500, 500, 5000], 200)), (46, 19, 600)], 200, **SMALL)
    frames = np.minimum(night.frames(), 16383)
    with pytest.warns(em.SaturationWarning, match="The target is saturated in 50 of 200"):
        curve = measure(night, frames, camera(saturation=16383))
    np.testing.assert_array_equal(curve["flags"] == Flag.SATURATED, night.flux(0) > 500)
    assert curve["flux"].value[3::4].mean() == pytest.approx(5000, rel=0.02)
    with pytest.warns(em.SaturationWarning) as caught:
        unnamed = measure(night, frames)
    assert any("seems to saturate at 16383" in str(w.message) for w in caught)
    np.testing.assert_array_equal(unnamed["flags"], curve["flags"])


def test_a_star_that_leaves_the_frame():
    night = Night(PAIR, 300, dx=np.linspace(0, -24, 300), **SMALL)
    curve, x = measure(night), 16 + night.dx
    assert not curve["flags"][x > 3].any()
    assert np.all(curve["flags"][x < 2] & Flag.EDGE)
    assert np.isnan(curve["flux"][x < -5]).all()


def test_frames_that_are_left_out():
    night, frames = usual()
    frames = frames.copy()
    frames[13] = 9000
    curve = measure(
        night, em.FrameSeries(frames, exposure=1), frames_per_bin=10, exclude=[13, range(20, 30)]
    )
    assert list(curve["n_frames"][:3]) == [10, 9, 0]
    assert list(curve["flags"][:4]) == [0, 0, Flag.MASKED | Flag.NO_COMPARISON, 0]
    assert curve["elapsed"][1].value == pytest.approx((150 - 13.5) / 9)
    assert curve["flux_1"][1].value == pytest.approx(night.flux(1)[10:20].mean(), rel=0.05)


@cache
def crowd():
    varying = 900 * (1 + 0.1 * np.sin(np.arange(500) / 30))
    stars = [(14, 14, 100), (40, 14, 2000), (64, 15, varying), (18, 40, 600), (50, 42, 300)]
    night = Night.rough(stars, 500, shape=(56, 80), fwhm=2.5)
    frames = night.frames()
    frames[:, 28, 30] += 3000  # a hot pixel
    return night, frames


def test_find_stars():
    night, frames = crowd()
    stars, image = em.find_stars(frames, camera())
    truth = np.array([night.stars[n][:2] for n in (1, 2, 3, 4, 0)])
    truth = np.add(truth, (night.dx[0], night.dy[0]))  # the places are those in the first frame
    np.testing.assert_allclose(np.column_stack([stars["x"], stars["y"]]).value, truth, atol=0.4)
    assert stars["suitable"].all()
    peak = np.unravel_index(np.nanargmax(image.data), image.shape)
    np.testing.assert_allclose(peak[::-1], truth[0], atol=0.6)
    curve = em.light_curve(frames[:50], camera(), stars[4], comparisons=stars[:1])
    assert curve["relative_flux"].mean() == pytest.approx(0.05, rel=0.07)


def test_comparisons_are_weighted_and_one_that_varies_is_named():
    night, frames = crowd()
    with pytest.warns(em.EMCCDWarning, match=r"Comparison 2 varies by [67]\.\d%.*Leave it out"):
        measure(night, frames)
    with pytest.warns(em.EMCCDWarning, match="Comparison 2 varies .* left out"):
        curve = em.light_curve(frames, camera(), (14, 14), comparisons="auto")
    assert curve.meta["share_2"] == 0
    assert curve.meta["share_1"] == pytest.approx(2000 / 2900, abs=0.04)
    assert curve["relative_flux"].mean() == pytest.approx(100 / 2900, rel=0.025)
    with pytest.warns(em.EMCCDWarning, match="Comparison 2 varies"):  # the target settles it
        measure(night, frames, positions=[(14, 14), (40, 14), (64, 15)])
    eclipsed = Night(
        [(14, 14, np.repeat([100, 50], 250)), *night.stars[1:3]], 500, shape=(30, 80), fwhm=2.5
    )
    with pytest.warns(em.EMCCDWarning, match="Comparison 1 or 2 varies"):
        measure(eclipsed)


def test_sky_coordinates_trim_and_readout():
    night, frames = usual()
    plain, wcs = (
        measure(night, frames[:, 2:, 4:], positions=[(12, 18), (42, 17)], drift=None),
        sky_wcs(),
    )
    target, comparison = (wcs.pixel_to_world(x, y) for x, y, _ in PAIR)
    for readout in ("+x", "-y"):
        curve = em.light_curve(
            CCDData(frames, unit="adu", wcs=wcs),
            camera(readout=readout),
            target,
            comparisons=[comparison],
            trim="[5:64, 3:40]",
            drift=None,
        )
        np.testing.assert_allclose(curve["flux"], plain["flux"], atol=0.02 * u.electron)
        np.testing.assert_allclose(curve["x"], plain["x"] + 4 * u.pix, atol=0.001 * u.pix)


def test_frame_transfer_smear_is_taken_out():
    model = camera(row_time=2e-5)
    light = Night([(30, 8, 30), (30, 31, 3000)], 1, **SMALL).light(slice(None))[0]
    frames = em.simulate_frames(light, model, 400, exposure=0.01, seed=1)
    curve = em.light_curve(frames, model, (30, 8), comparisons=[(30, 31)])
    # The comparison's streak would add as much again.
    assert curve["flux"].value.mean() == pytest.approx(30, rel=0.06)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.usefixtures("short_batches")
def test_threads_generators_and_a_cluster_agree():
    night, frames = usual()
    serial, calls = measure(night, frames, frames_per_bin=7, threads=1), []
    assert_alike(
        measure(night, frames, frames_per_bin=7, threads=3, progress=lambda *a: calls.append(a)),
        serial,
    )
    assert calls[-1] == (300, 300)
    assert_alike(measure(night, iter(frames), frames_per_bin=7), serial)
    options = {
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for source in (frames, da.from_array(frames, chunks=(64, -1, -1))):
            assert_alike(measure(night, source, frames_per_bin=7, client=client), serial)


@pytest.mark.parametrize("n_frames", [1, 2, 5])
def test_very_few_frames(n_frames):
    night, frames = usual()
    curve = measure(night, frames[:n_frames])
    np.testing.assert_allclose(curve["flux_1"].value, 1500, rtol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": (70, 20)}, "outside the frames"),
        ({"target": (np.nan, 20)}, "outside the frames"),
        ({"target": "M13"}, r"must be \(x, y\)"),
        ({"target": [(16, 20), (46, 19)]}, "one position"),
        ({"target": sky_wcs().pixel_to_world(1, 1)}, "no celestial WCS"),
        ({"comparisons": [(16.2, 20)]}, "given twice"),
        ({"comparisons": [(46, 19), (47, 19)]}, "given twice"),
        ({"method": "psf"}, "method must be"),
        ({"frames_per_bin": 0}, "frames_per_bin"),
        ({"aperture_radius": 500}, "larger than the frames"),
        ({"flat": np.ones((3, 3))}, "flat has shape"),
        ({"flat": np.zeros((40, 64))}, "flat must be positive"),
        ({"mask": np.ones((40, 64), bool)}, "no pixel"),
        ({"site": "Paranal"}, "site must be"),
        ({"site": (20, -32, 1800)}, "place on the sky"),
        ({"site": (20, -32, 1800), "coordinates": sky_wcs().pixel_to_world(1, 1)}, "has no date"),
        ({"coordinates": (150, 20)}, "place on the sky"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(em.EMCCDError, match=message):
        em.light_curve(usual()[1], camera(), **{"target": (16, 20)} | options)
