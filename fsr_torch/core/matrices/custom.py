"""A user's operator as a matrix. All that is known of it comes from its methods, and from trials of them."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from fsr_torch.core.backends import backend_for
from fsr_torch.core.geometry import Axis
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import GramSolve, Matrix, Period
from fsr_torch.core.matrices.blur import Blur
from fsr_torch.core.matrices.structure import Absorbs, KnownByTrial
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.support.compat import has_values
from fsr_torch.support.tensors import Size, along, probe, shape_with_axes, with_axes

_AGREEMENT = 1e-5
"""Two results that differ by less than this share of the larger are taken for one."""
_DISTINCT_GAINS = 17


class CustomMatrix(Absorbs, KnownByTrial):
    """The matrix for pictures like x. Autograd can follow its products, if it can follow the methods.

    Args:
        call: Takes a method's name and its arguments.
        image: The shape of A x. The solvers see it with x's number of axes.
        inverts: Whether the method `gram_inverse` may be used.
        remember: Takes a name and a trial, and returns the trial's result, which it may have kept.
    """

    mixes_channels = True
    is_known = False

    def __init__(
        self,
        call: Callable[..., Tensor],
        x: Tensor,
        image: Size,
        inverts: bool,
        wraps: bool,
        remember: Callable[[Hashable, Callable[[], Any]], Any],
    ) -> None:
        self._call = call
        self._x = x
        self._image = image
        self._inverts = inverts
        self._remember = remember
        self.batch = x.shape[0]
        self.wraps = wraps

    def apply(self, x: Tensor) -> Tensor:
        # Cloned, since callers write to it, and it may be a view of x.
        return with_axes(self._call("__call__", x), x.ndim).clone()

    def adjoint(self, w: Tensor) -> Tensor:
        return self._call("adjoint", w.reshape(self._image), size=tuple(self._x.shape[2:])).clone()

    def gain(self, x: Tensor) -> Tensor:
        return self._remember("gain", lambda: Matrix.gain(self, self._x))

    def low_shape(self, shape: Sequence[int]) -> Size:
        return shape_with_axes(self._image, len(shape))

    def acts_like_a_blur(self, x: Tensor) -> bool:
        """It does if it maps each plane to one of its own that is no larger, and masks no sample."""
        if not has_values(x) or any(m > n for m, n in zip(self.low_shape(x.shape), x.shape, strict=True)):
            return False
        return self.keeps_channels() and bool(self.apply(x.new_ones(x.shape)).all())

    def keeps_channels(self) -> bool:
        """Whether each channel of x reaches only the same channel of y."""
        x = self._x
        if not has_values(x) or self.low_shape(x.shape)[1] != x.shape[1]:
            return False
        return self._remember("channels", lambda: bool(commutes_with_gains(self, x)))

    def gram_inverse(self, x: Tensor) -> GramSolve | None:
        return GramSolve(self._invert, exact=True) if self._inverts else None

    @property
    def period(self) -> Period | None:
        return Period.pixelwise((1,) * (self._x.ndim - 2)) if self._image == self._x.shape else None

    def circulant(self, size: Size, like: Tensor) -> Matrix:
        """All that is known is how much it scales."""
        stencil = moved(self.gain(self._x), like).view([1] * self._x.ndim)
        axes = tuple(Axis(n, n, 1, 1, 0, "circular") for n in size)
        return Blur(stencil, axes, backend_for(like))

    def absorb(self, inner: Matrix) -> Matrix | None:
        """A mask is the root of a confidence, which has better preconditioners than an unknown factor."""
        x = self._x
        if self._image != x.shape or inner.frames > 1 or not has_values(x):
            return None
        factors = self.apply(x.new_ones(x.shape))
        v = probe(x.shape, x)
        is_mask = torch.equal(self.apply(v), factors * v) and factors.min() >= 0
        return Weighted(inner, factors) if is_mask else None

    def _invert(self, r: Tensor, mu: Tensor) -> Tensor:
        mu = with_axes(mu, len(self._image))
        w = self._call("gram_inverse", r.reshape(self._image), mu, size=tuple(self._x.shape[2:]))
        return w.reshape(r.shape)


def commutes_with_gains(a: Matrix, x: Tensor) -> Tensor:
    """Whether scaling each channel by its own factor may come before A or after it, for pictures like x."""
    v = probe(x.shape, x)
    factors = 1 + torch.arange(x.shape[1], device=x.device).to(x.dtype) % _DISTINCT_GAINS
    before = a.apply(v * along(factors, 1 - x.ndim))
    after = a.apply(v) * along(factors, 1 - x.ndim)
    return (before - after).abs().max() <= _AGREEMENT * after.abs().max()
