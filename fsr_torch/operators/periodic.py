"""A user's function as an operator with a closed form."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor, nn

from fsr_torch.core.autograd import dispatch
from fsr_torch.core.autograd.elementary import Elementary
from fsr_torch.core.autograd.linear import Linear
from fsr_torch.core.geometry import Layout, centred
from fsr_torch.core.matrices.responses import Responses, check_answers, impulse_batch, probes
from fsr_torch.operators.base import Builtin, Degradation
from fsr_torch.operators.channels import phases_as_channels
from fsr_torch.operators.custom import Custom
from fsr_torch.operators.description import Observed
from fsr_torch.operators.pairs import on_pairs
from fsr_torch.support.cache import Cache, sealed
from fsr_torch.support.checks import check_float, check_images, check_size, each, per_axis, whole
from fsr_torch.support.compat import weight_dtype
from fsr_torch.support.complex import by_parts, from_pairs, to_pairs
from fsr_torch.support.modes import tracing
from fsr_torch.support.precision import unrounded
from fsr_torch.support.tensors import Size, no_autocast, stand_in, working

MOST_SAMPLES = 1 << 27
"""Of the responses to all impulses: 512 MB in float32, and several times that while they are decomposed."""
_AT_ONCE = 1 << 24
"""The function is given impulses of up to so many samples in one batch."""


class Periodic(Builtin):
    """Any linear function that commutes with circular shifts by `period`. It needs no adjoint.

    Its responses to C·period² impulses give the exact solve. They are kept while the function stays the same,
    and gradients reach whatever it reads. The first solve tries it on random pictures, and refuses a function
    that is not linear or not periodic.

    Args:
        function: A function or a module from (B, C, H, W) to (B, …, h, w), that treats all samples alike.
        period: A whole number, or one for each axis, that divides x's size. It is 1 for a convolution, and
            the stride for a strided one. A volume needs all three.
        channels: C, the channels of x.

    Example:
        >>> conv = torch.nn.Conv2d(3, 4, 3, stride=2, padding=1, padding_mode="circular", bias=False)
        >>> op = fsr.Periodic(conv, period=2, channels=3)
        >>> y = op(torch.rand(1, 3, 16, 16))
        >>> torch.allclose(op(fsr.solve(y, None, op, 1e-8)), y, atol=1e-5)
        True
    """

    padding = "circular"

    def __init__(
        self, function: Callable[[Tensor], Tensor], period: int | Sequence[int], channels: int
    ) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"function must be a function or a module, got {type(function).__name__}")
        self.function = function
        self.period = each(period, lambda value: whole("period", value))
        self.channels = whole("channels", channels)
        self._measured = Cache()
        self._answered = Cache()

    def forward(self, x: Tensor) -> Tensor:
        check_images("x", x, complex_too=True)
        self._check_shape(tuple(x.shape))
        with unrounded(x):
            return self._on_complex(x) if x.is_complex() else self.function(x)

    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        self._check("y", y)
        self._run_hooks(y, size)
        if y.is_complex():
            return from_pairs(on_pairs(self).adjoint(to_pairs(y), size))
        packed = working(self._packed(y))
        x = stand_in(self._shape_for(y, size), packed)
        linear = self._linear_onto(y, x)
        if isinstance(linear, Elementary):
            return dispatch.multiply(linear, packed, transposed=True).to(y.dtype)
        return linear.adjoint(packed).to(y.dtype)

    def extra_repr(self) -> str:
        return f"period={self.period}, channels={self.channels}"

    def _linear(self, x: Tensor) -> Linear:
        shape = tuple(x.shape)
        period = self._check_shape(shape)
        low = self._packed(stand_in(self._image_shape(x), x)).shape[1:]
        grid = [n // p for n, p in zip(shape[2:], period, strict=True)]
        if any(m % n for m, n in zip(low[1:], grid, strict=True)):
            raise ValueError(
                f"the function is not periodic: it turns the size {shape[2:]} into {tuple(low[1:])}, "
                f"which is no whole number of samples for each period of {self.period}; pad circularly"
            )
        if self.channels * math.prod(period) * math.prod(low) > MOST_SAMPLES:
            return self._iterated(x, period)
        grids = tuple([centred(n, m) for n, m in zip(shape[2:], low[1:], strict=True)])
        layout = Layout(self.padding, grids, channels=(self.channels, low[0]), options=period)
        return Elementary(Responses, layout, (self._answers(x, period),), self._cache)

    def _on_pairs(self) -> "Periodic":
        found = Periodic(lambda x: to_pairs(self._on_complex(from_pairs(x))), self.period, 2 * self.channels)
        found._measured = self._measured
        found._answered = self._answered
        return found

    def _answers(self, x: Tensor, period: Size) -> Tensor:
        """The answers to the probes and impulses, (1, count, C, …). A call on one probe shows any change."""
        shape = tuple(x.shape[1:])

        def ask() -> Tensor:
            batch = torch.cat([probes(shape, period, x), impulse_batch(shape, period, x)])
            parts = [batch] if tracing() else batch.split(max(_AT_ONCE // math.prod(shape), len(period) + 2))
            return self._packed(torch.cat([self._call(part) for part in parts]))[None]

        if tracing():
            return ask()
        probe = self._measured.get(x, ("probe", shape), lambda: probes(shape, period, x)[:1].clone())
        answer = self._call(probe.clone())
        if answer.requires_grad:
            return ask()
        return self._answered.get(x, (shape, period), lambda: sealed(ask()), [answer], costly=True)

    def _on_complex(self, x: Tensor) -> Tensor:
        """A function that is real takes each part by itself."""
        weights = list(self.function.parameters()) if isinstance(self.function, nn.Module) else []
        if weights and not any(weight.is_complex() for weight in weights):
            return by_parts(self.function, x)
        try:
            return self.function(x)
        except RuntimeError:  # much of torch takes no complex tensors
            return by_parts(self.function, x)

    def _call(self, x: Tensor) -> Tensor:
        """Probes and impulses are exact in every dtype, so a module is asked in its own."""
        if isinstance(self.function, nn.Module):
            x = x.to(weight_dtype(self.function, x))
        with no_autocast(x), unrounded(x):
            y = self.function(x)
        if isinstance(y, Tensor) and y.is_complex():
            raise TypeError(
                f"the function gives {y.dtype} for real pictures; make y complex with .to({y.dtype})"
            )
        check_float("the function's result", y)
        if y.ndim < x.ndim or y.shape[0] != x.shape[0]:
            raise ValueError(
                f"the function turned shape {tuple(x.shape)} into {tuple(y.shape)}; "
                "expected it to keep the batch, an axis of channels, and the picture's axes"
            )
        return y

    def _iterated(self, x: Tensor, period: Size) -> Linear:
        """Where the responses would be too large, autograd gives the adjoint for conjugate gradients."""
        with torch.inference_mode(False), torch.enable_grad():
            answers = self._call(probes(tuple(x.shape[1:]), period, x).requires_grad_().clone())
        check_answers(self._packed(answers)[None], tuple(x.shape[2:]), period)
        if tracing() or not answers.requires_grad:
            raise ValueError(
                f"the blocks for {self.channels} channels and a period of {self.period} are too large for "
                f"memory at the size {tuple(x.shape[2:])}, and iterations need an eager call and a function "
                "that autograd can follow; give the least period, or solve in tiles"
            )
        return Custom(_ByAutograd(self, tuple(x.shape)), x, inverts=False).verified(x)

    def _image_shape(self, x: Tensor) -> Size:
        def measure() -> Size:
            with torch.no_grad():
                return tuple(self._call(x.new_zeros(1, *x.shape[1:])).shape[1:])

        self._check_shape(tuple(x.shape))
        return x.shape[0], *self._measured.derive(x, ("image", x.shape[1:]), measure)

    def _shape_for(self, y: Tensor, size: Sequence[int] | None) -> Size:
        if size is None:
            return self._sharp_shape(y)
        return y.shape[0], self.channels, *check_size(size, self._axes)

    def _sharp_shape(self, y: Tensor) -> Size:
        if tracing():
            size = self._implied_size(y, self._steps()[0])
        else:
            size = self._measured.get(y, ("size", y.shape[1:]), lambda: self._find_size(y))
        return y.shape[0], self.channels, *size

    def _find_size(self, y: Tensor) -> Size:
        """A function may serve one size alone, so each likely one is tried."""
        errors = []
        for steps in self._steps():
            try:
                return self._implied_size(y, steps)
            except (RuntimeError, ValueError, IndexError) as error:
                errors.append(error)
        raise ValueError(
            f"the function gives no y of shape {tuple(y.shape)} from {self.channels} channels ({errors[0]}); "
            "check period and channels, or show the size of x with a prior"
        ) from errors[0]

    def _implied_size(self, y: Tensor, steps: Size) -> Size:
        """From one call on the size that would give y, if each period of x gave so many samples."""
        axes = len(steps)
        low = y.shape[-axes:]
        period = per_axis("period", self.period, axes)
        tried = [max(m // q, 1) * p for m, q, p in zip(low, steps, period, strict=True)]
        found = self._image_shape(stand_in((1, self.channels, *tried), working(y)))[-axes:]
        return tuple([n * m // got for n, m, got in zip(tried, low, found, strict=True)])

    @property
    def _axes(self) -> int:
        return len(self.period) if isinstance(self.period, tuple) else 2

    def _steps(self) -> list[Size]:
        """How many samples of y a period of x may give along each axis, from the fewest up."""
        period = per_axis("period", self.period, self._axes)
        return list(product(*[[q for q in range(1, p + 1) if p % q == 0] for p in period]))

    def _check(self, name: str, y: Observed) -> None:
        check_float(name, y, complex_too=True)
        check_images(name, y.flatten(1, 2) if y.ndim == 6 else y, True)  # as the gradients of a volume have

    def _packed(self, y: Tensor) -> Tensor:
        """All axes between the batch and the picture's become the channels."""
        return y.flatten(1, -1 - self._axes)

    def _unpacked(self, packed: Tensor, like: Tensor) -> Tensor:
        return packed.reshape(like.shape)

    def _pictures(self, y: Tensor) -> list[Tensor]:
        size = self._sharp_shape(y)[2:]
        steps = zip(y.shape[-len(size) :], per_axis("period", self.period, len(size)), size, strict=True)
        return [phases_as_channels(self._packed(y), tuple([m * p // n for m, p, n in steps]))]

    def _scale(self, y: Tensor, shape: Size) -> float:
        return super()._scale(self._packed(y), shape)

    def _check_shape(self, shape: Size) -> Size:
        """Refuse an x that it cannot take, and return the period of each axis."""
        if shape[1] != self.channels:
            raise ValueError(
                f"x has shape {shape}, but channels is {self.channels}; expected the same number"
            )
        if len(shape) == 5 and not isinstance(self.period, tuple):
            raise ValueError(
                f"x is a volume of shape {shape}, so give a period for each axis, as {(self.period,) * 3}"
            )
        period = per_axis("period", self.period, len(shape) - 2)
        if any(n % p for n, p in zip(shape[2:], period, strict=True)):
            raise ValueError(f"the period {self.period} must divide x's size {shape[2:]}; crop the picture")
        return period


class _ByAutograd(Degradation):
    """A `Periodic` for x of one shape, as an operator of the user's own."""

    padding = "circular"

    def __init__(self, periodic: Periodic, shape: Size) -> None:
        super().__init__()
        self.periodic = periodic
        self._shape = shape

    def forward(self, x: Tensor) -> Tensor:
        return self.periodic._packed(self.periodic._call(x)).to(x.dtype)

    def adjoint(self, y: Tensor, size: Sequence[int] | None = None) -> Tensor:
        create_graph = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(self._shape, dtype=y.dtype, device=y.device, requires_grad=True)
            return torch.autograd.grad(self(x.clone()), x, y.clone(), create_graph=create_graph)[0]
