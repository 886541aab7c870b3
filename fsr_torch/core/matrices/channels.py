"""The operators that act on each pixel's channels."""

from torch import Tensor

from fsr_torch._tensors import Size
from fsr_torch.core.host import moved
from fsr_torch.core.matrices.base import Factors, Gram, Matrix, Period
from fsr_torch.core.products.channels import ChosenChannels, MixedChannels


class Mix(Matrix):
    """`matrix` is (B|1, outputs, inputs)."""

    mixes_channels = wraps = is_periodic = True

    def __init__(self, matrix: Tensor, size: Size) -> None:
        self.products = MixedChannels(matrix)
        self._matrix = matrix
        self.low = size
        self.batch, self.outputs = matrix.shape[:2]
        self.period = Period.of_one(len(size))

    def twin(self, size: Size, like: Tensor) -> Matrix:
        return Mix(moved(self._matrix, like), size)

    def factors(self) -> Factors:
        return Factors(self._matrix, None)


class ColourFilter(Matrix):
    """A mosaic. Its arguments are those of `ChosenChannels`."""

    mixes_channels = wraps = True
    outputs = 1

    def __init__(self, pattern: Size, period: Size, channels: int, size: Size, like: Tensor) -> None:
        self.products = ChosenChannels(pattern, period, channels, size, like)
        self._tile = pattern, period, channels
        self.low = size
        self.period = Period(period, period, (0, 0))
        self.is_periodic = all(n % p == 0 for n, p in zip(size, period, strict=True))

    def twin(self, size: Size, like: Tensor) -> Matrix:
        return ColourFilter(*self._tile, size, like)

    def build_gram(self) -> Gram:
        return _Identity(self.products)


class _Identity(Gram):
    """Each sample of y is another one of x."""

    exact = True

    def invert(self, r: Tensor, mu: Tensor) -> Tensor:
        return r / (1 + mu)
