"""How every kernel is compiled.

Kernels are serial and release the GIL; threads come from a pool above them. numba's own
``parallel=True`` is avoided because its threading layers kill forked workers or abort when called
from several threads.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_FINITE = {"nnan", "nsz", "reassoc", "contract"}


def _compiler(**options: Any) -> Callable[[F], F]:
    def compile_kernel(function: F) -> F:
        common = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            return cast(F, numba.njit(cache=True, **common)(function))
        except RuntimeError:  # neither the installation nor the home folder can hold a cache
            return cast(F, numba.njit(**common)(function))

    return compile_kernel


#: Strict IEEE arithmetic.
kernel = _compiler(fastmath=False, _nrt=True)

#: For loops that only vectorise if sums may be reordered and NaN ruled out. Never pass them NaN.
#: They cannot allocate: reference counting is off, as it makes threads fight over shared arrays.
finite_kernel = _compiler(fastmath=_FINITE, _nrt=False)

#: A `finite_kernel` that LLVM copies into its callers, where constants remove its branches.
inlined = _compiler(fastmath=_FINITE, _nrt=False, forceinline=True)


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that cannot be written, so that one compiled version serves every input."""
    view = array.view()
    view.flags.writeable = False
    return view
