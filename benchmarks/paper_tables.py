"""Rewrite the tables of docs/paper.md from the output of `jaxhcp paper --json`.

jaxhcp paper --json | python -m benchmarks.paper_tables
"""

import json
import sys
from pathlib import Path

from jaxhcp._cli.paper.display import cells, heading

PAGE = Path(__file__).parents[1] / "docs" / "paper.md"
BEGIN, END = "<!-- tables begin -->", "<!-- tables end -->"


def markdown(table: dict) -> str:
    headings, *rows = cells(table)
    lines = [f"| {' | '.join(line)} |" for line in (headings, ["--:"] * len(headings), *rows)]
    return "\n".join([f"### {heading(table)}", "", *lines])


def with_tables(page: str, tables: list[dict]) -> str:
    before, rest = page.split(BEGIN)
    _, after = rest.split(END)
    return "\n\n".join([before + BEGIN, *map(markdown, tables), END + after])


if __name__ == "__main__":
    tables = json.load(sys.stdin)["tables"]
    PAGE.write_text(with_tables(PAGE.read_text("utf-8"), tables), "utf-8")
