import subprocess
import sys

import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

import fsr_torch as fsr
from tests import dense

sizes = st.lists(st.integers(1, 7), min_size=2, max_size=3)
wavelets = st.sampled_from(["haar", "db2", "db7", "sym4", "coif2"])


def assert_adjoint(transform, x):
    v = torch.rand_like(transform(x))
    dense.assert_near((transform(x) * v).sum(), (x * transform.adjoint(v)).sum(), 1e-12)


@given(sizes, st.sampled_from(dense.PADDINGS))
def test_gradient_equals_numpy(size, padding):
    x = dense.rand(2, 3, *size)
    end = 0 if padding == "circular" else -1
    bands = [np.diff(x, axis=d, append=x.numpy().take([end], d)) for d in range(2, x.ndim)]
    torch.testing.assert_close(fsr.Gradient(padding)(x), torch.from_numpy(np.stack(bands, 2)))
    assert_adjoint(fsr.Gradient(padding), x)


@given(sizes, st.integers(1, 8), st.integers(1, 4))
def test_filter_bank_equals_scipy(size, rows, cols):
    x, filters = dense.rand(2, 1, *size), dense.rand(3, *[2] * (len(size) - 2), rows, cols)
    expected = dense.product(dense.blur_matrix(filters[None], size, [1] * len(size)), x)
    dense.assert_near(fsr.FilterBank(filters)(x), expected, 1e-13)
    assert_adjoint(fsr.FilterBank(filters), x)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db3", "sym8"])
def test_orthogonal_wavelet_equals_pywavelets(name):
    x = dense.rand(2, 3, 16, 24)
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(x.numpy(), name, "periodization", 3), axes=(2, 3))
    dense.assert_near(fsr.Wavelet(name, 3).half()(x), torch.from_numpy(expected), 1e-13)


@pytest.mark.parametrize("name", ["haar", "db3"])
def test_undecimated_wavelet_equals_pywavelets(name):
    x = dense.rand(2, 3, 16, 24)
    low, coarse, fine = pywt.swt2(x.numpy(), name, 2, trim_approx=True, norm=True)
    expected = torch.from_numpy(np.stack([*fine, *coarse, low], 2))
    dense.assert_near(fsr.Wavelet(name, 2, undecimated=True)(x), expected, 1e-13)


@given(wavelets, st.integers(1, 5), st.booleans(), st.integers(1, 40), st.integers(1, 40))
def test_wavelets_are_tight_at_any_size(name, levels, undecimated, height, width):
    transform, x = fsr.Wavelet(name, levels, undecimated), dense.rand(2, 2, height, width)
    assert transform(x).shape[-2:] == (height, width)
    dense.assert_near(transform.adjoint(transform(x)), x, 1e-10)
    assert_adjoint(transform, x)


def test_wavelets_load_late():
    script = """
import sys, torch, fsr_torch as fsr
fsr.Wavelet
assert not {"pywt", "PIL", "skimage", "typer"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fsr.Wavelet("bior2.2"), "not orthogonal"),
        (lambda: fsr.Wavelet("dmey"), "not orthogonal"),
        (lambda: fsr.Wavelet("harr"), "such as 'haar'.*got 'harr'"),
        (lambda: fsr.Wavelet(levels=0), "at least 1"),
        (lambda: fsr.Wavelet()(torch.ones(1, 1, 4, 4, 4)), "serves images"),
        (lambda: fsr.Gradient("wrap"), "got 'wrap'"),
        (lambda: fsr.Gradient().adjoint(torch.ones(1, 1, 4, 4)), r"\(B, C, 2, H, W\).*transform\(x\)"),
        (lambda: fsr.FilterBank(torch.ones(3, 3)), r"\(F, kh, kw\)"),
        (lambda: fsr.FilterBank(torch.ones(2, 1, 3, 3))(torch.ones(1, 1, 4, 4)), "do not fit"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
