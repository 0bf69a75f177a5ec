"""A device with real values and no hardware. It is as strict as a GPU, and counts what one would do.

A tensor on it wraps one on the CPU. It is torch's PrivateUse1 back end, which cannot be undone in a process.
"""

import math
import time
import weakref
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import cache

import torch
from torch.utils import backend_registration

aten = torch.ops.aten
NAME = "fake"
_SEQUENCES = (list, tuple)

_ALLOCATING = {aten.empty_like, aten.new_empty, aten.new_empty_strided}
_IGNORING_INPUT = {
    aten.zeros_like,
    aten.ones_like,
    aten.full_like,
    aten.new_zeros,
    aten.new_ones,
    aten.new_full,
}
_OVERWRITING = {aten.copy_, aten.fill_, aten.zero_, aten._foreach_copy_}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The host needs a value before it can go on.
_WAITING = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.equal,
    aten.masked_select,
    aten.bincount,
    aten._unique2,
}


class Hardware:
    """What the device holds and has done. torch takes it for the module ``torch.fake``."""

    def __init__(self):
        self.used, self._live, self._pinned = 0, {}, set()
        self.current = self.default = Stream()
        self.reset()

    def reset(self, capacity=math.inf, float64=True):
        """``reported`` is the capacity that it admits to, as another program may take some at any time."""
        self.capacity = self.reported = capacity
        self.float64, self.peak, self.counts, self.account = float64, self.used, Counter(), ""
        self.fetches, self.seconds = Counter(), 0.0

    def count(self, **amounts):
        for name, amount in amounts.items():
            self.counts[self.account + name] += amount

    @contextmanager
    def busy(self):
        """Adds to ``seconds``, the time that the device's work has taken this CPU."""
        began, before = time.perf_counter(), self.seconds
        try:
            yield
        finally:
            self.seconds = before + time.perf_counter() - began

    @contextmanager
    def booked_as(self, account):
        before, self.account = self.account, f"{account} "
        try:
            yield
        finally:
            self.account = before

    def allocate(self, values):
        if not self.float64 and values.dtype in (torch.float64, torch.complex128):
            raise TypeError("Cannot convert a tensor to float64, as this device does not support it.")
        storage = values.untyped_storage()
        if (key := id(storage)) in self._live:
            return
        if self.used + (size := storage.nbytes()) > self.capacity:
            raise torch.OutOfMemoryError(f"The fake device is out of memory. Tried to allocate {size} bytes.")
        self._live[key] = weakref.ref(storage, lambda _: self._free(key, size))
        self.used += size
        self.peak = max(self.peak, self.used)

    def _free(self, key, size):
        del self._live[key]
        self.used -= size

    def pin(self, values):
        pinned = values.clone()
        self._pinned.add(key := id(storage := pinned.untyped_storage()))
        weakref.finalize(storage, self._pinned.discard, key)
        return pinned

    def is_pinned(self, values):
        return id(values.untyped_storage()) in self._pinned

    def copy(self, target, source, non_blocking=False):
        """Between the host and the device."""
        upwards = isinstance(target, OnDevice)
        host = source if upwards else target
        pinned = self.is_pinned(host)
        self.count(copies=1, copied_bytes=host.nbytes, pageable_bytes=host.nbytes * (not pinned))
        self.count(synchronisations=not non_blocking or not (upwards or pinned))
        if upwards and pinned:
            self.fetches[id(host.untyped_storage())] += host.nbytes / max(1, host.untyped_storage().nbytes())
        if self.current is self.default:
            _unwrapped(target).copy_(_unwrapped(source))
        else:
            self.count(bytes_ahead=host.nbytes)
            self.current.defer(target.held, source)

    # What torch asks of a device's module, and what recon uses of torch.cuda.
    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    device_count, current_device = staticmethod(lambda: 1), staticmethod(lambda: 0)
    manual_seed_all = synchronize = staticmethod(lambda *_: None)
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16])
    device = staticmethod(nullcontext)

    def mem_get_info(self, _):
        return self.reported - self.used, self.reported

    def memory_allocated(self, _):
        return self.used

    def Stream(self, _):
        return Stream()

    def current_stream(self, _):
        return self.default

    @contextmanager
    def stream(self, other):
        self.current = other
        try:
            yield
        finally:
            self.current = self.default


class Stream:
    """Copies on a second stream happen as late as they may, so what does not wait for one gets rubbish."""

    cuda_stream = 0

    def __init__(self):
        self._queued = []

    def defer(self, target, source):
        target.fill_(math.nan if target.is_floating_point() or target.is_complex() else 12345)
        self._queued.append((target, source))

    def wait_stream(self, other):
        """The default stream's work is done at once."""

    def record_event(self):
        event, self._queued = self._queued, []
        return event

    def wait_event(self, event):
        for target, source in event:
            target.copy_(source)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        hardware.allocate(held)
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        self = torch.Tensor._make_wrapper_subclass(cls, held.shape, **layout, device=DEVICE)
        if held.is_conj():
            torch._C._set_conj(self, True)
        if held.is_neg():
            torch._C._set_neg(self, True)
        self.held = held
        return self

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, how):
        return format(self.item(), how) if self.ndim == 0 else repr(self)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if force:
            return self.detach().cpu().resolve_conj().numpy()
        raise TypeError("Cannot convert a tensor on the fake device to NumPy. Use .cpu() first.")

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        # As `hardware.busy`, which would cost more than most operations do.
        began, before = time.perf_counter(), hardware.seconds
        try:
            return _dispatch(operation, arguments, options or {})
        finally:
            hardware.seconds = before + time.perf_counter() - began


