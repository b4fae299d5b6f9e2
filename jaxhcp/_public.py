"""Where each name of `jaxhcp.__all__` comes from."""

# ruff: noqa: F401

from . import gallery, linear, plot
from ._auto.plan import Auto
from ._batches.batch import solve_batch
from ._batches.sweep import Sweep, random_starts, sweep
from ._files import read
from ._layer import Layer
from ._methods.cnidp import CNIDP
from ._methods.interior_point import InteriorPoint
from ._methods.nidp import NE, NIDP
from ._methods.pgin import PGIN
from ._methods.semismooth import Semismooth
from ._problems.function_kinds import HCP, MCP, NCP
from ._problems.matrix_kinds import HLCP, LCP, QP
from ._problems.models import NLP, Game
from ._report.report import report
from ._solution import History, Point, Solution, SolveError
from ._solve import solve
from ._status import Status
