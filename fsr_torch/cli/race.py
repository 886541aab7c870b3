"""Compare and race the Triton kernels with the portable form. `fsr check` runs it as a process of its own.

A kernel that faults can leave its process without a usable GPU.
"""

import os
import statistics
import sys
import time
from collections.abc import Callable
from unittest import mock

import torch
from torch import Tensor

import fsr_torch as fsr

_MOST_ERROR = 1e-4
_LEAST_GAIN = 1.1
"""Below it, the difference is within the scatter of the times."""
_CASES = {"training batch": (16, 96, 4, 25), "photograph": (1, 1024, 2, 9), "odd sizes": (2, 51, 3, 4)}
"""The batch, the side of x, the scale and the kernel's side."""
_IN_THE_INTERPRETER = {"small patch": (1, 9, 3, 2)}
_RUNS, _WARM_UP = 12, 3


def race(device: torch.device) -> bool:
    """Prints a line for each case and a verdict. False if the kernels are wrong."""
    gains, agree = [], True
    for title, case in (_IN_THE_INTERPRETER if device.type == "cpu" else _CASES).items():
        (expected, portable), (found, fused) = (_trial(switch, device, *case) for switch in ("0", "triton"))
        errors = [(a - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]
        error = torch.stack(errors).max().item()
        agree = agree and error <= _MOST_ERROR
        gains.append(portable / fused)
        print(f"  {title:<26} {error:.0e}, {fused:.2f} ms against {portable:.2f} ms ({gains[-1]:.1f}x)")
    if not agree:
        print("the Triton kernels are WRONG here; leave them off, and please report this text")
    elif statistics.geometric_mean(gains) >= _LEAST_GAIN:
        print("the Triton kernels agree and are faster; turn them on with FSR_NATIVE=triton")
    else:
        print("the Triton kernels agree but are no faster; leave them off")
    return agree


def _trial(
    switch: str, device: torch.device, batch: int, side: int, scale: int, taps: int
) -> tuple[list[Tensor], float]:
    """The solve with its gradients, and the milliseconds of a warm one."""
    generator = torch.Generator().manual_seed(0)
    shapes = (batch, 3, side // scale, side // scale), (batch, 3, side, side), (batch, 1, taps, taps)
    y, prior, kernel = (torch.rand(shape, generator=generator).to(device) for shape in shapes)
    kernel /= kernel.sum((2, 3), keepdim=True)
    with mock.patch.dict(os.environ, FSR_NATIVE=switch):
        fixed = fsr.BlurDownsample(kernel.clone(), scale)
        times = [milliseconds(lambda: fsr.solve(y, prior, fixed, 0.01)) for _ in range(_RUNS)]
        inputs = [tensor.requires_grad_() for tensor in (y, prior, kernel)]
        x = fsr.solve(y, prior, fsr.BlurDownsample(kernel, scale), 0.01)
        return [x.detach(), *torch.autograd.grad(x.square().sum(), inputs)], statistics.median(
            times[_WARM_UP:]
        )


def milliseconds(function: Callable[[], Tensor]) -> float:
    start = time.perf_counter()
    function()[0, 0, 0, 0].item()  # waits for the device
    return 1e3 * (time.perf_counter() - start)


if __name__ == "__main__":
    sys.exit(not race(torch.device(sys.argv[1])))
