"""How the kernels are compiled, and kept for the next process."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_UNSEEN: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # by Python
_njit: Callable[..., Any] = numba.njit  # whose declared types lack the option _nrt
_SOURCES = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))


def step(function: Callable[..., Any]) -> Any:
    """A part of a kernel. It can allocate nothing, so it need not count references to its arrays:
    those atomic operations would cost more than the arithmetic of a small run."""
    return _njit(**_OPTIONS, **_UNSEEN, _nrt=False)(function)


def allocating_step(function: Callable[..., Any]) -> Any:
    """A part of a kernel that makes arrays, or calls `np.dot`."""
    return _njit(**_OPTIONS, **_UNSEEN, _nrt=True)(function)


def reduction(function: Callable[..., Any]) -> Any:
    """A sum whose terms may be added in any order, so that it is vectorised."""
    return _njit(**_OPTIONS, _nrt=False, fastmath={"reassoc", "contract"})(function)


def kernel(function: Callable[..., Any], allocates: bool = False) -> Any:
    """What Python calls. Numba would notice a change only to the kernel's own file, so the name
    under which it is kept depends on them all."""
    function.__qualname__ += f"_{hashlib.sha256(_SOURCES).hexdigest()[:8]}"
    try:
        return _njit(**_OPTIONS, _nrt=allocates, cache=True)(function)
    except RuntimeError:  # no folder can be written to, so each process compiles anew
        return _njit(**_OPTIONS, _nrt=allocates)(function)


def specialised(kernel: Any, *arguments: Any) -> Callable[..., None]:
    """The kernel for arguments of these types. It does not look at their types again in each call,
    so it must be given the same ones: every array contiguous and writable."""
    if not kernel.signatures:
        kernel.compile(tuple(map(numba.typeof, arguments)))
    return kernel.get_overload(kernel.signatures[0])


def allocating_kernel(function: Callable[..., Any]) -> Any:
    return kernel(function, allocates=True)
