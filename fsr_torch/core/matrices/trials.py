"""What one or two products reveal about a matrix. x is any picture of the shape that it takes."""

import torch
from torch import Tensor

from fsr_torch._compat import has_values
from fsr_torch._tensors import along, probe
from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.products.base import Products

_AGREEMENT = 1e-5
"""Two results that differ by less than this share of the larger are taken for one."""


def gain(a: Matrix, x: Tensor) -> Tensor:
    """The root mean square of A's singular values."""

    def measure() -> Tensor:
        v = probe(x.shape, x)
        image = a.products.apply(v)
        return (image.square().sum() / v.square().mean() / min(image.numel(), v.numel())).sqrt()

    return a.remember(x, "gain", measure)


def keeps_channels(a: Matrix, x: Tensor) -> bool:
    """Whether each channel of x reaches only the same channel of y."""
    if not a.is_foreign or not has_values(x):
        return not a.mixes_channels
    if a.low_shape(x.shape)[1] != x.shape[1]:
        return False
    return a.remember(x, "channels", lambda: bool(commutes_with_gains(a.products, x)))


def commutes_with_gains(products: Products, x: Tensor) -> Tensor:
    """Whether scaling each channel by its own factor may come before A or after it."""
    v = probe(x.shape, x)
    factors = along(1 + torch.arange(x.shape[1], device=x.device).to(x.dtype) % 17, 1 - x.ndim)
    return _agree(products.apply(v * factors), products.apply(v) * factors)


def acts_like_a_blur(a: Matrix, x: Tensor) -> bool:
    """Whether A maps each plane to one of its own that is no larger, and masks no sample."""
    if not a.is_foreign or not has_values(x):
        return a.is_blur
    if any(m > n for m, n in zip(a.low_shape(x.shape), x.shape, strict=True)):
        return False
    return keeps_channels(a, x) and bool(a.products.apply(x.new_ones(x.shape)).all())


def mask_of(a: Matrix, x: Tensor) -> Tensor | None:
    """The factors, if a user's A does nothing but multiply each sample by a factor of at least 0."""
    if not a.is_foreign or a.low_shape(x.shape) != x.shape or not has_values(x):
        return None
    factors = a.products.apply(x.new_ones(x.shape))
    v = probe(x.shape, x)
    return factors if torch.equal(a.products.apply(v), factors * v) and factors.min() >= 0 else None


def _agree(first: Tensor, second: Tensor) -> Tensor:
    return (first - second).abs().max() <= _AGREEMENT * second.abs().max()
