"""AMPL's .nl format, in which AMPL and Pyomo hand a model to a solver."""

import os
from pathlib import Path

from ..errors import InputError, about
from .complementarity import Complementarity
from .model import NlModel
from .names import read_labels
from .optimisation import Optimisation
from .segments import read_contents


def read_nl(path: str | os.PathLike) -> NlModel:
    """An `NLP` if the file has an objective, and otherwise an `MCP`."""
    path = Path(path)
    with about(path):
        if path.exists() and not path.is_file():
            raise InputError("this is a folder or a device. Name a file.")
        contents = read_contents(path)
        notes: list[str] = []
        labels = read_labels(path, contents.header, notes)
        has_pairs = (contents.partners >= 0).any()
        # A constant objective is only there because some tools demand one.
        if has_pairs and contents.objectives.matrix.nnz:
            raise InputError(
                "the model has an objective beside its complementarity conditions (an MPEC). Drop "
                "the objective, or write the conditions as inequalities with small products, as "
                "Pyomo's mpec.simple_nonlinear transformation does."
            )
        if contents.header.objectives and not has_pairs:
            return Optimisation(contents, labels, notes)
        return Complementarity(contents, labels, notes)
