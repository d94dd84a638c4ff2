"""A stand-in accelerator, the device "gpu", on CPU memory. Importing this changes the process.

Its tensors are plain tensors, so ``.numpy()`` raises as on CUDA, and backward runs on a device
thread. Mixing devices raises by CUDA's rules. ``count`` tallies launches and synchronisations.
"""

import collections
import contextlib
from typing import NamedTuple
from unittest import mock

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torch_besselk import _device
from torch_besselk._api import matrix

_setup_privateuseone_for_python_backend("gpu")
DEVICE, aten = torch.device("gpu", 0), torch.ops.aten
_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
launches, syncs = collections.Counter(), collections.Counter()
_state = {"float64": True}
_METADATA = {
    "as_strided",
    "view",
    "_reshape_alias",
    "unfold",
    "view_as_real",
    "view_as_complex",
    "is_set_to",
}
_SYNCING = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "bincount",
    "unique_consecutive",
    "_unique2",
    "masked_select",
    "_linalg_eigh",
    "_linalg_svd",
    "repeat_interleave",
}
_FREE = {"empty", "empty_strided", "resize_", "_local_scalar_dense", "set_"}
_INDEXING = {"index", "index_put_", "_index_put_impl_"}


def _ours(t):
    return isinstance(t, torch.Tensor) and t.device.type == "gpu"


def _host(t):
    """The same memory as a CPU tensor."""
    storage = t.untyped_storage().__dict__.get("host")
    if storage is None:
        return torch.empty(t.shape, dtype=t.dtype, device="cpu")
    empty = torch.empty(0, dtype=t.dtype, device="cpu")
    return empty.set_(storage, t.storage_offset(), t.shape, t.stride())


def _point(t, host):
    source = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        source.data_ptr(), DEVICE, source.nbytes()
    )
    storage.host = source
    layout = host.storage_offset(), host.shape, host.stride()
    with torch._C._AutoDispatchBelowADInplaceOrView():
        aten.set_.source_Storage_storage_offset.redispatch(_CPU, t, storage, *layout)
    return t


def _wrap(host):
    if host.dtype == torch.float64 and not _state["float64"]:
        raise TypeError("The stand-in device has no float64.")
    return _point(torch._C._acc.create_empty_tensor((0,), host.dtype), host)


def _mapped(function, value):
    """Over nested arguments or results. torch's pytrees would double the time of these tests."""
    if isinstance(value, dict):
        return {key: _mapped(function, each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_mapped(function, each) for each in value]
    return function(value)


def _check_devices(op, name, takes_scalars, args, kwargs, foreign):
    """CPU tensors may serve as indices, and as scalars of pointwise operations."""
    arguments = zip(op._schema.arguments, args, strict=False)
    written = [v for a, v in arguments if a.alias_info and a.alias_info.is_write] + [
        kwargs.get("out")
    ]
    for t in foreign:
        if isinstance(t, torch.Generator):
            raise RuntimeError(f"A CPU generator was passed to {op} on the device.")
        indexing = name in _INDEXING and _ours(args[0])
        is_index = indexing and (t.dim() == 0 or any(t is i for i in args[1]))
        is_scalar = takes_scalars and t.dim() == 0 and not any(t is w for w in written)
        if not (is_index or is_scalar):
            raise RuntimeError(f"Expected all tensors to be on the same device in {op}.")


def _layout(host):
    return host.untyped_storage().data_ptr(), host.shape, host.stride()


def _kernel(op):
    name = op._schema.name.split("::")[1]
    functional = getattr(aten, name.rstrip("_"), op.overloadpacket)
    tags = [getattr(getattr(functional, o), "tags", ()) for o in functional.overloads()]
    fills = name.rstrip("_") in ("fill", "masked_fill", "index_fill")
    takes_scalars = fills or any(torch.Tag.pointwise in each for each in tags)
    are_tensors = [str(argument.type) == "Tensor" for argument in op._schema.arguments]

    def run(*args, **kwargs):
        if name in _METADATA:
            return op.redispatch(_CPU, *args, **kwargs)
        pairs, foreign = {}, []

        def down(v):
            if _ours(v):
                host = _host(v)
                pairs[id(host)] = v, host, _layout(host)
                return host
            if isinstance(v, torch.Tensor | torch.Generator):
                foreign.append(v)
            return torch.device("cpu") if isinstance(v, torch.device) else v

        def up(v):
            if not isinstance(v, torch.Tensor):
                return v
            return pairs[id(v)][0] if id(v) in pairs else _wrap(v)

        a, k = _mapped(down, (args, kwargs))
        if foreign:
            _check_devices(op, name, takes_scalars, args, kwargs, foreign)
        # Wrapped numbers arrive as Python numbers, which only a Scalar overload may accept.
        typed = zip(are_tensors, a, strict=False)
        number = any(is_tensor and not isinstance(v, torch.Tensor) for is_tensor, v in typed)
        function = op.overloadpacket if number else op
        result = (aten.zeros if name == "_efficientzerotensor" else function)(*a, **k)
        for t, host, before in pairs.values():
            if before != _layout(host):
                _point(t, host)
        launches[name] += name not in _FREE
        masks = name in _INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
        syncs[name] += name in _SYNCING or masks
        return _mapped(up, result)

    return run


def _copy_from(source, target, non_blocking=False):
    if _ours(source):
        (launches if _ours(target) else syncs)["copy_"] += 1
    elif isinstance(source, torch.Tensor):  # an upload from pageable memory blocks the host too
        syncs["upload"] += 1
    if not isinstance(source, torch.Tensor):
        source = torch.tensor(source, dtype=target.dtype, device="cpu")
    with torch.no_grad():
        (_host(target) if _ours(target) else target.data).copy_(
            _host(source) if _ours(source) else source
        )
    return target


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
_has = torch._C._dispatch_has_kernel_for_dispatch_key
for _full in torch._C._dispatch_get_all_op_names():
    if (
        _full.startswith("aten::")
        and _has(_full, "CPU")
        and not _has(_full, "CompositeImplicitAutograd")
    ):
        _name, _, _overload = _full[6:].partition(".")
        _op = getattr(getattr(aten, _name), _overload or "default")
        _library.impl(_op, _kernel(_op), "PrivateUse1")


@contextlib.contextmanager
def without_float64():
    """As Apple's GPUs are."""

    def has_float64(device):
        return device.type != "gpu"

    with (
        mock.patch.dict(_state, float64=False),
        mock.patch.object(_device, "has_float64", has_float64),
        mock.patch.object(matrix, "has_float64", has_float64),
    ):
        yield


@contextlib.contextmanager
def compiling():
    """Inductor cannot compile for this device. So a compiled function runs eagerly on the host's
    view of its tensors, and counts as one launch. ``make check-triton`` counts the real ones."""

    def as_one_launch(function, **options):
        def run(*arguments):
            launches[function.__name__] += 1
            return _mapped(_wrap, function(*(_host(a) if _ours(a) else a for a in arguments)))

        return run

    with mock.patch("torch.compile", as_one_launch):
        yield


class Count(NamedTuple):
    launches: int
    syncs: int


def count(task):
    """Of a second run, when the caches are full."""
    with compiling():
        task()
        launches.clear(), syncs.clear()
        task()
    return Count(launches.total(), syncs.total())
