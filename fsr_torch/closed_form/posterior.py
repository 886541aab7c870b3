"""The Gaussian distribution whose mean is the closed form."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.closed_form.functional import check_arguments, prior_for, set_up
from fsr_torch.closed_form.objective import dtype_for_mu, solve_from, working_dtype
from fsr_torch.closed_form.observation import observe
from fsr_torch.core.autograd.traces import DisjointTraces, Traces, over_m, traces_of
from fsr_torch.core.solvers.base import Request, times_weights
from fsr_torch.core.solvers.cg import Limits
from fsr_torch.operators.base import Degradation
from fsr_torch.support.cache import lazy, snapshot
from fsr_torch.support.checks import per_sample, whole
from fsr_torch.support.modes import eager
from fsr_torch.support.tensors import dot, first_tensor, needs_graph, no_autocast, stand_in


class Posterior:
    """x given y, where x ~ N(prior, noise²/μ) and y ~ N(A x, noise²).

    With a transform T, it is T x that lies within noise/√μ of the prior. The variance is that of this
    Gaussian model: it does not depend on y, and is not the uncertainty of a network that made the prior.
    Gradients reach y, the prior, μ, the noise and the tensors of the operator and the transform. It keeps
    their values as they are now, so make a new one after they change.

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
        transform: Degradation | None = None,
        *,
        confidence: Tensor | Sequence[Tensor | None] | None = None,
        samples: int = 64,
    ) -> None:
        self._dtype = check_arguments(y, prior, op, transform)
        self._samples = whole("samples", samples, least=2)
        like = first_tensor(y)
        with no_autocast(like):
            working = dtype_for_mu(working_dtype(self._dtype, like, op, transform), prior, op, mu, transform)
            observed = observe(y, op, confidence, working)
            prior = prior_for(observed, prior, mu, transform, Limits())
            objective, b = set_up(observed, prior, mu, transform)
            self._start, b = objective.start_for(b, prior)
        system = objective.system
        self._system = system.with_tensors([None if t is None else snapshot(t) for t in system.tensors])
        self._y, self._b, self._mu = objective.y.clone(), b.clone(), objective.mu.clone()
        self._has_prior = prior is not None
        self._x = stand_in(b.shape, b)
        systems = self._x[:, :1] if system.mixes_channels else self._x
        self._noise = per_sample("noise", noise, systems).clone()
        self._estimate: Tensor | None = None

    @property
    @eager("Posterior")
    def mean(self) -> Tensor:
        """What `solve` returns. Each reading is one solve."""
        with no_autocast(self._b):
            return self._solve(self._y, self._b).to(self._dtype)

    @property
    def is_exact(self) -> bool:
        """Whether the variance is exact and the evidence known. That takes a solve without iterations."""
        return self._traces is not None

    @property
    @eager("Posterior")
    def variance(self) -> Tensor:
        """Of each pixel, shaped as x. Unless it `is_exact`, it is estimated from samples, with a warning."""
        with no_autocast(self._b):
            if self._traces is None:
                return self._estimated_variance().to(self._dtype, copy=True)
            return (self._traces.diagonal(self._mu) * (self._noise.square() / self._mu)).to(self._dtype)

    @eager("Posterior")
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, (*sample_shape, *x.shape), that gradients pass through. Each is one solve."""
        if not isinstance(sample_shape, Sequence):
            raise TypeError(f"sample_shape must be a tuple, got {sample_shape!r}; use ({sample_shape!r},)")
        shape = [whole("sample_shape", n) for n in sample_shape]
        with no_autocast(self._b):
            draws = [self._solve(*self._perturbed(self._y, self._b)) for _ in range(math.prod(shape))]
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
        system, mu = self._system, self._mu
        with no_autocast(self._b):
            r = self._y - system.a.apply(self._prior_mean()) if self._has_prior else self._y
            w = system.solve(Request(r, torch.zeros_like(self._b), mu, need_w=True)).w
            assert w is not None
            # y's covariance is noise²·(1 + A Ψ Aᵀ/μ), and μ w is the residual over the second factor.
            variance = self._noise.square()
            own = mu * dot(r, w) / variance + r.shape[2:].numel() * (2 * math.pi * variance).log()
            shared = self._traces.log_determinant(mu)
            evidence = -(own.flatten(1).sum(1) + shared.flatten(1).sum(1)) / 2
        return evidence.to(torch.promote_types(self._dtype, torch.float32))

    @lazy
    @eager("Posterior")
    def _traces(self) -> Traces | DisjointTraces | None:
        with no_autocast(self._b), torch.inference_mode(False):
            return traces_of(self._system, self._x)

    def _solve(self, y: Tensor, b: Tensor) -> Tensor:
        return solve_from(self._start, self._system, Request(y, b, self._mu))

    def _prior_mean(self) -> Tensor:
        mean = over_m(self._system, self._b)
        return mean if self._start is None else mean + self._start

    def _perturbed(self, y: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """y and b as the model would shake them. Their solve is a draw (Papandreou and Yuille 2010)."""
        system = self._system
        c, t = system.confidence, system.t
        spread = self._noise if c is None else self._noise * c.where(c > 0, 1).rsqrt()
        y = torch.addcmul(y, spread, torch.randn_like(y))
        shake = (
            torch.randn_like(b)
            if t is None
            else t.adjoint(torch.randn_like(stand_in(t.low_shape(b.shape), b)))
        )
        return y, torch.addcmul(b, self._noise * times_weights(self._mu, system.weights).rsqrt(), shake)

    def _estimated_variance(self) -> Tensor:
        """The same estimate at each reading, unless gradients need a new one."""
        if self._estimate is not None and not needs_graph(self._mu, self._noise, *self._system.tensors):
            return self._estimate
        warnings.warn(
            f"this solve has no eigenvalues, so the variance is estimated from {self._samples} samples, "
            f"and is off by about {(2 / self._samples) ** 0.5:.0%} at each pixel; raise samples",
            stacklevel=2,
        )
        zeros = torch.zeros_like(self._y), torch.zeros_like(self._b)
        requests = (Request(*self._perturbed(*zeros), self._mu) for _ in range(self._samples))
        squares = (self._system.solve(request).x.square() for request in requests)
        estimate = sum(squares, zeros[1]) / self._samples
        self._estimate = estimate.detach()
        return estimate
