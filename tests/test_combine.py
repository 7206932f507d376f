"""combine_results, against one count of all the frames and against simulations."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.time import Time
from astropy.wcs import WCS
from photutils.aperture import CircularAperture

import emccdproc as em

MODEL = em.EMGainModel(response=200, read_noise=10, bias=500)


def run(light, n, seed, start="2024-03-01T04:00:00", exposure=1.0, model=MODEL, **options):
    light = np.broadcast_to(light, np.shape(light) or (48, 48))
    raw = em.simulate_frames(light, MODEL, n, seed=seed).data
    return em.count_photons(em.FrameSeries(raw, start=start, exposure=exposure), model, **options)


def tangent(centre, arcsec=0.4, angle=0.0):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ("RA---TAN", "DEC--TAN"), (150, 40)
    wcs.wcs.crpix = np.add(centre, 1)
    cos, sin = np.cos(angle), np.sin(angle)
    wcs.wcs.cd = arcsec / 3600 * np.array([[-cos, sin], [sin, cos]])
    return wcs


def test_the_mean_is_that_of_all_the_frames():
    raw = em.simulate_frames(0.05, MODEL, 120, shape=(32, 32), seed=1).data.astype(float)
    raw[:15, 3, 4] = raw[:20, 5, 6] = raw[:, 7, 8] = np.nan
    parts = [em.count_photons(part, MODEL, "analogue", drift=None) for part in (raw[:20], raw[20:])]
    both, whole = em.combine_results(parts), em.count_photons(raw, MODEL, "analogue", drift=None)
    np.testing.assert_allclose(both.data, whole.data, atol=1e-6)
    np.testing.assert_array_equal(both.mask, whole.mask)
    np.testing.assert_array_equal(both.flags, whole.flags)
    assert both.meta["NCOMBINE"] == 120
    assert np.nanstd(both.data) == pytest.approx(np.nanmean(both.uncertainty.array), rel=0.08)


def test_times_and_frame_counts_survive_files_and_a_second_combination(tmp_path):
    images = [run(0.05, n, n, f"2024-03-01T04:0{i}:00") for i, n in enumerate((10, 30, 20))]
    images[0].mask[2, 3], images[1].meta["OBSERVER"], images[0].meta["OBSERVER"] = True, "A", "B"
    em.write_result(em.combine_results(images[:2]), tmp_path / "two.fits")
    nested = em.combine_results([em.read_result(tmp_path / "two.fits"), images[2]])
    flat = em.combine_results(images)
    np.testing.assert_allclose(nested.data, flat.data)
    np.testing.assert_allclose(nested.uncertainty.array, flat.uncertainty.array)
    em.write_result(nested, tmp_path / "all.fits")
    assert fits.getdata(tmp_path / "all.fits", "NFRAMES")[2, 2:4].tolist() == [60, 50]
    header = fits.getheader(tmp_path / "all.fits")
    moments = Time([header[f"DATE-{key}"] for key in ("BEG", "AVG", "END")])
    middle = (10 * 5 + 30 * 75 + 20 * 130) / 60
    np.testing.assert_allclose(
        (moments - Time("2024-03-01T04:00")).sec, [0, middle, 140], atol=1e-4
    )
    assert (header["EXPTIME"], header["EMNIMAGE"]) == (1, 3)
    assert "OBSERVER" not in header


@pytest.mark.parametrize("shared", [True, False])
def test_only_the_errors_that_differ_average_down(shared):
    model = MODEL.replace(errors={"response": 4, "bias": 0.1})
    darks = [run(0.3, 20, 10 if shared else 10 + i) for i in range(4)]
    images = [run(0.3, 40, i, model=model, dark=dark) for i, dark in enumerate(darks)]
    both = em.combine_results([em.combine_results(images[:2]), images[2].copy(), images[3]])
    assert np.var(both.data) == pytest.approx(np.mean(both.uncertainty.array**2), rel=0.1)
    for card in ("EMCALREL", "EMCALABS"):
        assert both.meta[card] == pytest.approx(np.mean([one.meta[card] for one in images]))


def test_combined_darks_serve_as_a_dark():
    dark = em.combine_results([run(0.1, 30, seed) for seed in (1, 2)])
    image = run(0.1, 60, 3, dark=dark)
    assert image.meta["EMDARKSB"] == "counted"
    assert np.var(image.data) == pytest.approx(np.mean(image.uncertainty.array**2), rel=0.1)


def test_a_pixel_that_saturates_in_one_image_stays_masked():
    first, second = run(0.1, 10, 1), run(0.1, 10, 2)
    first.mask[4, 4], first.flags[4, 4] = True, em.PixelFlag.SATURATED
    both = em.combine_results([first, second])
    assert np.argwhere(both.mask).tolist() == [[4, 4]]
    assert both.flags[4, 4] & em.PixelFlag.SATURATED


@pytest.mark.parametrize(("arcsec", "angle"), [(0.4, 0), (0.8, 0.3), (0.25, 1)])
def test_reprojection_conserves_flux_and_the_errors_of_apertures(arcsec, angle):
    y, x = np.indices((32, 32))
    images, own = [], []
    for seed, centre in enumerate([(15, 16), (17.5, 13.3)]):
        star = np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / 3) / (3 * np.pi)
        images.append(run(0.2 + 30 * star, 50, seed))
        images[-1].wcs = tangent(centre)
        own.append(em.aperture_flux(images[-1], CircularAperture(centre, 8), model=MODEL)[0])
    grid = tangent((25, 24), arcsec, angle)
    grid.array_shape = (50, 52)
    both = em.combine_results(images, wcs=grid)
    assert both.shape == (50, 52)
    assert both.mask[0, 0]
    row = em.aperture_flux(both, CircularAperture((25, 24), 8 * 0.4 / arcsec), model=MODEL)[0]
    assert row["flux"].value == pytest.approx(np.mean([r["flux"].value for r in own]), rel=0.004)
    error = np.hypot(*(r["flux_err"].value for r in own)) / 2
    assert row["flux_err"].value == pytest.approx(error, rel=0.03)
    assert (row["upper"] - row["flux"]).value == pytest.approx(1.645 * error, rel=0.08)


def test_a_masked_pixel_is_filled_from_a_dithered_image():
    first, second = run(0.2, 10, 1), run(0.2, 10, 2)
    first.wcs, second.wcs = tangent((20, 20)), tangent((23, 20))
    first.mask[5, 5] = True
    both = em.combine_results([first, second], wcs=first.wcs)
    assert not both.mask.any()
    assert both.data[5, 5] == pytest.approx(second.data[5, 8], abs=1e-4)
    assert np.argwhere(both.flags[:, :45] & em.PixelFlag.INCOMPLETE).tolist() == [[5, 5]]


def test_images_that_do_not_belong_together_are_refused():
    first = run(0.1, 8, 1)
    red, placed, moved = run(0.1, 8, 2), run(0.1, 8, 3), run(0.1, 8, 4)
    red.meta["FILTER"], placed.wcs, moved.wcs = "r", tangent((5, 5)), tangent((5, 6))
    for images, options, message in [
        ([first, red], {}, "filter is unknown in images.0., but r"),
        ([first, run(0.1, 8, 2, exposure=2)], {}, "exposure"),
        ([first, run(0.1, 8, 2, dark=0.01)], {}, "dark is not subtracted"),
        ([first, first[:20]], {}, "shape"),
        ([placed, moved], {}, "another WCS"),
        ([placed, first], {}, "has no WCS"),
        ([placed, first], {"wcs": placed.wcs}, "no celestial WCS"),
        ([placed], {"wcs": tangent((500, 5))}, "lies outside"),
        ([run(0.1, 8, 2, frames_per_bin=4)], {}, "cube"),
        ([CCDData(first.data, unit="electron")], {}, "uncertainty"),
        (first, {}, "a list"),
        ([], {}, "at least one"),
    ]:
        with pytest.raises(em.EMCCDError, match=message):
            em.combine_results(images, **options)
    with pytest.warns(em.EMCCDWarning, match="same image"):
        em.combine_results([first, first])
