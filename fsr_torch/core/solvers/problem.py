"""The problem that every solver takes: min ‖√c (y − A x)‖² + μ (xᵀW M x − 2 bᵀW x).

Its optimality equations are

    W (M x − b) = Aᵀ w      and      μ w = c (y − A x)

Without a transform, M is the identity and b the prior. With one, M = TᵀT + ε and b = Tᵀ prior. The confidence
c weighs the samples of y, and W the channels or pixels of x. Each is 1 unless it is given.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from fsr_torch.core.matrices.base import GramSolve, Matrix
from fsr_torch.core.matrices.blocks import FrequencyBlocks
from fsr_torch.core.matrices.chain import chain
from fsr_torch.core.matrices.channels import Mix
from fsr_torch.core.matrices.diagonal import Diagonal, InOwnBasis, Regularization
from fsr_torch.core.matrices.structure import Basis, KnownByTrial, Rebases
from fsr_torch.core.matrices.weighted import Weighted
from fsr_torch.support.compat import has_values, is_compiling
from fsr_torch.support.streams import is_capturing
from fsr_torch.support.tensors import Size, is_map, spatial, stand_in

T = TypeVar("T")


@dataclass
class Problem:
    """All that stays the same from one solve to the next. y, b and μ come with each `Request`."""

    a: Matrix
    """With the factor √c."""
    m: Regularization | None
    """None is the identity."""
    x: Tensor
    """A stand-in with x's shape, dtype and device. Its batch is 1 unless the samples' matrices differ."""
    confidence: Tensor | None = None
    weights: Tensor | None = None
    """W, at most 1: the part of μ that differs within one linear system. It is (B|1, C, 1, 1) or a map."""
    of_x: tuple[Basis, ...] = ()
    """The changes of variables that lead from the caller's x to the one that `a` and `m` take."""
    of_y: tuple[Basis, ...] = ()
    """The same for y. The factor √c is one."""
    _unweighted: "Problem | None" = None
    _remembered: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def unweighted(self) -> "Problem":
        """The same problem without c and W. An operator keeps it, and with it all that is costly to find."""
        return self._unweighted or self

    def weighted(self, confidence: Tensor | None, weights: Tensor | None) -> "Problem":
        """This problem, which has neither, with that confidence and those weights."""
        if confidence is None and weights is None:
            return self
        problem = replace(self, weights=weights, _unweighted=self, _remembered={})
        if confidence is not None:
            root = _checked(confidence).sqrt()
            problem.a = Weighted(self.a, root)
            problem.x = stand_in((len(root), *self.x.shape[1:]), self.x)
            problem.confidence = confidence
            problem.of_y = (Basis(root.mul, root.mul),)
        return problem

    def forms(self) -> list["Problem"]:
        """The problem in each basis that makes it simpler, from the simplest on, and last as it is."""
        if self._unweighted is None:
            return [*self.remember("forms", lambda: list(self._in_other_bases())), self]
        # A weight for each sample or pixel is diagonal only in the basis that it came in.
        return [
            form.weighted(self.confidence, self.weights)
            for form in self._unweighted.forms()
            if not (form.of_y and self.confidence is not None) and not (form.of_x and is_map(self.weights))
        ]

    def remember(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, once for all confidences and weights. Its result must not hold this problem."""
        remembered = self.unweighted._remembered
        if key in remembered:
            return remembered[key]
        value = build()
        if is_compiling() or not is_capturing():  # a CUDA graph's tensors hold no values until it is replayed
            remembered[key] = value
        return value

    @property
    def diagonal(self) -> Diagonal | None:
        """M, if it is diagonal in the Fourier or the cosine basis."""
        return None if self.m is None else self.m.diagonal

    @property
    def mixes_channels(self) -> bool:
        return self.a.mixes_channels or (self.m is not None and self.m.mixes_channels)

    def coupled_axes(self, mu: Tensor) -> Size:
        """The axes of x or y that one linear system spans. A μ for each channel shows that none mix."""
        return (1, *spatial(mu)) if self.mixes_channels and mu.shape[1] == 1 else spatial(mu)

    @property
    def is_tall(self) -> bool:
        """Whether y has more samples than x, which makes A Aᵀ singular."""
        return math.prod(self.a.low_shape(self.x.shape)) > self.x.numel()

    def acts_like_a_blur(self) -> bool:
        """Whether A without its confidence does, and there are no weights."""
        a = self.a.unweighted
        if self.weights is not None or not isinstance(a, KnownByTrial):
            return self.weights is None and a.is_blur
        return self.remember("like a blur", lambda: a.acts_like_a_blur(self.x))

    def gram_inverse(self) -> GramSolve | None:
        """That of A without its confidence."""
        return self.remember("gram inverse", lambda: self.a.unweighted.gram_inverse(self.unweighted.x))

    def blocks(self) -> FrequencyBlocks | None:
        """The blocks at each frequency, if the problem is periodic and they fit in memory."""
        if not self.a.is_periodic or not (self.m is None or self.m.is_periodic) or is_map(self.weights):
            return None
        weighted = self.weights is not None
        blocks = self.remember(
            ("blocks", weighted), lambda: FrequencyBlocks(self.a, self.m, self.x, weighted)
        )
        return blocks if blocks.fit_in_memory else None

    def _in_other_bases(self) -> Iterator["Problem"]:
        """Where M mixes the channels: in a basis of them where it does not. Then: in M's eigenvectors."""
        a, m, x = self.a, self.m, self.x
        if m is not None and m.separated is not None:
            basis, diagonal = m.separated.diagonalised(x)
            turn = Mix(basis, x.ndim - 2)
            channels = Basis(turn.adjoint, turn.apply)
            if a.same_for_channels:  # A stays as it is, if y turns too
                yield from self._substituted(a, diagonal, channels, channels).forms()
            yield from self._substituted(chain(a, turn), diagonal, channels, None).forms()
            return
        is_diagonal = m is None or m.diagonal is not None
        if is_diagonal and isinstance(a, Rebases) and (rebased := a.rebased(m is None or m.is_periodic)):
            own = None if self.diagonal is None else InOwnBasis(rebased.arrange(self.diagonal.values))
            form = self._substituted(rebased.a, own, rebased.of_x, rebased.of_y)
            form.x = stand_in((*x.shape[:2], *rebased.size), x)
            yield form

    def _substituted(self, a: Matrix, m: Diagonal | None, of_x: Basis, of_y: Basis | None) -> "Problem":
        return Problem(a, m, self.x, of_x=(*self.of_x, of_x), of_y=self.of_y + ((of_y,) if of_y else ()))


def _checked(confidence: Tensor) -> Tensor:
    if has_values(confidence) and not 0 <= (least := confidence.min()) <= confidence.max() < torch.inf:
        bad = least.item() if least < 0 else confidence.max().item()
        raise ValueError(f"confidence must be finite and at least 0, got a tensor that holds {bad}")
    return confidence
