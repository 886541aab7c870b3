"""What the rest of the package asks of an operator in the place of the transform T."""

from typing import Any

import torch
from torch import Tensor

from fsr_torch.core.autograd.combined import Chained
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.geometry import Layout, unit_grids
from fsr_torch.core.matrices.channels import Mix
from fsr_torch.core.matrices.weighted import Gains
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.description import describe, is_builtin
from fsr_torch.operators.filter_bank import FilterBank
from fsr_torch.operators.hooks import run_hooks
from fsr_torch.operators.pairs import channel_axis
from fsr_torch.operators.transform import Transform, Transformed
from fsr_torch.operators.wavelet import Wavelet
from fsr_torch.support.cache import Cache
from fsr_torch.support.tensors import across_bands, each_tensor, is_map, stand_in

_roots = Cache()


def check_transform(transform: object) -> None:
    if transform is not None and not isinstance(transform, Degradation):
        raise TypeError(
            f"transform must be an fsr.Gradient, fsr.Wavelet or fsr.FilterBank, an operator, or None; "
            f"got {transform!r}"
        )


def check_map(transform: Degradation, name: str) -> None:
    """Refuse a weight for each pixel, unless each coefficient belongs to one."""
    if describe(transform)._frames or describe(transform)._sensors:
        raise ValueError(f"{name} is a map, and this transform gives several pictures; give one value each")
    if is_builtin(transform, Transformed):
        check_map(transform.outer, name)
    elif is_builtin(transform, Wavelet) and not transform.undecimated:
        raise ValueError(
            f"{name} is a map, but an orthogonal wavelet's coefficients do not lie at x's pixels; "
            "use undecimated=True"
        )


def penalty(transform: Degradation, x: Tensor, weights: Tensor | None = None) -> Linear | None:
    """A matrix whose TᵀT is that of the transform with those weights, for pictures like x. None is 1."""
    run_hooks(transform, x)
    t = _unweighted(transform, x)
    if weights is None:
        return t
    if is_map(weights):
        check_map(transform, "mu")
        t = describe(transform)._linear(x)  # the weights meet the bands even of an orthogonal transform
    assert t is not None
    return Chained(
        [_root_of(weights, t.low_shape(x.shape), coefficient_stand_in(transform, x)), t], (1,), None
    )


def _unweighted(transform: Degradation, x: Tensor) -> Linear | None:
    """`penalty` without weights. It leaves out a wavelet, whose TᵀT is the identity."""
    if is_builtin(transform, Transformed):
        inner, outer = describe(transform.op)._linear(x), _unweighted(transform.outer, transform._between(x))
        return inner if outer is None else Chained([outer, inner], (1,), transform._cache)
    if not is_orthogonal(transform):
        return describe(transform)._linear(x)
    if x.ndim != 4:
        raise ValueError(
            f"Wavelet serves images, got a volume of size {tuple(x.shape[2:])}; use Gradient or FilterBank"
        )
    return None


def _root_of(weights: Tensor, low: tuple[int, ...], picture: Tensor) -> Linear:
    """The diagonal matrix of their roots, for packed coefficients of shape `low` with such bands."""
    grids = unit_grids(low[2:])
    channels = low[1]

    def spread(weights: Tensor) -> Tensor:
        """Any further axes follow each channel, or else lie one below the other."""
        return weights.repeat_interleave(channels // weights.shape[1], 1).sqrt()

    if is_map(weights):
        bands = low[2] // picture.shape[2]
        roots = torch.cat([spread(weights).expand(-1, -1, *picture.shape[2:])] * bands, 2)
        return Elementary(Gains, Layout("circular", grids), (roots,), None)
    # While the weights stay the same, so does this tensor, and with it what the host derives from it.
    matrix = _roots.derive(weights, channels, lambda: torch.diag_embed(spread(weights).flatten(1)), [weights])
    return Elementary(Mix, Layout("circular", grids, channels=(channels, channels)), (matrix,), None)


def weighed(transform: Degradation, weights: Tensor, v: Any) -> Any:
    """The coefficients v times weights for their channels or pixels, which their bands share."""
    return each_tensor(lambda part: across_bands(weights, part, channel_axis(transform)) * part, v)


def coefficient_stand_in(transform: Degradation | None, x: Tensor) -> Tensor:
    """What μ broadcasts to: x, or T x without any axis of bands or frames."""
    if transform is None:
        return x
    shape = describe(transform)._image_shape(x)
    return stand_in((*shape[:2], *shape[2 - x.ndim :]), x)


def is_orthogonal(transform: Degradation | None) -> bool:
    """Whether TᵀT is the identity."""
    return transform is None or is_builtin(transform, Wavelet)


def has_spectrum(transform: Degradation | None) -> bool:
    """Whether TᵀT is one function of the frequency for all channels, at any size."""
    return transform is None or is_builtin(transform, Transform)  # type: ignore[type-abstract]


def is_traceable(transform: Degradation | None) -> bool:
    """Whether a solve under it compiles, and runs under `torch.func`."""
    if is_builtin(transform, Transformed):
        return is_traceable(transform.outer) and describe(transform.op)._is_known
    return is_orthogonal(transform) or describe(transform)._is_known


def is_ill_conditioned(transform: Degradation | None) -> bool:
    """Whether TᵀT may nearly vanish at other frequencies than 0."""
    return is_builtin(transform, FilterBank)


def fitting_picture(transform: Any, v: Tensor) -> tuple[Tensor, Tensor]:
    """For an ill-conditioned transform: an x and a constant picture b with (TᵀT + ε) x + b = Tᵀ v."""
    return transform._invert(v)
