"""Writes generated text into the manual, between a page's markers."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
_MARKED = re.compile(r"(<!-- generated: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)

Table = Sequence[Mapping[str, str]]


def markdown(table: Table) -> str:
    columns = list(dict.fromkeys(key for row in table for key in row))
    rows = [columns, ["---"] * len(columns), *([row.get(k, "") for k in columns] for row in table)]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def listings() -> dict[str, str]:
    """Each example as a block of code, under its file's name."""
    languages = {".py": "python", ".m": "matlab"}
    return {
        path.name: f"```{languages[path.suffix]}\n{path.read_text(encoding='utf-8')}```"
        for path in (ROOT / "examples").iterdir()
        if path.suffix in languages
    }


def fill(texts: Mapping[str, str]) -> None:
    """Fills the markers that have those names, and leaves the others."""

    def filled(marked: re.Match[str]) -> str:
        opening, name, closing = marked.groups()
        return f"{opening}\n{texts[name]}\n\n{closing}" if name in texts else marked[0]

    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        page.write_text(_MARKED.sub(filled, page.read_text(encoding="utf-8")), encoding="utf-8")
