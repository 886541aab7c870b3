"""Operators as a user would write them."""

import torch
import torch.nn.functional as F

import fsr_torch as fsr


class Average(fsr.Degradation):
    def forward(self, x):
        return F.avg_pool2d(x, 2)

    def adjoint(self, y, size=None):
        return F.interpolate(y, scale_factor=2) / 4


class Mixing(Average):
    """Each of two channels leaks into the other."""

    def forward(self, x):
        return super().forward(x + 0.3 * x.flip(1))

    def adjoint(self, y, size=None):
        return super().adjoint(y + 0.3 * y.flip(1))


class Checkered(fsr.Degradation):
    """Sees one sample in four, at full size."""

    def forward(self, x):
        y = x.new_zeros(x.shape)
        y[..., ::2, ::2] = x[..., ::2, ::2]
        return y

    def adjoint(self, y, size=None):
        return self(y)


class ExactAverage(Average):
    def gram_inverse(self, r, mu, size=None):
        return r / (1 / 4 + mu)


class Repeated(fsr.Degradation):
    """[I; I/2], along the channels, the rows or a new axis of frames."""

    def __init__(self, where="channels"):
        super().__init__()
        self.where = where

    def forward(self, x):
        if self.where == "frames":
            return torch.stack([x, x / 2], 1)
        return torch.cat([x, x / 2], 1 if self.where == "channels" else 2)

    def adjoint(self, y, size=None):
        first, second = y.unbind(1) if self.where == "frames" else y.chunk(2, 1 + (self.where == "rows"))
        return first + second / 2


class ExactRepeated(Repeated):
    def gram_inverse(self, r, mu, size=None):
        return (r - self(self.adjoint(r)) / (1.25 + mu)) / mu


class ExactMixing(fsr.Degradation):
    """Turns the first two channels into each other, so that A Aᵀ is the identity."""

    def forward(self, x):
        return torch.cat([0.6 * x[:, :1] + 0.8 * x[:, 1:2], 0.8 * x[:, :1] - 0.6 * x[:, 1:2], x[:, 2:]], 1)

    def adjoint(self, y, size=None):
        return self(y)

    def gram_inverse(self, r, mu, size=None):
        return r / (1 + mu)


class Unknown(fsr.Degradation):
    """Any operator, with its structure hidden."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x)

    def adjoint(self, y, size=None):
        return self.inner.adjoint(y, size)


class Masking(fsr.Degradation):
    def __init__(self, mask):
        super().__init__()
        self.register_buffer("mask", mask)

    def forward(self, x):
        return self.mask * x

    def adjoint(self, y, size=None):
        return self(y)
