"""Telling a sparse solver where its entries will be, for a program that may have no host."""

import dataclasses
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse

from ..linear._in_program import Places
from ..linear._sparse_lu import Structured
from ..linear._system import LinearSolver
from .inspection import Inspection


def with_places(linear: LinearSolver, problem: Inspection) -> LinearSolver:
    if not isinstance(linear, Structured) or not linear.is_portable or linear.is_deferred:
        return linear
    if (structure := linear.structure) is not None:
        entries, shape = (structure.rows, structure.columns), (problem.size, problem.size)
        places = Places(
            _digest(entries),
            lambda: scipy.sparse.coo_array((np.ones(entries[0].size, bool), entries), shape),
        )
    else:
        # Stored matrices. If their indices are traced, no pattern is found.
        outline = problem.without_values()
        places = Places(_digest(outline), lambda: Inspection(*outline).findings().pattern)
    return dataclasses.replace(linear, places=places)


def _digest(tree: Any) -> bytes:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf).tobytes() + b"," if eqx.is_array(leaf) else b"?,")
    return digest.digest()