def _dispatch(operation, arguments, options):
    kind, tensors = operation.overloadpacket, _tensors([*arguments, *options.values()])
    known = {id(each.held): each for each in tensors if type(each) is OnDevice}
    mixed = len(known) < len(tensors) and any(type(each) is not OnDevice for each in tensors)
    if mixed and kind is aten.copy_:
        hardware.copy(*arguments, **options)
        return arguments[0]
    leaves = options.get("device") is not None and options["device"].type != NAME
    if leaves and kind is aten._to_copy and options["device"].type == "cpu":
        target = torch.empty_like(arguments[0].held, dtype=options.get("dtype"))
        hardware.copy(target, arguments[0], options.get("non_blocking", False))
        return target
    if mixed:
        _refuse_mixed(kind, arguments, tensors)
    if options.get("device") is not None and not leaves:
        options = options | {"device": torch.device("cpu")}
    result = operation(*_unwrapped(arguments), **{name: _unwrapped(each) for name, each in options.items()})
    if leaves:
        return result
    if _moves_memory(operation):
        _count(operation, arguments, options, tensors, result)
    return _wrapped(result, known)


@cache
def _moves_memory(operation):
    return not operation.is_view and operation.overloadpacket not in (*_ALLOCATING, aten._unsafe_view)


def _refuse_mixed(kind, arguments, tensors):
    """As on CUDA, the host may give scalars and indices."""
    indices = [id(each) for each in arguments[1]] if kind in _INDEXING else []
    written = arguments[0] if kind.__name__.endswith("_") else None
    for each in tensors:
        if isinstance(each, OnDevice):
            continue
        if id(each) in indices:
            hardware.count(copies=1, copied_bytes=each.nbytes, synchronisations=1)
        elif each.ndim or each is written or kind in (aten.stack, aten.cat):
            raise RuntimeError(f"Expected all tensors to be on one device, but {kind} has {NAME} and cpu.")


def _count(operation, arguments, options, tensors, result):
    kind = operation.overloadpacket
    masked = kind in _INDEXING and any(each.dtype == torch.bool for each in _tensors(arguments[1]))
    read, ignores_first = tensors, kind in _OVERWRITING or kind in _IGNORING_INPUT
    if ignores_first or "out" in options:
        unread = _tensors([options.get("out"), arguments[0] if ignores_first else None])
        read = [each for each in tensors if not any(each is other for other in unread)]
    written = arguments[0] if kind is aten._foreach_copy_ else result
    waits = masked or kind in _WAITING
    hardware.count(operations=1, bytes=size_of(read) + size_of([written]), synchronisations=waits)


def size_of(values):
    """The bytes of the distinct tensors among the values. A broadcast axis counts once."""
    total = 0
    for each in {id(each): each for each in _tensors(values)}.values():
        if 0 in (steps := each.stride()):
            total += each.itemsize * math.prod(n for n, step in zip(each.shape, steps, strict=True) if step)
        else:
            total += each.nbytes
    return total


def _tensors(values):
    found = []
    for each in values:
        if isinstance(each, torch.Tensor):
            found.append(each)
        elif isinstance(each, _SEQUENCES):
            found += _tensors(each)
    return found


def _unwrapped(value):
    if isinstance(value, _SEQUENCES):
        return [each.held if type(each) is OnDevice else _unwrapped(each) for each in value]
    return value.held if type(value) is OnDevice else value


def _wrapped(value, known):
    if isinstance(value, _SEQUENCES):
        return type(value)(_wrapped(each, known) for each in value)
    if not isinstance(value, torch.Tensor):
        return value
    wrapper = known.get(id(value))
    if wrapper is not None and (wrapper.shape, wrapper.stride()) != (value.shape, value.stride()):
        with torch._C._DisableTorchDispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            aten.as_strided_(wrapper, value.shape, value.stride(), value.storage_offset())
    return OnDevice(value) if wrapper is None else wrapper


def as_one_kernel(function, moved=None):
    """Run a function of host tensors as one launch, which reads its arguments and writes its results once.

    ``moved`` gives another count of its bytes, which holds where it is larger.
    """

    def kernel(*arguments):
        _refuse_mixed(aten.stack, arguments, _tensors(arguments))
        plain = _unwrapped(arguments)
        with hardware.busy():
            result = function(*plain)
        least = size_of(plain) + size_of([result])
        hardware.count(operations=1, kernels=1, bytes=max(least, moved(*plain) if moved else 0))
        return _wrapped(result, {})

    return kernel


def _made(operation):
    def make(*arguments, **options):
        return OnDevice(operation(*arguments, **options | {"device": torch.device("cpu")}))

    return make


def _copy_from(source, target, non_blocking=False):
    hardware.copy(target, source, non_blocking)
    return target


hardware = Hardware()
backend_registration._setup_privateuseone_for_python_backend(NAME, hardware)
DEVICE = torch.device(NAME, 0)
_library = torch.library.Library("aten", "IMPL")
_FACTORIES = [aten.empty.memory_format, aten.empty_strided.default, aten._efficientzerotensor.default]
_FACTORIES += [aten.arange.default, aten.arange.start, aten.arange.start_step]
for _operation in (*_FACTORIES, aten.eye.default, aten.eye.m, aten.fft_fftfreq.default):
    _library.impl(_operation, _made(_operation), "PrivateUse1")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
