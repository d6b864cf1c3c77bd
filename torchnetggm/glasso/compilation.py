"""How Numba compiles the kernel in `sweeps` and `column`."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
Real = Any  # a float32 or a float64, as the kernel was compiled

# LLVM's own vector loops start at up to 64 elements and do the rest one by one, but a column has
# about ten active entries. So short rows are padded to whole vectors of this many lanes.
LANES = 16

# Bounds may be infinite, so of the fast-math flags only those that allow vector sums are on. The
# kernel allocates nothing, and so needs no reference counts.
_FLAGS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "_nrt": False,
}

# For functions that only compiled code calls. Wrappers for Python would be slow to compile.
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
internal = njit(**_FLAGS, **_NO_WRAPPERS)


def entry_point(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a function that releases the GIL, and keep it on disk where that is possible."""
    # Numba's cache watches only the function's own file. The name makes it watch the others.
    sources = (Path(__file__), Path(__file__).with_name("column.py"))
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sources))):x}"
    try:
        return njit(nogil=True, cache=True, **_FLAGS)(function)
    except RuntimeError:  # neither the package's folder nor the user's home can be written
        return njit(nogil=True, **_FLAGS)(function)


@register_jitable(_nrt=False)
def padded(length: int) -> int:
    """Round a length up to whole vectors."""
    return (length + LANES - 1) & -LANES


def _add_multiple(
    typing_context: Any, target: Any, at: Any, scale: Any, source: Any, start: Any
) -> Any:
    """Do ``target[at:][:LANES] += scale * source[start:][:LANES]``, on flat offsets, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(context.get_value_type(target.dtype), LANES)

        def address(position: int) -> Any:
            array = context.make_array(signature.args[position])(
                context, builder, arguments[position]
            )
            first = builder.gep(array.data, [arguments[position + 1]])
            return builder.bitcast(first, vector.as_pointer())

        to, origin = address(0), address(3)
        first_lane = builder.insert_element(vector(None), arguments[2], ir.IntType(32)(0))
        scales = builder.shuffle_vector(
            first_lane, first_lane, ir.VectorType(ir.IntType(32), LANES)(None)
        )
        product = builder.fmul(scales, builder.load(origin, align=4), flags=["contract"])
        builder.store(builder.fadd(builder.load(to, align=4), product, flags=["contract"]), to, 4)

    return types.void(target, types.intp, target.dtype, source, types.intp), generate


# Numba supplies the typing context, so the kernel calls this without it.
add_multiple: Any = intrinsic(_add_multiple)
