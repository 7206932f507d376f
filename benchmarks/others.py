"""Against other packages: corgidrp's photon counting, and frames from emccd-detect."""

import os
import time
import warnings
from importlib.util import find_spec
from unittest import mock

import numpy as np

import emccdproc as em

from .common import CAMERA, best_times, beyond_sampling, bias_of, report


def run(folder):
    if is_installed("emccd_detect"):
        independent_frames()
    if is_installed("corgidrp"):
        against_corgidrp(folder)


def is_installed(package):
    """Neither package is a dependency, so a comparison is skipped, with a note, without it."""
    if not (found := find_spec(package) is not None):
        print(f"Not compared with {package}, which is not installed.")
    return found


def independent_frames():
    from emccd_detect.emccd_detect import EMCCDDetect

    # Its own extra effects are off. Its bias and noise are in electrons, and its ADC truncates.
    detector = EMCCDDetect(
        em_gain=1000.0,
        full_well_serial=1e9,
        dark_current=0.0,
        cic=0.0,
        read_noise=50.0,
        bias=2500.0,
        qe=1.0,
        eperdn=5.0,
        nbits=16,
        tail_length=0,
        row_read_time=0.0,
        gain_CIC_Q=0,
        upstream_spill_prob=None,
        fast_gain_mode=False,
        fpn_path=None,
        bias_sigma_col=0,
        bias_sigma_row=0,
    )
    model = em.EMGainModel(em_gain=1000, conversion_gain=5, read_noise=10, bias=499.5)
    np.random.seed(1)  # noqa: NPY002 (it draws from the global generator)
    for flux, side in ((0.01, 300), (0.1, 160), (1, 100), (10, 40), (100, 24)):
        frames = [
            detector.sim_sub_frame(np.full((side, side), float(flux)), 1.0) for _ in range(100)
        ]
        bias, error = bias_of(em.count_photons(frames, model).data, flux)
        label = f"emccd-detect at {flux}: bias beyond sampling, %"
        report(label, beyond_sampling(bias, error), most=0.5, note=f"{bias:+.2f} +/- {error:.2f}")


def against_corgidrp(folder):
    flux, conversion = 0.1, 5
    cube = em.simulate_frames(flux, CAMERA, 200, shape=(512, 512), seed=1).data
    with (
        mock.patch.dict(os.environ, HOME=str(folder)),
        warnings.catch_warnings(),
    ):  # it writes there
        warnings.simplefilter("ignore")
        from corgidrp import data, mocks, photon_counting

        primary, header = mocks.create_default_L2a_headers()[:2]
        header.update(EMGAIN_C=1000.0, EMGAIN_A=1000.0, RN=50.0, KGAINPAR=5.0, EXPTIME=1.0, ISPC=1)
        header["HISTORY"] = "simulated"
        images = []
        for number, frame in enumerate(cube):
            images.append(data.Image((frame - 500.0) * conversion, primary.copy(), header.copy()))
            images[-1].filename = f"{number}_l2a.fits"
        dataset = data.Dataset(images)
        start = time.perf_counter()
        theirs = photon_counting.get_pc_mean(dataset, T_factor=5, pc_ecount_max=1)[0].data
        their_time = time.perf_counter() - start

    def quality(image):
        bias, error = bias_of(image, flux)
        factor = image.std() / np.sqrt(flux / 200)
        return f"bias {bias:+.2f} +/- {error:.2f} %, noise factor {factor:.3f}"

    report("corgidrp's get_pc_mean on 200 frames, s", their_time, note=quality(theirs))
    for name in ("pc", "optimal"):
        seconds = best_times({"": lambda name=name: em.count_photons(cube, CAMERA, name)})[""]
        note = f"{1e3 * seconds:.0f} ms; {quality(em.count_photons(cube, CAMERA, name).data)}"
        report(f"{name}: times as fast", their_time / seconds, least=100, note=note)
