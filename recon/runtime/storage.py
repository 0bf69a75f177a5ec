"""Where the frames of a solver's arrays live: on the device, in host memory, or on disk."""

from __future__ import annotations

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import inf, prod
from pathlib import Path
from typing import IO, Any, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from recon.runtime.transfers import Arrival, FetchedFrames, Prefetcher
from recon.runtime.vectors import fresh

_HOST = torch.device("cpu")


class Storage:
    """Hands out memory, first come first served, and sends what does not fit one tier down.

    Parameters
    ----------
    device
        Where frames are computed on.
    host_bytes, device_bytes
        How much the stores may hold in host memory and, if the device is another, on the device.
    folder
        Where the rest goes, into unnamed files that vanish with the process.
    tidy
        Is called after the work on each frame, when its scratch arrays are free.
    spare_bytes
        What a device has left beside all stores, for working on several frames at once. By default that is
        unbounded if the stores are, and otherwise nothing.
    """

    def __init__(
        self,
        device: torch.device = _HOST,
        host_bytes: float = inf,
        device_bytes: float = inf,
        folder: Path | None = None,
        tidy: Callable[[], None] = lambda: None,
        spare_bytes: float | None = None,
    ) -> None:
        self.device, self.folder, self.tidy = device, folder, tidy
        self.spare_bytes = (inf if device_bytes == inf else 0) if spare_bytes is None else spare_bytes
        self.prefetcher = None if device == _HOST else Prefetcher(device)
        #: The frame that the current sweep has reached, and the number of frames in its cycle.
        self.place = 0, 1
        self._allowed = {device: device_bytes} | {_HOST: host_bytes}
        self._claimed = dict.fromkeys(self._allowed, 0)
        # Re-entrant, because the garbage collector may release a store in the middle of a claim.
        self._lock = threading.RLock()

    def claim(self, size: int) -> tuple[torch.device, int] | None:
        """Reserve bytes in the nearest tier that has them; None stands for the disk."""
        with self._lock:
            for tier, allowed in self._allowed.items():
                # torch rounds pinned memory up to a power of two.
                taken = size if tier == self.device or not size else 2 ** (size - 1).bit_length()
                if self._claimed[tier] + taken <= allowed:
                    self._claimed[tier] += taken
                    return tier, taken
        return None

    def adopt(self, other: Storage) -> bool:
        """Take over another's allowances, and tell whether what is claimed already lies within them."""
        with self._lock:
            self._allowed, self.folder = other._allowed, other.folder
            self.tidy, self.spare_bytes = other.tidy, other.spare_bytes
            return all(self._claimed[tier] <= allowed for tier, allowed in self._allowed.items())

    def distance(self, frame: int) -> int:
        """From the sweep's place. The heartbeat is a cycle, so the last frames are near the first."""
        place, count = self.place
        return min((frame - place) % count, (place - frame) % count)

    def release(self, claims: list[tuple[torch.device, int]]) -> None:
        with self._lock:
            for tier, size in claims:
                self._claimed[tier] -= size
            claims.clear()


@dataclass(frozen=True)
class _OnDisk:
    offset: int
    shape: torch.Size
    dtype: torch.dtype


