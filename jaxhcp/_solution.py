"""What goes into a solve and what comes out of it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ._backend.arrays import is_traced
from ._display.html import Rows, table
from ._display.text import brief
from ._status import Status

# The position of a name is the code that a solution stores for it.
METHOD_NAMES = (
    "start",
    "NIDP",
    "NE",
    "PGIN",
    "CNIDP",
    "Semismooth",
    "InteriorPoint",
    "ActiveSet",
    "Pivoting",
    "ProjectedGradient",
    "Descent",
)


class Point(eqx.Module):
    """A start: x, the free variables or multipliers y, and the partners w of x."""

    x: PyTree
    y: PyTree = None
    w: PyTree = None


class History(eqx.Module):
    """One entry for each step, measured after it. Entries past `Solution.steps` are NaN or zero.

    `merit` is ‖G‖ for the paper's methods and the method's own scaled merit otherwise. `projected`
    marks a step along a projected direction, and `reflected` one along its negative.
    """

    merit: Float[Array, "*batch steps"]
    residual: Float[Array, "*batch steps"]
    alpha_break: Float[Array, "*batch steps"]
    alpha_max: Float[Array, "*batch steps"]
    alpha: Float[Array, "*batch steps"]
    theta: Float[Array, "*batch steps"]
    linear_steps: Int[Array, "*batch steps"]
    projected: Bool[Array, "*batch steps"]
    reflected: Bool[Array, "*batch steps"]


class Solution(eqx.Module):
    """The returned point and how it was reached. `success` is exactly `residual <= tol`."""

    x: PyTree
    y: PyTree
    w: PyTree
    success: Bool[Array, "*batch"]
    residual: Float[Array, "*batch"]
    tol: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    linear_steps: Int[Array, "*batch"]
    projections: Int[Array, "*batch"]
    restarts: Int[Array, "*batch"]
    history: History | None
    _status: Int[Array, "*batch"]
    _method: Int[Array, "*batch"]

    @property
    def status(self) -> Any:
        """A `Status`; when traced or batched, an integer array that compares with one."""
        if is_traced(self._status) or np.ndim(self._status):
            return self._status
        return Status(int(self._status))

    @property
    def method(self) -> Any:
        """The name of the method that reached the point; an array of names for a batch."""
        names = np.asarray(METHOD_NAMES)[np.asarray(self._method)]
        return names if np.ndim(names) else str(names)

    def __bool__(self) -> bool:
        if is_traced(self.success) or np.ndim(self.success):
            raise TypeError(
                "A batched or traced Solution is neither true nor false. Use its success array, "
                "or test `is None`."
            )
        return bool(self.success)

    def __len__(self) -> int:
        return self._batch_shape[0]

    def __getitem__(self, index: Any) -> "Solution":
        """A member of a batch, or several: the index is as for `success`, and may be traced."""
        shape, parts = self._batch_shape, index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
        if not any(map(is_traced, parts)):
            np.broadcast_to(0, shape)[parts]  # JAX would clamp an index that is out of range
        else:
            jnp.zeros(shape)[parts]  # refuses more indices than the batch has axes

        def take(leaf: Any) -> Any:
            leaf = jnp.asarray(leaf) if any(map(is_traced, parts)) else leaf
            return leaf[parts + (slice(None),) * (leaf.ndim - len(shape))]

        return jax.tree.map(take, self)

    def __iter__(self) -> Iterator["Solution"]:
        return (self[k] for k in range(len(self)))

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        if shape := np.shape(self.residual):
            return shape
        raise TypeError(
            "This Solution is of one solve, so it has no members. Its unknowns are solution.x."
        )

    def __repr__(self) -> str:
        status = self._status
        if is_traced(status) or not eqx.is_array(status) or is_traced(self.residual):
            return eqx.tree_pformat(self)
        return "\n".join(self._batch_lines() if status.ndim else self._lines())

    def _repr_html_(self) -> str | None:
        if not has_values(self):
            return None
        if self.success.ndim:
            return batch_html("Batch", self, [])
        relation = "≤" if self.success else ">"
        rows = [
            ("residual", f"{self.residual:.2e} {relation} tol {self.tol:.2e}"),
            ("steps", f"{self.steps} ({self.method})"),
            ("linear steps", f"{self.linear_steps}"),
            ("projections, restarts", f"{self.projections}, {self.restarts}"),
            *self._unknowns(),
        ]
        if not self.success:
            rows.append(("advice", self.status.advice))
        return table(f"Solution: {self.status}", bool(self.success), rows)

    def _unknowns(self) -> Rows:
        parts = {"x": self.x, "y": self.y, "w": self.w}
        return [(name, brief(part)) for name, part in parts.items() if part is not None]

    def _lines(self) -> list[str]:
        steps = "1 step" if self.steps == 1 else f"{self.steps} steps"
        relation = "<=" if self.success else ">"
        lines = [
            f"Solution: {self.status} after {steps} ({self.method})",
            f"  residual {self.residual:.2e} {relation} tol {self.tol:.2e}",
            f"  {self.linear_steps} linear steps, {self.projections} projections, "
            f"{self.restarts} restarts",
        ]
        lines += [f"  {name} = {text}" for name, text in self._unknowns()]
        return lines if self.success else [*lines, f"  {self.status.advice}"]

    def _batch_lines(self) -> list[str]:
        codes, counts = np.unique(np.asarray(self._status), return_counts=True)
        outcomes = ", ".join(f"{n} {Status(code)}" for code, n in zip(codes, counts, strict=True))
        lines = [f"Solution: a batch of {self._status.size} ({outcomes})"]
        if self._status.size:
            steps = np.asarray(self.steps)
            lines.append(f"  steps: median {np.median(steps):g}, most {steps.max()}")
            lines.append(f"  largest residual {np.max(self.residual):.2e}")
        return lines


def has_values(solution: Solution) -> bool:
    """A gradient, a traced solution or a tree of shapes has none."""
    parts: tuple[Any, ...] = (solution.success, solution.residual)
    is_concrete = all(eqx.is_array(part) and not is_traced(part) for part in parts)
    return is_concrete and solution.success.dtype == bool


def batch_html(title: str, solutions: Solution, found: Rows) -> str:
    success, steps = np.asarray(solutions.success), np.asarray(solutions.steps)
    rows = []
    if success.size:
        rows = [
            ("steps", f"median {np.median(steps):g}, most {steps.max()}"),
            ("restarted", f"{np.count_nonzero(np.asarray(solutions.restarts))}"),
            ("largest residual", f"{np.max(np.asarray(solutions.residual)):.2e}"),
        ]
    codes, counts = np.unique(np.asarray(solutions.status)[~success], return_counts=True)
    failures = [(f"{n} {Status(c)}", Status(c).advice) for c, n in zip(codes, counts, strict=True)]
    caption = f"{title}: {success.sum()} of {success.size} solved"
    return table(caption, bool(success.all()), rows + found + failures)


class SolveError(RuntimeError):
    """A solve failed. `solution` holds the best point found, and its status."""

    # The lines that name the rows at fault, or the way to them until someone reads the message.
    _details: Sequence[str] | Callable[[], Sequence[str]] = ()

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def _lines(self) -> Sequence[str]:
        if callable(self._details):
            self._details = self._details()
        return self._details

    def _summary(self) -> str:
        return f"The solve failed. Pass throw=False to get its best point.\n{self.solution}"

    def __str__(self) -> str:
        return "\n  ".join([self._summary(), *self._lines()])

    def __reduce__(self) -> Any:
        self._lines()  # the problem's functions may not pickle
        return super().__reduce__()


class BadDataError(SolveError, ValueError):
    """A solve could not begin, because of the values in its data or its start."""

    def _summary(self) -> str:
        codes = np.ravel(self.solution.status)
        status = Status(codes[np.flatnonzero(codes)[0]])
        return f"{status}: {status.advice}"
