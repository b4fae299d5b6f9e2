"""The manual: its `python` blocks run, each page in order, and its links lead somewhere."""

import re
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_code_blocks_run(page):
    matplotlib.use("agg")
    namespace = {"__name__": "manual"}
    for block in re.finditer(r"^```python\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE):
        # Blank lines make a traceback point at the page's own line.
        above = "\n" * PAGES[page].count("\n", 0, block.start(1))
        exec(compile(above + block[1], str(ROOT / page), "exec"), namespace)
    assert "jaxhcp" in namespace


def anchors(text):
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", PAGES[page], flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target.read_text("utf-8")), link
