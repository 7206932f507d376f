"""Frame-transfer smear, against light that is smeared row by row apart from the package."""

import re

import numpy as np
import pytest
from astropy.nddata import CCDData

import emccdproc as em
from emccdproc._cli import main
from emccdproc._preprocess.frame_transfer import FrameTransfer

from .helpers import CAMERA, assert_unbiased, frames, gamma_frames

EXPOSURE, SHARE = 0.01, 0.002
MODEL = CAMERA.replace(stages=None, row_time=EXPOSURE * SHARE)
SCENE = np.full((32, 24), 0.1)
SCENE[6:10, 8:16] = 100
SCENE[22:26, 8:16] = 2
COLUMNS = np.s_[..., 8:16]


def smeared(scene, transfer="y"):
    if transfer[-1] == "x":
        return smeared(scene.T, transfer.replace("x", "y")).T
    passed = {"y": lambda i: scene, "+y": lambda i: scene[:i], "-y": lambda i: scene[i + 1 :]}
    return np.array([row + SHARE * passed[transfer](i).sum(axis=0) for i, row in enumerate(scene)])


def observed(scene=SCENE, transfer="y", n_frames=200, dark=0.0):
    cube = gamma_frames(smeared(scene, transfer) + dark, (n_frames, *scene.shape))
    return CCDData(cube, unit="adu", meta={"EXPTIME": EXPOSURE})


@pytest.mark.parametrize("transfer", ["y", "+y", "-y", "x", "+x", "-x"])
def test_the_inverse_and_its_variance_match_the_matrix(transfer):
    rng = np.random.default_rng(1)
    scene, variance = rng.exponential(10, (2, 6, 5))
    effect = FrameTransfer.of(MODEL.replace(transfer=transfer), EXPOSURE, "")
    np.testing.assert_allclose(effect.smear(scene), smeared(scene, transfer))
    matrix = np.array([smeared(one.reshape(6, 5), transfer).ravel() for one in np.eye(30)]).T
    flux, after = effect.remove(smeared(scene, transfer), variance)
    np.testing.assert_allclose(flux, scene)
    # One-sided weights fall by the share in each row, which the small term that they set ignores.
    expected = np.linalg.inv(matrix) ** 2 @ variance.ravel()
    np.testing.assert_allclose(after.ravel(), expected, atol=12 * SHARE**3 * variance.sum())


@pytest.mark.parametrize("strategy", ["optimal", "analogue"])
@pytest.mark.parametrize("transfer", [None, "+y"])
def test_a_faint_star_in_a_bright_one_s_column(transfer, strategy):
    raw = observed(transfer=transfer or "y", dark=0.05)
    model = MODEL.replace(transfer=transfer, dark_charge=0.05)
    assert em.count_photons(raw, model.replace(row_time=None)).data[22:26, 8:16].mean() > 2.7
    image = em.count_photons(raw, model, strategy, dark=model.dark_charge)
    assert image.meta["EMFTRANS"] == pytest.approx(SHARE)
    assert_unbiased(image.data[22:26, 8:16], 2)
    assert_unbiased(image.data[11:21, 8:16], 0.1)
    # The streak holds eight times the sky's photons, so errors without them would be far too small.
    pulls = ((image.data - SCENE) / image.uncertainty.array)[COLUMNS]
    assert pulls.std() == pytest.approx(1, abs=4 / np.sqrt(2 * pulls.size))


def test_bins_follow_a_star_that_fades_in_rows_that_are_trimmed_away():
    cube = np.concatenate([observed().data, observed(np.minimum(SCENE, 2)).data])
    raw = CCDData(cube, unit="adu", meta={"EXPTIME": EXPOSURE})
    bins = em.count_photons(raw, MODEL, frames_per_bin=100, trim="[5:24,12:21]")
    for one in bins.data:
        assert_unbiased(one[:, 4:12], 0.1)


def test_single_frames_lose_their_streaks_and_cosmic_rays_leave_none():
    raw = observed(n_frames=100)
    raw.data[50, 15, 2] = 60000
    cube = np.array([f.data for f in em.calibrated_frames(raw, MODEL, trim="[1:24,12:32]")])
    assert_unbiased(cube[:50, :10, 8:16], 0.1)
    assert np.isnan(cube[50, 4, 2])
    # Most pixels of a faint column are empty, and would read -0.6 had the hit been taken for light.
    assert abs(np.nanmedian(cube[50, :, 2])) < 0.08


