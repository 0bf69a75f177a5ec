"""The machine's devices and memory, and the time and the warnings that a piece of work leaves on record."""

import ctypes
import logging
import os
import platform
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TypeVar

import psutil
import torch

from recon.errors import ReconError
from recon.runtime.devices import OUT_OF_MEMORY, is_out_of_memory, require_float64

_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_IS_GLIBC = platform.libc_ver()[0] == "glibc"
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_WORTH_RETURNING, _SECONDS_BETWEEN_LOOKS, _NEAR_PEAK = 1e7, 0.02, 0.92


def choose_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and "LOCAL_RANK" in os.environ:
        rank, gpus = int(os.environ["LOCAL_RANK"]), torch.cuda.device_count()
        name, ranks = f"cuda:{rank}", max(rank + 1, int(os.environ.get("LOCAL_WORLD_SIZE", 0)))
        if 0 < gpus < ranks:
            raise ReconError(
                f"At least {ranks} ranks run on this machine, which shows {gpus} GPU(s), and each needs its "
                f"own. Start torchrun with --nproc-per-node={gpus}, or use device=cpu."
            )
    try:
        trial = torch.zeros(1, device=name)
        trial.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        if is_out_of_memory(error):
            raise ReconError(OUT_OF_MEMORY) from error
        raise ReconError(
            f"device={name} is not available to this torch. Use device=auto or device=cpu."
        ) from error
    require_float64(trial.device)
    return trial.device


def version_of(package: str) -> str | None:
    """None also for a library that was built and put on the path by hand."""
    with suppress(PackageNotFoundError):
        return version(package)
    return None


def description(device: str) -> dict[str, str | int | None]:
    """What a time was measured on. The machine's name may name a hospital, and is left out."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": processor,
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "gpu": torch.cuda.get_device_name(device)
        if device.startswith("cuda") and torch.cuda.is_available()
        else None,
    }


def resident_bytes() -> int:
    return psutil.Process().memory_info().rss


def free_bytes() -> int:
    """What a process could still take, also within a container's or a cluster job's limit."""
    free = psutil.virtual_memory().available
    for limit in _memory_limits():
        with suppress(OSError, ValueError, KeyError):
            used = dict(line.split() for line in limit.with_name("memory.stat").read_text().splitlines())
            free = min(free, int(limit.read_text()) - int(used.get("anon") or used["total_rss"]))
    return free


def _memory_limits() -> list[Path]:
    """The files of this process's cgroups, of either version, and of all that they lie in."""
    own = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()):
            own |= dict.fromkeys(controllers.split(","), path)
    groups = {controller: Path(path.lstrip("/")) for controller, path in own.items()}
    return [
        _CGROUP_ROOT / controller / group / name
        for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes"))
        for group in (groups[controller], *groups[controller].parents)
    ]


def peak_bytes() -> int:
    """The most resident memory that this process has had."""
    with suppress(OSError):  # Linux's getrusage would count the parent's memory at the fork
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def reuse_freed_memory() -> None:
    """Have glibc keep what is freed, for the rest of the process.

    FINUFFT allocates its grid anew in every transform, and faulting those pages in costs up to a fifth of it.
    """
    if _IS_GLIBC:
        for option, value in ((_M_ARENA_MAX, 1), (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, -1)):
            ctypes.CDLL(None).mallopt(option, value)


def return_freed_memory(above_bytes: float = 0) -> None:
    """Give freed pages back, if the process holds more than this."""
    if _IS_GLIBC and resident_bytes() > above_bytes:
        ctypes.CDLL(None).malloc_trim(0)


class Trimmer:
    """A call gives freed pages back above ``limit`` bytes, or after a growth by ``slack`` bytes.

    Taking them again is slow, and so growth counts only near the process's peak so far.
    """

    def __init__(self, limit: float, slack: float) -> None:
        self._limit, self._slack, self._least = limit, slack, resident_bytes()
        self._due, self._peak = 0.0, _NEAR_PEAK * peak_bytes()

    def __call__(self) -> None:
        # Asking the system takes as long as a sweep's work on a small frame.
        if (now := time.monotonic()) < self._due:
            return
        held, self._due = resident_bytes(), now + _SECONDS_BETWEEN_LOOKS
        self._least = min(self._least, held)
        # What was held right after the last time is in use, and cannot be given back.
        grown = max(self._least + self._slack, self._peak)
        if held > min(max(self._limit, self._least + _WORTH_RETURNING), grown):
            return_freed_memory()
            self._least = resident_bytes()


Item = TypeVar("Item")


class Stopwatch:
    """Seconds per stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._add(stage, began)

    def laps(self, items: Iterable[Item], stage_of: Callable[[Item], str]) -> Iterator[Item]:
        """The items, each of which counts for its stage with the time that it took to make."""
        began = time.perf_counter()
        for item in items:
            self._add(stage_of(item), began)
            yield item
            began = time.perf_counter()

    def _add(self, stage: str, began: float) -> None:
        return_freed_memory()
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - began


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The warnings that the package logs meanwhile."""
    warnings: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warnings.append(record.getMessage())

    logger, handler = logging.getLogger("recon"), Collector(logging.WARNING)
    # Without any handler, logging would have printed them itself.
    handlers = [handler] if logger.hasHandlers() else [handler, logging.StreamHandler()]
    for each in handlers:
        logger.addHandler(each)
    try:
        yield warnings
    finally:
        for each in handlers:
            logger.removeHandler(each)
