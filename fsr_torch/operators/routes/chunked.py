"""Work through a large batch a few planes at a time, so that a CPU's temporaries stay in cache."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from itertools import product

from torch import Tensor

from fsr_torch._tensors import split
from fsr_torch.operators.routes.base import Route
from fsr_torch.operators.routes.cg import CG

Part = tuple[slice, slice]


class Chunked(Route):
    """Wraps the routes that `build` makes, one for each slice of the stencil."""

    def __init__(self, build: Callable[[Tensor], Route], stencil: Tensor, planes: int) -> None:
        self._build, self._stencil, self._planes = build, stencil, planes
        self._routes: dict[Hashable, Route] = {}

    def apply(self, x: Tensor) -> Tensor:
        return self._map(lambda route, x: route.apply(x), x)

    def adjoint(self, w: Tensor) -> Tensor:
        return self._map(lambda route, w: route.adjoint(w), w)

    def gram(self, w: Tensor, mu: Tensor) -> Tensor:
        return self._map(lambda route, w, mu: route.gram(w, mu), w, mu)

    def precondition(self, r: Tensor, mu: Tensor) -> Tensor:
        return self._map(lambda route, r, mu: route.precondition(r, mu), r, mu)

    def solve(
        self, y: Tensor, prior: Tensor, mu: Tensor, cg: CG, need_w: bool, out: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if self._fits(prior):
            return self._whole.solve(y, prior, mu, cg, need_w, out)
        out = prior.new_empty(prior.shape) if out is None else out
        w = y.new_empty(y.shape) if need_w else None
        for part, route in self._parts(prior):
            _, piece = route.solve(y[part], prior[part], _take(mu, part), cg, need_w, out[part])
            if w is not None and piece is not None:
                w[part] = piece
        return out, w

    @cached_property
    def _whole(self) -> Route:
        return self._build(self._stencil)

    def _fits(self, x: Tensor) -> bool:
        return x.shape[0] * x.shape[1] <= max(self._planes, 1)

    def _map(self, function: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
        if self._fits(x):
            return function(self._whole, x, *others)
        out = None
        for part, route in self._parts(x):
            piece = function(route, x[part], *(_take(other, part) for other in others))
            out = piece.new_empty(*x.shape[:2], *piece.shape[2:]) if out is None else out
            out[part] = piece
        assert out is not None
        return out

    def _parts(self, x: Tensor) -> Iterator[tuple[Part, Route]]:
        batch, channels = x.shape[:2]
        for part in product(split(batch, self._planes // channels), split(channels, self._planes)):
            lead = zip(self._stencil.shape[:2], part, strict=True)
            key = tuple((span.start, span.stop) for n, span in lead if n > 1)
            if key not in self._routes:
                self._routes[key] = self._build(_take(self._stencil, part))
            yield part, self._routes[key]


def _take(x: Tensor, part: Part) -> Tensor:
    """Slice batch and channel, but not where x broadcasts."""
    return x[part[0] if x.shape[0] > 1 else slice(None), part[1] if x.shape[1] > 1 else slice(None)]