def test_thresholded_frames_are_corrected_as_a_mean():
    scene = np.minimum(SCENE, 0.2) * 5
    counts = em.PhotonCounting().apply(observed(scene, n_frames=300), MODEL)
    mean = CCDData(counts.data.mean(axis=0), unit=counts.unit, meta=counts.meta)
    image = em.PhotometricCorrector("pc", MODEL).correct(mean, n_frames=300)
    assert_unbiased(image.data[scene < 1], 0.5)


def test_a_masked_pixel_is_bridged_and_a_saturated_one_is_warned_of():
    raw, mask = observed(), np.zeros(SCENE.shape, bool)
    mask[7:9] = True
    raw.mask = np.broadcast_to(mask, raw.shape)
    assert_unbiased(em.count_photons(raw, MODEL).data[11:21, 8:16], 0.1)
    with pytest.warns(em.SaturationWarning) as seen:
        image = em.count_photons(observed(np.where(SCENE > 2, 600, SCENE)), MODEL)
    assert any("frame-transfer smear is left" in str(one.message) for one in seen)
    assert np.all(np.abs(image.data - SCENE)[11:] < 5 * image.uncertainty.array[11:])


def test_the_simulator_smears_light_but_no_dark_charge():
    model = MODEL.replace(transfer="-y", dark_charge=5)
    mean = (frames(SCENE, 300, model=model, exposure=EXPOSURE).mean(axis=0) - 500) / 200
    assert_unbiased((mean - smeared(SCENE, "-y") - 5)[:6], 0)
    assert_unbiased((mean - smeared(SCENE, "-y") - 5)[10:], 0)


def test_the_exposure_must_be_known_and_longer_than_a_row_time():
    cube = observed(n_frames=20).data
    with pytest.raises(em.EMCCDError, match=r"exposure of .* is not known"):
        em.count_photons(cube, MODEL)
    assert em.count_photons(cube, MODEL.replace(meta={"exposure": 0.02})).meta["EMFTRANS"] == 0.001
    with pytest.raises(em.EMCCDError, match="in seconds"):
        em.count_photons(observed(n_frames=20), MODEL.replace(row_time=0.5))
    with pytest.raises(em.EMCCDError, match="give exposure"):
        em.simulate_frames(1, MODEL, 2)


def test_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CAMERA.write("model.fits")
    CCDData(SCENE, unit="electron").write("scene.fits")
    effect = "--model model.fits --row-time 2e-5 --transfer=+y"
    assert not main(
        f"simulate -o raw.fits --flux scene.fits --exposure 0.01 --seed 1 {effect}".split()
    )
    assert not main(f"count raw.fits -o flux.fits {effect}".split())
    assert_unbiased((CCDData.read("raw.fits").data[:, 11:21, 8:16] - 500.0) / 200, 0.9, 0.02)
    assert_unbiased(em.read_result("flux.fits").data[11:21, 8:16], 0.1)
    assert main(["count", "raw.fits", "-o", "x.fits", "--model", "model.fits", "--transfer", "y"])


@pytest.mark.parametrize(
    ("cards", "hint"),
    [
        ({"VSHIFT": 3.3e-6, "EXPTIME": 0.01}, "1.1% of a star's light .* --row-time 3.3e-06"),
        ({"VSHIFT": "1.7", "VBIN": 2, "EXPTIME": 0.01}, "--row-time 3.4e-06"),
        ({"VSHIFT": 3.3e-6, "EXPTIME": 10}, None),
        ({"EXPTIME": 0.01}, None),
    ],
)
def test_info_points_out_smear_that_matters(tmp_path, capsys, cards, hint):
    CCDData(observed(n_frames=2).data, unit="adu", meta=cards).write(tmp_path / "raw.fits")
    assert not main(["info", str(tmp_path / "raw.fits")])
    text = capsys.readouterr().out
    assert re.search(hint, text) if hint else "row-time" not in text
