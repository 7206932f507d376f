"""Light curves of a simulated night: precision, bias and errors."""

from functools import cache

import numpy as np
import pytest
from photutils.aperture import CircularAperture, aperture_photometry

import emccdproc as em
from emccdproc._detector.model import conditioned_detector
from emccdproc._photometry.expected import expected_values
from emccdproc._photometry.likelihood import pixel_estimator

from . import star_runs as sim
from .star_runs import Night, binned, camera, measure

LADDER = [(13, 14, 0.5), (39, 14, 5), (65, 14, 30), (20, 40, 300), (58, 40, 3000)]


def flux_of(curve, star=0):
    suffix = f"_{star}" if star else ""
    return curve[f"flux{suffix}"].value, curve[f"flux_err{suffix}"].value


def assert_mean(flux, error, truth, share=0.01):
    """The mean is within a share of the truth, beyond 3.5 of its standard errors."""
    slack = share * truth.sum() + 3.5 * np.sqrt(np.sum(error**2))
    assert abs(flux.sum() - truth.sum()) < slack


def assert_honest(residuals, errors):
    ratio = np.std(residuals / errors)
    assert abs(ratio - 1) < 0.05 + 2 / np.sqrt(2 * len(errors)), ratio


@cache
def ladder(sky, gain_over_noise):
    night = Night.rough(LADDER, 1500, shape=(54, 80), sky=sky, fwhm=3.0)
    return night, night.frames(gain_over_noise)


@pytest.mark.filterwarnings("ignore:.*was not seen")
@pytest.mark.parametrize(("sky", "gain_over_noise"), [(0.02, 20), (0.3, 5), (3, 20)])
def test_scatter_is_at_the_limit_and_errors_are_honest(sky, gain_over_noise):
    night, frames = ladder(sky, gain_over_noise)
    curve = measure(night, frames, camera(gain_over_noise))
    assert curve.meta["method"] == "weighted"
    assert not curve["flags"].any()
    assert curve["sky"].value.mean() == pytest.approx(sky, rel=0.005, abs=4e-4)
    for star in range(5):
        (flux, error), truth = flux_of(curve, star), night.flux(star)
        limit = night.limit(star, gain_over_noise)
        assert_mean(flux, error, truth)
        assert_honest(flux - truth, error)
        assert np.std((flux - truth) / limit) < 1.06 + 2 / np.sqrt(2 * len(flux))
        assert 0.98 < np.sqrt(np.mean((error / limit) ** 2)) < 1.06


@pytest.mark.filterwarnings("ignore:.*was not seen")
def test_bins_are_the_means_of_their_frames():
    night, frames = ladder(0.3, 5)
    single, bins = (measure(night, frames, camera(5), frames_per_bin=n) for n in (1, 7))
    assert list(bins["n_frames"][-2:]) == [7, 2]
    assert list(bins["first_frame"][:2]) == [0, 7]
    for star in range(5):
        flux, error = flux_of(bins, star)
        assert np.abs((flux[:-1] - binned(flux_of(single, star)[0], 7)) / error[:-1]).max() < 0.3
        assert_honest(flux[:-1] - binned(night.flux(star), 7), error[:-1])


@pytest.mark.parametrize("frames_per_bin", [1, 8])
def test_a_mean_weighted_by_the_errors_is_unbiased(frames_per_bin):
    night = Night([(10, 12, 1.0), (32, 12, 300)], 4000, shape=(24, 44), sky=0.02, fwhm=2.5)
    curve = measure(night, frames_per_bin=frames_per_bin)
    # Errors from each point's own counts would put the weighted mean tens of per cent low.
    for name in ("flux", "relative_flux"):
        values, errors = np.asarray(curve[name]), np.asarray(curve[f"{name}_err"])
        assert np.average(values, weights=errors**-2) == pytest.approx(values.mean(), rel=0.01)


@pytest.mark.parametrize("flux", [8, 30])
def test_events_of_one_frame_keep_their_depth(flux):
    """The likelihood is not linear, and these frames are unlike the neighbours that set it."""
    level = np.resize([1, 1, 0, 1, 1, 2.5], 9000)
    night = Night([(9, 10, flux * level), (28, 10, 500)], 9000, shape=(20, 38), sky=0.02, fwhm=2.0)
    measured, _ = flux_of(measure(night))
    for part in (0, 1, 2.5):
        rows = measured[level == part]
        slack = 0.01 * flux * max(part, 1) + 3 * rows.std() / np.sqrt(len(rows))
        assert rows.mean() == pytest.approx(flux * part, abs=slack)


