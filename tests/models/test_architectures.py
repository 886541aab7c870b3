"""Every architecture that spandrel lists works as in spandrel's own call, or is refused by name."""

import pkgutil

import pytest
import spandrel
import spandrel.architectures
import torch

import fsr_torch as fsr
from fsr_torch.models.half_quadratic import HalfQuadratic
from fsr_torch.models.weights import foreign_network
from tests import dense
from tests.models.architectures import DENOISERS, LARGE, REFUSED, WORKING, build
from tests.models.upscalers import stored

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(torch|spandrel)", "ignore::FutureWarning")


def each(table):
    names = [pytest.param(name, marks=[pytest.mark.slow] if name in LARGE else []) for name in table]
    return pytest.mark.parametrize("name", names)


def seeded(call, *arguments):
    """AuraSR draws noise."""
    torch.manual_seed(0)
    return call(*arguments)


def test_the_tables_hold_every_architecture():
    listed = {module.name for module in pkgutil.iter_modules(spandrel.architectures.__path__)}
    tested = {name.partition(".")[0] for name in WORKING | REFUSED}
    assert {name for name in listed if not name.startswith("_")} == tested


@each(WORKING)
def test_it_works(name, tmp_path):
    path = stored(build(name), tmp_path / "w.pth")
    theirs, model = spandrel.ModelLoader().load_from_file(path).eval(), fsr.pretrained(path)
    network = foreign_network(model)
    assert isinstance(model, HalfQuadratic) == (name in DENOISERS)
    if name in DENOISERS:
        model.h.rounds = 2
    y = torch.rand(2, theirs.input_channels, 9, 12)
    op = fsr.Resize(theirs.scale if name not in DENOISERS else 2)

    with torch.no_grad():
        alone = [seeded(theirs, one.clone()) for one in y.split(1)]
        dense.assert_near(seeded(network, y[:1]), alone[0], 1e-5)
        if name != "AuraSR":
            dense.assert_near(network(y), torch.cat(alone), 1e-4)
        for bands in (1, 5):
            x = model(torch.rand(1, bands, 9, 12), op)
            assert x.shape == op.adjoint(torch.rand(1, bands, 9, 12)).shape
            assert x.isfinite().all()

    before = y.clone()
    model(y.requires_grad_(), op).square().mean().backward()
    assert torch.equal(y, before)
    gradients = [tensor.grad for tensor in (y, *model.parameters()) if tensor.grad is not None]
    assert len(gradients) > 1
    assert all(gradient.isfinite().all() for gradient in gradients)


@each(REFUSED)
def test_it_is_refused_by_name(name, tmp_path):
    path = stored(build(name), tmp_path / "w.pth")
    known_as = spandrel.ModelLoader().load_from_file(path).architecture.name
    with pytest.raises(ValueError, match=f"it holds a {known_as}, which"):
        fsr.pretrained(path)


@pytest.mark.parametrize("name", ["SPAN", "PLKSR", "PLKSR.RealPLKSR"])
def test_gradients_reach_as_many_weights_in_evaluation_as_in_training(name, tmp_path):
    def reached(model):
        model.zero_grad()
        model(torch.rand(1, 3, 8, 8), fsr.Resize(4)).square().mean().backward()
        return {key for key, weight in model.named_parameters() if weight.grad is not None}

    model = fsr.pretrained(stored(build(name), tmp_path / "w.pth"))
    assert reached(model) == reached(model.train())
