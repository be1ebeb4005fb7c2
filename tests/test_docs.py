"""The manual's examples run, its links lead somewhere, and its lists are complete."""

import re
import runpy
import shlex

import pytest
from helpers import ROOT

from gfd_torch.evaluation.measures import MEASURES
from gfd_torch.reporting.tables import COLUMNS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, gfd, no_plots):
    text, names = read(page), {}
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists() and (not anchor or anchor in anchors(path)), (target, anchor)
    assert "-->\n<!-- end -->" not in text, "run make results"
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        for command, rest in re.findall(
            r"(?:gfd |train/)(simulate|detect|evaluate|fit)(?:\.py)?([^`\n]*)", code
        ):
            words = shlex.split(rest, comments=True)
            if "--multirun" in words:  # one job of the sweep stands for all
                words = [word.split(",")[0] for word in words if word != "--multirun"]
            # Long runs are only composed here; their configs run at a tiny size elsewhere.
            status, _, errors = gfd(
                command, *words, *["--cfg", "job"] * (command in ("fit", "evaluate"))
            )
            assert status == 0, errors


def test_tutorials_show_the_examples_as_they_are():
    listings = runpy.run_path(str(ROOT / "benchmarks" / "pages.py"))["listings"]()
    text = "".join(map(read, PAGES))
    shown = listings.keys() & set(re.findall(r"<!-- generated: (\S+) -->", text))
    assert len(shown) >= 4 and all(listings[name] in text for name in shown)


def test_every_column_is_explained():
    text = read(ROOT / "docs" / "columns.md")
    for column in {name for columns in COLUMNS.values() for name in columns} | {
        m.name for m in MEASURES
    }:
        assert f"`{column}`" in text or f"`{re.sub('_(low|high)$', '', column)}`" in text


def test_every_stored_figure_and_table_is_shown_or_linked_once():
    text = "".join(map(read, PAGES))
    for path in [*(ROOT / "docs" / "figures").iterdir(), *(ROOT / "docs" / "results").iterdir()]:
        assert text.count(f"{path.parent.name}/{path.name})") == 1, path
