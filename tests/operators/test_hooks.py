"""A solve gives the minimiser for what `op(x)` does, or refuses."""

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import fsr_torch as fsr
from tests import dense
from tests.accelerator import DEVICE, Accelerator
from tests.operators.examples import Masking
from tests.operators.random_operators import expected, peaked

SHAPE = (1, 3, 8, 8)
WRAPPERS = {
    "alone": lambda op: op,
    "in a chain": lambda op: fsr.Mosaic("RGGB") @ op,
    "in a stack": lambda op: fsr.Stack(fsr.Resize(2), op),
}
wrappers = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
USES = {
    "solve": lambda op, y, x: fsr.solve(y, x, op, 0.1),
    "complex": lambda op, y, x: fsr.solve(y, x + 0j, op, 0.1),
    "adjoint": lambda op, y, x: op.adjoint(y),
    "gram inverse": lambda op, y, x: op.gram_inverse(y, 0.1),
    "admm": lambda op, y, x: fsr.admm(y, op, fsr.TotalVariation(0.01), max_iter=1),
    "posterior": lambda op, y, x: fsr.Posterior(y, x, op, 0.1, 0.1),
    "transform": lambda op, y, x: fsr.solve(x, None, fsr.Resize(1), 0.1, op),
}
CHANGES = {
    "result": lambda op: op.register_forward_hook(lambda _, inputs, y: 2 * y),
    "result in place": lambda op: op.register_forward_hook(lambda _, inputs, y: y.mul_(2)),
    "input": lambda op: op.register_forward_pre_hook(lambda _, inputs: inputs[0].flip(3)),
    "learned gain": lambda op: op.register_forward_hook(lambda *call: call[2] * nn.Parameter(torch.ones(()))),
    "patched forward": lambda op: setattr(op, "forward", lambda x: -type(op).forward(op, x)),
}


def blur(wrap=torch.clone):
    return fsr.BlurDownsample(wrap(peaked(1, 3, 3, 3)), 2)


@wrappers
@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_hook_that_changes_the_map_is_refused(change, use, wrap):
    inner, x = blur(), dense.rand(*SHAPE)
    op = wrap(inner)
    y = op(x)
    for _ in range(3):
        fsr.solve(y, x, op, 0.1)
    change(inner)
    with pytest.raises(ValueError, match=r"a hook on BlurDownsample changes.*remove the hook"):
        use(op, y, x)


def test_so_is_one_on_a_chain_or_a_transform_or_an_operator_to_freeze():
    x, chain, gradient, resize = dense.rand(*SHAPE), fsr.Resize(2) @ blur(), fsr.Gradient(), fsr.Resize(2)
    for module, use in (
        (chain, lambda: fsr.solve(chain(x), x, chain, 0.1)),
        (gradient, lambda: fsr.solve(x, None, fsr.Resize(1), 0.1, gradient)),
        (resize, lambda: fsr.freeze(fsr.DataConsistency(resize))),
    ):
        CHANGES["result"](module)
        with pytest.raises(ValueError, match=f"a hook on {type(module).__name__}"):
            use()


@wrappers
def test_a_pruned_kernel_is_renewed_and_learns(wrap):
    inner, x = blur(nn.Parameter), dense.rand(*SHAPE)
    op = wrap(inner)
    prune.l1_unstructured(inner, "kernel", 0.3)
    y = dense.each(torch.rand_like, op(x))
    for _ in range(2):
        inner.kernel_orig.data.mul_(0.5)
        results = fsr.solve(y, x, op, 0.1), expected(y, x, op, 0.1, None, SHAPE)
        dense.assert_near(*results, 1e-10)
        dense.assert_near(
            *(torch.autograd.grad(found.sum(), inner.kernel_orig)[0] for found in results), 1e-9
        )
    inner.kernel_orig.data.mul_(0.5)
    dense.assert_near(op.adjoint(y), dense.flat(y) @ dense.whole_matrix(op, SHAPE)[0], 1e-12)


def test_so_is_a_tensor_of_a_users_operator():
    op, x = Masking(None), dense.rand(*SHAPE)
    del op.mask
    op.mask = nn.Parameter(dense.rand(8, 8))
    prune.l1_unstructured(op, "mask", 0.3)
    op.mask_orig.data.mul_(3)
    dense.assert_near(fsr.solve(x, x, op, 0.1), expected(x, x, op, 0.1, None, SHAPE), 1e-9)


@pytest.mark.parametrize("everywhere", [False, True])
def test_a_hook_that_only_watches_changes_nothing(everywhere):
    op, x = blur().float(), torch.rand(SHAPE)
    y, seen = op(x), []
    plain = fsr.solve(y, x / 2, op, 0.1)
    register = nn.modules.module.register_module_forward_hook if everywhere else op.register_forward_hook
    with register(lambda module, *_: seen.append(module)):
        assert torch.equal(fsr.solve(y, x / 2, op, 0.1), plain)
        with Accelerator():
            there = fsr.solve(y.to(DEVICE), (x / 2).to(DEVICE), op.to(DEVICE), 0.1).cpu()
    assert op in seen
    dense.assert_near(there, plain, 1e-5)
