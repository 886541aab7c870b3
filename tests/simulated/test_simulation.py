"""The simulated accelerator catches what it is there to catch."""

import pytest
import torch
import torch.nn.functional as F

import fsr_torch as fsr
from fsr_torch.core import constants
from tests.accelerator import DEVICE, Accelerator
from tests.stack.subjects import needs_compiler


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x + torch.ones(3), "same device"),
        (lambda x: x.scatter_add(0, torch.arange(3), x), "same device"),
        (lambda x: torch.ones(3)[x.long()], "same device"),
        (lambda x: torch.cat([x, torch.ones(1)]), "same device"),
        (lambda x: torch.rand(3, device=DEVICE, generator=torch.Generator()), "generator"),
        (lambda x: x.double(), "float64"),
        (lambda x: torch.tensor(1.0, dtype=torch.float64, device=DEVICE), "float64"),
        (lambda x: x.numpy(), "to numpy"),
        (lambda x: x.median(0), "deterministic"),
        (lambda x: x.cumsum(0), "deterministic"),
        (lambda x: F.pad(x.requires_grad_()[None], (1, 1), "reflect").sum().backward(), "deterministic"),
        (lambda x: x.nanmedian(), "MPS"),
        (lambda x: F.interpolate(x.view(1, 1, 1, 1, 3), scale_factor=2, mode="trilinear"), "MPS"),
        (lambda x: F.pad(x.view(1, 1, 3, 1, 1), (0, 0, 0, 0, 2, 0)), "MPS"),
    ],
)
def test_it_refuses(call, message):
    with Accelerator(), pytest.raises((RuntimeError, TypeError), match=message):
        call(torch.ones(3, device=DEVICE))


def test_it_counts():
    with Accelerator() as accelerator:
        x = torch.arange(6.0).to(DEVICE)
        assert (x.view(2, 3) * torch.tensor(2.0)).sum().item() == 30
    assert accelerator.operations == {"_to_copy": 1, "mul": 1, "sum": 1, "_local_scalar_dense": 1}
    assert (accelerator.uploads, accelerator.synchronisations) == (1, 2)
    assert accelerator.bytes == 4 * (6 + 12 + 7 + 1)


@pytest.mark.parametrize("tf32", [True], indirect=True)
def test_it_rounds_to_tf32(tf32):
    with Accelerator():
        x = torch.full((2, 2), 1 + 2**-14, device=DEVICE)
        assert (x @ x).tolist() == [[2, 2], [2, 2]]


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=needs_compiler)])
def test_it_catches_an_index_left_on_the_cpu_which_meta_does_not(compiled, monkeypatch):
    def resize(y):
        if not compiled:
            return fsr.Resize(2)(y)
        from fsr_torch.core.autograd.compiled import derivative

        return derivative(fsr.Resize(2)._linear(y).integers(), 0, None, y)

    upload = constants.upload
    monkeypatch.setattr(
        constants, "upload", lambda a, t, d: upload(a, t, "cpu" if a.dtype.kind == "i" else d)
    )
    assert fsr.Resize(2)(torch.empty(1, 1, 8, 8, device="meta")).shape == (1, 1, 4, 4)
    with Accelerator(), pytest.raises(RuntimeError, match="same device"):
        resize(torch.rand(1, 1, 7, 9, device=DEVICE))
