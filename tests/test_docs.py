"""Runs the code in the manual: each page's blocks in order, in one folder and namespace."""

import re
import shlex
from pathlib import Path

import pytest

from qecnet.config import load_circuit_config, load_config
from tests.cli.commands import qecnet

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_runs(page, tmp_path, monkeypatch):
    """Blocks marked `sh` or `py` are not run: they install, need a cluster, or take minutes."""
    monkeypatch.chdir(tmp_path)
    namespace, text = {}, page.read_text("utf-8")
    for match in re.finditer(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        kind, code = match.groups()
        if kind == "python":
            exec(code, namespace)
        elif kind == "bash":
            for program, *arguments in map(shlex.split, code.splitlines()):
                assert (program, qecnet(*arguments)) == ("qecnet", 0)
        elif kind == "toml":
            path = Path((re.findall(r"`(\w+\.toml)`", text[: match.start()]) or ["c.toml"])[-1])
            path.write_text(code, "utf-8")
            (load_circuit_config if page.stem == "circuit" else load_config)(path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
