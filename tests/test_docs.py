"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, gfd):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        for command, rest in re.findall(
            r"(?:gfd |train/)(simulate|detect|evaluate|fit)(?:\.py)?(.*)", code
        ):
            words = shlex.split(rest, comments=True)
            if "--multirun" in words:  # one job of the sweep stands for all
                words = [word.split(",")[0] for word in words if word != "--multirun"]
            # Long runs are only composed here; their configs run at a tiny size elsewhere.
            status, _, errors = gfd(
                command, *words, *["--cfg", "job"] * (command in ("fit", "evaluate"))
            )
            assert status == 0, errors
