"""A periodic blur's products in Triton, for float32 images. The Gram matrix stays with torch's FFT."""

import math
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from fsr_torch.core.geometry import Axes
from fsr_torch.core.products.portable import Polyphase
from fsr_torch.native.library import check_shape
from fsr_torch.support.tensors import Size


class TritonBlur(Polyphase):
    def __init__(self, stencil: Tensor, axes: Axes) -> None:
        super().__init__(stencil, axes)
        self._stencil = stencil
        self._low = tuple([axis.outputs for axis in axes])
        scales, starts = [axis.scale for axis in axes], [axis.start % axis.size for axis in axes]
        self._geometry = self._low, tuple(scales), tuple(starts), tuple(stencil.shape[2:])

    def apply(self, x: Tensor) -> Tensor:
        return self._product("blur", x, None, self._size, self._low)

    def adjoint(self, w: Tensor) -> Tensor:
        return self._product("adjoint", w, None, self._low, self._size)

    def add_adjoint(self, x: Tensor, w: Tensor) -> Tensor:
        return self._product("adjoint", w, x, self._low, self._size)

    def gradient(self, w: Tensor, x: Tensor) -> Tensor:
        planes = x.shape[:2]
        out = x.new_empty(*planes, *self._stencil.shape[2:])
        inputs = *_strided(w, planes, self._low), *_strided(x, planes, self._size)
        launch("gradient", out.numel(), *inputs, out, planes[1], *self._geometry)
        return out.sum_to_size(self._stencil.shape)

    def closed_form(self, y: Tensor | None, prior: Tensor, mu: Tensor, need_w: bool) -> tuple[Tensor, Tensor]:
        r = -self.apply(prior) if y is None else self._product("blur", prior, y, self._size, self._low)
        w = self.circulant_gram(r, mu, divide=True)
        return self.add_adjoint(prior, w), w

    def _product(self, name: str, v: Tensor, base: Tensor | None, size: Any, new_size: Any) -> Tensor:
        from fsr_torch.native.triton.kernels import BLOCK

        planes = v.shape[:2]
        out = v.new_empty(*planes, *new_size)
        stencil = self._stencil.expand(*planes, -1, -1)
        inputs = *_strided(v, planes, size), stencil, stencil.stride()
        bases = _strided(out if base is None else base, planes, new_size)
        programs = math.prod(planes) * -(-math.prod(new_size) // BLOCK)
        launch(name, programs, *inputs, *bases, out, planes[1], *self._geometry, HAS_BASE=base is not None)
        return out


def launch(name: str, programs: int, first: Tensor, *arguments: object, **constants: object) -> None:
    from fsr_torch.native.triton import kernels

    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        getattr(kernels, name)[(programs,)](first, *arguments, **constants, BLOCK=kernels.BLOCK)


def _strided(x: Tensor, planes: Size, size: Any) -> tuple[Tensor, Size]:
    """The kernels trust the shapes, so they are checked here."""
    check_shape(x, (*planes, *size))
    x = x.resolve_neg()
    return x, x.stride()
