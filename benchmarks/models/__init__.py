"""Equilibrium models as their users write them.

Each module has `SIZES` and `build(size, library=jaxhcp)`, which returns the problem, its start and
a check of a solution that does not rely on the solver.
"""
