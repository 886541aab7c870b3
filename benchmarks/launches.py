"""What a GPU would pay for in the training case, counted on the tests' simulated accelerator."""

from collections.abc import Callable
from typing import Any

import torch

from benchmarks.cases import CASES, ours, printed
from benchmarks.timing import show
from tests.accelerator import DEVICE, Accelerator


def calls(way: Any) -> dict[str, Callable[[], object]]:
    case = CASES["training"]
    y, prior, kernel = (t.to(DEVICE) for t in case.data())
    step, gradient = way(case, y, kernel), torch.ones_like(prior)
    learned = prior.clone().requires_grad_(), kernel.clone().requires_grad_()
    return {
        "warm": lambda: step(y, prior),
        "new kernel": lambda: way(case, y, kernel.detach())(y, prior),
        "learned kernel, with backward": lambda: torch.autograd.grad(
            way(case, y, learned[1])(y, learned[0]), learned, gradient
        ),
    }


def main() -> None:
    rows, output = [], 4 * torch.Size(CASES["training"].shape).numel()
    with Accelerator() as accelerator:
        for way in (ours, printed):
            for name, call in calls(way).items():
                call()
                accelerator.reset()
                call()
                counts = {
                    "operations": accelerator.operations.total(),
                    "bytes, in outputs": accelerator.bytes / output,
                    "uploads": accelerator.uploads,
                    "synchronisations": accelerator.synchronisations,
                }
                rows.append({"way": way.__name__, "call": name, **counts})
    show("On an accelerator", rows)


if __name__ == "__main__":
    main()
