"""Progress bars. Only a caller who asks for one needs tqdm."""

from collections.abc import Iterable
from typing import Any, TypeVar

from fsr_torch.support.optional import needed_for

T = TypeVar("T")


def with_bar(items: Iterable[T], unit: str, shown: bool, **options: Any) -> Iterable[T]:
    if not shown:
        return items
    with needed_for("a progress bar"):
        from tqdm import tqdm
    return tqdm(items, unit=unit, leave=False, disable=None, **options)
