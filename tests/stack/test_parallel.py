"""`nn.DataParallel` and FSDP."""

import copy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import fsr_torch as fsr
from tests.operators.examples import Average
from tests.stack.subjects import SUBJECTS, Bound, assert_same, picture, run


class Scaled(Average):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.7))

    def forward(self, x):
        return self.gain * super().forward(x)

    def adjoint(self, y, size=None):
        return self.gain * super().adjoint(y)


MODELS = {
    **SUBJECTS,
    "shipped": lambda: Bound(fsr.pretrained("prior"), fsr.Resize(2)),
    "own operator": lambda: Bound(fsr.PriorNet(nn.Conv2d(3, 3, 1)), Scaled()),
    "half prior": lambda: Bound(fsr.PriorNet(nn.Conv2d(3, 3, 1).bfloat16()), fsr.Resize(2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_replica_of_data_parallel(name, monkeypatch):
    # torch's own `replicate`, but for the copy between GPUs.
    module = sys.modules["torch.nn.parallel.replicate"]
    monkeypatch.setattr(
        module, "_broadcast_coalesced_reshape", lambda ts, *_, **__: [[t.clone() for t in ts]]
    )
    model, y = MODELS[name](), picture().requires_grad_()
    (replica,) = module.replicate(model, [0])
    assert not list(replica.parameters())
    x = replica(y)
    assert_same([x, *torch.autograd.grad(x.square().mean(), (y, *model.parameters()))], run(model, y))


def sharded():
    """Each process's gradients under FSDP are those of one process that sees the whole batch."""
    from torch.distributed._composable.fsdp import fully_shard
    from torch.distributed.device_mesh import init_device_mesh

    torch.manual_seed(0)
    stored, mesh, y = SUBJECTS["blur"](), init_device_mesh("cpu", (2,)), picture()
    with pytest.raises((ValueError, IndexError, RuntimeError)):
        fully_shard(copy.deepcopy(stored), mesh=mesh)
    model = copy.deepcopy(stored)
    model.layer = fsr.DataConsistency(model.layer.op, torch.tensor([1.0]), learn_mu=True)
    model.load_state_dict(stored.state_dict())
    fully_shard(model, mesh=mesh)
    model(y.chunk(2)[mesh.get_rank()]).square().mean().backward()
    found = [p.grad.full_tensor().flatten() for p in model.parameters()]
    assert_same(found, [g.flatten() for g in run(stored, y)[2:]])
    torch.distributed.destroy_process_group()


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.6", reason="FSDP needs a GPU there")
def test_fsdp_with_a_mu_of_one_axis():
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    subprocess.run(
        [sys.executable, *launch, "-m", "tests.stack.test_parallel"],
        cwd=Path(__file__).parents[2],
        check=True,
    )


if __name__ == "__main__":
    sharded()
