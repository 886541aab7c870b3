"""Casts, layouts, copies and threads."""

import copy
import gc
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import fsr_torch as fsr
from fsr_torch.core.matrices.base import Matrix
from tests.stack.subjects import SUBJECTS, assert_same, every, pair, picture, run

halves = pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])


@every
@halves
@pytest.mark.parametrize("how", ["autocast", "cast"])
def test_half_precision(name, dtype, how, device):
    (model, other), y = pair(name, device), picture()
    if how == "cast":
        results = run(other.to(dtype), y.to(device, dtype))
        assert results[0].dtype == dtype
    else:
        with torch.autocast(device.type, dtype):
            results = run(other, y.to(device))
    assert all(result.isfinite().all() for result in results)
    assert_same(results[:2], run(model, y)[:2], 20 * torch.finfo(dtype).eps)


@halves
@pytest.mark.parametrize("op", [fsr.BlurDownsample(fsr.kernels.gaussian(7, 1.5), 2), fsr.Resize(2)], ids=str)
@pytest.mark.parametrize("transform", [None, fsr.Wavelet("db2", 2), fsr.Gradient()], ids=str)
def test_the_solve_itself_stays_in_float32(dtype, op, transform, device):
    op, y, x = copy.deepcopy(op).to(device), picture().to(device, dtype), picture(2, (30, 42)).to(device)
    prior = (x if transform is None else transform(x)).to(dtype)
    exact = fsr.solve(y.float(), prior.float(), op, 1e-4, transform)
    with torch.autocast(device.type, dtype):
        torch.testing.assert_close(fsr.solve(y.float(), prior, op, 1e-4, transform), exact, rtol=0, atol=1e-6)
        torch.testing.assert_close(fsr.solve(y, prior, op, 1e-4, transform), exact.to(dtype))


@halves
@pytest.mark.parametrize("undecimated", [False, True])
def test_the_wavelet_in_half_precision(dtype, undecimated, device):
    transform, x = (
        fsr.Wavelet("db2", 2, undecimated).to(dtype),
        picture(2, (30, 42)).to(device).requires_grad_(),
    )
    with torch.autocast(device.type, dtype):
        again = transform.adjoint(transform(x))
        half = transform(x.to(dtype))
    assert half.dtype == dtype
    gradient = torch.autograd.grad(half.float().square().sum() / 2, x)[0]
    assert_same([again], [x.cpu()], 1e-5)
    assert_same([gradient], [x.cpu()], 4 * torch.finfo(dtype).eps)


@every
def test_double_and_back(name, device):
    if device.type == "mps":
        pytest.skip("MPS has no float64")
    (model, other), y = pair(name, device), picture()
    other(y.to(device))
    results = run(other.double(), y.to(device).double())
    assert results[0].dtype == torch.float64
    assert_same(results, run(model, y))
    assert_same(run(other.to("cpu", torch.float32), y), run(model, y))


@every
def test_layouts(name, device):
    (model, other), y = pair(name, device), picture()
    strided = y.to(device).mT.repeat_interleave(2, 2).contiguous().mT[..., ::2]
    assert_same(run(other, strided), run(model, y))
    last = {"memory_format": torch.channels_last}
    assert_same(run(other.to(**last), y.to(device, **last)), run(model, y))


@every
def test_copies_and_state(name, device):
    (model, other), y, file = pair(name, device), picture(), io.BytesIO()
    before = len(pickle.dumps(other))
    fresh = SUBJECTS[name]().to(device)
    for warm in (other, fresh):
        warm(y.to(device))
    assert len(pickle.dumps(other)) < before + 100
    assert not any(tensor.is_complex() for tensor in (*other.buffers(), *other.parameters()))
    torch.save(other.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for clone in (copy.deepcopy(other), pickle.loads(pickle.dumps(other)), fresh):
        assert_same(run(clone, y.to(device)), run(model, y))


@every
def test_training_after_inference_mode(name, device):
    (model, other), y = pair(name, device), picture(2, (13, 19))
    with torch.inference_mode():
        other(y.to(device))
    assert_same(run(other, y.to(device)), run(model, y))


@pytest.mark.slow
@every
def test_changing_sizes_keep_few_routes(name, device):
    (model, other), counts = pair(name, device), []
    for sizes in (range(4, 14), range(14, 24)):
        for n in sizes:
            y = picture(1, (n, 9))
            x = other(y.to(device))
        gc.collect()
        counts.append(sum(issubclass(type(thing), Matrix) for thing in gc.get_objects()))
    assert counts[1] <= counts[0]
    assert_same([x], [model(y)])


@every
def test_threads(name, device):
    (model, other), inputs = pair(name, device), [picture(1 + i % 2, (7 + i % 8, 9)) for i in range(16)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda y: run(other, y.to(device)), inputs))
    for y, result in zip(inputs, results, strict=True):
        assert_same(result, run(model, y))
