"""The Gaussian distribution whose mean is the closed form."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch._cache import lazy
from fsr_torch._checks import per_sample, whole
from fsr_torch._modes import eager
from fsr_torch._tensors import across_bands, dot, each_tensor, first_tensor, no_autocast, stand_in
from fsr_torch.closed_form.functional import check_prior, default_prior, set_up
from fsr_torch.closed_form.observation import dtype_of, observe
from fsr_torch.closed_form.problem import working_dtype
from fsr_torch.core.autograd.system import Inputs
from fsr_torch.core.autograd.traces import DisjointTraces, Traces, traces_of
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.interface import check_observation
from fsr_torch.transforms.base import Transform
from fsr_torch.transforms.gradient import Gradient
from fsr_torch.transforms.of_operator import as_transform


class Posterior:
    """x given y, where x ~ N(prior, noise²/μ) and y ~ N(A x, noise²).

    With a transform T, it is T x that lies within noise/√μ of the prior. The variance is that of this
    Gaussian model: it does not depend on y, and is not the uncertainty of a network that made the prior.
    Gradients reach y, the prior, μ, the noise and the tensors of the operator and the transform.

    Args:
        y: As in `solve`, like `prior`, `op`, `mu`, `transform` and `confidence`. It must be real.
        noise: The standard deviation of y's noise: a positive number, or one for each sample.
        samples: How many the variance is estimated from, where it is not exact.

    Example:
        >>> op = fsr.BlurDownsample(fsr.kernels.gaussian(9, 1.6), 2)
        >>> p = fsr.Posterior(torch.rand(2, 1, 8, 8), None, op, 0.01, 0.01, fsr.Gradient())
        >>> p.variance.shape, p.rsample((5,)).shape, p.log_evidence().shape
        (torch.Size([2, 1, 16, 16]), torch.Size([5, 2, 1, 16, 16]), torch.Size([2]))
    """

    @eager("Posterior")
    def __init__(
        self,
        y: Tensor | Sequence[Tensor],
        prior: Tensor | Sequence[Tensor] | None,
        op: Degradation,
        mu: float | Tensor,
        noise: float | Tensor,
        transform: Transform | Degradation | None = None,
        *,
        confidence: Tensor | Sequence[Tensor | None] | None = None,
        samples: int = 64,
    ) -> None:
        check_observation(op, y)
        transform = as_transform(transform)
        like = first_tensor(y)
        self._dtype = dtype_of(y)
        self._samples = whole("samples", samples, least=2)
        if prior is not None:
            check_prior(prior, transform, like)
            self._dtype = torch.promote_types(self._dtype, dtype_of(prior))
        with no_autocast(like):
            observed = observe(y, op, confidence, working_dtype(self._dtype, like, op, transform))
            if prior is not None:
                prior = each_tensor(lambda part: part.to(observed.y.dtype), prior)
            elif transform is None:
                prior = default_prior(observed, mu, Limits())
            self._problem, self._b, self._mu = set_up(observed, prior, mu, transform, Limits())
        self._prior = prior
        self._x = stand_in(self._b.shape, self._b)
        systems = self._x[:, :1] if self._problem.system.mixes_channels else self._x
        self._noise = per_sample("noise", noise, systems)

    @lazy
    @eager("Posterior")
    def mean(self) -> Tensor:
        """What `solve` returns."""
        problem = self._problem
        with no_autocast(self._b):
            return problem.solve(problem.y, self._b, self._prior, problem.confidence).to(self._dtype)

    @property
    def is_exact(self) -> bool:
        """Whether the variance is exact and the evidence known. That takes a solve without iterations."""
        return self._traces is not None

    @lazy
    @eager("Posterior")
    def variance(self) -> Tensor:
        """Of each pixel, shaped as x. Unless it `is_exact`, it is estimated from samples, with a warning."""
        problem = self._problem
        with no_autocast(self._b):
            if self._traces is None:
                return self._estimate_variance().to(self._dtype)
            diagonal = self._traces.diagonal(problem.mu, problem.ratios)
            return (diagonal * (self._noise.square() / problem.mu)).to(self._dtype)

    @eager("Posterior")
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, (*sample_shape, *x.shape), that gradients pass through. Each is one solve."""
        if not isinstance(sample_shape, Sequence):
            raise TypeError(f"sample_shape must be a tuple, got {sample_shape!r}; use ({sample_shape!r},)")
        shape = [whole("sample_shape", n) for n in sample_shape]
        with no_autocast(self._b):
            draws = [self._draw(self._problem.y, self._b) for _ in range(math.prod(shape))]
        found = draws[0] if len(draws) == 1 else torch.stack(draws)
        return found.view(*shape, *self._b.shape).to(self._dtype)

    @eager("Posterior")
    def log_evidence(self) -> Tensor:
        """log p(y) for each sample, (B,), in float32 at least. Maximise it to fit a blur, μ or the noise."""
        if self._traces is None:
            raise NotImplementedError(
                "the evidence needs the operator's eigenvalues, and this solve has none: it iterates, or "
                "uses a gram_inverse of your own. It takes circular borders for the operator and the "
                "transform, or a separable kernel and no transform; and no confidence or map of mu"
            )
        problem, system, mu = self._problem, self._problem.system, self._problem.mu
        with no_autocast(self._b):
            r = problem.y if self._prior is None else problem.y - problem.image(self._prior_mean())
            w = system.solve(
                True, *Inputs(r, torch.zeros_like(self._b), mu, problem.ratios), *system.tensors
            ).w
            assert w is not None
            # y's covariance is noise²·(1 + A Ψ Aᵀ/μ), and μ w is the residual over the second factor.
            variance = self._noise.square()
            own = mu * dot(r, w) / variance + r.shape[2:].numel() * (2 * math.pi * variance).log()
            shared = self._traces.log_determinant(mu, problem.ratios)
            evidence = -(own.flatten(1).sum(1) + shared.flatten(1).sum(1)) / 2
        return evidence.to(torch.promote_types(self._dtype, torch.float32))

    @lazy
    @eager("Posterior")
    def _traces(self) -> Traces | DisjointTraces | None:
        if self._problem.confidence is not None:
            return None
        with no_autocast(self._b):
            return traces_of(self._problem.system, self._x, self._problem.ratios)

    def _prior_mean(self) -> Tensor:
        system = self._problem.system
        return system.invert_metric(self._b, system.split(system.tensors)[1])

    def _draw(self, y: Tensor, b: Tensor) -> Tensor:
        """Perturb y and the prior as the model would, and solve (Papandreou and Yuille 2010)."""
        problem = self._problem
        c, transform = problem.confidence, problem.transform
        spread = self._noise if c is None else self._noise * c.where(c > 0, 1).rsqrt()
        y = torch.addcmul(y, spread, torch.randn_like(y))
        spread = self._noise * self._mu.rsqrt()
        if transform is None:
            return problem.solve(y, torch.addcmul(b, spread, torch.randn_like(b)), None, c)
        axis = 2 if transform._has_frames else 1
        shake = each_tensor(lambda v: across_bands(spread, v, axis) * torch.randn_like(v), self._coefficients)
        return problem.solve(y, b + transform.adjoint(shake), None, c)

    @lazy
    def _coefficients(self) -> Any:
        """Stand-ins for T x."""
        transform, x = self._problem.transform, self._x
        assert transform is not None
        if self._prior is None and isinstance(transform, Gradient):  # which need not run to show its shape
            return stand_in((*x.shape[:2], x.ndim - 2, *x.shape[2:]), x)
        with torch.no_grad():
            found = transform(x.contiguous()) if self._prior is None else self._prior
        return each_tensor(lambda v: stand_in(v.shape, self._b), found)

    def _estimate_variance(self) -> Tensor:
        warnings.warn(
            f"this solve has no eigenvalues, so the variance is estimated from {self._samples} samples, "
            f"and is off by about {(2 / self._samples) ** 0.5:.0%} at each pixel; raise samples",
            stacklevel=2,
        )
        y, b = torch.zeros_like(self._problem.y), torch.zeros_like(self._b)
        return sum((self._draw(y, b).square() for _ in range(self._samples)), b) / self._samples
