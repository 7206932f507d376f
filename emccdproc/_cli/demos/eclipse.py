"""An eclipse under passing cloud, measured against a comparison star."""

from pathlib import Path

import numpy as np

import emccdproc as em

from ..._simulation.scenes import star_field
from ..photometry import summary, write_curve
from .observing import observe


def show(
    camera: em.EMGainModel, model: em.EMGainModel, science: Path, output: Path, plot: Path
) -> None:
    """Observe an eclipse, measure its light curve, and compare with the truth."""
    n_frames, target, comparison, depth = 2000, 30.0, 600.0, 0.6
    phase, rng = np.linspace(-1, 1, n_frames), np.random.default_rng(3)
    eclipse = 1 - depth * np.clip((0.35 - abs(phase)) / 0.1, 0, 1)
    cloud = 1 - 0.4 * np.sin(4 * phase) ** 4
    shifts = np.outer(phase + 1, (2, -1)) + rng.normal(0, 0.4, (n_frames, 2))
    light = np.empty((n_frames, 96, 96), np.float32)
    for frame, (dx, dy) in enumerate(shifts):
        stars = [(30 + dx, 40 + dy, target * eclipse[frame]), (66 + dx, 58 + dy, comparison)]
        seeing = 1.6 + 0.3 * np.sin(5 * phase[frame])
        light[frame] = 0.1 + cloud[frame] * star_field((96, 96), stars, seeing)
    observe(light, camera, n_frames, science)
    curve = em.light_curve(
        science, model, (31, 39), comparisons="auto", frames_per_bin=20, dark=model.dark_charge
    )
    print(summary(curve))
    write_curve(curve, output, plot, "fits", overwrite=True)

    def level(rows: np.ndarray) -> tuple[float, float]:
        errors = curve["relative_flux_err"][rows]
        return curve["relative_flux"][rows].mean(), np.sqrt(np.sum(errors**2)) / len(errors)

    from_middle = abs(phase[curve["first_frame"] + 10])
    (high, high_error), (low, low_error) = level(from_middle > 0.37), level(from_middle < 0.23)
    error = np.hypot(low_error, low / high * high_error) / high
    print(f"\n{'Eclipse':<18}{'true':>8}  recovered")
    print(f"  {'flux ratio':<16}{target / comparison:8g}  {high:.4f} +/- {high_error:.4f}")
    print(f"  {'depth':<16}{depth:8g}  {1 - low / high:.3f} +/- {error:.3f}")