@pytest.mark.parametrize(
    ("profile", "fwhm", "points"),
    [
        (sim.elliptical, 3.0, 1),
        (sim.fixed_halo, 3.5, 1),
        (sim.comatic, 3.0, 1),
        (sim.moffat, 1.6, 2),
    ],
)
def test_no_trend_with_seeing_or_pixel_phase(profile, fwhm, points):
    stars = [(18, 20, 120 * fwhm**2), (52, 19, 350 * fwhm**2)]
    night = Night.rough(
        stars, 1000, shape=(40, 72), sky=1, fwhm=fwhm, profile=profile, points=points
    )
    curve = measure(night)
    phase = np.cos(2 * np.pi * night.dx) + np.cos(2 * np.pi * night.dy)
    for star in (0, 1):
        (flux, error), truth = flux_of(curve, star), night.flux(star)
        assert_mean(flux, error, truth)
        for cause in (night.fwhm, phase):
            low, high = np.array_split(flux[np.argsort(cause)] / truth[np.argsort(cause)], 2)
            assert abs(high.mean() - low.mean()) < 0.003 + 6 * np.std(low) / np.sqrt(len(flux))


def test_a_star_one_pixel_wide_has_no_trend_with_its_position():
    dx = np.linspace(0, 2, 800)
    night = Night(
        [(8, 9, 600), (24, 9, 900)],
        800,
        shape=(20, 36),
        fwhm=1.1,
        dx=dx,
        dy=dx,
        profile=sim.gaussian,
        points=4,
    )
    flux, centred = flux_of(measure(night))[0], np.cos(2 * np.pi * dx) > 0
    assert flux[centred].mean() == pytest.approx(600, rel=0.011)
    assert flux[~centred].mean() == pytest.approx(600, rel=0.011)


def test_seeing_that_nearly_doubles_splits_no_star():
    stars, fwhm = [(18, 20, 30), (52, 19, 500), (28, 20, 100)], np.linspace(2.5, 4.5, 300)
    night = Night(stars, 300, shape=(40, 72), fwhm=fwhm, profile=sim.gaussian)
    curve = measure(night, positions=[(18, 20), (52, 19)])
    assert not curve["flags_1"].any()
    for star in (0, 1):
        assert_mean(*flux_of(curve, star), night.flux(star))


def test_an_eclipse_under_cloud():
    inside = abs(np.arange(1500) - 700) < 300
    night = Night.rough(
        [(14, 16, 200 * (1 - 0.6 * inside)), (44, 15, 2000)],
        1500,
        shape=(32, 60),
        fwhm=3,
        cloud=0.7,
    )
    curve = measure(night, frames_per_bin=5)
    ratio, error, inside = curve["relative_flux"], curve["relative_flux_err"], binned(inside, 5)
    assert_honest(ratio - 0.1 * (1 - 0.6 * inside), error)
    assert ratio[inside == 0].mean() == pytest.approx(0.1, rel=0.012)
    assert 1 - ratio[inside == 1].mean() / ratio[inside == 0].mean() == pytest.approx(0.6, abs=0.01)


def test_a_faint_comparison_does_not_bias_the_ratio():
    night = Night([(10, 12, 300), (32, 12, 25)], 4000, shape=(24, 44), sky=0.3, fwhm=2.5)
    curve = measure(night)
    # Dividing frame by frame would give 10 % more.
    assert np.mean(curve["flux"] / curve["flux_1"]) > 12 * 1.07
    sound = curve["flags"] == 0
    assert sound.mean() > 0.998
    assert curve["relative_flux"][sound].mean() == pytest.approx(12, rel=0.025)


