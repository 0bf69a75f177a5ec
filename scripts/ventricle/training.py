"""The training loop: each step draws a new heart, and shows an earlier one again."""

import time
from collections import deque
from pathlib import Path

import numpy as np
import torch
from examples import example
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from recon.evaluation.cavity import APICAL
from recon.evaluation.network import FOLDS, UNet

BATCH, REMEMBERED = 2, 600


def loss_of(outputs: Tensor, seen: Tensor, shares: Tensor, apical: Tensor) -> Tensor:
    """Cross-entropy, the relative errors of the three volumes, and the error of the direction."""
    logits, seen, space = outputs[:, : APICAL.start].float(), seen[:, None], (2, 3, 4)
    entropy = binary_cross_entropy_with_logits(logits, shares, seen)
    true, found = ((each * seen).sum(space) + 200 for each in (shares, logits.sigmoid()))
    inside = (shares[:, :2].sum(1, keepdim=True) * seen)[..., ::2, ::2, ::2]
    misses = (outputs[:, APICAL, ::2, ::2, ::2].float() - apical[..., None, None, None]).square() * inside
    direction = (misses.sum(space) / (inside.sum(space) + 10)).sum(1).mean()
    return torch.stack([entropy / 0.05, 0.5 * (found / true).log().abs().mean(), 0.3 * direction])


def mirrored(drawn: tuple[np.ndarray, ...], rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """One of the eight symmetries about the first axis, so that a heart can be shown again."""
    *grids, apical = drawn
    if rng.integers(2):
        grids, apical = [each.swapaxes(-1, -2) for each in grids], apical[[0, 2, 1]]
    signs = rng.choice([-1, 1], 2)
    return *(each[..., :: signs[0], :: signs[1]] for each in grids), apical * np.float32([1, *signs])


def train(name: str, steps: int, rate: float, seed: int, start: Path | None, out: Path) -> None:
    torch.manual_seed(seed)
    rng, net = np.random.default_rng(seed), UNet(FOLDS[name])
    if start:
        net.load_state_dict({key: torch.from_numpy(value) for key, value in np.load(start).items()})
    else:
        net.last[-1].bias.data.view(6, -1)[: APICAL.start] = -3
    kernels = [each for each in net.parameters() if each.ndim == 5 and each is not net.last[-1].weight]
    # Muon takes matrices. These share the kernels' memory.
    matrices = [each.data.movedim(1, -1).view(len(each), -1) for each in kernels]
    others = [each for each in net.parameters() if not any(each is kernel for kernel in kernels)]
    optimisers = [
        torch.optim.Muon(matrices, rate, weight_decay=0.02, momentum=0.9),
        torch.optim.Adam(others, rate / 2),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(
            each, lambda step: min((step + 1) / 50, 1, 1.3 * (1 - step / steps))
        )
        for each in optimisers
    ]
    remembered: deque = deque(maxlen=REMEMBERED)
    losses, began = [], time.monotonic()
    for step in range(steps):
        if step == round(0.6 * steps):
            net.eval()  # A batch of two has noisy statistics, and the weights must settle without them.
        remembered.append(example(name, rng))
        batch = [remembered[-1], *(remembered[i] for i in rng.integers(len(remembered), size=BATCH - 1))]
        image, seen, *truth = (
            torch.from_numpy(np.stack(each)) for each in zip(*(mirrored(b, rng) for b in batch), strict=True)
        )
        with torch.autocast("cpu", torch.bfloat16):
            outputs = net(image, seen)
        loss = loss_of(outputs, seen, *truth)
        net.zero_grad()
        loss.sum().backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 2.0)
        for matrix, kernel in zip(matrices, kernels, strict=True):
            matrix.grad = kernel.grad.movedim(1, -1).reshape(matrix.shape)
        for each in (*optimisers, *schedules):
            each.step()
        losses.append(loss.tolist())
        if (step + 1) % 200 == 0 or step + 1 == steps:
            print(
                step + 1, np.mean(losses[-200:], 0).round(4), f"{time.monotonic() - began:.0f} s", flush=True
            )
            weights = {key: value.numpy() for key, value in net.state_dict().items()}
            np.savez_compressed(out, **{k: v.astype("f2") if v.ndim == 5 else v for k, v in weights.items()})
