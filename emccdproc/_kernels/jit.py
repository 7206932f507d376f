"""How every kernel is compiled.

Kernels are serial and release the GIL; threads come from a pool above them. numba's own
``parallel=True`` is avoided because its threading layers kill forked workers or abort when called
from several threads.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compiler(**options: Any) -> Callable[[F], F]:
    def compile_kernel(function: F) -> F:
        common = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(F, numba.njit(cache=True, **common)(function))
        except RuntimeError:  # neither the installation nor the home folder can hold a cache
            return cast(F, numba.njit(**common)(function))

    return compile_kernel


#: Strict IEEE arithmetic.
kernel = _compiler()

#: For loops that only vectorise if sums may be reordered and NaN ruled out. Never pass them NaN.
finite_kernel = _compiler(fastmath={"nnan", "nsz", "reassoc", "contract"})
