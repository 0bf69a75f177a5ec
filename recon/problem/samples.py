"""The samples of all frames, which can stand where one tensor is wanted."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from recon.runtime.storage import Store


class Samples(Store):
    """Indexing gives a frame. Operators and torch functions take all frames, joined as ``Framewise`` does."""

    def joined(self) -> Tensor:
        """(coils, samples) of all frames."""
        return torch.cat([self[frame] for frame in self], -1)

    def __sub__(self, other: Tensor) -> Tensor:
        return self.joined() - other

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: object, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        def plain(value: Any) -> Any:
            if type(value) in (list, tuple):
                return [plain(each) for each in value]
            return value.joined() if isinstance(value, Samples) else value

        return function(*map(plain, args), **{key: plain(each) for key, each in (kwargs or {}).items()})
