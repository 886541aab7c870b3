"""From a layer or a network to its frozen form, or to the reason why it has none."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from fsr_torch.closed_form.features import FeatureLayer
from fsr_torch.closed_form.functional import solve
from fsr_torch.closed_form.layer import DataConsistency
from fsr_torch.freezing.features import with_frozen_features
from fsr_torch.freezing.inverse import Design, TooManyTaps
from fsr_torch.freezing.modules import (
    Enlarge,
    FrozenConsistent,
    FrozenLayer,
    FrozenNetwork,
    FrozenPenalties,
    Redraw,
    kind_of,
    name_of_rule,
)
from fsr_torch.freezing.operator import Convolution, FrozenOperator
from fsr_torch.freezing.smooth import SmoothCorrection
from fsr_torch.models.consistent import Consistent, restorer
from fsr_torch.models.data_steps import DataSteps
from fsr_torch.models.half_quadratic import HalfQuadratic
from fsr_torch.models.networks import PriorNet, UnrolledADMM
from fsr_torch.operators.base import Degradation
from fsr_torch.operators.gradient import gradient_for
from fsr_torch.operators.interface import check_operator, is_reduction
from fsr_torch.splitting.regularizers import Regularizer
from fsr_torch.support.checks import per_plane, real
from fsr_torch.support.compat import own_tensors, weight_dtype
from fsr_torch.support.modes import eager
from fsr_torch.support.tensors import no_autocast, probe, stand_in

_WITH_AN_OPERATOR = DataConsistency, PriorNet, UnrolledADMM, Consistent, HalfQuadratic
_LEAST_TOLERANCE = 1e-7
_NOISE_LEVELS = (1, 2, 3, 5, 8, 12, 20, 30, 50)
"""In 255ths: those that a refusal may suggest."""
_TRIAL = 16
"""The side of the pictures on which a network's scale and the borders of `Consistent` are measured."""
_MOST_BORDER_ERROR = 0.3
"""For `Consistent`: the error on such a picture, most of which is border, over the correction."""


@eager("freeze")
def freeze(
    model: nn.Module, op: Degradation | None = None, noise: float = 0.0, *, tolerance: float = 1e-4
) -> nn.Module:
    """A copy for inference that is plain convolutions, pads and arithmetic, and takes pictures of any size.

    A frozen network is called as `frozen(y)`, and a frozen layer as `frozen(y, prior)`. Where a wide blur and
    a small μ would need too many taps, the error names the μ that would do.

    Args:
        model: A `DataConsistency` without a transform, a `PriorNet`, an `UnrolledADMM`, a `Consistent`, or
            anything from `pretrained`. Or a `Converse2D`, a `ConvInverse2d` or a module of your own with
            those, which takes no operator and is called as before.
        op: A `BlurDownsample` or a `Resize` by a whole scale, for pictures. None is the layer's own.
        noise: As in a network's call.
        tolerance: The error of each solve, relative to what it adds to its prior.

    Example:
        >>> model, op = fsr.pretrained("prior"), fsr.Resize(2)
        >>> frozen, y = fsr.freeze(model, op), torch.rand(1, 3, 9, 14)
        >>> torch.allclose(frozen(y), model(y, op), atol=1e-3)
        True
    """
    if not isinstance(model, _WITH_AN_OPERATOR):
        parts = list(model.modules()) if isinstance(model, nn.Module) else []
        has_features = any(isinstance(part, FeatureLayer) for part in parts)
        if has_features and not any(isinstance(part, _WITH_AN_OPERATOR) for part in parts):
            with torch.inference_mode(False), torch.no_grad():
                return with_frozen_features(copy.deepcopy(model)).requires_grad_(False).eval()
        raise TypeError(
            "freeze takes a feature layer, a DataConsistency, PriorNet, UnrolledADMM or Consistent, "
            f"or a network from pretrained, got {type(model).__name__}; "
            "within a module of your own, replace each of those by its frozen form"
        )
    op = model.op if op is None and isinstance(model, DataConsistency) else op
    if op is None:
        raise ValueError("freeze needs the operator; pass it as in fsr.freeze(model, fsr.Resize(4))")
    check_operator(op)
    noise = real("noise", noise, least=0)
    if real("tolerance", tolerance, least=_LEAST_TOLERANCE) >= 1:
        raise ValueError(f"tolerance must be below 1, got {tolerance}; try 1e-3")

    like = _like(model, op)
    with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"), no_autocast(torch.empty(0)):
        on_host = with_frozen_features(copy.deepcopy(model, _detached(model))).cpu().eval()
        op = copy.deepcopy(op, _detached(op)).cpu().double()
        if isinstance(on_host, DataConsistency):
            frozen = _freeze_layer(on_host, op, noise, tolerance)
        elif isinstance(on_host, Consistent):
            frozen = _freeze_consistent(on_host, op, noise, tolerance)
        else:
            frozen = _freeze_network(on_host, op, noise, tolerance)
        return frozen.requires_grad_(False).to(like.dtype).to(like.device).eval()


def _like(model: nn.Module, op: Degradation) -> Tensor:
    """A tensor with the result's dtype and device."""
    tensors = (t for module in (*model.modules(), op) for t in own_tensors(module).values())
    return next((t for t in tensors if t.is_floating_point()), torch.empty(0))


def _detached(module: nn.Module) -> dict[int, Tensor]:
    """`deepcopy` refuses a kernel that a network has predicted. These stand in for such tensors."""
    tensors = (t for part in module.modules() for t in own_tensors(part).values())
    return {id(t): t.detach().clone() for t in tensors if not t.is_leaf}


