"""A second device with real numbers, in a CPU build of torch. Tests get it from `tests.devices`.

Tensors are wrapper subclasses on a PrivateUse1 device, so C++ sees a true second device, while
Python sees "cuda" or "mps". CPU kernels do the arithmetic. It models these rules and no others:

- Mixed devices raise, except for CPU indices and CPU operands without dimensions. So do `.numpy()`
  and a generator on the wrong device.
- These wait for the device: blocking copies either way, `item`, `bool`, `tolist`, masks, `nonzero`,
  `unique`, and the error checks of `linalg`.
- On CUDA, from 129 elements up, a sort puts a NaN whose sign bit is set first (pytorch#190781).
- On CUDA, `cholesky_ex` reports success on a matrix that holds NaN.
- On CUDA, float32 matrix products round their inputs to TF32 where torch's settings allow it.
- MPS has no float64, not even in a copy to the host (pytorch#197715), and no operation that lacks
  an MPS kernel in torch's `native_functions.yaml`.

It cannot show waits inside kernels or libraries, streams, memory, backward passes, or speed.
"""

import collections
import contextlib
import functools
import re
import traceback
import types
from pathlib import Path
from unittest import mock

import torch
import torchgen
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from tests import nested

IS_SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
BACKEND, HOST = torch.device("privateuseone", 0), torch.device("cpu")
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
WAITING = {
    *("_local_scalar_dense", "nonzero", "masked_select", "equal", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig"),
}
COPIES, PRODUCTS = {"_to_copy", "copy_"}, {"mm", "bmm", "addmm", "baddbmm"}
RADIX_SORT_FROM = 129
MEMORY = 16 * 2**30
RealGenerator = torch.Generator


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = inner.shape, inner.stride(), inner.storage_offset()
        with torch.inference_mode(inner.is_inference()):
            self = cls._make_wrapper_subclass(cls, *layout, dtype=inner.dtype, device=BACKEND)
        self.inner = inner
        return self

    def __repr__(self):
        return f"OnDevice({self.inner!r})"

    def data_ptr(self):
        return self.inner.data_ptr()

    def untyped_storage(self):
        return self.inner.untyped_storage()

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, value):
        torch.Tensor.data.__set__(self, value)
        self.inner = value.inner

    def __reduce_ex__(self, protocol):  # as if loaded with map_location="cpu"
        return self.inner.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        if isinstance(self, torch.nn.Parameter):
            twin = torch.nn.Parameter(twin, self.requires_grad)
        return memo.setdefault(id(self), twin)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("an emulated tensor was used after its test")


@functools.cache
def without_mps_kernel():
    listing = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    cuda, mps = set(), set()
    for block in listing.read_text("utf-8").split("\n- func: ")[1:]:
        name = re.match(r"\w+", block)[0].rstrip("_")
        lines = re.findall(r"^    ([\w, ]+):", block, re.MULTILINE)
        keys = {key for line in lines for key in line.split(", ")}
        if "CUDA" in keys:
            cuda.add(name)
        if any(key == "MPS" or key.startswith("Composite") for key in keys):
            mps.add(name)
    return cuda - mps


def as_tf32(x):
    """Rounds to 10 bits of mantissa."""
    bits = x.contiguous().view(torch.int32)
    return torch.where(x.isfinite(), ((bits + 0x1000) & ~0x1FFF).view(torch.float32), x)


def as_on_cuda(name, func, args, kwargs):
    """The result of an operation on CPU tensors, with the ways in which CUDA's differs."""
    allows_tf32 = name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32"
    if allows_tf32 and args[-1].dtype == torch.float32:
        args = (*args[:-2], as_tf32(args[-2]), as_tf32(args[-1]))
    result = func(*args, **kwargs)
    if name == "linalg_cholesky_ex":
        return result[0], result[1].masked_fill(args[0].isnan().any((-2, -1)), 0)
    if name == "sort" and args[0].is_floating_point() and args[0].dim():
        x, dim = args[0], kwargs.get("dim", args[1] if args[1:] else -1)
        if x.shape[dim] >= RADIX_SORT_FROM and not kwargs.get("descending") and not args[2:]:
            order = x.masked_fill(x.isnan() & x.signbit(), -torch.inf).argsort(dim=dim, stable=True)
            return x.gather(dim, order), order
    return result


def _is_backend(x):
    return isinstance(x, torch.device) and x.type == BACKEND.type


def _lowered(x):
    return x.inner if isinstance(x, OnDevice) else HOST if _is_backend(x) else x


