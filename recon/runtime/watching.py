"""What a piece of work took, and what it warned of."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from recon.runtime import machine


class Stopwatch:
    """Seconds per stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        machine.return_freed_memory()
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
