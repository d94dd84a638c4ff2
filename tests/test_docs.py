"""The manual's code runs and prints what it says, its links hold, and its reference is whole."""

import re
from pathlib import Path

import pytest

import gp
import torch_besselk
from examples import elevation

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_code_blocks(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {}, ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(block, namespace)
            printed = capsys.readouterr().out
        elif language == "text":
            assert printed == block


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links():
    """As plain Markdown. ``make docs`` checks the same links on the site."""
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    listed = set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", reference, re.MULTILINE))
    for package in (gp, torch_besselk):
        assert {f"{package.__name__}.{name}" for name in package.__all__} <= listed


def test_the_demo(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(elevation, "TRAIN", 200)
    elevation.main(tmp_path / "map.png")
    printed = capsys.readouterr().out
    assert "converged in" in printed and len(re.findall(r"nu (=|vary).*%", printed)) == 5
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
