"""What an old torch cannot do."""

import pytest
import torch

import fsr_torch as fsr
from fsr_torch._compat import CAN_COMPILE
from tests.stack.subjects import Network, picture


@pytest.mark.skipif(CAN_COMPILE, reason="needs an older torch")
@pytest.mark.parametrize(
    "run", [lambda f, y: torch.compile(f, backend="eager")(y), lambda f, y: torch.export.export(f, (y,))]
)
def test_compile_and_export_name_the_version_that_they_need(run):
    with pytest.raises(Exception, match=r"torch 2\.12 or later"):
        run(Network(fsr.Resize(2)), picture())
