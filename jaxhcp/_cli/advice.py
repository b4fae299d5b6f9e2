"""What to do about a failure, for someone at a shell."""

import re

from .._status import Status
from .options import LINEAR_SOLVERS

# These replace the library's advice, which names Python calls.
_ADVICE = {
    Status.MAX_STEPS: (
        "The step limit was reached. Raise --max-steps, or save this point with --out and go on "
        "from it with --start."
    ),
    Status.STALLED: (
        "The residual stopped falling. The problem may have no solution: check its signs and "
        "bounds, or try another --start. An ill-conditioned problem may need --linear sparse-lu, "
        "and no --float32."
    ),
    Status.SEARCH_FAILED: (
        "The line search found no step that lowers the residual. Try another --start, or leave "
        "out --solver."
    ),
    Status.BREAKDOWN: (
        "The linear solve broke down: the Jacobian is singular or not finite at this point. Try "
        "another --start or --linear, or leave out --solver."
    ),
    Status.STATIONARY: (
        "The method stopped at a stationary point of the residual that is not a solution. Try "
        "another --start, or leave out --solver."
    ),
    Status.PRECISION_LIMIT: (
        "The residual is down to rounding error. Pass a larger --tol, or leave out --float32."
    ),
    Status.INVALID_DATA: (
        "The data or the start holds NaN, or infinity outside a bound. Mend the computation that "
        "produced it."
    ),
    Status.UNDEFINED_START: (
        "The problem's function is undefined (NaN or infinite) at the start. Pass a --start inside "
        "its domain, for example strictly between the bounds."
    ),
}


def in_flags(message: str) -> str:
    """A message of the library's, with flags for the linear solvers that it suggests."""
    for flag, name in LINEAR_SOLVERS.items():
        message = message.replace(f"linear.{name}()", f"--linear {flag}")
    # No flag gives a linear solver its settings.
    return re.sub(r", or [\w ]+ linear\.\w+\(\w+=\w+\)", "", message)


def advice(status: Status) -> str:
    return _ADVICE.get(status, status.advice)
