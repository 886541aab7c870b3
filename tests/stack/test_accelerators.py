"""What a GPU needs, checked on the meta device, where sizes cost nothing; see also tests/simulated."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import fsr_torch as fsr
from fsr_torch.support import precision
from tests import dense
from tests.stack.subjects import SUBJECTS, Bound, Record, picture

closed = pytest.mark.parametrize("name", [name for name in SUBJECTS if name != "bordered"])


@torch.no_grad()
def warmed_calls(function, *shape):
    y = torch.empty(shape, device="meta")
    function(y)
    with Record() as record:
        function(y)
    return record.calls


@closed
def test_a_warmed_call_stays_on_the_device_and_its_launches_do_not_grow(name):
    model = SUBJECTS[name]().to("meta")
    small, large = warmed_calls(model, 2, 3, 15, 21), warmed_calls(model, 16, 3, 1001, 1203)
    assert [name for name, tensors in small if not all(t.is_meta for t in tensors)] == []
    assert len(large) == len(small)


@pytest.mark.parametrize("name", ["prior", "unrolled"])
def test_the_shipped_networks_stay_on_the_device(name):
    calls = warmed_calls(Bound(fsr.pretrained(name), fsr.Resize(4)).to("meta"), 1, 3, 15, 21)
    assert all(t.is_meta for _, tensors in calls for t in tensors)


def test_shapes_pass_through_conjugate_gradients():
    assert SUBJECTS["bordered"]().to("meta")(picture().to("meta")).shape == (2, 3, 30, 42)


@pytest.fixture
def _rounded():
    torch.set_float32_matmul_precision("medium")
    precision._cpu_honours.cache_clear()
    yield
    torch.set_float32_matmul_precision("highest")
    precision._cpu_honours.cache_clear()


class Rounding(TorchDispatchMode):
    """A processor that rounds float32 factors to bfloat16."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "bmm") and args[0].dtype == torch.float32:
            args = tree_map_only(torch.Tensor, lambda t: t.bfloat16().float(), args)
        return function(*args, **kwargs or {})


@pytest.mark.usefixtures("_rounded")
def test_rounded_products_do_not_spoil_the_solve():
    op, y, prior = fsr.Resize(2), picture(), picture(2, (30, 42))
    with Rounding():
        x = fsr.solve(y, prior, op, 1e-6)
        denoiser = fsr.PlugAndPlay(torch.nn.Conv2d(3, 3, 1))
        assert fsr.admm(y, op, denoiser, max_iter=2).x.dtype == x.dtype == torch.float32
    dense.assert_near(x, fsr.solve(y.double(), prior.double(), op, 1e-6), 3e-6)