class Emulator(TorchDispatchMode):
    """`waits` counts the waits for the device, by their cause and their place in our package."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.device = kind, torch.device(kind, 0)
        self.waits, self._forbids_waits = collections.Counter(), False
        self._missing = without_mps_kernel() if kind == "mps" else set()

    def install(self):
        """For the rest of the process: torch cannot unregister a backend. The emulated device
        becomes its current accelerator, which changes autograd, data loaders and more."""
        backend_registration._setup_privateuseone_for_python_backend()
        patches = {"torch.Generator": Generator}
        if self.kind == "cuda":
            properties = types.SimpleNamespace(total_memory=MEMORY)
            patches |= {
                "torch.cuda.set_sync_debug_mode": self._set_sync_debug_mode,
                "torch.cuda.get_device_properties": lambda *_: properties,
                "torch.cuda.synchronize": lambda *_: self._wait("synchronize"),
            }
        stack = contextlib.ExitStack()
        for target, value in patches.items():
            stack.enter_context(mock.patch(target, value))
        torch._C._set_only_lift_cpu_tensors(True)  # so that the copy in `torch.tensor` is seen
        stack.enter_context(self)
        stack.enter_context(Disguise(self.kind))
        return stack

    def _set_sync_debug_mode(self, mode):
        self._forbids_waits = mode == "error"

    def _wait(self, cause):
        ours = [frame for frame in traceback.extract_stack() if "/torch_cmawm/" in frame.filename]
        place = "the caller"
        if ours:
            place = f"{ours[-1].filename.split('/torch_cmawm/')[-1]}:{ours[-1].lineno}"
        self.waits[f"{cause} at {place}"] += 1
        if self._forbids_waits:
            raise RuntimeError(f"called a synchronizing CUDA operation: {cause} at {place}")

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.overloadpacket.__name__
        leaves = nested.leaves((args, kwargs))
        there = {id(t.inner): t for t in leaves if isinstance(t, OnDevice)}
        if not there and not any(map(_is_backend, leaves)):
            return func(*args, **kwargs)
        if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), COMPOSITE):
            with self:  # inference mode hands these over whole
                return func._op_dk(COMPOSITE, *args, **kwargs)
        host = [t for t in leaves if isinstance(t, torch.Tensor) and not isinstance(t, OnDevice)]
        stays = bool(there) if kwargs.get("device") is None else _is_backend(kwargs["device"])
        if name in COPIES:
            stays = isinstance(args[0], OnDevice) if name == "copy_" else stays
            self._check_copy(name, args, kwargs, bool(host), stays)
        elif name.startswith(("index", "_index_put")) and isinstance(args[1], list | tuple):
            self._check_indexing(args[0], [index for index in args[1] if index is not None])
        else:
            self._check_operands(func, name, args, kwargs, host)
        if name in WAITING:
            self._wait(name)
        if name.rstrip("_") in self._missing:
            raise NotImplementedError(f"aten::{name} is not implemented for the MPS device")

        def lifted(x):
            if not isinstance(x, torch.Tensor) or not stays:
                return x
            self._check_dtype(x.dtype)
            return there[id(x)] if id(x) in there and not func.is_view else OnDevice(x)

        args, kwargs = nested.mapped(_lowered, (args, kwargs))
        if self.kind == "cuda":
            return nested.mapped(lifted, as_on_cuda(name, func, args, kwargs))
        return nested.mapped(lifted, func(*args, **kwargs))

    def _check_dtype(self, dtype):
        if self.kind == "mps" and dtype in (torch.float64, torch.complex128):
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")

    def _check_copy(self, name, args, kwargs, involves_host, stays):
        if (involves_host or not stays) and not (kwargs.get("non_blocking") or args[2:] == (True,)):
            self._wait("copy to the device" if stays else "copy to the host")
        if not stays:
            self._check_dtype(args[0].dtype if name == "copy_" else kwargs.get("dtype"))

    def _check_indexing(self, indexed, indices):
        if not isinstance(indexed, OnDevice):
            raise RuntimeError("indices should be on the CPU, or on the indexed tensor's device")
        if any(index.dtype == torch.bool or not isinstance(index, OnDevice) for index in indices):
            self._wait("mask or host index")

    def _check_operands(self, func, name, args, kwargs, host):
        is_read = any(t.dim() for t in host) and not name.endswith("_like")
        is_in_place = func._schema.is_mutable and args and "out" not in kwargs
        if is_read or (is_in_place and any(args[0] is t for t in host)):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but found {self.device} and cpu, "
                f"in {name}"
            )


class Disguise(TorchFunctionMode):
    """Shows the backend to Python under the name of the emulated device."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        self._properties = {"device": torch.device(kind, 0), f"is_{kind}": True}

    def _translated(self, x):
        is_ours = isinstance(x, str | torch.device) and str(x).split(":")[0] == self.kind
        return BACKEND if is_ours else x

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if args and isinstance(args[0], OnDevice):
            asked = getattr(func.__self__, "__name__", "") if name == "__get__" else None
            if asked in self._properties:
                return self._properties[asked]
            if name in ("numpy", "__array__"):
                if not kwargs.get("force"):
                    raise TypeError(f"can't convert {self.kind}:0 device type tensor to numpy")
                return args[0].detach().cpu().numpy()
            if name == "tolist":
                return args[0].detach().cpu().tolist()
        if name == self.kind == "cuda":
            return args[0].to(BACKEND)
        if name in ("to", "_parse_to"):
            args = tuple(map(self._translated, args))
        if "device" in kwargs:
            kwargs["device"] = self._translated(kwargs["device"])
        result = func(*args, **kwargs)
        generator = kwargs.get("generator")
        if generator and isinstance(result, OnDevice) != (generator.device.type == self.kind):
            raise RuntimeError(f"Expected another device for generator, found {generator.device}")
        return result


class _AnyGenerator(type(RealGenerator)):
    def __instancecheck__(cls, other):
        return isinstance(other, RealGenerator)


class Generator(RealGenerator, metaclass=_AnyGenerator):
    """Draws as the CPU's does, so an emulated run can be compared with a CPU run bit for bit."""

    def __new__(cls, device="cpu"):
        self = RealGenerator.__new__(cls, "cpu")
        self.place = torch.device(device)
        return self

    @property
    def device(self):
        return self.place
