"""The methods that the paper compares with. Each yields its iterates. They use our fast A and Aᵀ."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import fsr_torch as fsr
from benchmarks.paper.problem import Problem

Transform = fsr.Gradient | fsr.Wavelet | None


def back_projection(problem: Problem, prior: Tensor, mu: float) -> Iterator[Tensor]:
    """Gradient descent from the prior, with the best fixed step."""
    op, y, x = problem.op, problem.y, prior
    gram = torch.fft.rfft2(op(op.adjoint(_impulse(y)))).real
    step = 2 / (gram.max() + gram.min() + 2 * mu).item()  # the error stays in the range of Aᵀ
    while True:
        x = torch.lerp(x, prior, step * mu).add_(op.adjoint(y - op(x)), alpha=step)
        yield x


def conjugate_gradients(problem: Problem, prior: Tensor, mu: float, transform: Transform) -> Iterator[Tensor]:
    op, (forth, back) = problem.op, _maps(transform)
    x = prior if transform is None else problem.aligned
    r = direction = op.adjoint(problem.y - op(x)) + mu * back(prior - forth(x))
    energy = r.square().sum()
    while True:
        image = op.adjoint(op(direction)).add_(back(forth(direction)), alpha=mu)
        step = (energy / (direction * image).sum()).item()
        x, r = x.add(direction, alpha=step), r.sub(image, alpha=step)
        energy, last = r.square().sum(), energy
        direction = r.add(direction, alpha=(energy / last).item())
        yield x


def split_admm(
    problem: Problem,
    start: Tensor,
    transform: Transform,
    mu: float,
    rho: float,
    target: Tensor | Callable[[Tensor], Tensor],
) -> Iterator[Tensor]:
    """Ng et al. 2010: split off H x with penalty `rho`, so that decimation and blur are solved in turn.

    `target` is the fixed v of μ‖T x − v‖², or the proximal map of a second split, T x with penalty μ.
    Both splits are over-relaxed, as ours is.
    """
    (forth, back), size, s = _maps(transform), start.shape[2:], problem.scale
    blur = torch.fft.rfft2(fsr.BlurDownsample(problem.kernel, 1)(_impulse(start)))
    inverse = 1 / (rho * blur.abs().square() + mu * torch.fft.rfft2(back(forth(_impulse(start)))).real.abs())
    from_blurred, from_prior = rho * blur.conj() * inverse, (mu * inverse).to(blur.dtype)
    p, q = torch.fft.irfft2(blur * torch.fft.rfft2(start), size), forth(start)
    pull = None if callable(target) else from_prior * torch.fft.rfft2(back(target))
    while True:
        z = p.clone()
        z[..., ::s, ::s] = (problem.y + rho * p[..., ::s, ::s]) / (1 + rho)
        if callable(target):
            u = target(q)
            pull = from_prior * torch.fft.rfft2(back(torch.lerp(q, u, 2)))
        spectrum = torch.fft.rfft2(torch.lerp(p, z, 2)).mul_(from_blurred).add_(pull)
        x = torch.fft.irfft2(spectrum, size)
        p = p.add(torch.fft.irfft2(spectrum.mul_(blur), size).sub_(z), alpha=1.8)
        if callable(target):
            q = q.add(forth(x) - u, alpha=1.8)
        yield x


def _maps(transform: Transform) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    return (lambda x: x, lambda v: v) if transform is None else (transform, transform.adjoint)


def _impulse(like: Tensor) -> Tensor:
    x = torch.zeros_like(like)
    x[..., 0, 0] = 1
    return x