def test_a_single_faint_star_guides_itself():
    night = Night.rough([(16, 18, 20)], 3000, shape=(34, 36), sky=0.05, fwhm=3, jitter=0.2)
    curve = measure(night, frames_per_bin=10)
    (flux, error), truth = flux_of(curve), binned(night.flux(0), 10)
    assert flux.sum() / truth.sum() == pytest.approx(1, abs=0.02 + 2 * curve.meta["scaleerr"])
    assert_honest(flux - truth, error)
    assert np.std(curve["x"].value - binned(night.dx, 10)) < 0.25
    assert "own guide star" in curve.meta["assumed"]


def test_the_aperture_is_that_of_photutils():
    night = Night([(20.3, 19.6, 500)], 60, shape=(40, 40), sky=0.5, profile=sim.gaussian)
    frames = night.frames()
    curve = measure(night, frames, method="aperture", aperture_radius=7.3, sky=0.5, drift=None)
    sums = [
        aperture_photometry(frame, CircularAperture((x, y), 7.3))["aperture_sum"][0]
        for frame, x, y in zip(
            (frames - sim.BIAS) / sim.RESPONSE - 0.5,
            curve["x"].value,
            curve["y"].value,
            strict=True,
        )
    ]
    np.testing.assert_allclose(curve["flux"].value, sums, rtol=0.015)
    assert np.std(curve["flux"].value / sums) < 0.003


def test_defocused_stars_are_weighted_by_their_own_image():
    night = Night.rough([(30, 32, 1000), (72, 30, 3000)], 150, profile=sim.doughnut, fwhm=3)
    curve = measure(night)
    assert not curve["flags"].any()
    for star in (0, 1):
        assert_mean(*flux_of(curve, star), night.flux(star))


def test_speckled_stars_have_the_right_ratio_and_errors():
    night, rng = (
        Night([(20, 20, 300), (60, 20, 1000)], 400, shape=(40, 80), fwhm=5),
        np.random.default_rng(1),
    )
    shares = night.star_image(0, slice(None))[..., :40] * rng.exponential(1, (400, 40, 40))
    shares /= shares.sum(axis=(1, 2), keepdims=True)
    frames = sim.read_out(0.3 + np.concatenate([300 * shares, 1000 * shares], axis=2), rng)
    curve = measure(night, frames)
    assert curve["relative_flux"].mean() == pytest.approx(0.3, rel=0.02)
    assert_honest(curve["relative_flux"] - 0.3, curve["relative_flux_err"])


def test_an_extended_target_draws_a_warning():
    night = Night([(52, 19, 2000)], 300, shape=(40, 72), fwhm=3)
    blob = Night([(18, 20, 100)], 300, shape=(40, 72), fwhm=4.3, sky=0)
    light = night.light(slice(None)) + blob.light(slice(None))
    frames = sim.read_out(light, np.random.default_rng(1))
    with pytest.warns(em.EMCCDWarning, match="The target is 4.% wider than the other stars"):
        measure(night, frames, positions=[(18, 20), (52, 19)])


def test_a_neighbour_is_found_and_fitted():
    flicker = 500 * (1 + 0.5 * np.sin(np.arange(600) / 30))
    night = Night.rough(
        [(18, 20, 100), (52, 19, 3000), (22, 21.5, flicker)], 600, shape=(40, 72), fwhm=3
    )
    curve = em.light_curve(night.frames(), camera(), (18, 20), comparisons=[(52, 19)])
    flux, error = flux_of(curve)
    assert_mean(flux, error, night.flux(0), 0.015)
    assert_honest(flux - night.flux(0), error)
    assert abs(np.corrcoef(flux - night.flux(0), flicker)[0, 1]) < 0.15
    assert np.all(curve["flags"] == em.LightCurveFlag.BLENDED)


def test_two_given_stars_that_make_one_peak():
    night = Night.rough([(18, 20, 1500), (21.2, 21.4, 2000)], 300, shape=(40, 44), fwhm=3)
    curve = measure(night)
    for star in (0, 1):
        assert_mean(*flux_of(curve, star), night.flux(star), 0.015)


