"""The code for diffusion samplers in docs/research.md against dense algebra."""

import re
from pathlib import Path

import pytest
import torch

import fsr_torch as fsr
from tests import dense

SIZE, R, SIGMA = (8, 10), 0.7, 0.05


@pytest.fixture(scope="module")
def recipes():
    page = (Path(__file__).parents[1] / "docs" / "research.md").read_text(encoding="utf-8")
    text, names = page.partition("## Diffusion samplers")[2], {"torch": torch, "fsr": fsr}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    return names


@pytest.mark.parametrize("padding", ["circular", "reflect"])
def test_the_recipes_for_samplers(recipes, padding, monkeypatch):
    kernel = dense.rand(3, 3) / 9 + fsr.kernels.gaussian(3, 0.5)
    op, a = fsr.BlurDownsample(kernel, 2, padding), dense.blur_matrix(kernel, SIZE, (2, 2), padding)[0, 0]
    x0, y, (m, n) = dense.rand(1, 1, *SIZE), dense.rand(1, 1, 4, 5), a.shape
    residual, inverse = y.flatten() - a @ x0.flatten(), torch.linalg.pinv(a)
    expected = {
        "pseudo_inverse": ((y, op), inverse @ y.flatten()),
        "null_space_projection": ((x0, y, op), x0.flatten() + inverse @ residual),
        "guidance": (
            (x0, y, op, R, SIGMA),
            a.T @ torch.linalg.solve(R**2 * a @ a.T + SIGMA**2 * torch.eye(m).double(), residual),
        ),
    }
    for name, (arguments, value) in expected.items():
        torch.testing.assert_close(recipes[name](*arguments).flatten(), value, atol=1e-7, rtol=0)

    # The sample is affine in its draws. Zeros give its mean, and unit vectors a root of its covariance.
    draws = torch.eye(m + n + 1, m + n).double().split([m, n], 1)
    monkeypatch.setattr(torch, "randn_like", lambda t: draws[t.shape[2:] == SIZE].view(t.shape))
    batch = (t.expand(m + n + 1, -1, -1, -1) for t in (x0, y))
    samples = recipes["posterior_sample"](*batch, op, R, SIGMA).flatten(1)
    covariance = torch.linalg.inv(a.T @ a / SIGMA**2 + torch.eye(n).double() / R**2)
    mean, root = samples[-1], samples[:-1] - samples[-1]
    torch.testing.assert_close(mean, covariance @ (a.T @ y.flatten() / SIGMA**2 + x0.flatten() / R**2))
    torch.testing.assert_close(root.T @ root, covariance)
