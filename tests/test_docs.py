"""The examples in the README and the manual run as they are written."""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest

import enslm

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.M | re.S)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if re.search("```(python|sh)\n", page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, cli):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("experiment.toml").write_text(code)
        else:
            assert all(cli("", *shlex.split(line)[1:])[0] == 0 for line in code.splitlines())
        assert all(names[name].success for name in ("result", "run", "fit") if name in names)


def test_the_api_page_lists_every_public_name():
    assert set(re.findall(r"::: enslm\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))) == set(enslm.__all__)
