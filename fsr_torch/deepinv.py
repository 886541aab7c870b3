"""Our operators inside deepinv. It needs the `deepinv` extra."""

import math
from collections.abc import Sequence
from contextlib import suppress
from statistics import geometric_mean
from typing import Any

import torch
from torch import Tensor

from fsr_torch.closed_form.functional import solve
from fsr_torch.models.calls import Call
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.blur import BlurDownsample
from fsr_torch.operators.gradient import gradient_for
from fsr_torch.operators.interface import check_operator, sharp_shape, with_kernel, with_padding, wraps
from fsr_torch.support.checks import check_choice, per_sample, real
from fsr_torch.support.tensors import first_tensor, working

try:
    from deepinv.physics import Downsampling, GaussianNoise, LinearPhysics
    from deepinv.utils import TensorList
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"fsr_torch.deepinv needs {error.name}; install it with `pip install deepinv`", name=error.name
    ) from error

__all__ = ["Physics"]

Filter = Tensor | str | list[str]
Factor = float | Tensor
_LEAST_SQUARES = 1e8
"""The γ that deepinv takes for no regularisation."""
_SMOOTH_MU = 1e-3


class Physics(LinearPhysics):  # type: ignore[misc]
    """A `LinearPhysics` whose `prox_l2` is the closed form. It stands wherever `Downsampling` does.

    As there, a `filter=` passed to any method replaces the kernel from then on, and so does a `factor=` with
    it. `filter`, `padding` and `imsize` may be assigned.
    Unlike there, `A_dagger` is the true pseudo-inverse, which amplifies noise.
    Our networks take it as their `op`.

    Args:
        op: Any `fsr.Degradation`; for a `Stack`, y is a `TensorList`. None builds a `BlurDownsample` from the
            next three arguments.
        size: The (H, W) of x, where y's size and the scale do not imply it.
        filter: A kernel; "gaussian", "bilinear", "bicubic" or "sinc", which are deepinv's; or None for no
            blur.
        factor: The scale; 2 by default.
        padding: As in `BlurDownsample`, where deepinv's "constant" is "zeros"; "circular" by default.
        **kwargs: For `LinearPhysics`, such as `noise_model`; `device`, where the operator moves to; and
            `img_size`, the (C, H, W) of x.
    """

    def __init__(
        self,
        op: Degradation | None = None,
        size: Sequence[int] | None = None,
        *,
        filter: Filter | None = None,
        factor: Factor | None = None,
        padding: str | None = None,
        **kwargs: Any,
    ) -> None:
        if op is None:
            scale = 2 if factor is None else Downsampling.check_factor(factor)
            kernel = torch.ones(1, 1, 1, 1) if filter is None else _kernel(filter, scale)
            op = BlurDownsample(kernel, scale, _our_padding(padding or "circular"))
            filter = None
        check_operator(op)
        super().__init__(**kwargs)
        self.op, self.size = op, size
        if padding is not None and _our_padding(padding) != self.padding:
            raise ValueError(
                f"got padding={padding!r} and an operator with {self.padding!r}; give it to the operator"
            )
        if "device" in kwargs:
            self.to(kwargs["device"])
        self.update_parameters(filter, factor)

    @property
    def factor(self) -> float:
        """The operator's scale, or the geometric mean of its scales. Networks such as RAM read it."""
        scale: Any = self.op.scale  # without one there is no such attribute, as for deepinv's other physics
        if not isinstance(scale, tuple):
            return int(scale) if scale % 1 == 0 else scale
        return scale[0] if len(set(scale)) == 1 else geometric_mean(scale)

    @property
    def filter(self) -> Tensor | None:
        """The operator's kernel, (B|1, C|1, kh, kw), if it has one."""
        kernel = getattr(self.op, "kernel", None)
        return kernel[None, None] if kernel is not None and kernel.ndim < 4 else kernel

    @property
    def padding(self) -> str | None:
        return getattr(self.op, "padding", None)

    @property
    def imsize(self) -> Sequence[int] | None:
        return self.img_size

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("filter", "factor"):  # a module would keep a parameter of that name beside the operator's
            self.update_parameters(**{name: value})
        elif name == "padding":
            if _our_padding(value) != self.padding:
                self.op = with_padding(self.op, _our_padding(value))
        elif name == "imsize":
            self.img_size = None if value is None else tuple(value)
            self.size = None
        else:
            super().__setattr__(name, value)

    def A(
        self, x: Tensor, filter: Filter | None = None, factor: Factor | None = None, **kwargs: Any
    ) -> Tensor:
        self.update_parameters(filter, factor)
        return _for_deepinv(self.op(x))

    def A_adjoint(
        self, y: Tensor, filter: Filter | None = None, factor: Factor | None = None, **kwargs: Any
    ) -> Tensor:
        self.update_parameters(filter, factor)
        y = _from_deepinv(y)
        if self.size is None and self.img_size is not None:
            with suppress(ValueError):  # it was meant for other pictures, so y's own size decides
                return self.op.adjoint(y, size=tuple(self.img_size[2 - len(sharp_shape(self.op, y)) :]))
        return self.op.adjoint(y, size=self.size)

    def prox_l2(
        self, z: Tensor | float | None, y: Tensor, gamma: float | Tensor | None, *_: Any, **kwargs: Any
    ) -> Tensor:
        """argmin γ‖A x − y‖² + ‖x − z‖². The options of deepinv's iterative solvers have no effect.

        z broadcasts to x. A γ of None gives the least-squares solution that is nearest to z.
        """
        self.update_parameters(**kwargs)
        if not isinstance(z, Tensor):
            z = torch.full_like(self.A_adjoint(y), z or 0)
        elif z.ndim < 4 or 1 in z.shape[2:]:
            z = _broadcast(z, self.A_adjoint(y).shape)
        y = _from_deepinv(y)
        if 1 in z.shape[:2] or len(first_tensor(y)) == 1:
            z = _broadcast(z, (*sharp_shape(self.op, y)[:2], *z.shape[2:]))
            y = _with_batch(y, len(z))
        if isinstance(gamma, Tensor):
            return solve(y, z, self.op, per_sample("gamma", 1 / gamma, working(z)))
        return solve(y, z, self.op, 1 / (_LEAST_SQUARES if gamma is None else real("gamma", gamma, above=0)))

    def A_dagger(self, y: Tensor, *_: Any, **kwargs: Any) -> Tensor:
        """The least-squares solution of least norm.

        deepinv's own stops its iterations early, which smooths. This one divides noise by A's singular
        values, however small. For a noisy y use `prox_l2(0, y, gamma)` with γ near 1/σ².
        """
        return self.prox_l2(0.0, y, None, **kwargs)

    def _plain_call(self, y: Any, noise: float | Tensor, start: Tensor | None) -> Call:
        """For our networks. A noise of 0 becomes that of a Gaussian noise model."""
        y = _from_deepinv(y)
        if not isinstance(noise, Tensor) and noise == 0 and isinstance(self.noise_model, GaussianNoise):
            noise = self.noise_model.sigma.to(first_tensor(y).device).flatten()
        if start is None and (self.size or self.img_size):
            blank = torch.zeros_like(self.A_adjoint(_for_deepinv(y)))
            if blank.shape != sharp_shape(self.op, y):  # only a start can tell a network another size
                gradient = gradient_for(wraps(self.op))
                start = solve(y, gradient(blank), self.op, _SMOOTH_MU, gradient)
        return y, self.op, noise, start

    def update_parameters(
        self, filter: Filter | None = None, factor: Factor | None = None, **kwargs: Any
    ) -> None:
        op = self.op
        scale: Any = getattr(op, "scale", None)
        if factor is not None and torch.as_tensor(factor).ne(getattr(self, "factor", math.nan)).any():
            if filter is None:
                raise ValueError(
                    f"got factor={factor} for an operator of scale {scale}; give a filter with it"
                )
            scale = Downsampling.check_factor(factor)
        if filter is None or (filter is getattr(op, "kernel", None) and scale == op.scale):
            return
        if self.filter is None:
            raise ValueError(
                f"{type(op).__name__} has no kernel for filter= to replace; use fsr.BlurDownsample"
            )
        kernel = _kernel(filter, round(scale if scale != op.scale else self.factor))
        self.op = with_kernel(op, kernel.to(self.filter.device), scale)


