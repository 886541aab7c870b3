"""An operator at one size, as autograd sees it: a function of its tensors, with derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from fsr_torch._cache import Cache
from fsr_torch._compat import is_exporting
from fsr_torch._tensors import Size
from fsr_torch.core.matrices.base import Matrix

T = TypeVar("T")
Pairs = Sequence[tuple[Tensor, Tensor]]
Gradients = list[Tensor | None]


class Linear(ABC):
    """Under `torch.func` and in backward, other tensors stand for its own. So each method is given them."""

    tensors: tuple[Tensor, ...]
    """What A depends on."""
    key: Hashable | None = None
    """All that it depends on besides.

    None if a part is a user's, so that nothing can be cached or compiled.
    """
    cache: Cache
    mixes_channels = True
    """False if it is known to keep them apart."""
    frames = 0
    """How many lie one below the other in y, if y has frames."""
    is_costly = True
    """Whether its solvers take the host's time to build."""

    @abstractmethod
    def low_shape(self, shape: Sequence[int]) -> Size:
        """That of A x."""

    @abstractmethod
    def matrix(self, x: Tensor, tensors: Sequence[Tensor]) -> Matrix:
        """For pictures with x's dtype and device."""

    @abstractmethod
    def apply(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """A x, with derivatives."""

    @abstractmethod
    def adjoint(self, w: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """Aᵀ w, with derivatives."""

    @abstractmethod
    def gradients(self, pairs: Pairs, tensors: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        """Of Σ ⟨w, A x⟩ over the pairs (w, x), by the tensors that need one."""

    def tangents(
        self, w: Tensor, x: Tensor, tensors: Sequence[Tensor], moves: Sequence[Tensor | None]
    ) -> tuple[Tensor, Tensor] | None:
        """dA x and dAᵀ w, where the tensors change by `moves`. None if A stays as it is."""
        raise NotImplementedError(f"{type(self).__name__} has no derivatives in forward mode")

    def integers(self) -> list[int]:
        """As a compiled graph holds it. compiled.py reads them."""
        raise NotImplementedError(f"{type(self).__name__} cannot be compiled")

    def remember(
        self, x: Tensor, key: Hashable, build: Callable[[], T], tensors: Sequence[Tensor], costly: bool
    ) -> T:
        """`build()`, which the operator may keep for as long as those tensors stay the same."""
        if self.key is None or is_exporting():
            return build()
        return self.cache.get(x, (self.key, key), build, tensors, costly)


def total(terms: Iterable[Tensor | None]) -> Tensor | None:
    """The sum of those that there are."""
    known = [term for term in terms if term is not None]
    return sum(known[1:], known[0]) if known else None


def gradients_of(
    function: Callable[..., Tensor], tensors: Sequence[Tensor], needs: Sequence[bool]
) -> Gradients:
    """A number's partial derivatives by those of its arguments that need one, through autograd."""
    if not any(needs):
        return [None] * len(tensors)
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # What the function closes over may depend on the tensors too. Fresh aliases leave those paths out.
        aliases = [t.view_as(t) if need else t for t, need in zip(tensors, needs, strict=True)]
        value = function(*aliases)
    if not value.requires_grad:
        return [None] * len(tensors)
    wanted = [alias for alias, need in zip(aliases, needs, strict=True) if need]
    found = iter(torch.autograd.grad(value, wanted, create_graph=create_graph, allow_unused=True))
    return [next(found) if need else None for need in needs]