class Store:
    """One tensor for each frame, which keeps the shape of its first value.

    Reading gives the frame on the compute device, as the stored tensor itself or as a copy. So whoever
    changes a frame in place assigns it back, which costs nothing in the first case.

    Frames that have spilled from a device are fetched one step ahead of a sweep, and stay there while the
    sweep is within ``reach`` frames of them.
    """

    def __init__(self, storage: Storage, reach: int = 0) -> None:
        self._storage, self._fetched = storage, FetchedFrames(reach, storage.distance)
        self._frames: dict[int, Tensor | _OnDisk] = {}
        self._claims: list[tuple[torch.device, int]] = []
        self._file: IO[bytes] | None = None
        self._file_size = 0
        self._lock = threading.Lock()
        weakref.finalize(self, storage.release, self._claims)

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._frames))

    def __contains__(self, frame: int) -> bool:
        return frame in self._frames

    def __getitem__(self, frame: int) -> Tensor:
        held = self._frames[frame]
        if self._storage.prefetcher is None:
            return self._on_host(held)
        spilled = self._has_spilled(frame)
        values = self._fetched.request(frame, self._fetch).awaited() if spilled else held
        following = frame + 1 if frame + 1 in self._frames else frame + 2
        if self._has_spilled(following):
            self._fetched.request(following, self._fetch)
        return cast(Tensor, values).to(self._storage.device)

    def __setitem__(self, frame: int, value: Tensor) -> None:
        held = self._frames.get(frame)
        home = self._find_home(value) if held is None else held.device if isinstance(held, Tensor) else held
        prefetcher, was_fetched = self._storage.prefetcher, self._fetched.drop(frame)
        if isinstance(home, _OnDisk):
            self._write(home, 0, value)
            self._frames[frame] = home
        elif prefetcher and home == _HOST and not value.requires_grad:
            self._frames[frame] = prefetcher.housed(value, cast(Tensor | None, held))
        else:
            self._frames[frame] = value.to(home).contiguous()
        if was_fetched and not value.is_cpu and self._has_spilled(frame):
            self._fetched.request(frame, lambda _: Arrival(value.contiguous()))

    def replace(self, frame: int, value: Tensor) -> None:
        """Set a frame as if for the first time, in any shape."""
        del self._frames[frame]
        self._fetched.drop(frame)
        self[frame] = value

    def move_down(self) -> None:
        """After the storage's allowances have shrunk, find each frame a new home."""
        claims, self._claims[:] = self._claims[:], []
        for frame in self:
            if isinstance(self._frames[frame], Tensor):
                self.replace(frame, self[frame])
        self._storage.release(claims)

    def on_host(self, frame: int) -> Tensor:
        return self[frame].cpu()

    def read_part(self, frame: int, start: int, stop: int) -> Tensor:
        """Elements ``start:stop`` of the flattened frame."""
        held = self._frames[frame]
        part = self._read(held, start, stop) if isinstance(held, _OnDisk) else held.view(-1)[start:stop]
        return part.to(self._storage.device, non_blocking=True)

    def read_parts(self, frames: Sequence[int], start: int, stop: int) -> Tensor:
        """Those of several frames, as rows."""
        return torch.stack([self.read_part(frame, start, stop) for frame in frames])

    def write_parts(self, frames: Sequence[int], start: int, rows: Tensor) -> None:
        """Set the elements from ``start`` on of each flattened frame to a row."""
        near: list[tuple[Tensor, Tensor]] = []
        for frame, values in zip(frames, rows.unbind(), strict=True):
            held = self._frames[frame]
            self._fetched.drop(frame)
            if isinstance(held, _OnDisk):
                self._write(held, start, values)
            elif (part := held.view(-1)[start : start + len(values)]).device == rows.device:
                near.append((part, values))
            else:
                part.copy_(values, non_blocking=part.is_pinned())
        if near:
            torch._foreach_copy_([part for part, _ in near], [values for _, values in near])

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has all of its frames on the device."""
        return _store_of, (self._storage.device, {frame: self[frame] for frame in self})

    def __repr__(self) -> str:
        return f"Store({len(self._frames)} frames, {self.nbytes / 1e6:.3g} MB)"

    def shape_of(self, frame: int) -> torch.Size:
        return self._frames[frame].shape

    def dtype_of(self, frame: int) -> torch.dtype:
        return self._frames[frame].dtype

    def stack(self) -> Tensor:
        return torch.stack([self[frame] for frame in self])

    def fork(self) -> Store:
        """A store of the same tensors, for a step that replaces frames instead of changing them."""
        other = Store(self._storage)
        other._frames = {frame: self[frame] for frame in self}
        return other

    @property
    def nbytes(self) -> int:
        return sum(prod(held.shape) * held.dtype.itemsize for held in self._frames.values())

    def _has_spilled(self, frame: int) -> bool:
        held = self._frames.get(frame)
        return isinstance(held, _OnDisk) or (held is not None and held.is_cpu and not held.requires_grad)

    def _on_host(self, held: Tensor | _OnDisk) -> Tensor:
        return self._read(held, 0, prod(held.shape)).view(held.shape) if isinstance(held, _OnDisk) else held

    def _fetch(self, frame: int) -> Arrival:
        assert self._storage.prefetcher is not None
        return self._storage.prefetcher.fetched(self._on_host(self._frames[frame]))

    def _find_home(self, value: Tensor) -> torch.device | _OnDisk:
        claim = (self._storage.device, 0) if value.requires_grad else self._storage.claim(value.nbytes)
        with self._lock:
            if claim is not None:
                self._claims.append(claim)
                return claim[0]
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._storage.folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file_size += value.nbytes
            return _OnDisk(self._file_size - value.nbytes, value.shape, value.dtype)

    def _read(self, place: _OnDisk, start: int, stop: int) -> Tensor:
        assert self._file is not None
        # From NumPy, because glibc cannot reuse the gap of one of torch's aligned arrays for the next.
        values = torch.from_numpy(np.empty((stop - start) * place.dtype.itemsize, np.uint8)).view(place.dtype)
        with self._lock:
            self._file.seek(place.offset + start * place.dtype.itemsize)
            self._file.readinto(_as_bytes(values))  # type: ignore[attr-defined]
        return values

    def _write(self, place: _OnDisk, start: int, values: Tensor) -> None:
        assert self._file is not None
        with self._lock:
            self._file.seek(place.offset + start * place.dtype.itemsize)
            self._file.write(_as_bytes(values.cpu()))


class Frames(Protocol):
    """Whatever gives a frame for its number."""

    def __getitem__(self, frame: int, /) -> Tensor: ...


class Computed(Store):
    """Frames that are made when they are read, and cannot be changed."""

    def __init__(
        self, storage: Storage, frames: Sequence[int], make: Callable[[int], Tensor], shape: tuple[int, ...]
    ) -> None:
        super().__init__(storage)
        self._make = make
        self._frames = dict.fromkeys(frames, torch.empty(shape, dtype=torch.complex64, device="meta"))

    def __getitem__(self, frame: int) -> Tensor:
        return self._make(frame).to(self._storage.device)

    def on_host(self, frame: int) -> Tensor:
        return self._make(frame).cpu()

    def read_part(self, frame: int, start: int, stop: int) -> Tensor:
        return self[frame].view(-1)[start:stop]


class Window(Store):
    """A run of another store's frames, counted from zero. ``like`` has their shape and type."""

    def __init__(self, store: Store, frames: range, like: Tensor) -> None:
        self._store, self._storage, self._numbers, self._like = store, store._storage, frames, like

    def __iter__(self) -> Iterator[int]:
        return (frame for frame in range(len(self._numbers)) if frame in self)

    def __contains__(self, frame: int) -> bool:
        return self._numbers[frame] in self._store

    def __getitem__(self, frame: int) -> Tensor:
        return self._store[self._numbers[frame]]

    def __setitem__(self, frame: int, value: Tensor) -> None:
        self._store[self._numbers[frame]] = value

    def read_parts(self, frames: Sequence[int], start: int, stop: int) -> Tensor:
        if not frames:
            return self._like.new_empty((0, stop - start), device=self._storage.device)
        return self._store.read_parts([self._numbers[frame] for frame in frames], start, stop)

    def write_parts(self, frames: Sequence[int], start: int, rows: Tensor) -> None:
        if frames:
            self._store.write_parts([self._numbers[frame] for frame in frames], start, rows)

    def shape_of(self, frame: int) -> torch.Size:
        return self._store.shape_of(self._numbers[frame]) if frame in self else self._like.shape

    def dtype_of(self, frame: int) -> torch.dtype:
        return self._store.dtype_of(self._numbers[frame]) if frame in self else self._like.dtype

    @property
    def nbytes(self) -> int:
        return sum(prod(self.shape_of(frame)) * self.dtype_of(frame).itemsize for frame in self)


