"""Pictures of solves. Each function draws on `ax`, or on a new figure, and returns the Axes.

They need Matplotlib, from the `plot` extra, which is imported only when a picture is drawn.
"""

from ._basins import basins
from ._contact import contact
from ._convergence import convergence

__all__ = ["basins", "contact", "convergence"]
