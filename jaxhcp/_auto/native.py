"""The default solve of a dense LCP or QP: a kernel proposes, and the stopping rule judges."""

import jax.numpy as jnp
from jaxtyping import Array

from .._backend.arrays import count, finite_or
from .._core.form import Affine, Form, Units
from .._core.matrices import FullMatrix, SparseMatrix
from .._core.saddle import SaddleMatrix
from .._derivative.implicit import units_at
from .._methods.base import Solver
from .._methods.curvature import flatness
from .._methods.tally import Tally
from .._native import kernels
from .._native.choice import natively
from .._status import Status
from .._stopping.survey import take_survey
from .._stopping.terms import rounding_of_terms, share_of_terms
from .._stopping.tolerance import Target, ceiling, floor_share, short_of
from ..linear import Dense
from ..linear._system import LinearSolver
from .plan import Auto
from .schedule import scheduled_search
from .search import Flags, Setup

# Beyond these sizes, LAPACK's blocked factorisations repay the time that JAX takes to compile.
_MOST_VARIABLES, _MOST_PAIRS = 700, 1500


def suits_kernel(form: Form, solver: Solver, linear: LinearSolver, flags: Flags) -> bool:
    """The form may hold shapes in place of its arrays."""
    function = form.function
    is_default = isinstance(solver, Auto) and solver.linear is None and isinstance(linear, Dense)
    is_plain = flags.criterion == "natural" and flags.history_length is None and not flags.progress
    return (
        is_default
        and is_plain
        and form.box.smoothing is None
        and form.is_explicit
        and isinstance(function, Affine)
        and isinstance(function.blocks[0], FullMatrix | SparseMatrix)
        and 0 < _variables(form) <= _MOST_VARIABLES
        and function.offset.size <= _MOST_PAIRS
    )


def _variables(form: Form) -> int:
    return (form.function.offset if form.objective is None else form.objective.q).size  # type: ignore


def _blocks(form: Form) -> tuple[Array, Array]:
    """M or P, and A."""
    (matrix,), n = form.function.blocks, _variables(form)  # type: ignore[attr-defined]
    if isinstance(matrix, SaddleMatrix):
        return matrix.P, matrix.A
    array = matrix.to_array()
    return array[:n, :n], array[n:, :n]


def whole_search(setup: Setup, flags: Flags) -> Tally:
    """By the kernel if it suits the problem and the platform, and else in JAX."""
    if not suits_kernel(setup.posed.form, setup.solver, setup.linears[0], flags):
        return scheduled_search(setup, flags)

    def in_jax(setup: Setup) -> Tally:
        tally, form = scheduled_search(setup, flags), setup.posed.form
        point = tally.best[:2]
        units = tally.units or units_at(form.linearised(*point), point, setup.linears[0])
        return tally._replace(doubts=None, units=units)

    return natively(_by_kernel, in_jax, setup)


def _by_kernel(setup: Setup) -> Tally:
    form, x, w = setup.posed[:3]
    n, zero, is_qp = _variables(form), jnp.zeros_like(x), form.objective is not None
    lower, upper = (jnp.broadcast_to(v, x.shape).astype(x.dtype)[n * is_qp :] for v in form.box[:2])
    found = kernels.solve_affine(
        (*_blocks(form), form.function.offset[:n]),  # type: ignore[attr-defined]
        (lower, upper),
        (x[:n], (zero if w is None else w)[n:]),
        jnp.full((), jnp.nan, x.dtype) if setup.tol is None else setup.tol,
        count(setup.max_steps),
        is_qp,
        kernels.Precision(
            share_of_terms(x), floor_share(x), ceiling(x), rounding_of_terms(x), flatness(x)
        ),
    )
    units = Units(*form.swap(found.input_units, found.row_units), found.row_units)
    target = Target.of(form, "natural", setup.tol, take_survey(form, zero, zero))
    verdict, _, is_rounding_error = target.judge_exact(form.in_units(units), found.inputs)

    is_faulty = found.status >= int(Status.INVALID_DATA)
    residual = jnp.where(is_faulty, jnp.inf, verdict.residual)
    is_refused = is_faulty | (found.may_be_saddle == 1)
    tol = jnp.where(is_refused, short_of(residual, verdict.tol), verdict.tol)
    best = verdict._replace(
        x=finite_or(verdict.x, 0), w=finite_or(verdict.w, 0), residual=residual, tol=tol
    )
    failure = jnp.where(found.status == int(Status.SUCCESS), int(Status.STALLED), found.status)
    status = jnp.where(residual <= tol, int(Status.SUCCESS), failure)
    counts = found.steps, found.linear_steps, count(0), found.restarts
    is_rounding_error &= found.may_be_saddle == 0
    return Tally(best, status, found.method, *counts, is_rounding_error, None, None, units)
