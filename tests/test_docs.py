"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from fsr_torch.cli import main
from fsr_torch.io.files import to_image

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name)
def test_page(page, photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    to_image(photo[..., :63, :81]).save("photo.png")
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        exec(code, names)
    for line in re.findall(r"^(?:\.venv/bin/)?fsr (.*)$", text, re.MULTILINE):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line, comments=True))
        assert stop.value.code == 0, line
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
