"""A transform whose coefficients each have a weight of their own: a map of μ."""

from collections.abc import Sequence

from torch import Tensor, nn

from fsr_torch._tensors import across_bands
from fsr_torch.core.autograd.penalties import Mapped, Penalty
from fsr_torch.operators.custom import Custom
from fsr_torch.transforms.base import Transform


class MappedTransform(Transform):
    """`weights` enter `adjoint` and the penalty, and so weigh ‖T x − v‖². They are shared by T's bands."""

    _is_traceable = False

    def __init__(self, transform: Transform, weights: Tensor) -> None:
        super().__init__()
        self.transform = transform
        self.weights = weights

    def forward(self, x: Tensor) -> Tensor:
        return self.transform(x)

    def adjoint(self, v: Tensor) -> Tensor:
        return self.transform.adjoint(across_bands(self.weights, v) * v)

    def _penalty(self, x: Tensor, periodic: bool = False) -> Penalty:
        scaled = Custom(_Scaled(self.transform, self.weights.sqrt()), x, exact=False)
        return Mapped(scaled, self.transform._penalty(x, periodic), self.weights.detach())


class _Scaled(nn.Module):
    """√weights T, with the methods of an operator."""

    def __init__(self, transform: Transform, roots: Tensor) -> None:
        super().__init__()
        self.transform = transform
        self.roots = roots

    def forward(self, x: Tensor) -> Tensor:
        v = self.transform(x)
        return across_bands(self.roots, v) * v

    def adjoint(self, v: Tensor, size: Sequence[int] | None = None) -> Tensor:
        return self.transform.adjoint(across_bands(self.roots, v) * v)
