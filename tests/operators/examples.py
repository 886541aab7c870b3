"""Operators as a user would write them."""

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