def test_flat_dark_and_mask():
    rng, night = (
        np.random.default_rng(2),
        Night.rough([(18, 20, 200), (52, 19, 2000)], 600, shape=(40, 72), fwhm=3),
    )
    flat = np.linspace(0.7, 1.3, 72) * rng.normal(1, 0.05, (40, 72))
    dark = 0.02 + 0.5 * (rng.random((40, 72)) < 0.03)
    frames, mask = night.frames(flat=flat / np.median(flat), dark=dark), np.zeros((40, 72), bool)
    frames[:, :, 20], mask[:, 20] = 30_000, True
    curve = measure(night, frames, flat=20_000 * flat, dark=dark, mask=mask)
    for star in (0, 1):
        flux, error = flux_of(curve, star)
        assert_mean(flux, error, night.flux(star))
        assert_honest(flux - night.flux(star), error)
    assert curve["sky"].value.mean() == pytest.approx(0.3, rel=0.01)
    assert np.all(curve["flags"] == em.LightCurveFlag.MASKED)
    assert not curve["flags_1"].any()


def test_a_gain_that_drifts_leaves_no_trend():
    night = Night([(14, 16, 15), (44, 15, 1000)], 4000, shape=(32, 60), fwhm=2.5, sky=0.2)
    curve = measure(night, night.frames(gain=np.linspace(1.08, 0.92, 4000)), follow_gain=True)
    # Unfollowed, the halves of the comparison would differ by 8 %.
    for star, share in ((0, 0.04), (1, 0.015)):
        halves = binned(flux_of(curve, star)[0], 2000)
        np.testing.assert_allclose(halves, night.stars[star][2], rtol=share)


def test_a_smear_does_not_mislead_the_gain():
    """The smear wraps into the first column, whose pulses are therefore unlike the rest."""
    night, rng = (
        Night([(30, 30, 30), (70, 34, 500)], 400, sky=0.2, fwhm=3),
        np.random.default_rng(1),
    )
    charge = rng.gamma(rng.poisson(night.light(slice(None))), sim.RESPONSE)
    smeared = 0.85 * charge + 0.15 * np.roll(charge, 1, axis=2)
    frames = np.rint(smeared + rng.normal(sim.BIAS, 3, charge.shape)).astype(np.uint16)
    curve = measure(night, frames, camera(smear=0.15))
    assert curve.meta["gain"] == pytest.approx(1, abs=0.01)
    assert_mean(*flux_of(curve, 1), night.flux(1))


@pytest.mark.parametrize("gain_over_noise", [20, 5])
def test_the_pixel_estimator_against_direct_simulation(gain_over_noise):
    estimator = pixel_estimator(conditioned_detector(camera(gain_over_noise)))
    nodes, corrections, _, lowest, steps = estimator.tables
    knots, rng = lowest + np.arange(corrections.shape[1]) / steps, np.random.default_rng(3)
    means, information = sim.information(gain_over_noise)
    for node in (4, 15, 30):
        mean, variance, _, curvature, _ = nodes[node]
        assert variance == pytest.approx(np.interp(mean, means, 1 / information), rel=0.01)
        for true in (mean, mean + 0.15):
            signal = (
                sim.read_out(np.full(400_000, true), rng, gain_over_noise) - sim.BIAS
            ) / sim.RESPONSE
            change = np.interp(signal, knots, corrections[node])
            expected = -curvature * (true - mean) ** 2
            assert change.mean() == pytest.approx(
                expected, abs=4 * change.std() / 630 + 0.06 * abs(expected)
            )


def test_expectations_leave_out_the_point_but_follow_a_flare():
    values = np.random.default_rng(4).poisson(3.0, 20_000).astype(float)
    values[5000], values[9000:9400] = 100, values[9000:9400] + 40
    expected, own = expected_values(values, np.zeros(20_000), np.ones(20_000), values >= 0)
    assert abs(np.corrcoef(values[10_000:], expected[10_000:])[0, 1]) < 0.03
    assert expected[5000] == 100
    assert own.sum() < 10
    assert expected[9003:9397].min() > 30
    assert expected[8900:8997].max() < 7


def test_stars_that_share_columns_are_no_warm_columns():
    y, x = np.indices((56, 60))
    stars = {(14, 14): 1000, (44, 14): 2000, (14, 40): 1500, (44, 40): 500}
    light = sum(f * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 4) for (a, b), f in stars.items())
    model = em.EMGainModel(response=100, read_noise=10, bias=500)
    frames = em.simulate_frames(0.1 + light / (4 * np.pi), model, 100, seed=1)
    assert not em.light_curve(frames, model, (14, 14), comparisons=[(44, 14)])["flags"].any()
