"""A square system of complementarity rows and equations, as an `MCP`."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from ..._problems.function_kinds import MCP
from ..._solution import Solution
from ..errors import InputError
from .graph import Affine
from .model import NlModel, Rows, binding_rows
from .names import Labels, Names
from .program import Program
from .segments import Contents


class _StandIns(NamedTuple):
    """Variables v that Pyomo adds, to write x ⊥ F(x) as the row x ⊥ v and the equation v = F(x).

    Putting F back halves the problem, and restores any monotonicity that the model has.
    """

    variables: np.ndarray
    equations: np.ndarray
    values: Affine  # of the variables, in terms of the others


class Complementarity(NlModel):
    """x holds the file's variables but for stand-ins, and then a multiplier for some bounds.

    A bounded variable that complements no row cannot be paired with an equation, which would then
    be allowed to fail at the bound. It is paired with a free multiplier, and the multiplier with
    the equation.
    """

    def __init__(self, contents: Contents, labels: Labels, notes: list[str]) -> None:
        super().__init__(contents, labels, notes)
        (lower, upper), partners = contents.bounds, contents.partners
        paired = np.flatnonzero(partners >= 0)
        equations, spare = _square_rest(contents, labels)
        residuals = contents.rows.minus(np.where(partners < 0, contents.ranges.lower, 0))
        self._stand_ins = stand_ins = _find_stand_ins(contents, residuals, equations, spare)
        equations = np.setdiff1d(equations, stand_ins.equations)
        spare = np.setdiff1d(spare, stand_ins.variables)
        self._kept = kept = np.setdiff1d(np.arange(lower.size), stand_ins.variables)

        row_of = np.full(lower.size, -1)
        row_of[partners[paired]] = paired
        row_of[spare] = equations[_matching(contents.pattern[equations][:, spare])]
        bounded = spare[np.isfinite(lower[spare]) | np.isfinite(upper[spare])]
        rows = np.r_[np.where(np.isin(kept, bounded), -1, row_of[kept]), row_of[bounded]]

        # Entries of F with no row: a bounded variable's multiplier, or 0 for a fixed variable.
        outputs = _rows_or_zeros(_substituted(residuals, stand_ins), rows)
        places = np.searchsorted(kept, bounded), np.arange(bounded.size)
        multipliers = scipy.sparse.csr_array(
            (np.ones(bounded.size), places), shape=(rows.size, bounded.size)
        )
        matrix = scipy.sparse.hstack([outputs.matrix, multipliers], format="csr")
        columns = np.r_[kept, outputs.matrix.shape[1] + np.arange(bounded.size)]
        program = Program(contents.nodes, Affine(matrix, outputs.offset), columns)
        added = (f"multiplier of the bounds of {labels.variables[k]}" for k in bounded)
        self.names = Names((*labels.variables.take(kept), *added))
        self.row_names = Names(
            labels.rows[row] if row >= 0 else f"bounds of {name}"
            for row, name in zip(rows.tolist(), self.names, strict=True)
        )
        free = np.full(bounded.size, np.inf)
        self.problem = MCP(
            Rows(program, self.row_names, self.names),
            np.r_[lower[kept], -free],
            np.r_[upper[kept], free],
        )
        self.start = np.r_[contents.start[kept], np.zeros(bounded.size)]
        self._loose_rows = _rows_with_unstated_bounds(contents)
        if unstated := labels.variables.take(partners[self._loose_rows]):
            notes.append(
                f"The bounds of {unstated.brief()} go beyond those in their complementarity "
                "conditions. Each row is paired with all the bounds of its variable."
            )

    def primal(self, solution: Solution) -> np.ndarray:
        kept, stand_ins = self._kept, self._stand_ins
        values = np.zeros(self.contents.header.variables)
        values[kept] = np.asarray(solution.x)[: kept.size]
        program = Program(self.contents.nodes, stand_ins.values, kept)
        values[stand_ins.variables] = program.on_host(values[kept])
        return values

    def doubt(self, solution: Solution) -> str | None:
        rows = self._loose_rows
        values = np.asarray(solution.w)[np.searchsorted(self._kept, self.contents.partners[rows])]
        allowed = np.clip(values, *(limits[rows] for limits in self.contents.ranges))
        if wrong := self.labels.rows.take(rows[np.abs(values - allowed) > float(solution.tol)]):
            return (
                f"The sign stated for {wrong.brief()} does not hold, because the variable is at a "
                "bound that the condition does not mention."
            )
        return None


def _rows_with_unstated_bounds(contents: Contents) -> np.ndarray:
    """The complementarity rows whose variables have a bound that the rows' flags leave out."""
    rows = np.flatnonzero(contents.partners >= 0)
    variables, bounds, signs = contents.partners[rows], contents.bounds, contents.ranges
    below = np.isfinite(bounds.lower[variables]) & np.isfinite(signs.upper[rows])
    above = np.isfinite(bounds.upper[variables]) & np.isfinite(signs.lower[rows])
    is_fixed = bounds.lower[variables] == bounds.upper[variables]  # which sets the row aside
    return rows[(below | above) & ~is_fixed]


