"""A device that is not the CPU, on a machine that has only a CPU.

Its tensors wrap CPU tensors and compute real values. As on CUDA, an operation raises if it mixes
them with CPU tensors, other than scalars and indices, and NumPy cannot read them. It counts the
copies from the host and the reads by the host. It says nothing about speed.
"""

from collections import Counter
from types import SimpleNamespace

import torch
from torch.utils import _pytree as pytree  # noqa: PLC2701
from torch.utils.backend_registration import (
    _setup_privateuseone_for_python_backend,  # noqa: PLC2701
)

NAME = "standin"

# What PyTorch asks of a backend. Random numbers come from the CPU's generator.
_BACKEND = SimpleNamespace(
    is_available=lambda: True,
    is_initialized=lambda: True,
    current_device=lambda: 0,
    device_count=lambda: 1,
    _is_in_bad_fork=lambda: False,
    manual_seed_all=lambda seed: None,
    get_rng_state=lambda device: None,
    set_rng_state=lambda state, device: None,
)
_setup_privateuseone_for_python_backend(NAME, _BACKEND)
DEVICE = torch.device(NAME, 0)

aten = torch.ops.aten
transfers = Counter()
# Set to False to imitate Apple's MPS.
settings = {"float64": True}

_COPIES = (aten._to_copy, aten.copy_, aten.to)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_READS = (aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.nonzero, aten.equal)


class StandIn(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        if inner.dtype == torch.float64 and not settings["float64"]:
            raise TypeError("Cannot convert a Tensor to float64 dtype on this device.")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            strides=inner.stride(),
            storage_offset=inner.storage_offset(),
            dtype=inner.dtype,
            device=DEVICE,
        )
        tensor.inner = inner
        return tensor

    def __repr__(self):
        return f"StandIn({self.inner})"

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, tensor):
        torch.Tensor.data.__set__(self, tensor)
        self.inner = tensor.inner

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copy).update({name: value for name, value in vars(self).items() if name != "inner"})
        return copy

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _run(func, args, kwargs):
    packet, originals = func.overloadpacket, {}
    target = kwargs.get("device")
    if target is not None:
        kwargs = kwargs | {"device": torch.device("cpu")}

    def unwrap(tensor):
        if isinstance(tensor, StandIn):
            originals[id(tensor.inner)] = tensor
            return tensor.inner
        if tensor.dim():
            is_index = (
                packet in _INDEXING and tensor is not args[0] and not tensor.is_floating_point()
            )
            if packet not in _COPIES and not is_index:
                raise RuntimeError(f"{func} got tensors on {NAME} and on the CPU.")
            transfers["to the device"] += 1
        return tensor

    if packet in _INDEXING and not isinstance(args[0], StandIn):
        raise RuntimeError(f"{func} got a CPU tensor with indices on {NAME}.")
    plain_args, plain_kwargs = pytree.tree_map_only(torch.Tensor, unwrap, (args, kwargs))
    result = func(*plain_args, **plain_kwargs)
    to_host = target is not None and torch.device(target).type == "cpu"
    to_host = to_host or (packet is aten.copy_ and not isinstance(args[0], StandIn))
    transfers["to the host"] += to_host or packet in _READS
    if to_host:
        return result

    def wrap(tensor):
        if id(tensor) in originals and func._schema.is_mutable:
            return _resized(originals[id(tensor)])
        # A view of an ordinary tensor is no inference tensor, whatever the mode.
        with torch.inference_mode(tensor.is_inference()):
            return StandIn(tensor)

    return pytree.tree_map_only(torch.Tensor, wrap, result)


def _resized(tensor):
    """The wrapper, after an operation in place that may have changed its shape."""
    if (tensor.shape, tensor.stride()) != (tensor.inner.shape, tensor.inner.stride()):
        tensor.data = StandIn(tensor.inner)
    return tensor


def _register_kernels():
    library = torch.library.Library("aten", "IMPL")
    for func in (aten.empty.memory_format, aten.empty_strided.default):
        library.impl(func, lambda *a, func=func, **k: _run(func, a, k), "PrivateUse1")
    # `torch.tensor` and indexing with a list come here, past `__torch_dispatch__`.
    library.impl(
        aten._copy_from.default,
        lambda source, target, non_blocking=False: _run(aten.copy_.default, (target, source), {}),
        "PrivateUse1",
    )
    return library


_LIBRARY = _register_kernels()
