"""Print a table, and keep it as the current one in a page of the docs."""

import re
from pathlib import Path

from rich.console import Console
from rich.markdown import Markdown

DOCS = Path(__file__).parent.parent / "docs"
console = Console(stderr=True)


def markdown_table(header, rows) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, header, rows, write: bool) -> None:
    """With `write`, replace what stands between the page's `<!-- name -->` markers."""
    table = markdown_table(header, rows)
    Console().print(Markdown(table))
    if write:
        path, marker = DOCS / page, f"<!-- {name} -->"
        pattern = re.compile(f"{marker}.*?{marker}", re.DOTALL)
        text, found = pattern.subn(lambda _: f"{marker}\n{table}\n{marker}", path.read_text())
        if not found:
            raise SystemExit(f"{path} has no pair of {marker} markers.")
        path.write_text(text)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def megabytes(size: float) -> str:
    return f"{size / 1e6:.0f} MB"
