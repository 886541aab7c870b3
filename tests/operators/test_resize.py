import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import fsr_torch as fsr
from tests import dense

FILTERS = ["bicubic", "bilinear", "box", "lanczos", "gaussian"]
PADDINGS = ["renormalize", "symmetric", "replicate", "reflect", "zeros"]
scales = st.tuples(st.floats(1, 5), st.floats(1, 5))


@given(st.sampled_from(["bicubic", "bilinear"]), scales, st.integers(8, 60), st.integers(8, 900))
def test_equals_interpolate(name, scale, height, width):
    x = dense.rand(2, 3, height, width)
    size = round(height / scale[0]), round(width / scale[1])
    expected = F.interpolate(x, size, mode=name, antialias=True)
    torch.testing.assert_close(fsr.Resize(scale, name)(x), expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", ["bicubic", "bilinear", "box", "lanczos"])
@pytest.mark.parametrize("scale", [1, 1.5, 2, 2.7, 4])
def test_equals_pillow(name, scale):
    x = torch.rand(1, 1, 36, 54)
    y = fsr.Resize(scale, name)(x)
    expected = Image.fromarray(x[0, 0].numpy()).resize(y.shape[:1:-1], Image.Resampling[name.upper()])
    dense.assert_near(y, torch.tensor(np.array(expected)), 1e-6)


def test_gaussian_has_a_deviation_of_half_an_output_pixel():
    x = dense.rand(1, 1, 30, 30)
    blur = fsr.BlurDownsample(fsr.kernels.gaussian(21, 2.5, dtype=x.dtype), 5, "replicate", offset=2)
    dense.assert_near(fsr.Resize(5, "gaussian", "replicate")(x), blur(x), 1e-4)


@pytest.mark.parametrize(
    ("padding", "mode"),
    [("symmetric", "symmetric"), ("replicate", "edge"), ("reflect", "reflect"), ("zeros", "constant")],
)
def test_padding_equals_resizing_a_padded_picture(padding, mode):
    x = dense.rand(1, 1, 15, 10)
    padded = torch.from_numpy(np.pad(x.numpy(), [(0, 0), (0, 0), (10, 10), (10, 10)], mode))
    expected = F.interpolate(padded, (14, 12), mode="bicubic", antialias=True)[..., 4:-4, 4:-4]
    dense.assert_near(fsr.Resize(2.5, padding=padding)(x), expected, 1e-13)


@given(
    st.sampled_from(FILTERS),
    st.sampled_from(PADDINGS),
    st.floats(1, 4),
    st.one_of(st.tuples(*[st.integers(1, 15)] * 2), st.tuples(*[st.integers(1, 6)] * 3)),
)
def test_adjoint_and_solve_agree_with_dense(name, padding, scale, size):
    op, x = fsr.Resize(scale, name, padding), dense.rand(2, 3, *size)
    a, y = dense.module_matrix(op, size), torch.rand_like(op(x))
    dense.assert_near(op.adjoint(y, size), dense.product(a.mT, y), 1e-13)
    dense.assert_near(fsr.solve(y, x, op, 1e-4), dense.solve(y, x, a, 1e-4), 1e-9)
    if name != "gaussian":
        dense.assert_near(fsr.solve(y.float(), x.float(), op, 1e-9), dense.solve(y, x, a, 1e-9), 1e-5)
    assert op(op.adjoint(y)).shape == y.shape


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.5,), "at least 1.*got 0.5"),
        ((2, "cubic"), "'bicubic'.*got 'cubic'"),
        ((2, "box", "mirror"), "padding"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        fsr.Resize(*arguments)
