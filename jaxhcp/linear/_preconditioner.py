"""Preconditioners: what the iterative solvers ask of one, and the user's own."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._backend.arrays import Vector, explicit_closure
from .._backend.settings import instance_setting
from .._core.layout import Posed
from .._core.matrices import Matrix
from ._system import Site


class Preconditioner(eqx.Module):
    def _bind(self, posed: Posed) -> "Preconditioner":
        return self

    @abc.abstractmethod
    def _build(self, matrix: Matrix, site: Site) -> Callable[[Vector], Vector]:
        """A linear function that approximates the inverse of `matrix`."""


def preconditioner_setting(preconditioner: Any) -> Any:
    is_function = callable(preconditioner) and not isinstance(preconditioner, type)
    if preconditioner is None or is_function:
        return preconditioner
    example = "linear.Jacobi(), linear.Multigrid(...) or a function (v, point, a, b) -> u"
    return instance_setting("preconditioner", preconditioner, Preconditioner, example)


def bind_preconditioner(preconditioner: Any, posed: Posed) -> Preconditioner:
    if isinstance(preconditioner, Preconditioner):
        return preconditioner._bind(posed)

    def on_vectors(v: Vector, x: Vector, w: Vector, a: Vector, b: Vector) -> Vector:
        weights = map(posed.unknowns.unflatten, (a, b))
        u = preconditioner(posed.rows.unflatten(v), posed.answer(x, w), *weights)
        flat = posed.unknowns.conform(u, "preconditioner returned", "one for each unknown")
        return flat.astype(v.dtype)

    return _UserFunction(explicit_closure(on_vectors, *[posed.x] * 5))


class _UserFunction(Preconditioner):
    """The user's approximate inverse, which knows nothing of the solver's scaling."""

    function: Callable[..., Vector]

    def _build(self, matrix: Matrix, site: Site) -> Callable[[Vector], Vector]:
        form = site.form
        x, w = form.to_user(site.x, site.w)
        b, a = form.to_user(site.b, site.a)
        length = jnp.hypot(a, b)
        rows = 1 if form.units is None else form.units.rows
        a, b = a / length, b / length
        point = [part.ravel() for part in (x, w, a, b)]
        return lambda v: self.function((v * rows).ravel(), *point).reshape(v.shape) / length
