"""How every kernel is compiled.

Kernels are serial and release the GIL; threads come from a pool above them. numba's own
``parallel=True`` is avoided because its threading layers kill forked workers or abort when called
from several threads.
"""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar, cast
from weakref import WeakSet

import numba
import numpy as np
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

_FINITE = {"nnan", "nsz", "reassoc", "contract"}

# How often a thread that waits for the compiler looks whether it should stop, in seconds.
_POLL = 0.05
_released: WeakSet[threading.Thread] = WeakSet()


class _ForgivingCache(FunctionCache):
    """numba's cache of compiled code, where a full disk or a damaged file costs only time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        compiled = None
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
        # Two processes that compile for different types at once may give their files one name.
        # The index then leads to the other's code, which would misread these arguments.
        if compiled is not None and tuple(compiled.signature.args) != tuple(sig):
            compiled = None
        if compiled is None:
            _announce_compiling()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # numba writes the index first, which may now point to older code under the same name.
            with suppress(OSError):
                self.flush()


@cache
def _announce_compiling() -> None:
    """Say once why nothing seems to happen, if someone is watching."""
    if sys.stderr is not None and sys.stderr.isatty():
        print(
            "emccdproc: compiling for this computer. Later runs will start sooner.",
            file=sys.stderr,
            flush=True,
        )


def release_threads() -> None:
    """After an interrupt: stop the present worker threads from waiting for the compiler."""
    _released.update(set(threading.enumerate()) - {threading.main_thread()})


def _compile_apart(compile_for: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """Compile in a thread of its own, so that Ctrl-C finds the caller waiting and acts at once.

    Inside the compiler, an interrupt would wait for LLVM, be lost in one of its callbacks, or leave
    numba unusable. After an interrupt, the thread finishes its kernel.
    """
    results: list[Any] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def work() -> None:
        try:
            results.append(compile_for(*args, **keywords))
        except BaseException as error:
            errors.append(error)
        done.set()

    thread = threading.Thread(target=work, name="emccdproc compiler")
    thread.start()
    while not done.wait(_POLL):
        if threading.current_thread() in _released:
            raise KeyboardInterrupt
    thread.join()
    if errors:
        raise errors.pop()
    return results[0]


def _call_template(template_for: Callable[..., Any], args: Any, keywords: Any) -> Any:
    """Type a call by its arguments' types alone. numba would compile again for each constant."""
    return template_for(tuple(map(numba.types.unliteral, args)), keywords)


def _compiler(**options: Any) -> Callable[[F], F]:
    def compile_kernel(function: F) -> F:
        common = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        compiled = numba.njit(**common)(function)
        if compiled is not function:  # as it is with NUMBA_DISABLE_JIT
            # numba calls this when Python passes a kernel types that it has no code for yet.
            compiled._compile_for_args = partial(_compile_apart, compiled._compile_for_args)
            compiled.get_call_template = partial(_call_template, compiled.get_call_template)
            # This fails if neither the installation nor the home folder can hold a cache.
            with suppress(RuntimeError, OSError):
                compiled._cache = _ForgivingCache(function)
        return cast(F, compiled)

    return compile_kernel


#: Strict IEEE arithmetic.
kernel = _compiler(fastmath=False, _nrt=True)

#: For loops that only vectorise if sums may be reordered and NaN ruled out. Never pass them NaN.
#: They cannot allocate: reference counting is off, as it makes threads fight over shared arrays.
finite_kernel = _compiler(fastmath=_FINITE, _nrt=False)

#: A `finite_kernel` that LLVM copies into its callers, where constants remove its branches.
inlined = _compiler(fastmath=_FINITE, _nrt=False, forceinline=True)

#: A step of a kernel, which Python cannot call. It compiles sooner, and it cannot allocate.
subroutine = _compiler(fastmath=False, _nrt=False, no_cpython_wrapper=True)

#: The same with the arithmetic of a `finite_kernel`.
finite_subroutine = _compiler(fastmath=_FINITE, _nrt=False, no_cpython_wrapper=True)

#: A `subroutine` that LLVM copies into its callers.
inlined_subroutine = _compiler(
    fastmath=False, _nrt=False, no_cpython_wrapper=True, forceinline=True
)


def awaits_caching(compiled: Any) -> bool:
    """Whether a kernel has a cache on disk that holds no code for it yet."""
    with suppress(Exception):  # there may be no compiler, no cache, or a damaged one
        return not compiled.signatures and not compiled._cache._cache_file._load_index()
    return False


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that cannot be written, so that one compiled version serves every input."""
    view = array.view()
    view.flags.writeable = False
    return view