def _freeze_layer(layer: DataConsistency, op: Degradation, noise: float, tolerance: float) -> nn.Module:
    if layer.transform is not None:
        raise ValueError(
            f"a layer with the transform {layer.transform} cannot be frozen; leave the transform out, "
            "or for a network's gradients freeze fsr.Consistent(network)"
        )
    if noise:
        raise ValueError(f"a layer takes no noise, got {noise}; leave it out, and set the layer's mu")
    convolution = Convolution(op)
    mu = _of_channels(layer.mu)
    if len({1, len(mu), len(convolution.stencil)}) > 2:
        raise ValueError(
            f"the layer has {len(mu)} values of mu and {len(convolution.stencil)} kernels; "
            "expected one of each for every channel, or one for all"
        )
    try:
        return FrozenLayer(convolution, mu, tolerance)
    except TooManyTaps:
        raise ValueError(_too_small(convolution, mu.min().item(), tolerance)) from None


def _of_channels(mu: float | Tensor) -> Tensor:
    """(C|1,), in float64."""
    mu = torch.as_tensor(mu, dtype=torch.float64)
    channels = mu.shape[-3] if mu.ndim >= 3 else 1
    if mu.numel() != channels:
        raise ValueError(
            f"a frozen layer has one mu, or one for each channel, got shape {tuple(mu.shape)}; "
            "freeze a layer for each sample"
        )
    return per_plane("mu", mu, stand_in((1, channels, 1, 1), mu)).flatten()


def _freeze_network(network: nn.Module, op: Degradation, noise: float, tolerance: float) -> nn.Module:
    if any(isinstance(part, Regularizer) for part in network.modules()):
        raise ValueError(
            "a Regularizer runs in admm, which cannot be frozen; give the network a module as its prior"
        )
    if (fidelity := getattr(network, "fidelity", None)) is not None:
        raise ValueError(f"a network with the fidelity {fidelity} cannot be frozen; use torch.compile")
    convolution = Convolution(op)
    penalties = copy.deepcopy(network.get_submodule(name_of_rule(network))).double()
    counts = (3, 1) if len(convolution.stencil) == 1 else (len(convolution.stencil),)

    def trials(noise: float) -> dict[str, DataSteps]:
        return {kind_of(n): penalties(torch.zeros(1, n, 1, 1).double(), op, noise) for n in counts}

    def build(noise: float) -> FrozenPenalties:
        return FrozenPenalties(convolution, trials(noise), tolerance)

    try:
        return FrozenNetwork(network, build(noise))
    except TooManyTaps:
        reason = _too_small(convolution, min(s.mu.min().item() for s in trials(noise).values()), tolerance)
        level = _first_that_works(lambda n: build(n / 255), (n for n in _NOISE_LEVELS if n / 255 > noise))
        advice = "" if level is None else f", and the network chooses that for a noise of {level}/255"
        raise ValueError(f"{reason}{advice}") from None


def _freeze_consistent(model: Consistent, op: Degradation, noise: float, tolerance: float) -> nn.Module:
    convolution = Convolution(op)
    small = torch.zeros(1, model.channels or 3, _TRIAL, _TRIAL)
    scale = model._enlarged(small.to(weight_dtype(model.network, small)))[1]
    rows, columns = convolution.scales
    if is_reduction(op) and max(rows, columns) <= scale:
        estimate: nn.Module = Enlarge(model.network, model.channels, scale, (rows, columns))
    else:
        step = min(round(math.sqrt(rows * columns)), scale)
        restore = _freeze_network(restorer(torch.empty(0)), op, noise, tolerance)
        estimate = Redraw(restore, step, Enlarge(model.network, model.channels, scale, (step, step)))

    mu = model._mu(noise, small.double()).item()
    correction = partial(_correction, convolution, op, tolerance)
    try:
        return FrozenConsistent(convolution, estimate, correction(mu))
    except TooManyTaps:
        enough = _first_that_works(correction, _round_numbers_above(mu))
        advice = "lower mu or the noise" if enough is None else f"mu={enough:g} would do"
        raise ValueError(
            f"with mu={mu:.2g}, this blur needs too many taps or gets unsound borders; {advice}"
        ) from None


def _correction(convolution: Convolution, op: Degradation, tolerance: float, mu: float) -> nn.Module:
    """A `SmoothCorrection` whose borders are sound."""
    correction = SmoothCorrection(convolution, mu, tolerance)
    misfit = probe((1, len(convolution.stencil), _TRIAL, _TRIAL), convolution.stencil)
    exact = solve(misfit, None, op, mu, gradient_for(convolution.wraps), tol=1e-4)
    error = correction(misfit, FrozenOperator(convolution)) - exact
    if not error.norm() <= max(_MOST_BORDER_ERROR, tolerance) * exact.norm():
        raise TooManyTaps
    return correction


def _too_small(convolution: Convolution, mu: float, tolerance: float) -> str:
    design = Design(convolution)
    enough = _first_that_works(
        lambda mu: design.plan(torch.tensor([mu], dtype=torch.float64), tolerance), _round_numbers_above(mu)
    )
    advice = "give a kernel that sums to 1" if enough is None else f"mu={enough:g} would do"
    return f"with so small a mu as {mu:.1e}, this blur needs too many taps to be frozen; {advice}"


def _round_numbers_above(mu: float) -> Iterator[float]:
    """1 and 3 times the powers of ten, from 1e-9 to 30."""
    numbers = (float(f"{digit}e{power}") for power in range(-9, 2) for digit in (1, 3))
    return (number for number in numbers if number > mu)


def _first_that_works(build: Callable[[float], object], values: Iterable[float]) -> float | None:
    for value in values:
        try:
            build(value)
        except TooManyTaps:
            continue
        return value
    return None
