"""Work that is done in other threads before it is asked for."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def ahead(
    work: Callable[[Item], Result], items: Iterable[Item], pool: Executor, count: int
) -> Iterator[Result]:
    """``map``, with at most ``count`` results under way or waiting."""
    begun = deque[Future[Result]]()
    try:
        for item in items:
            begun.append(pool.submit(work, item))
            if len(begun) > count:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        for each in begun:
            each.cancel()


def prefetched(read: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``map`` in one other thread, which reads the next items while the caller works on this one."""
    with ThreadPoolExecutor(1, "reading") as pool:
        yield from ahead(read, items, pool, 2)
