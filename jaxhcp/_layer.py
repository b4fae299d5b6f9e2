"""A solve as a part of a larger model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from ._backend.guarded import guarded, unguarded
from ._backend.settings import instance_setting
from ._methods.base import Solver
from ._problems import data
from ._problems.base import Problem
from ._solution import Point, Solution
from ._solve import solve, with_defaults


class Layer(eqx.Module):
    """`layer(inputs)` is the `Solution` of `solve(build(inputs), start, solver, **options)`.

    `build` is a function, or a module whose parameters then train with the rest of the model.
    The start and the tolerance are no parameters, so weight decay does not move them.
    """

    build: Callable[[Any], Problem]
    _start: PyTree
    solver: Solver | None
    _array_options: dict[str, PyTree]
    _static_options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(
        self,
        build: Callable[[Any], Problem],
        start: Point | Solution | PyTree = None,
        solver: Solver | None = None,
        **options: Any,
    ) -> None:
        with_defaults(options)
        if solver is not None:
            instance_setting("solver", solver, Solver, "a solver such as Auto() or NIDP()")
        self.build = data.as_function("build", build, "(inputs)")
        self._start, self.solver = guarded(start), solver
        arrays = {k: v for k, v in options.items() if eqx.is_array(v)}
        # Of the options, only the smoothing has a gradient to be trained by.
        self._array_options = {k: v if k == "smoothing" else guarded(v) for k, v in arrays.items()}
        self._static_options = tuple((k, v) for k, v in options.items() if not eqx.is_array(v))

    @property
    def start(self) -> Point | Solution | PyTree:
        return unguarded(self._start)

    def __call__(
        self, inputs: Any, start: Point | Solution | PyTree = None, *, key: Any = None
    ) -> Solution:
        """Solve from `start` if given. `key` is unused, and lets `equinox.nn.Sequential` call."""
        problem = self.build(inputs)
        instance_setting("What build returns", problem, Problem, "a problem such as LCP(M, q)")
        options: dict[str, Any] = dict(self._static_options) | unguarded(self._array_options)
        return solve(problem, self.start if start is None else start, self.solver, **options)
