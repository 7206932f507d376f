"""A camera, an independent simulator, and statistical assertions."""

import numpy as np
from astropy.wcs import WCS
from matplotlib.image import imread
from scipy import ndimage

import emccdproc as em

CAMERA = em.EMGainModel(response=200, read_noise=10, bias=500)
IDEAL = em.EMGainModel(response=1000, read_noise=0, stages=None)
STRATEGIES = ["analogue", "pc", "pp", "combined", "optimal"]


def frames(flux, n_frames=100, side=32, model=CAMERA, seed=1, **options):
    """A plain uint16 cube from the package's simulator."""
    shape = None if np.ndim(flux) or model.bias.ndim else (side, side)
    return em.simulate_frames(flux, model, n_frames, shape=shape, seed=seed, **options).data


def through_stages(electrons, em_gain, stages, rng):
    """The register, one binomial stage at a time."""
    for _ in range(stages):
        electrons = electrons + rng.binomial(electrons, em_gain ** (1 / stages) - 1)
    return electrons


def gamma_frames(flux, shape, *, response=200, noise=10, bias=500, seed=1):
    """Frames in the exponential limit, which share no code with the package."""
    rng = np.random.default_rng(seed)
    signal = rng.gamma(rng.poisson(flux, shape), response) + rng.normal(bias, noise, shape)
    return np.clip(np.rint(signal), 0, 65535).astype(np.uint16)


def assert_unbiased(values, truth, share=0.0, sigmas=4):
    """The mean lies within a share of the truth, beyond its sampling error."""
    values = np.asarray(values, float).ravel()
    limit = share * abs(truth) + sigmas * values.std() / np.sqrt(values.size)
    assert abs(values.mean() - truth) <= limit, f"{values.mean()} is not {truth} +/- {limit}"


def assert_honest(image, tolerance=0.05):
    """The reported error matches the scatter of a flat image, beyond that scatter's own error."""
    ratio = np.sqrt(np.mean(image.uncertainty.array**2)) / image.data.std()
    assert abs(ratio - 1) <= tolerance + 3 / np.sqrt(2 * image.data.size), ratio


def assert_same(first, second):
    """Two results agree to rounding."""
    np.testing.assert_array_equal(first.mask, second.mask)
    np.testing.assert_allclose(first.data, second.data, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(first.uncertainty.array, second.uncertainty.array, rtol=1e-6)


def sky_wcs():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.0, 2.0]
    wcs.wcs.crpix, wcs.wcs.cdelt = [10.0, 12.0], [-1e-4, 1e-4]
    return wcs


def assert_same_sky(first, at, second, there):
    separation = first.pixel_to_world(*at).separation(second.pixel_to_world(*there))
    assert separation.arcsec < 1e-5


def assert_drawn(path):
    """A saved figure has marks inside its axes: more than frames, ticks and labels."""
    ink = imread(path)[..., :3].min(axis=2) < 0.8
    # Each frame and all that it holds is one patch once its holes are filled.
    labels, _ = ndimage.label(ndimage.binary_fill_holes(ink))
    panels = [
        ink[box][8:-8, 8:-8] for box in ndimage.find_objects(labels) if min(ink[box].shape) > 70
    ]
    assert panels, "there are no axes"
    assert all(panel[8:-8, 8:-8].sum() > 50 for panel in panels), "some axes are empty"
