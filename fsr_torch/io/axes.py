"""Between an array with named axes and its pages."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fsr_torch.io.picture import Array, Picture
from fsr_torch.support.limits import MOST_PAGES, at_most

LETTERS = "TZCYXS"
"""Time, depth, channels or bands, rows, columns, and the samples of a colour. Q is an axis without a name."""


def check_axes(axes: str, shape: Sequence[int]) -> str:
    axes = axes.upper()
    if len(axes) != len(shape) or len(set(axes)) < len(axes) or not {"Y", "X"} <= set(axes) <= set(LETTERS):
        raise ValueError(
            f"--axes {axes} does not name the axes of its shape {tuple(shape)}; "
            f"give one of {LETTERS} for each, with Y and X among them"
        )
    return axes


def repeated(size: tuple[int, int], count: int) -> list[tuple[int, int]]:
    """The sizes of so many pages, for `Admit`. A header may claim any number."""
    at_most(count, MOST_PAGES, "pages", "split the file")
    return [size] * count


def split_pages(array: Array, axes: str) -> tuple[Array, dict[str, int]]:
    """(pages, H, W, samples), and the axes that the pages span. A last axis C stays within each page."""
    inner = "YX" + ("S" if "S" in axes else "C" if axes.endswith("C") else "")
    outer = [i for i, axis in enumerate(axes) if axis not in inner]
    moved = array.transpose(*outer, *map(axes.index, inner))
    names = [axes[i] + "'" * axes[:i].count(axes[i]) for i in outer]  # several may be unnamed
    size = moved.shape[len(outer) :]
    return moved.reshape(-1, *size[:2], math.prod(size[2:])), dict(zip(names, moved.shape, strict=False))


def stacks(pages: Sequence[Picture]) -> Iterator[Sequence[Picture]]:
    """The runs of pages that belong together."""
    start = 0
    while start < len(pages):
        count = math.prod(pages[start].stack.values())
        yield pages[start : start + count]
        start += count


def with_channels(pages: Sequence[Picture]) -> list[Picture]:
    """The pages, each with its `channel`."""
    numbered = []
    for group in stacks(pages):
        stack = group[0].stack
        for i, page in enumerate(group):
            place = dict(zip(stack, np.unravel_index(i, [*stack.values(), 1]), strict=False))
            numbered.append(replace(page, channel=int(place.get("C", 0))))
    return numbered


def joined(pages: Sequence[Picture]) -> tuple[Array, str]:
    """One stack's array, with its samples last, and the names of its other axes."""
    if len({(page.samples.shape, page.samples.dtype) for page in pages}) > 1:
        raise ValueError("an array cannot hold pages that differ in size or depth; write a .tif file")
    first = pages[0]
    stack = first.stack if math.prod(first.stack.values()) == len(pages) else {"Q": len(pages)}
    array = first.samples[None] if len(pages) == 1 else np.stack([page.samples for page in pages])
    return array.reshape(*stack.values(), *first.samples.shape), "".join(name[0] for name in stack) + "YX"


def depth_of(stack: dict[str, int]) -> str:
    """The name of the axis along which its pages make a volume."""
    long = [name for name, n in stack.items() if n > 1] or list(stack)
    depth = "Z" if "Z" in stack else long[0] if len(long) == 1 and long[0][0] in "QI" else None
    if depth is None:
        raise ValueError(
            f"its pages span {', '.join(f'{n} of {name}' for name, n in stack.items())}, "
            "and no depth Z; give one scale or two, or name its axes with --axes"
        )
    return depth


def by_volumes(pages: Sequence[Picture], change: Callable[[list[Picture]], list[Picture]]) -> list[Picture]:
    """Apply `change` to the pages along the depth, for each channel and time."""
    if not any(page.stack for page in pages):
        pages = [replace(page, stack={"Q": len(pages)}) for page in pages] if len(pages) > 1 else pages
    results = []
    for group in stacks(pages):
        stack = group[0].stack or {"Z": 1}
        depth = depth_of(stack)
        at = list(stack).index(depth)
        order = np.moveaxis(np.arange(len(group)).reshape(*stack.values()), at, -1)
        volumes = [change([group[i] for i in line]) for line in order.reshape(-1, stack[depth])]
        stack = stack | {depth: len(volumes[0])}
        back = np.moveaxis(np.arange(math.prod(stack.values())).reshape(*order.shape[:-1], -1), -1, at)
        results += [replace(volumes[i // stack[depth]][i % stack[depth]], stack=stack) for i in back.flat]
    return results
