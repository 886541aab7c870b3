import copy
import io
import sys

import pytest
import spandrel
import torch
from safetensors.torch import save_file

import fsr_torch as fsr
from tests.models import upscalers
from tests.models.upscalers import stored


@pytest.mark.parametrize("build", [upscalers.compact, upscalers.unshuffling, upscalers.transformer])
@pytest.mark.parametrize("size", [(1, 1), (5, 9), (17, 20)])
@torch.no_grad()
def test_it_gives_the_picture_that_spandrel_gives(build, size, tmp_path):
    path, y = stored(build(), tmp_path / "w.pth"), torch.rand(1, 3, *size)
    state = torch.get_rng_state()
    model = fsr.pretrained(path)
    assert torch.equal(state, torch.get_rng_state())
    assert isinstance(model, fsr.Consistent)
    assert torch.allclose(model.network(y), spandrel.ModelLoader().load_from_file(path)(y), atol=1e-6)


def test_highlights_beyond_1_are_kept(tmp_path):
    network = fsr.pretrained(stored(upscalers.compact(), tmp_path / "w.pth")).network
    assert network(torch.full((1, 3, 4, 4), 1.8)).mean() > 1.5


def test_it_trains_and_is_stored(tmp_path):
    model, y = fsr.pretrained(stored(upscalers.unshuffling(), tmp_path / "w.pt")), torch.rand(2, 3, 5, 6)
    op = fsr.Resize(2)
    before = model(y, op)
    model.train()(y, op).square().sum().backward()
    torch.optim.SGD(model.parameters(), 0.1).step()
    after = model.eval()(y, op)
    assert not torch.allclose(before, after, atol=1e-4)

    fsr.save_weights(model, tmp_path / "tuned.safetensors")
    torch.save(model, file := io.BytesIO())
    whole = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (fsr.pretrained(tmp_path / "tuned.safetensors"), whole, copy.deepcopy(model)):
        assert torch.equal(other(y, op), after)


def test_half_precision_only_where_the_network_has_it(tmp_path):
    y, op = torch.rand(1, 3, 8, 8), fsr.Resize(2)
    able = fsr.pretrained(stored(upscalers.compact(2), tmp_path / "a.pth"))
    assert {p.dtype for p in able.half().parameters()} == {torch.float16}
    unable = fsr.pretrained(stored(upscalers.transformer(), tmp_path / "b.pth"))
    expected = unable(y, op)
    with torch.autocast("cpu", torch.float16):
        assert torch.equal(unable(y, op), expected)
    assert torch.equal(unable.half()(y, op), expected)


def test_a_network_that_wants_no_tiles_gets_none(tmp_path):
    model, sizes = fsr.pretrained(stored(upscalers.compact(2), tmp_path / "w.pth")), []
    model.network.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].shape[3]))
    y = torch.rand(1, 3, 4, 700)
    fsr.upscale(y, 2, weights=model)
    assert max(sizes) < 700
    model.network.takes_tiles = False
    fsr.upscale(y, 2, weights=model)
    assert sizes[-1] == 700
    with pytest.warns(UserWarning, match="seams"):
        fsr.upscale(y, 2, weights=model, tile=256)


def _cut(path):
    path.write_bytes(stored(upscalers.compact(), path).read_bytes()[:-900])


def _changed(path, change):
    state = upscalers.compact().state_dict()
    change(state)
    save_file(state, path)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("write", "message"),
    [
        (_cut, "cut short"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: path.write_text("<html>Not found</html>"), "cut short"),
        (lambda path: torch.save(upscalers.plain(), path), "pickled code"),
        (lambda path: torch.save([1, 2], path), "state_dict alone"),
        (lambda path: torch.jit.script(upscalers.plain()).save(path), "TorchScript"),
        (lambda path: stored(upscalers.plain(), path), "spandrel knows none"),
        (lambda path: _changed(path, lambda state: state.pop("body.2.bias")), "do not fit"),
        (lambda path: _changed(path, lambda state: state["body.2.bias"].fill_(torch.nan)), "NaN"),
    ],
)
def test_a_file_that_is_no_upscaler_gets_one_line(write, message, tmp_path):
    write(tmp_path / "w.pt")
    with pytest.raises(ValueError, match=rf"^cannot load .*w\.pt: .*{message}.*$"):
        fsr.pretrained(tmp_path / "w.pt")


def test_without_spandrel_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "spandrel", None)
    with pytest.raises(ValueError, match=r"\[spandrel\]"):
        fsr.pretrained(stored(upscalers.compact(), tmp_path / "w.pth"))
