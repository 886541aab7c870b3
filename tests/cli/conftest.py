import pytest
from PIL import Image

from fsr_torch.cli import main
from fsr_torch.io.files import to_image


@pytest.fixture
def fsr(tmp_path, monkeypatch, capsys, photo):
    """Run a command line in a folder that holds big.png and small.png. Returns what it printed."""
    monkeypatch.chdir(tmp_path)
    to_image(photo[..., :96, :120]).save("big.png")
    Image.open("big.png").resize((40, 32), Image.Resampling.BICUBIC).save("small.png")

    def run(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        printed = "".join(capsys.readouterr())
        assert stop.value.code == status, printed
        return printed

    return run
