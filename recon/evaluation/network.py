"""The two small U-Nets that find and outline the left ventricle. `scripts/ventricle` trains them."""

from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from recon.evaluation.cavity import APICAL

#: How many voxels along each axis become the channels of one, which spares the costliest level.
FOLDS = {"locator": (2, 2, 2), "outliner": (1, 2, 2)}
_WIDTHS, _INPUTS, _OUTPUTS, _BRIGHTEST = (32, 48, 64, 64), 2, 6, 2.5


def _layer(before: int, after: int, kernel: tuple[int, int, int] = (3, 3, 3), stride: int = 1) -> nn.Module:
    padding = (kernel[0] // 2, kernel[1] // 2, kernel[2] // 2) if stride == 1 else 0
    return nn.Sequential(
        nn.Conv3d(before, after, kernel, stride, padding, bias=False), nn.BatchNorm3d(after), nn.ReLU(True)
    )


class UNet(nn.Module):
    """From (batch, a, b, c) images, in which blood is about 1, to (batch, output, a, b, c).

    ``seen`` is 1 within the field of view. Each side is a multiple of 8 times its fold.
    """

    def __init__(self, fold: tuple[int, int, int]) -> None:
        super().__init__()
        self.fold, cell, top = fold, int(np.prod(fold)), _WIDTHS[0]
        self.first = nn.Sequential(_layer(_INPUTS * cell, top), _layer(top, top, (1, 3, 3)))
        self.down = nn.ModuleList(
            nn.Sequential(_layer(fine, coarse, (2, 2, 2), 2), _layer(coarse, coarse), _layer(coarse, coarse))
            for fine, coarse in pairwise(_WIDTHS)
        )
        self.narrow = nn.ModuleList(_layer(coarse, fine, (1, 1, 1)) for fine, coarse in pairwise(_WIDTHS))
        self.up = nn.ModuleList(_layer(fine, fine) for fine in _WIDTHS[:-1])
        self.last = nn.Sequential(_layer(top, top, (1, 3, 3)), nn.Conv3d(top, _OUTPUTS * cell, 1))
        self.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def forward(self, image: Tensor, seen: Tensor) -> Tensor:
        batch, sides = len(image), image.shape[1:]
        cells = [side // fold for side, fold in zip(sides, self.fold, strict=True)]
        split = [size for pair in zip(cells, self.fold, strict=True) for size in pair]
        both = torch.stack([(image.clamp(0, _BRIGHTEST) - 0.5) * seen, 1 - seen], -1).view(batch, *split, -1)
        levels = [self.first(both.permute(0, 1, 3, 5, 2, 4, 6, 7).reshape(batch, *cells, -1).movedim(-1, 1))]
        for down in self.down:
            levels.append(down(levels[-1]))
        features = levels.pop()
        for narrow, up in zip(self.narrow[::-1], self.up[::-1], strict=True):
            features = up(levels.pop() + nn.functional.interpolate(narrow(features), scale_factor=2))
        folded = self.last(features).movedim(1, -1).view(batch, *cells, _OUTPUTS, *self.fold)
        return folded.permute(0, 4, 1, 5, 2, 6, 3, 7).reshape(batch, _OUTPUTS, *sides)


@cache
def _trained(name: str, dtype: torch.dtype) -> UNet:
    """One of ``FOLDS``, with the weights that ship, and each normalisation merged into its kernel."""
    with torch.random.fork_rng([]), torch.device("cpu"):
        network = UNet(FOLDS[name]).float().eval()
    with (files("recon.evaluation") / f"{name}.npz").open("rb") as file, np.load(file) as weights:
        network.load_state_dict({key: torch.from_numpy(weights[key]) for key in weights})
    for layer in list(network.modules()):
        if isinstance(layer, nn.Sequential) and isinstance(norm := layer[1], nn.BatchNorm3d):
            layer[0], layer[1] = nn.utils.fuse_conv_bn_eval(cast(nn.Conv3d, layer[0]), norm), nn.Identity()
    return network.to(dtype).requires_grad_(False)


def _precision() -> torch.dtype:
    """That of the training, where the processor has it; it is then several times as fast."""
    has_it = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return torch.bfloat16 if has_it() else torch.float32


def predict(name: str, image: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The (output, a, b, c) shares and direction for one image."""
    dtype = _precision()
    inputs = (torch.from_numpy(each).to(dtype).contiguous()[None] for each in (image, seen))
    outputs = _trained(name, dtype)(*inputs)[0].float()
    outputs[: APICAL.start].sigmoid_()
    return outputs.numpy()
