"""Find out what a function depends on, without reading any tensor's values."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


class Reads(TorchFunctionMode):
    """While entered, it notes the tensors that come from outside, and all other arguments of torch."""

    def __init__(self, watching: bool) -> None:
        super().__init__()
        self._watching = watching
        self._seen: dict[int, Tensor] = {}  # which also keeps each id taken
        self._numbers: list[Hashable] = []
        self.tensors: list[Tensor] = []

    @property
    def numbers(self) -> tuple[Hashable, ...]:
        return tuple(self._numbers)

    def __enter__(self) -> "Reads":
        return super().__enter__() if self._watching else self

    def __exit__(self, *details: Any) -> None:
        if self._watching:
            super().__exit__(*details)

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self._numbers.append(getattr(function, "__name__", None))
        for value in _leaves([args, kwargs]):
            if not isinstance(value, Tensor):
                self._numbers.append(value if isinstance(value, (int, float, str)) else repr(value))
            elif id(value) not in self._seen:
                self._seen[id(value)] = value
                self.tensors.append(value)
        result = function(*args, **kwargs or {})
        self._seen.update({id(value): value for value in _leaves(result) if isinstance(value, Tensor)})
        return result


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, (list, tuple, dict)):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _leaves(branch)
    else:
        yield tree
