"""The nonlinear operators, each a function of `xp`, which is NumPy or jax.numpy, and its operands.

Truth values are the numbers 0 and 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax


class Operator(NamedTuple):
    arity: int
    apply: Callable[..., Any]
    # For an operator that ignores the slopes of some operands: whether it uses each one's.
    uses_slopes: Callable[..., tuple] | None = None


def _plain(name: str, arity: int = 1) -> Operator:
    return Operator(arity, lambda xp, *operands: getattr(xp, name)(*operands))


def _stepped(apply: Callable[..., Any], arity: int) -> Operator:
    def as_number(xp: Any, *operands: Any) -> Any:
        return apply(xp, *operands).astype(operands[0].dtype)

    return Operator(arity, as_number, lambda *operands: (False,) * arity)


def _fixed_power(xp: Any, base: Any, exponent: Any) -> Any:
    # The slope in the exponent would be NaN at a negative base, even where it is multiplied by 0.
    return base ** (exponent if xp is np else lax.stop_gradient(exponent))


def _truncated(xp: Any, value: Any, places: Any, shift: float = 0.0) -> Any:
    return xp.trunc(value * 10**places + shift * xp.sign(value)) / 10**places


_UNARY = "abs square sqrt exp log log10 sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
_BINARY = "multiply divide power atan2 fmod minimum maximum"
_TESTS = "less less_equal equal greater_equal greater not_equal logical_and logical_or"

OPERATORS = {
    **{name: _plain(name) for name in _UNARY.split()},
    **{name: _plain(name, 2) for name in _BINARY.split()},
    **{name: _stepped(_plain(name).apply, 1) for name in ("floor", "ceil", "logical_not")},
    **{name: _stepped(_plain(name).apply, 2) for name in _TESTS.split()},
    "identity": Operator(1, lambda xp, a: a),
    "fixed_power": Operator(2, _fixed_power),
    "excess": Operator(2, lambda xp, a, b: xp.maximum(a - b, 0)),
    "quotient": _stepped(lambda xp, a, b: xp.trunc(a / b), 2),
    "trunc": _stepped(_truncated, 2),
    "round": _stepped(lambda xp, a, places: _truncated(xp, a, places, 0.5), 2),
    "if": Operator(
        3,
        lambda xp, test, then, otherwise: xp.where(test != 0, then, otherwise),
        lambda test, then, otherwise: (False, test != 0, test == 0),
    ),
}