def _broadcast(z: Tensor, shape: Sequence[int]) -> Tensor:
    """One that does not is left for `solve` to refuse."""
    try:
        return z.expand(torch.broadcast_shapes(z.shape, shape))
    except RuntimeError:
        return z


def _with_batch(y: Any, count: int) -> Any:
    """One observation serves any number of priors."""
    if isinstance(y, tuple):
        return tuple(_with_batch(part, count) for part in y)
    return y.expand(count, *y.shape[1:]) if len(y) == 1 else y


def _our_padding(name: str) -> str:
    return "zeros" if name == "constant" else name


def _for_deepinv(y: Any) -> Any:
    """A `Stack`'s tuple, in the form of deepinv's stacked physics."""
    return TensorList([_for_deepinv(part) for part in y]) if isinstance(y, tuple) else y


def _from_deepinv(y: Any) -> Any:
    return tuple(_from_deepinv(part) for part in y.x) if isinstance(y, TensorList) else y


def _kernel(filter: Filter, factor: int) -> Tensor:
    if isinstance(filter, Tensor):
        return filter
    for name in [filter] if isinstance(filter, str) else filter:
        check_choice("filter", name, ("gaussian", "bilinear", "bicubic", "sinc"))
    size = (1, 16 * factor, 16 * factor)  # any that holds the filter
    return Downsampling.get_filter_parameters(size, filter, factor)["filter"]
