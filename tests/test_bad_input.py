"""Mistakes get an error or a status that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhcp import (
    HCP,
    HLCP,
    LCP,
    MCP,
    NCP,
    NIDP,
    QP,
    Auto,
    Point,
    SolveError,
    Status,
    linear,
    solve,
)

EYE, ONES = np.eye(3), np.ones(3)


def _shifted(x, shift):
    return x - shift


MISTAKES = {
    r"M must have shape \(2, 2\)": lambda: LCP(EYE, [1, 2]),
    r"B must have shape \(3, 3\)": lambda: HLCP(EYE, np.ones((3, 2)), ONES),
    r"A must have shape \(m, 3\)": lambda: solve(QP(EYE, ONES, np.ones((2, 2)), 0, 1)),
    "q must be a vector": lambda: solve(LCP(EYE, np.ones((3, 1)))),
    "use solve_batch": lambda: solve(LCP(np.ones((2, 3, 3)), ONES)),
    "M must be rectangular": lambda: LCP([[1, 2], [3]], [1, 2]),
    "M is complex": lambda: LCP(1j * EYE, ONES),
    "q must hold real numbers": lambda: LCP(EYE, "abc"),
    "start is complex": lambda: solve(NCP(_shifted, 1.0), 1j * ONES),
    "is complex, but": lambda: solve(NCP(_shifted, 1j * ONES), ONES),
    "float32 or float64": lambda: solve(LCP(np.float16(EYE), np.float16(ONES))),
    "lower has 2 values": lambda: solve(LCP(EYE, ONES, [0, 0])),
    "A is None": lambda: QP(EYE, ONES, lower=0),
    r"M\(v\) must return a vector of 3": lambda: solve(LCP(lambda v: v[:2], ONES)),
    "start has for x 2 values": lambda: solve(LCP(EYE, ONES), [1, 1]),
    "start has for w 2 values": lambda: solve(NCP(_shifted, 1.0), Point(ONES, w=[1, 1])),
    "F must be a function": lambda: NCP(ONES),
    "F returned 2 values.*expected 3": lambda: solve(NCP(lambda x, _: x[:2]), ONES),
    "F returned None": lambda: solve(NCP(lambda x, _: None), ONES),
    r"F must take 2 arguments.*F\(x, args\)": lambda: solve(NCP(lambda x: x), ONES),
    "H returned 3 values.*expected 4": lambda: solve(HCP(lambda x, y, w, _: x), Point(ONES, 1.0)),
    "keys and shapes must match": lambda: solve(NCP(lambda x, _: {"b": x["a"]}), {"a": ONES}),
    "use jax.numpy in place": lambda: solve(NCP(lambda x, _: np.log(x)), ONES),
    "must be pure JAX": lambda: solve(LCP(lambda v: np.cumsum(np.array(v)), ONES)),
    "The problem has no args": lambda: solve(NCP(_shifted), ONES),
    "args holds a set": lambda: NCP(_shifted, {1, 2}),
    r"write Multigrid\(\)": lambda: linear.BiCGStab(preconditioner=linear.Multigrid),
    "NCP needs a start": lambda: solve(NCP(_shifted, 1.0)),
    "problem must be a problem": lambda: solve(_shifted, ONES),
    r"write NIDP\(\)": lambda: solve(LCP(EYE, ONES), solver=NIDP),
    "Pass the solver as solver=": lambda: solve(LCP(EYE, ONES), NIDP()),
    "tol must lie in": lambda: solve(LCP(EYE, ONES), tol=-1.0),
    "smoothing must lie in": lambda: solve(LCP(EYE, ONES), smoothing=np.nan),
    "max_steps must be an integer": lambda: solve(LCP(EYE, ONES), max_steps=2.5),
    "criterion must be one of": lambda: solve(LCP(EYE, ONES), criterion="energy"),
    "theta must lie in": lambda: NIDP(theta=1.5),
    "linear must be a solver": lambda: Auto(linear="gmres"),
    "method must be one of": lambda: linear.JaxScipy("qmr"),
    "restart must be at least 1": lambda: linear.GMRES(restart=0),
    "preconditioner must be": lambda: linear.GMRES(preconditioner=EYE),
    "preconditioner returned 2 values": lambda: solve(
        LCP(EYE, ONES), solver=Auto(linear=linear.GMRES(preconditioner=lambda v, *_: v[:2]))
    ),
    "pass a shape with 3 nodes": lambda: solve(
        LCP(EYE, ONES), solver=Auto(linear=linear.CGS(preconditioner=linear.Multigrid((2, 2))))
    ),
    r"pattern must have shape \(3, 3\)": lambda: solve(
        NCP(_shifted, 1.0), ONES, Auto(linear=linear.SparseLU(pattern=np.eye(2)))
    ),
    "80 GB.*linear.GMRES": lambda: solve(
        NCP(_shifted, 1.0), np.ones(10**5), NIDP(linear=linear.Dense())
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_raise_at_once(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def _root(x, shift):
    return jnp.sqrt(x - 2) - shift


BAD_VALUES = [
    (LCP(np.diag([1, np.nan, 1]), ONES, 0.0, ONES), ONES, Status.INVALID_DATA),
    (LCP(EYE, [1, np.inf, 1], 0.0, ONES), ONES, Status.INVALID_DATA),
    (LCP(EYE, ONES, np.nan, ONES), ONES, Status.INVALID_DATA),
    (LCP(EYE, ONES, 0.0, ONES), np.nan * ONES, Status.INVALID_DATA),
    (LCP(EYE, ONES, 0.0, [1, -1, 1]), ONES, Status.CROSSED_BOUNDS),
    (MCP(_root, 0, np.inf, np.nan * ONES), 3 * ONES, Status.INVALID_DATA),
    (MCP(_root, 0, np.inf, ONES), ONES, Status.UNDEFINED_START),
]


@pytest.mark.parametrize("problem, start, status", BAD_VALUES)
def test_bad_values_have_their_own_status_and_message(problem, start, status):
    solution = solve(problem, start, NIDP(), throw=False)
    assert (solution.status, solution.steps, solution.success) == (status, 0, False)
    assert np.isfinite([solution.x, solution.w]).all()
    with pytest.raises(SolveError, match=status.advice[:25]) as caught:
        solve(problem, start, NIDP())
    assert isinstance(caught.value, ValueError)


def test_bad_values_are_a_status_when_traced():
    def status(q, upper):
        return solve(LCP(EYE, q, 0, upper), throw=False).status

    statuses = jax.vmap(status)(np.stack([-ONES, np.nan * ONES, ONES]), np.array([2, 2, -1]))
    assert list(statuses) == [Status.SUCCESS, Status.INVALID_DATA, Status.CROSSED_BOUNDS]