class Joinable(Store):
    """Frames that differ in their last axis. Once they are joined along it, each is a view of the whole."""

    whole: Tensor | None = None
    _writes, _is_own = 0, False

    @property
    def version(self) -> int:
        """It changes whenever the values do."""
        return self._writes + (self.whole._version if self.whole is not None and self._is_own else 0)

    def join(self, whole: Tensor | None = None) -> Tensor:
        """The whole, which from now on stays on the device. One that is given replaces the frames' values."""
        if whole is None and self.whole is not None:
            return self.whole
        self._writes, self._is_own = self.version + (whole is not None), whole is None
        if whole is None:
            # It outlives the mode in which it is first asked for.
            with torch.inference_mode(False), torch.enable_grad():
                whole = torch.cat([self[frame] for frame in self], -1)
        self.cut(whole, [self.shape_of(frame)[-1] for frame in self])
        return whole

    def cut(self, whole: Tensor, lengths: Sequence[int]) -> None:
        """Take frames of these lengths from a whole."""
        self._storage.release(self._claims)
        self._claims.extend(filter(None, [self._storage.claim(whole.nbytes)]))
        self.whole, self._starts = whole, list(accumulate(lengths, initial=0))
        self._frames = {
            frame: torch.empty((*whole.shape[:-1], length), dtype=whole.dtype, device="meta")
            for frame, length in enumerate(lengths)
        }

    def __getitem__(self, frame: int) -> Tensor:
        if self.whole is None:
            return super().__getitem__(frame)
        return self.whole[..., self._starts[frame] : self._starts[frame + 1]]

    def __setitem__(self, frame: int, value: Tensor) -> None:
        self._writes += 1
        if self.whole is None:
            super().__setitem__(frame, value)
        else:
            self[frame].copy_(value)

    def move_down(self) -> None:
        if self.whole is None:
            super().move_down()


