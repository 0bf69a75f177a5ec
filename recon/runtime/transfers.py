"""Frames that have spilled from a device: their way back, and the few that wait there to be used."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from recon.runtime.devices import offered


class Arrival:
    """A frame on the device, whose copy may still be under way on another stream."""

    def __init__(self, values: Tensor, event: Any = None) -> None:
        self._values, self._event = values, event

    def awaited(self) -> Tensor:
        """The device's further work waits for the copy. The host does not."""
        if self._event is not None:
            device = self._values.device
            offered(device, "current_stream")(device).wait_event(self._event)
            self._event = None
        return self._values

    def __del__(self) -> None:
        self.awaited()  # or the copy could land in memory that has been handed out again


class Prefetcher:
    """Copies between a device and pinned host memory, without making the host wait."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._can_pin = device, True

    def housed(self, values: Tensor, home: Tensor | None) -> Tensor:
        """A copy on the host, in the place of ``home`` if there is one."""
        # A write by the host would not wait for copies that still read the old home.
        if home is None or values.is_cpu or home.requires_grad:
            home = self._pinned(torch.empty(values.shape, dtype=values.dtype))
        return home.copy_(values, non_blocking=self._can_pin)

    def fetched(self, home: Tensor) -> Arrival:
        if self._stream is None:
            return Arrival(home.to(self._device, non_blocking=self._can_pin))
        values = torch.empty(home.shape, dtype=home.dtype, device=self._device)
        # Work that is already queued may still use that memory, or write to the home.
        self._stream.wait_stream(offered(self._device, "current_stream")(self._device))
        with offered(self._device, "stream")(self._stream):
            values.copy_(home, non_blocking=True)
        return Arrival(values, self._stream.record_event())

    @cached_property
    def _stream(self) -> Any:
        has_streams = all(offered(self._device, name) for name in ("Stream", "stream", "current_stream"))
        return offered(self._device, "Stream")(self._device) if has_streams else None

    def _pinned(self, empty: Tensor) -> Tensor:
        try:
            return empty.pin_memory() if self._can_pin else empty
        except RuntimeError:  # the device has no pinned memory, or none is left
            self._can_pin = False
            return empty


class FetchedFrames:
    """The device's copies of one store's spilled frames, round the frame that a sweep has reached.

    Parameters
    ----------
    reach
        How many frames before and after its own the work on a frame reads.
    distance
        Of a frame from the sweep's place.
    """

    def __init__(self, reach: int, distance: Callable[[int], int]) -> None:
        self._size, self._distance, self._held = self.size(reach), distance, dict[int, Arrival]()

    @staticmethod
    def size(reach: int) -> int:
        """What the sweep reads, and one frame on its way."""
        return 2 * reach + 2

    def request(self, frame: int, fetch: Callable[[int], Arrival]) -> Arrival:
        if frame not in self._held:
            if len(self._held) >= self._size:
                self.drop(max(self._held, key=self._distance))
            self._held[frame] = fetch(frame)
        return self._held[frame]

    def drop(self, frame: int) -> bool:
        """Whether the frame was held."""
        if arrival := self._held.pop(frame, None):
            arrival.awaited()
        return arrival is not None
