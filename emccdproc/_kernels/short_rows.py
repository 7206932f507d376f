"""Reading the pixels around a star, which are short rows that lie far apart in memory.

The processor cannot foresee such rows, and the compiler's loops are slow to start. So rows are
asked for a frame ahead, and copied in whole blocks. Arrays are contiguous, and an index
counts through all their axes.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .jit import inlined_subroutine

#: The samples in a cache line of 64 bytes.
BLOCK = 16


def _address(context: Any, builder: Any, kind: Any, element: Any, of: Any) -> Any:
    array, index = element
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), of.as_pointer())


def _llvm_prefetch(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, word = _address(context, builder, array, args, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [address, word(0), word(3), word(1)])  # to read, soon, as data

    return numba.void(array, numba.intp), generate


def _llvm_copy_block(context: Any, source: Any, start: Any, target: Any, to: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        block = ir.VectorType(ir.FloatType(), BLOCK)
        values = builder.load(_address(context, builder, source, args[:2], block), align=4)
        builder.store(values, _address(context, builder, target, args[2:], block), align=4)

    if any(array.layout != "C" or array.dtype != numba.float32 for array in (source, target)):
        return None  # numba then refuses the call
    return numba.void(source, numba.intp, target, numba.intp), generate


def _python_prefetch(array: np.ndarray, index: int) -> None:
    """Without the compiler there is nothing to gain."""


def _python_copy_block(source: np.ndarray, start: int, target: np.ndarray, to: int) -> None:
    target.reshape(-1)[to : to + BLOCK] = source.reshape(-1)[start : start + BLOCK]


_prefetch = _python_prefetch if numba.config.DISABLE_JIT else intrinsic(_llvm_prefetch)
_copy_block = _python_copy_block if numba.config.DISABLE_JIT else intrinsic(_llvm_copy_block)


@inlined_subroutine
def prefetch(array: np.ndarray, start: int, count: int) -> None:
    """Ask for some samples that will soon be read. Those beyond the array's end do no harm."""
    last = start + count - 1
    while start < last:
        _prefetch(array, start)
        start += BLOCK
    _prefetch(array, last)


@inlined_subroutine
def copy_block(source: np.ndarray, start: int, target: np.ndarray, to: int) -> None:
    """Copy `BLOCK` samples, or as many as the source has left. The target needs room for all."""
    if start + BLOCK <= source.size:
        _copy_block(source, start, target, to)
    else:
        for k in range(source.size - start):
            target.flat[to + k] = source.flat[start + k]
