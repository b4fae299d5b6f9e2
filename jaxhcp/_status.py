"""How a solve ended, and what to do about it."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `advice` says what it means and what to try next."""

    SUCCESS = 0
    MAX_STEPS = 1
    STALLED = 2
    SEARCH_FAILED = 3
    BREAKDOWN = 4
    STATIONARY = 5
    PRECISION_LIMIT = 6
    INFEASIBLE = 7
    UNBOUNDED = 8
    INVALID_DATA = 9
    CROSSED_BOUNDS = 10
    UNDEFINED_START = 11

    @property
    def advice(self) -> str:
        return _ADVICE[self]

    def __str__(self) -> str:
        return self.name


# The status of a solve that is still under way. No solution carries it.
RUNNING = -1

# A method ended without an answer, with steps to spare.
GAVE_UP = range(Status.STALLED, Status.STATIONARY + 1)

INPUT_FAULTS = (Status.INVALID_DATA, Status.CROSSED_BOUNDS, Status.UNDEFINED_START)

_ADVICE = {
    Status.SUCCESS: "The residual is within the tolerance.",
    Status.MAX_STEPS: (
        "The step limit was reached. Raise max_steps, or pass this solution as the next start. "
        "A large problem may need a preconditioner or linear.SparseLU()."
    ),
    Status.STALLED: (
        "The residual stopped falling. The problem may have no solution: check its signs and "
        "bounds, or try another start. An ill-conditioned problem may need float64, and a large "
        "one a preconditioner or linear.SparseLU()."
    ),
    Status.SEARCH_FAILED: (
        "The line search found no step that lowers the residual. Try another start, or the "
        "default solver, Auto(). A large problem may need a preconditioner or linear.SparseLU()."
    ),
    Status.BREAKDOWN: (
        "The linear solve broke down: the Jacobian is singular or not finite at this point. Try "
        "another start, another linear solver such as linear.SparseLU(), or the default solver, "
        "Auto()."
    ),
    Status.STATIONARY: (
        "The method stopped at a stationary point of the residual that is not a solution, or of "
        "the objective that is not a minimum. Try another start, or the default solver, Auto()."
    ),
    Status.PRECISION_LIMIT: (
        "The residual is down to rounding error, and the tolerance is below what this dtype "
        "allows. Pass a larger tol, or use float64: call "
        'jax.config.update("jax_enable_x64", True) first, and pass float64 data.'
    ),
    Status.INFEASIBLE: (
        "The problem is infeasible: a certificate shows that no point meets its equations, "
        "bounds and signs together. Check the data for conflicting constraints or a wrong sign."
    ),
    Status.UNBOUNDED: (
        "The objective is unbounded below: a convex QP has a certificate of that, and a descent "
        "has followed it past any plausible x. Add the missing constraint or check the signs."
    ),
    Status.INVALID_DATA: (
        "The data or the start holds NaN, or infinity outside a bound. Look for it with "
        "numpy.isfinite, and mend the computation that produced it."
    ),
    Status.CROSSED_BOUNDS: (
        "The bounds are crossed: a lower bound exceeds its upper bound, or leaves no finite "
        "value. Check that lower <= upper in every entry."
    ),
    Status.UNDEFINED_START: (
        "The problem's function is undefined (NaN or infinite) at the start. Pass a start inside "
        "its domain, for example strictly between the bounds."
    ),
}
