"""The fast estimator against its slow twin, and the manual's constants against the code."""

import importlib
import re
from pathlib import Path

import numpy as np
import pytest

import emccdproc as em
from emccdproc._detector.model import conditioned_detector
from emccdproc._estimator.flicker import SkyProbe

from .nights import BIAS, Night
from .reference_estimator import reference_flux

NIGHTS = {
    "steady": Night(n_frames=100),
    "few frames": Night(n_frames=10, sky=0.3),
    "rising sky": Night(n_frames=100, sky=0.5, sky_trend=1.2),
    "low gain": Night(n_frames=100, sky=0.05, gain_offset=-0.15, response=60),
    "doubtful gain": Night(n_frames=100, sky=1, gain_offset=0.07),
    "jitter": Night(n_frames=100, jitter=0.6, seeing=0.1),
}


@pytest.mark.filterwarnings("ignore:The model's gain does not fit")
@pytest.mark.parametrize("name", NIGHTS)
def test_the_fast_path_follows_the_equations(name):
    night, rng = NIGHTS[name], np.random.default_rng(1)
    raw = night.observe(night.light(rng)[:, :36, :72], rng)[0]
    samples = (raw - BIAS + rng.uniform(-0.5, 0.5, raw.shape)).astype("f4")  # off whole adu
    image = em.count_photons(samples + np.float32(BIAS), night.model, drift=None, cosmic_rays=False)
    slow = reference_flux(
        samples, conditioned_detector(night.model), SkyProbe.within((0, 36, 0, 72), 72)
    )
    plain = samples.mean(axis=0) / night.response
    pulls, plain_pulls = ((image.data - other) / image.uncertainty.array for other in (slow, plain))
    assert np.sqrt(np.mean(pulls**2)) < 0.03 < np.sqrt(np.mean(plain_pulls**2)) / 10
    assert image.data.mean() == pytest.approx(slow.mean(), rel=0.002)


def test_the_manual_gives_the_true_values_of_its_constants():
    page = (Path(__file__).parents[1] / "docs" / "reference" / "estimator.rst").read_text()
    listed = dict(re.findall(r"\* - ``(\w+)``\n +- (.*)", page))
    found = {}
    for path in (Path(em.__file__).parent / "_estimator").glob("*.py"):
        module = importlib.import_module(f"emccdproc._estimator.{path.stem}")
        for names in re.findall(r"^([A-Z][A-Z_, ]+) =", path.read_text(), re.MULTILINE):
            found |= {name: getattr(module, name) for name in names.split(", ")}
    assert listed
    for name, text in listed.items():
        assert [float(v) for v in text.split(",")] == pytest.approx(
            np.ravel(found[name]), rel=0.002
        )
