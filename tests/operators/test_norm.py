import pytest
import torch

import fsr_torch as fsr
from tests import dense
from tests.operators.random_operators import peaked

BELL = fsr.kernels.gaussian(5, 1.0)


class Weighted(fsr.Degradation):
    def __init__(self):
        super().__init__()
        self.weights = torch.arange(1.0, 6).view(1, 5, 1, 1)

    def forward(self, x):
        return x * self.weights

    def adjoint(self, y, size=None):
        return y * self.weights


OPERATORS = {
    "blur": (lambda: fsr.BlurDownsample(torch.randn(3, 4), 2, "reflect"), (1, 1)),
    "kernels": (lambda: fsr.BlurDownsample(torch.randn(2, 5, 3, 3), 2), (2, 5)),
    "resize": (lambda: fsr.Resize(1.5), (1, 1)),
    "mosaic": (lambda: fsr.Mosaic("RGGB") @ fsr.BlurDownsample(BELL, 1), (1, 3)),
    "stack": (lambda: fsr.Stack(fsr.Resize(2), fsr.MixChannels(torch.rand(2, 7))), (1, 7)),
    "frames": (lambda: fsr.Frames(BELL, 2, torch.rand(3, 2)), (1, 1)),
    "varying": (lambda: fsr.VaryingBlur(peaked(2, 2, 3, 3), 2), (1, 1)),
    "gradient": (lambda: fsr.Gradient("replicate"), (1, 1)),
    "wavelet": (lambda: fsr.Wavelet("haar", 1), (1, 1)),
    "function": (lambda: fsr.Periodic(lambda x: x[:, :5] + x[:, 2:].roll(1, 2), 1, 7), (1, 7)),
    "own": (Weighted, (1, 5)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_norm_is_the_dense_matrixs(name):
    make, planes = OPERATORS[name]
    op, shape = make(), (*planes, 6, 8)
    expected = torch.linalg.matrix_norm(dense.whole_matrix(op, shape), 2).max().item()
    assert op.norm((6, 8)) == pytest.approx(expected, rel=1e-4)
    assert op.norm(shape) == pytest.approx(expected, rel=1e-4)


def test_large_complex_and_empty_operators():
    kernel = torch.randn(5, 5, dtype=torch.complex64)
    expected = torch.fft.fft2(kernel, (96, 128)).abs().max().item()
    assert fsr.BlurDownsample(kernel, 1).norm((96, 128)) == pytest.approx(expected, rel=2e-4)
    assert fsr.Gradient().norm((16, 32, 32)) == pytest.approx(12**0.5, rel=2e-4)
    assert fsr.BlurDownsample(torch.zeros(3, 3), 2).norm((8, 8)) == 0
    with pytest.raises(ValueError, match=r"give x's whole shape"):
        fsr.BlurDownsample(BELL, 2, "valid").norm((2, 2))
