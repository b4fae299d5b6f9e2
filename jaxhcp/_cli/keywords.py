"""The options of the solver protocol: words of the form key=value."""

import math
import re
from collections.abc import Callable
from typing import Any

from .._files.errors import InputError
from .options import LinearName, SolverName


def _tolerance(text: str) -> float:
    if not 0 <= (value := float(text)) < math.inf:
        raise ValueError
    return value


def _count(text: str) -> int:
    if not (0 <= (value := float(text)) < 2**31 and value.is_integer()):
        raise ValueError
    return int(value)


# Pyomo keeps the key "solver" for itself.
_KEYS: dict[str, tuple[Callable[[str], Any], str]] = {
    "tol": (_tolerance, "a number that is not negative"),
    "max_steps": (_count, "a whole number from 0 to 2147483647"),
    "method": (SolverName, f"one of {', '.join(SolverName)}"),
    "linear": (LinearName, f"one of {', '.join(LinearName)}"),
}
# PATH's names, and Ipopt's.
_ALIASES = {
    "convergence_tolerance": "tol",
    "major_iteration_limit": "max_steps",
    "max_iter": "max_steps",
}
# AMPL's solvers also take spaces in place of the equals sign, or around it.
_SETTING = re.compile(r"""([^\s=]+)(?:\s*=\s*("[^"]*"|'[^']*'|\S*)|\s+([-+.\d]\S*))?""", re.ASCII)


def read_keywords(environment: str, arguments: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The options, of which the arguments' prevail, and a note for each unknown key."""
    given = {}
    settings = [(key, value or number) for key, value, number in _SETTING.findall(environment)]
    for key, value in [*settings, *(word.partition("=")[::2] for word in arguments)]:
        given[_ALIASES.get(key.lower(), key.lower())] = key, value.strip("\"'")
    options, notes = {}, []
    for name, (key, value) in given.items():
        if name not in _KEYS:
            notes.append(f"The option {key} is unknown, and ignored. Known: {', '.join(_KEYS)}.")
            continue
        convert, expected = _KEYS[name]
        try:
            options[name] = convert(value.lower())
        except ValueError:
            raise InputError(f"{key}={value} is not valid. Give {expected}.") from None
    return options, notes
