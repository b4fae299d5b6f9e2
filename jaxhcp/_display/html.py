"""Small tables, for Jupyter."""

import html

# Both can be read on a light and on a dark theme.
_GREEN, _RED = "#2e9447", "#e0483e"

Rows = list[tuple[str, str]]


def table(title: str, is_good: bool, rows: Rows) -> str:
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows
    )
    style = f"text-align:left;color:{_GREEN if is_good else _RED}"
    head = f'<tr><th colspan="2" style="{style}">{html.escape(title)}</th></tr>'
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
