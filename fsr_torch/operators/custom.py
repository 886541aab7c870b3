"""A user's own operator, of which only `forward` and `adjoint` are known."""

import warnings
from collections.abc import Sequence
from operator import attrgetter

import torch
from torch import Tensor, nn

from fsr_torch._forms import Form, Pairs
from fsr_torch._tensors import Size
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.linear import Linear
from fsr_torch.operators.routes.base import Route


def custom_linear(op: Degradation, x: Tensor) -> Linear:
    route = _Custom(op, tuple(x.shape))
    y = route.call([tensor.detach() for tensor in route.tensors], x.detach())
    if y.requires_grad:
        raise ValueError(
            f"{type(op).__name__} uses a tensor that needs a gradient but is none of its attributes, so the "
            "gradient would be lost; keep it as a parameter, a buffer or an attribute of its own"
        )
    with torch.no_grad():
        direct, around = y.square().sum().item(), (x * route.adjoint(y)).sum().item()
    if abs(direct - around) > 0.02 * direct + torch.finfo(x.dtype).eps * x.detach().square().sum().item():
        warnings.warn(
            f"{type(op).__name__}.adjoint is not the adjoint of its forward: ⟨A x, A x⟩ is {direct:.4g} but "
            f"⟨x, Aᵀ A x⟩ is {around:.4g}; check its scale, and that forward is linear",
            stacklevel=2,
        )
    return Linear(route, tuple(y.shape), Form(route.tensors, route.pairing))


class _Custom(Route):
    """Holds on to the operator's tensors, since they may be replaced before the backward pass."""

    exact = False
    mixes_channels = True

    def __init__(self, op: Degradation, shape: Size) -> None:
        self._both, self._shape = _BothWays(op), shape
        found = {
            f"{prefix}.{name}": value
            for prefix, module in op.named_modules(prefix="op")
            for store in (module._parameters, module._buffers, vars(module))
            for name, value in store.items()
            if isinstance(value, Tensor)
        }
        self._names, self.tensors = tuple(found), tuple(found.values())

    def call(self, tensors: Sequence[Tensor], v: Tensor, size: Size | None = None) -> Tensor:
        swaps = {}
        for name, tensor in zip(self._names, tensors, strict=True):
            now = attrgetter(name)(self._both)
            if tensor is not now and (tensor.requires_grad or now.requires_grad or not tensor.is_set_to(now)):
                swaps[name] = tensor
        if not swaps:
            return self._both(v, size)
        return torch.func.functional_call(self._both, swaps, (v, size), tie_weights=False)

    def pairing(self, pairs: Pairs, *tensors: Tensor) -> Tensor:
        return torch.stack([(w * self.call(tensors, x)).sum() for w, x in pairs]).sum()

    def apply(self, x: Tensor) -> Tensor:
        return self.call(self.tensors, x).clone()  # callers write to it, and it may be a view of x

    def adjoint(self, w: Tensor) -> Tensor:
        x = self.call(self.tensors, w, self._shape[2:])
        if x.shape != self._shape:
            raise ValueError(
                f"{type(self._both.op).__name__}.adjoint returned shape {tuple(x.shape)}; "
                f"expected {self._shape}, which its `size` argument gives"
            )
        return x.clone()

    def precondition(self, r: Tensor, mu: Tensor) -> Tensor:
        return r.clone()


class _BothWays(nn.Module):
    """`functional_call` reaches only `forward`."""

    def __init__(self, op: Degradation) -> None:
        super().__init__()
        self.op = op

    def forward(self, v: Tensor, size: Size | None) -> Tensor:
        return self.op(v) if size is None else self.op.adjoint(v, size=size)
