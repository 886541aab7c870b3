import pytest
import torch

import fsr_torch as fsr
from tests import dense
from tests.operators.random_operators import peaked

SPACING = (2.5, 1, 0.7)


def scaled(bands):
    return bands / torch.tensor(SPACING, dtype=bands.dtype).view(3, 1, 1, 1)


@pytest.mark.parametrize("border", ["circular", "replicate"])
@pytest.mark.parametrize("padding", ["circular", "reflect"])
def test_the_solve_is_the_dense_one(padding, border):
    op, gradient = fsr.BlurDownsample(peaked(3, 3, 3), 2, padding), fsr.Gradient(border, spacing=SPACING)
    x = dense.rand(2, 1, 4, 6, 4)
    y, v = torch.rand_like(op(x)), gradient(x)
    dense.assert_near(v, scaled(fsr.Gradient(border)(x)), 1e-14)
    a, t = (dense.module_matrix(module, x.shape[2:]) for module in (op, gradient))
    dense.assert_near(gradient.adjoint(v), dense.product(t.T, v), 1e-12)
    dense.assert_near(fsr.solve(y, v, op, 0.01, gradient), dense.solve_transformed(y, v, a, t, 0.01), 1e-6)


@pytest.mark.parametrize("padding", [None, "replicate"])
def test_total_variation_is_that_of_the_scaled_differences(padding):
    op, y = fsr.BlurDownsample(peaked(3, 3, 3), 2), dense.rand(1, 1, 3, 3, 3)

    def objective(x):
        lengths = scaled(fsr.Gradient(padding or "circular")(x)).norm(dim=2)
        return (op(x) - y).square().sum() / 2 + 0.01 * lengths.sum()

    result = fsr.admm(y, op, fsr.TotalVariation(0.01, padding=padding, spacing=SPACING))
    assert result.objective.item() == pytest.approx(objective(result.x).item(), rel=1e-9)
    assert objective(result.x) < 0.97 * objective(
        fsr.admm(y, op, fsr.TotalVariation(0.01, padding=padding)).x
    )


def test_a_bad_spacing_is_named():
    with pytest.raises(ValueError, match=r"spacing must .*got 0"):
        fsr.Gradient(spacing=(1, 0))
    with pytest.raises(ValueError, match="spacing must be one number or one for each of 2 axes"):
        fsr.Gradient(spacing=SPACING)(torch.rand(1, 1, 4, 4))
