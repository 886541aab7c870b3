"""A blur with a complex kernel, on pairs of real channels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fsr_torch.core.autograd.linear import Linear
from fsr_torch.operators.base import Builtin, Composed
from fsr_torch.operators.channels import MixChannels
from fsr_torch.operators.description import Operator
from fsr_torch.support.tensors import Size, working


class ComplexBlur(Builtin):
    """Each channel's two parts, each blurred by the kernel's two parts, and summed in twos."""

    def __init__(self, op: Operator) -> None:
        super().__init__()
        self.op = op
        self.padding = op.padding

    def forward(self, x: Tensor) -> Tensor:
        return self._real_form(x)(x)

    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        return self._real_form(y).adjoint(y, size)

    def _linear(self, x: Tensor) -> Linear:
        return self._real_form(x)._linear(x)

    def _sharp_shape(self, y: Tensor) -> Size:
        return self.op._sharp_shape(y)

    def _image_shape(self, x: Tensor) -> Size:
        return self.op._image_shape(x)

    def _interpolate(self, y: Tensor) -> Tensor | None:
        return self.op._interpolate(y)

    def _real_form(self, x: Tensor) -> Composed:
        kernel = self.op._check_kernel(x[:, ::2])
        channels = x.shape[1] // 2

        def mixes() -> tuple[Tensor, Tensor]:
            identity, two = (torch.eye(n, dtype=working(x).dtype, device=x.device) for n in (channels, 2))
            return torch.kron(identity, two.repeat(2, 1)), torch.kron(identity, two.repeat_interleave(2, 1))

        def kernels() -> Tensor:
            whole = kernel if kernel.ndim == x.ndim else kernel[None, None]
            whole = whole.expand(-1, channels, *whole.shape[2:])
            return torch.stack([whole.real, -whole.imag, whole.imag, whole.real], 2).flatten(1, 2)

        copy, add = map(MixChannels, self._cache.derive(x, ("mixes", channels), mixes))
        blur = self.op._with_kernel(
            self._cache.derive(x, ("parts", channels), kernels, [kernel], costly=True)
        )
        form = Composed(Composed(add, blur), copy)
        form._cache = copy._cache = blur._cache = add._cache = self._cache
        return form
