"""The Triton kernels in Triton's interpreter, and compiled for GPUs that are not there."""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fsr_torch as fsr
from benchmarks.launches import warm_counts
from fsr_torch.cli import main
from fsr_torch.core.products import triton as products
from tests import dense
from tests.stack.subjects import assert_same
from tests.strategies import blurs

pytest.importorskip("triton", minversion="3.3")
ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:triton")


@pytest.fixture(autouse=True, scope="module")
def _interpreter():
    with mock.patch.dict(os.environ, TRITON_INTERPRET="1", FSR_NATIVE="triton"):
        # Collecting the docstrings' examples has imported them, for a GPU.
        importlib.reload(importlib.import_module("fsr_torch.native.triton.kernels"))
        yield


def launches(call):
    with mock.patch.object(products, "launch", wraps=products.launch) as launch:
        return call(), {one.args[0] for one in launch.call_args_list}


def scattered(x):
    """The same values, with no axis contiguous."""
    return torch.stack([x.mT, x.mT], -1).contiguous()[..., 0].mT


@settings(max_examples=min(settings().max_examples, 20))
@given(
    st.sampled_from(dense.PADDINGS).flatmap(lambda padding: blurs(padding, False, axes=(2,))), st.booleans()
)
def test_the_products_are_the_portable_ones(case, is_contiguous):
    def three_products(dtype, arrange):
        op = case.op(dtype)
        op.kernel.requires_grad_()
        x = arrange(picture.to(dtype)).requires_grad_()
        y = op(x)
        return y, *torch.autograd.grad(y, (x, op.kernel), arrange(weights.to(dtype)))

    picture = dense.rand(*case.shape)
    weights = torch.rand_like(case.op()(picture))
    found, used = launches(lambda: three_products(torch.float32, torch.clone if is_contiguous else scattered))
    assert used == {"blur", "adjoint", "gradient"}
    assert_same(found, three_products(torch.float64, torch.clone), 1e-5)


@pytest.mark.parametrize("lead", [(), (2, 1), (1, 3), (2, 3)])
def test_a_solve_and_its_gradients(lead):
    def solved(y, prior, kernel):
        inputs = [tensor.requires_grad_() for tensor in (y, prior, kernel)]
        x = fsr.solve(y, prior, fsr.BlurDownsample(kernel, (2, 3), offset=1), 0.1)
        return x, *torch.autograd.grad(x.square().sum(), inputs)

    inputs = dense.rand(2, 3, 17, 7), dense.rand(2, 3, 34, 21), dense.rand(*lead, 4, 3) / 6
    found, used = launches(lambda: solved(*(scattered(tensor.float()) for tensor in inputs)))
    assert used == {"blur", "adjoint", "gradient"}
    assert_same(found, solved(*inputs), 1e-5)


def test_offsets_beyond_32_bits(tmp_path):
    step = 2**30 + 8  # within 32 bits itself, while twice it is not
    (file := tmp_path / "sparse").touch()
    os.truncate(file, 4 * (2 * step + 8))
    storage = torch.from_file(str(file), shared=True, size=2 * step + 8)
    op = fsr.BlurDownsample(torch.rand(2, 2, requires_grad=True), 1)
    for strides in [(step, 0, 2, 1), (2, 0, step, 1)]:
        x = storage.as_strided((3, 1, 3, 2), strides).copy_(torch.rand(3, 1, 3, 2))
        far, near = (
            [op(v), op.adjoint(v), *torch.autograd.grad(op(v), op.kernel, v)] for v in (x, x.clone())
        )
        torch.testing.assert_close(far, near)


@pytest.mark.parametrize("switch", ["", "1", "0"])
def test_they_are_off_unless_asked_for(switch, monkeypatch):
    op, x = fsr.BlurDownsample(torch.rand(3, 3), 2), torch.rand(1, 1, 4, 4)
    assert launches(lambda: op(x))[1] == {"blur"}
    monkeypatch.setenv("FSR_NATIVE", switch)
    assert not launches(lambda: op(x))[1]


def test_a_warm_solve_takes_six_launches():
    assert warm_counts("triton")["operations"] <= 6


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_they_compile_without_spills(target, tmp_path):
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    line = [sys.executable, "-m", "tests.native.spills", target]
    run = subprocess.run(line, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.stdout.splitlines() == [f"{name} 0" for name in ("blur", "adjoint", "gradient")], run.stderr


@pytest.mark.slow
def test_fsr_check_races_them_in_a_process_of_its_own(capsys, monkeypatch):
    monkeypatch.delenv("FSR_NATIVE")
    with pytest.raises(SystemExit, match="0"):
        main(["check", "--device", "cpu"])
    assert "the Triton kernels agree but are no faster; leave them off" in capsys.readouterr().out
