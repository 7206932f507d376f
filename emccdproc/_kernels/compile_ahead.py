"""Compiling the kernels of a light curve on a second core.

numba compiles one function at a time in each process. So while the first light curve on a computer
compiles the kernels that it needs first, a second process puts those that it needs last into the
cache. If that process fails or is late, the first compiles them as usual.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np

from . import photometry, smoothing, windows
from .jit import awaits_caching
from .stamps import Camera, PsfTable


def signatures() -> dict[Any, tuple[Any, ...]]:
    """The types of the arguments of each kernel, starting with the kernel that is needed last."""

    def array(ndim: int, dtype: type = float) -> np.ndarray:
        return np.zeros((2,) * ndim, dtype)

    image, cube, places = array(2, np.float32), array(3, np.float32), array(2, complex)
    camera = Camera(image, cube, array(2, bool), 0.0, 0.0, 0.0, 0.0, 0.0)
    frames = cube, camera, (image, image, 0.0, 0.0, 0.0)
    groups = array(2, int), array(1, int)
    stars = photometry.Stars(places, array(2), array(1), array(2), array(1), *groups, 0)
    fit = PsfTable(cube, 0.0, 0.0), stars, array(3), array(3), array(2), array(1, int), True
    examples: dict[Any, tuple[Any, ...]] = {
        photometry.fit_groups: (*frames, *fit),
        smoothing.smooth: (array(2), array(2), array(1, bool), array(2), 0.0, (0.0, 0.0, 0.0)),
        windows.expectations: (array(3), array(2)),
        windows.deviations: (array(3),),
        photometry.sum_sky: (*frames, places, array(2), image, places, array(1), array(3), 1),
    }
    return {kernel: tuple(map(numba.typeof, values)) for kernel, values in examples.items()}


@contextmanager
def compiling_ahead(threads: int) -> Iterator[None]:
    """Run the second process during this block, if it is needed and a second core may be used."""
    process = None
    # In a program that embeds Python, the executable is that program.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if threads > 1 and is_python and awaits_caching(photometry.fit_groups):
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        yield
    finally:
        if process is not None:
            process.kill()  # numba renames a file into its cache only when it is complete
            process.wait()


if __name__ == "__main__":
    for kernel, types in signatures().items():
        kernel.compile(types)
