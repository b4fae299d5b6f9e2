"""The .sol file that answers an .nl file. See Gay, "Hooking Your Solver to AMPL"."""

from pathlib import Path

import numpy as np

from .header import Header


def write_sol(
    path: Path, header: Header, message: str, code: int, primal: np.ndarray, dual: np.ndarray | None
) -> None:
    """As text, which AMPL also takes in answer to a binary file."""
    dual = np.zeros(0) if dual is None else dual
    # An empty line ends the message.
    lines: list[object] = [*filter(str.strip, message.splitlines()), ""]
    tolerance = [] if header.bound_tolerance is None else [header.bound_tolerance]
    if header.options:
        lines += ["Options", len(header.options) + 2 * len(tolerance), *header.options]
        lines += [header.rows, dual.size, header.variables, primal.size, *tolerance]
    lines += [*dual.tolist(), *primal.tolist(), f"objno 0 {code}", ""]
    path.write_text("\n".join(map(str, lines)), "utf-8")
