"""The training loop. Each step draws a new heart, and shows earlier ones with other seeds and contrast."""

import time
from collections import deque
from pathlib import Path

import numpy as np
import torch
from chest import LA, LV, RV, RV_WALL, TRABECULAE, WALL
from examples import Example, example
from scipy import ndimage
from shapes import Shape
from solids import F
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from recon.evaluation.network import CLASSES, FOLDS, UNet, folded, inputs

BATCH, REMEMBERED, RATE = 3, 800, 0.006
# The weight of each part's overlap and volume. The ventricles' are what is measured.
_WEIGHTS = torch.tensor([1, 1, 0.3, 0.3, 0.3, 0.3, 0.3])


def shown(kind: str, drawn: Example, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The network's input, and as its cells the true shares and where the image was seen."""
    image, seen, shares = drawn.image, drawn.seen, drawn.shares
    if kind == "stack" and rng.integers(2):
        image, seen, shares = (each.swapaxes(-1, -2) for each in (image, seen, shares))
    mirrored = [axis - 3 for axis in range(3 if kind == "stack" else 1) if rng.random() < 0.45]
    image, seen, shares = (np.flip(each, mirrored) for each in (image, F(seen), shares))
    if rng.random() < 0.4:
        image = np.minimum(image ** F(rng.lognormal(0, 0.15)), F(rng.uniform(0.95, 2.2)))
    image = image * F(rng.lognormal(0, 0.09))
    shares, cells_seen = (torch.from_numpy(folded(each, FOLDS[kind])) for each in (shares, seen))
    named = _named(kind, rng)
    for first in (LV, LA, LA + 2):
        # A seed names its pool, whatever that looks like.
        if drawn.is_shaped and {first, first + 1} <= set(named) and rng.random() < 0.25:
            rows = [first, first + 1] + [WALL, RV_WALL] * (first == LV)
            shares[rows] = shares[[rows[n ^ 1] for n in range(len(rows))]]
    shares = shares[:RV_WALL].float().mul_(cells_seen / 255)
    return inputs(kind, image, seen, _seeds(kind, shares, named, rng)), shares, cells_seen


def _named(kind: str, rng: np.random.Generator) -> list[int]:
    """The pools that get a seed: none, all, the ventricles, or any."""
    if rng.random() < (0.85 if kind == "stack" else 0.45):
        return []
    some = [[LV], [LV, RV], np.flatnonzero(rng.integers(2, size=WALL)).tolist()]
    return list(range(WALL)) if rng.random() < 0.7 else some[rng.integers(3)]


def _seeds(kind: str, shares: Tensor, named: list[int], rng: np.random.Generator) -> dict[int, np.ndarray]:
    """A reader clicks well inside the blood."""
    if not named:
        return {}
    blood = (means := shares.mean(1))[:WALL] - means[TRABECULAE]
    own = blood[named].numpy()
    depths = own * ndimage.uniform_filter(own, (1, 2 * FOLDS[kind][0] - 1, 3, 3))
    seeds = {}
    for pool, depth in zip(named, depths, strict=True):
        if depth.max() > 0.1:
            seeds[pool + 1] = (
                rng.choice(np.argwhere(depth >= rng.uniform(0.7, 1) * depth.max())) * FOLDS[kind]
            )
    return seeds


def loss_of(outputs: Tensor, shares: Tensor, seen: Tensor) -> Tensor:
    """Cross-entropy, each part's overlap, the relative error of its volume, and the trabeculae's entropy."""
    logits, trabeculae = outputs.contiguous().view(CLASSES + 1, -1).split([CLASSES, 1])
    shares, seen = shares.flatten(1), seen.flatten()
    true = shares[:TRABECULAE]
    background = (seen - true.sum(0)).clamp(min=0)
    logs = logits.float().log_softmax(0)
    found = logs[1:].exp() * seen
    entropy = -(logs[0] @ background + logs[1:].flatten() @ true.flatten()) / len(seen)
    sizes = [each.sum(1) + 100 for each in (found, true)]
    overlap = (found - true).square().sum(1) / (sizes[0] + sizes[1])
    cavity = true[LV] + true[RV]
    within = (shares[TRABECULAE] / (cavity + 1e-3)).clamp(0, 1)
    muscle = binary_cross_entropy_with_logits(trabeculae[0].float(), within, cavity)
    volume = (sizes[0] / sizes[1]).log().abs().clamp(max=0.7)
    return torch.stack([10 * entropy, overlap @ _WEIGHTS, 0.2 * volume @ _WEIGHTS, 6 * muscle])


def train(kind: str, shapes: list[Shape], steps: int, seed: int, out: Path) -> None:
    torch.set_num_threads(1)  # so that every sum has one order, and the weights can be made again
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    rng, net = np.random.default_rng(seed), UNet(FOLDS[kind])
    net.last[-1].bias.data.view(CLASSES + 1, -1)[0] = 3
    ends = net.first[0][0].weight, net.last[-1].weight
    kernels = [each for each in net.parameters() if each.ndim == 5 and not any(each is end for end in ends)]
    # Muon takes matrices. These share the kernels' memory.
    matrices = [each.data.movedim(1, -1).view(len(each), -1) for each in kernels]
    others = [each for each in net.parameters() if not any(each is kernel for kernel in kernels)]
    optimisers = [
        torch.optim.Muon(matrices, RATE, weight_decay=0.03, momentum=0.9),
        torch.optim.Adam(others, RATE / 4, fused=True),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(
            each, lambda step: min((step + 1) / 50, 1, 1.3 * (1 - step / steps))
        )
        for each in optimisers
    ]
    remembered: deque[Example] = deque(maxlen=REMEMBERED)
    losses, began = [], time.monotonic()
    for step in range(steps):
        remembered.append(example(kind, shapes, rng))
        net.zero_grad()
        for index in (-1, *rng.integers(len(remembered), size=BATCH - 1)):
            cells, *truth = shown(kind, remembered[index], rng)
            with torch.autocast("cpu", torch.bfloat16):
                outputs = net(cells)
            loss = loss_of(outputs, *truth)
            loss.sum().backward()
            losses.append(loss.tolist())
        torch.nn.utils.clip_grad_norm_(net.parameters(), 5.0)
        for matrix, kernel in zip(matrices, kernels, strict=True):
            matrix.grad = kernel.grad.movedim(1, -1).reshape(matrix.shape)
        for each in (*optimisers, *schedules):
            each.step()
        if (step + 1) % 100 == 0 or step + 1 == steps:
            print(
                step + 1, np.mean(losses[-300:], 0).round(3), f"{time.monotonic() - began:.0f} s", flush=True
            )
            np.savez_compressed(out, **{key: value.half().numpy() for key, value in net.state_dict().items()})
