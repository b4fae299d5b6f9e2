"""Checks of settings, with errors that name the argument and what was expected."""

import math
import numbers
from typing import Any

import numpy as np


def _is_number(value: Any) -> bool:
    if isinstance(value, bool):
        return False
    return isinstance(value, numbers.Real) or (
        getattr(value, "shape", None) == () and np.dtype(value.dtype).kind in "iuf"
    )


def real_setting(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> float:
    """A number between `low` and `high`. It may equal `low` if `closed`."""
    if not _is_number(value):
        raise TypeError(f"{name} must be a real number, but got {value!r}.")
    if not (low < value < high or (closed and value == low)):
        interval = f"{'[' if closed else '('}{low:g}, {high:g})"
        raise ValueError(f"{name} must lie in {interval}, but got {value}.")
    return float(value)


def integer_setting(name: str, value: Any, least: int = 1) -> int:
    if not _is_number(value) or not math.isfinite(value) or value != int(value):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if not least <= value < 2**31:
        raise ValueError(f"{name} must be at least {least} and below 2**31, but got {value}.")
    return int(value)


def choice_setting(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def instance_setting(name: str, value: Any, kind: type, example: str) -> Any:
    if not isinstance(value, kind):
        forgot_call = isinstance(value, type) and issubclass(value, kind)
        got = f"the class itself: write {value.__name__}()" if forgot_call else _describe(value)
        raise TypeError(f"{name} must be {example}, but got {got}.")
    return value


def _describe(value: Any) -> str:
    return repr(value) if value is None or isinstance(value, str) else type(value).__name__