def _square_rest(contents: Contents, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """The equations, and as many variables that are neither fixed nor complement a row."""
    partners, (lower, upper) = contents.partners, contents.bounds
    uses = np.bincount(partners[partners >= 0], minlength=lower.size)
    if repeated := labels.variables.take(np.flatnonzero(uses > 1)):
        raise InputError(
            f"the system is not square: several rows complement {repeated.brief()}. Give each "
            "complementarity condition a variable of its own."
        )
    rest = np.flatnonzero((partners < 0) & binding_rows(contents))
    is_inequality = contents.ranges.lower[rest] != contents.ranges.upper[rest]
    otherwise = "" if uses.any() else ", or add an objective, which may be constant"
    if inequalities := labels.rows.take(rest[is_inequality]):
        raise InputError(
            f"the system is not square: no variable complements the inequality in "
            f"{inequalities.brief()}. Pair each inequality with a variable{otherwise}."
        )
    spare = np.flatnonzero((uses == 0) & (lower != upper))
    if rest.size != spare.size:
        remedy = "Fix variables or add equations"
        if rest.size > spare.size:
            remedy = "Remove equations, such as the conditions of fixed variables"
        raise InputError(
            f"the system is not square: its equations number {rest.size}, and the variables "
            f"outside complementarity conditions {spare.size}. {remedy}{otherwise}."
        )
    return rest, spare


def _find_stand_ins(
    contents: Contents, residuals: Affine, equations: np.ndarray, spare: np.ndarray
) -> _StandIns:
    """The free variables that are all of one row, linear in one equation, and nowhere else."""
    matrix, (lower, upper) = residuals.matrix, contents.bounds
    columns = matrix.tocsc()
    is_candidate = (np.diff(columns.indptr)[spare] == 2) & (upper[spare] == np.inf)
    is_candidate &= (lower[spare] == -np.inf) & ~np.isin(spare, contents.nodes.operands[0].indices)
    variables = spare[is_candidate]
    entries = columns.indptr[variables, None] + np.arange(2)
    # Put each variable's complementarity row, if it has one, first.
    is_swapped = contents.partners[columns.indices[entries[:, 0]]] < 0
    entries[is_swapped] = entries[is_swapped, ::-1]
    rows, definitions = columns.indices[entries].T
    fits = (contents.partners[rows] >= 0) & (np.diff(matrix.indptr)[rows] == 1)
    fits = np.flatnonzero(fits & np.isin(definitions, equations))
    fits = fits[np.bincount(definitions[fits], minlength=matrix.shape[0])[definitions[fits]] == 1]
    variables, definitions = variables[fits], definitions[fits]
    values = _without(residuals.take(definitions), variables)
    return _StandIns(variables, definitions, values.scaled(-1 / columns.data[entries[fits, 1]]))


def _without(affine: Affine, variables: np.ndarray) -> Affine:
    matrix = affine.matrix.copy()
    matrix.data[np.isin(matrix.indices, variables)] = 0
    matrix.eliminate_zeros()
    return Affine(matrix, affine.offset)


def _substituted(residuals: Affine, stand_ins: _StandIns) -> Affine:
    weights, values = residuals.matrix[:, stand_ins.variables], stand_ins.values
    matrix, offset = _without(residuals, stand_ins.variables)
    return Affine(matrix + weights @ values.matrix, offset + weights @ values.offset)


def _rows_or_zeros(affine: Affine, rows: np.ndarray) -> Affine:
    """The given rows, with zeros for the row −1."""
    zero = scipy.sparse.csr_array((1, affine.matrix.shape[1]))
    padded = scipy.sparse.vstack([affine.matrix, zero], format="csr")
    return Affine(padded, np.r_[affine.offset, 0]).take(rows)


def _matching(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """A row for each column: one that holds it, for as many columns as can be."""
    rows = maximum_bipartite_matching(pattern, perm_type="row")
    rows[rows < 0] = np.setdiff1d(np.arange(rows.size), rows)
    return rows
