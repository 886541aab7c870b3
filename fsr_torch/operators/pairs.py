"""Complex operators as real ones, on pictures in which each channel is a pair: its real and imaginary part.

The solvers then serve them as they are, since ‖z‖² is the same for both forms.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from fsr_torch.operators.description import Observed, Operator, describe
from fsr_torch.support.complex import from_pairs, paired, to_pairs, unpaired


def on_pairs(op: Operator) -> Operator:
    """The real operator. It uses op's caches, so it is warm even though it is made anew for each call."""
    description = describe(op)
    if description._same_for_channels and not description._is_complex:
        return op
    if (found := description._on_pairs()) is None:
        found = _Pairs(op)
    else:
        found._cache = op._cache
    found._holds_pairs = True
    return found


def observation_as_pairs(op: Operator, y: Observed, confidence: Any = None) -> tuple[Observed, Any]:
    """y and its confidence for `on_pairs(op)`."""
    if isinstance(y, Tensor):
        axis = channel_axis(op)
        return to_pairs(y, axis), paired(confidence, axis - y.ndim)
    confidences = confidence if isinstance(confidence, (tuple, list)) else [confidence] * len(y)
    if len(confidences) != len(y):
        return y, confidence  # which is refused with the reason
    triples = zip(describe(op)._sensors, y, confidences, strict=True)
    found = [observation_as_pairs(*triple) for triple in triples]
    return tuple(pair[0] for pair in found), None if confidence is None else tuple(pair[1] for pair in found)


def observation_from_pairs(op: Operator, y: Observed) -> Observed:
    if isinstance(y, Tensor):
        return from_pairs(y, channel_axis(op))
    return tuple(observation_from_pairs(*pair) for pair in zip(describe(op)._sensors, y, strict=True))


def channel_axis(op: Operator) -> int:
    """The axis of y's channels."""
    return 2 if describe(op)._frames else 1


class _Pairs(nn.Module):
    """Any operator on pairs, as a user's own. Its adjoint has to be the conjugate transpose."""

    _is_builtin = False

    def __init__(self, op: Operator) -> None:
        super().__init__()
        self.op = op
        self.padding = getattr(op, "padding", None)
        self._inverts = op._inverts and not op._is_builtin

    def forward(self, x: Tensor) -> Tensor:
        return to_pairs(self.op(from_pairs(x)))

    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        return to_pairs(self.op.adjoint(from_pairs(y), size=size))

    def gram_inverse(self, r: Tensor, mu: float | Tensor, size: Sequence[int] | None = None) -> Tensor:
        mu = unpaired(mu) if isinstance(mu, Tensor) else mu
        return to_pairs(self.op.gram_inverse(from_pairs(r), mu, size=size))