class Halved(Store):
    """For mixed precision: frames of complex64, kept as pairs of bfloat16. Reading gives a copy."""

    def __getitem__(self, frame: int) -> Tensor:
        return _widened(super().__getitem__(frame))

    def __setitem__(self, frame: int, value: Tensor) -> None:
        # Nobody else holds a stored frame, and new memory for each write would leave gaps.
        held = self._frames.get(frame)
        own = held if isinstance(held, Tensor) and self._storage.prefetcher is None else None
        super().__setitem__(frame, _narrowed(value, own))

    def read_part(self, frame: int, start: int, stop: int) -> Tensor:
        return _widened(super().read_part(frame, start, stop))

    def read_parts(self, frames: Sequence[int], start: int, stop: int) -> Tensor:
        parts = [Store.read_part(self, frame, start, stop) for frame in frames]
        rows = fresh((len(parts), stop - start), torch.int32, parts[0].device) if parts[0].is_cpu else None
        return _widened(torch.stack(parts, out=rows))

    def write_parts(self, frames: Sequence[int], start: int, rows: Tensor) -> None:
        super().write_parts(frames, start, _narrowed(rows))

    def dtype_of(self, frame: int) -> torch.dtype:
        return torch.complex64


def whole_image(frames: Frames, shape: tuple[int, ...]) -> Tensor:
    """All frames as one (cardiac, respiratory, x, y, z) tensor."""
    return torch.stack([frames[frame] for frame in range(shape[0] * shape[1])]).view(shape)


def _store_of(device: torch.device, frames: dict[int, Tensor]) -> Store:
    store = Store(Storage(device))
    for frame, values in frames.items():
        store[frame] = values
    return store


def _as_bytes(values: Tensor) -> memoryview:
    """The memory of a CPU tensor, shared with it if it is contiguous."""
    return values.resolve_conj().contiguous().view(-1).view(torch.uint8).numpy().data


def _narrowed(values: Tensor, packed: Tensor | None = None) -> Tensor:
    """Each pair is held as one integer, which keeps the shape."""
    packed = fresh(values.shape, torch.int32, values.device) if packed is None else packed
    packed[..., None].view(torch.bfloat16).copy_(torch.view_as_real(values.resolve_conj()))
    return packed


def _widened(packed: Tensor) -> Tensor:
    values = fresh(packed.shape, torch.complex64, packed.device)
    torch.view_as_real(values).copy_(packed[..., None].view(torch.bfloat16))
    return values
