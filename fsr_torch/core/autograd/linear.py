"""A or T at one size, as autograd sees it: a function of its tensors, with derivatives."""

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Self, TypeVar

import torch
from torch import Tensor

from fsr_torch.core.matrices.base import Matrix
from fsr_torch.core.products.blur import LiveBlur, Pairs
from fsr_torch.support.cache import Cache
from fsr_torch.support.compat import is_compiling
from fsr_torch.support.tensors import Size, working

T = TypeVar("T")
Gradients = list[Tensor | None]


class Linear(ABC):
    """An operator at one size, with the tensors that it has in one call."""

    tensors: tuple[Tensor, ...]
    """What the matrix depends on."""
    key: Hashable | None = None
    """All that it depends on besides. None if a part is a user's, so that nothing is cached or compiled."""
    cache: Cache | None = None
    """Where the operator keeps what is built from the two."""
    mixes_channels = True
    """False if it is known to keep them apart."""
    is_costly = True
    """Whether its solvers take the host's time to build."""
    has_spectrum = False
    """Whether its matrix has a `normal_spectrum`."""

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """The same function of other tensors, which stand for its own under `torch.func` and in backward.

        For its own it is itself. So backward reuses the matrix, even where no cache can vouch for it.
        """
        if all(map(operator.is_, tensors, self.tensors)):
            return self
        other = copy.copy(self)
        other._take(tuple(tensors))
        return other

    def _take(self, tensors: tuple[Tensor, ...]) -> None:
        self.tensors = tensors

    @abstractmethod
    def low_shape(self, shape: Sequence[int]) -> Size:
        """The shape of A x, for an x of that shape."""

    @abstractmethod
    def matrix(self, x: Tensor) -> Matrix:
        """The matrix for pictures with x's dtype and device."""

    def live(self, x: Tensor) -> LiveBlur | None:
        """As in `ElementaryMatrix`, for pictures like x."""
        return None

    def readable(self, v: Tensor) -> Tensor:
        """v in float32 at least, unless the products read it as it is."""
        return working(v)

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x, with derivatives."""

    @abstractmethod
    def adjoint(self, w: Tensor) -> Tensor:
        """Aᵀ w, with derivatives."""

    @abstractmethod
    def gradients(self, pairs: Pairs, needs: Sequence[bool]) -> Gradients:
        """The gradients of Σ ⟨w, A x⟩ over the pairs (w, x), by the tensors that need one."""

    def tangents(self, w: Tensor, x: Tensor, moves: Sequence[Tensor | None]) -> tuple[Tensor, Tensor] | None:
        """dA x and dAᵀ w, where the tensors change by `moves`. None if A stays as it is."""
        raise NotImplementedError(f"{type(self).__name__} has no derivatives in forward mode")

    def integers(self) -> list[int]:
        """All but its tensors, as a compiled graph holds it. compiled.py reads them."""
        raise NotImplementedError(f"{type(self).__name__} cannot be compiled")

    def is_traceable(self) -> bool:
        """As in `ElementaryMatrix`."""
        return False

    def check_export(self, solving: bool) -> None:
        """Refuse to export its products, or a solve with it, unless they are plain operations."""
        raise NotImplementedError(
            "Frames, Periodic and solves with mixed or combined operators cannot be exported, since the host "
            "decomposes them; compile them, or export with BlurDownsample or Resize"
        )

    def keeps_channels(self) -> bool:
        """Whether no channel of x reaches another of y. A user's operator answers by a trial."""
        return not self.mixes_channels

    def remember(
        self, x: Tensor, key: Hashable, build: Callable[[], T], tensors: Sequence[Tensor], costly: bool
    ) -> T:
        """`build()`, which the operator may keep for as long as those tensors stay the same."""
        if self.key is None or self.cache is None or is_compiling():
            return build()
        return self.cache.get(x, (self.key, key), build, tensors, costly)


def total(terms: Iterable[Tensor | None]) -> Tensor | None:
    """The sum of the terms that there are."""
    known = [term for term in terms if term is not None]
    return sum(known[1:], known[0]) if known else None


def gradients_of(
    function: Callable[..., Tensor], tensors: Sequence[Tensor | None], needs: Sequence[bool]
) -> Gradients:
    """A number's partial derivatives by those of its arguments that need one, through autograd."""
    if not any(needs):
        return [None] * len(tensors)
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # What the function closes over may depend on the tensors too. Fresh aliases leave those paths out.
        aliases = [
            t.view_as(t) if need and t is not None else t for t, need in zip(tensors, needs, strict=True)
        ]
        value = function(*aliases)
    if not value.requires_grad:
        return [None] * len(tensors)
    wanted = [alias for alias, need in zip(aliases, needs, strict=True) if need and alias is not None]
    found = iter(torch.autograd.grad(value, wanted, create_graph=create_graph, allow_unused=True))
    return [next(found) if need else None for need in needs]
