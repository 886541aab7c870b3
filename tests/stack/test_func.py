import pytest
import torch
from torch import func

import fsr_torch as fsr
from tests import dense
from tests.stack.subjects import SUBJECTS, Record, assert_same, every, pair, picture, run


@every
def test_vmap(name, device):
    (model, other), y = pair(name, device), picture(6)
    x = func.vmap(other, 1, 1)(y.to(device).unflatten(0, (2, 3)))
    assert_same([x.flatten(0, 1)], [model(y)])


@every
def test_gradients_for_each_sample(name, device):
    (model, other), y = pair(name, device), picture()

    def loss(y, parameters):
        return func.functional_call(other, parameters, y).square().mean()

    by_y, by_name = func.vmap(func.grad(loss, (0, 1)), (0, None))(
        y[:, None].to(device), dict(other.named_parameters())
    )
    for i in range(2):
        assert_same([g[i] for g in (by_y, *by_name.values())], run(model, y[i : i + 1])[1:])


@every
def test_jvp(name, device):
    (model, other), y = pair(name, device), picture()
    names, points = list(dict(model.named_parameters())), (y, *model.parameters())
    tangents = tuple(map(torch.randn_like, points))

    def of(module):
        return lambda y, *values: func.functional_call(module, dict(zip(names, values, strict=True)), y)

    ours = func.jvp(of(other), *(tuple(v.to(device) for v in group) for group in (points, tangents)))
    assert_same(ours, torch.autograd.functional.jvp(of(model), points, tangents), 2e-4)


@pytest.mark.parametrize("name", ["blur", "features"])
def test_an_ensemble(name):
    models, y = [SUBJECTS[name]() for _ in range(3)], picture()
    x = func.vmap(lambda state: func.functional_call(models[0], state, y))(func.stack_module_state(models))
    assert_same(x, [model(y) for model in models])


@pytest.mark.parametrize("padding", ["circular", "valid"])
@pytest.mark.parametrize("transform", [None, fsr.Gradient()])
def test_forward_and_second_derivatives_match_differences(padding, transform):
    def restore(x, kernel, mu):
        op = fsr.BlurDownsample(kernel, 2, padding)
        prior = op.adjoint(op(x).sin(), x.shape[2:])
        return fsr.solve(op(x), prior if transform is None else transform(prior), op, mu, transform)

    inputs = [v.requires_grad_() for v in (dense.rand(2, 1, 4, 6), dense.rand(3, 2), dense.rand() + 0.1)]
    assert torch.autograd.gradcheck(restore, inputs, check_forward_ad=True, fast_mode=True)

    def loss(kernel):
        return restore(inputs[0], kernel, inputs[2]).square().sum()

    expected = torch.autograd.functional.hessian(loss, inputs[1])
    for hessian in (func.hessian(loss), func.jacrev(func.jacrev(loss))):
        dense.assert_near(hessian(inputs[1]), expected, 1e-7)


@every
def test_under_a_dispatch_mode(name):
    model, y = SUBJECTS[name](), picture()
    with Record():
        gradient = func.grad(lambda y: model(y).square().mean())(y)
    assert_same([gradient], [run(model, y)[1]])
