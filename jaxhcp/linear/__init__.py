"""Ways to solve each step's linear system. Pass one to a solver as `linear=`."""

from ._bicgstab import BiCGStab
from ._cgs import CGS
from ._dense import Dense
from ._gmres import GMRES
from ._jacobi import Jacobi
from ._jax_scipy import JaxScipy
from ._multigrid import Multigrid
from ._sparse_lu import SparseLU

__all__ = ["CGS", "GMRES", "BiCGStab", "Dense", "Jacobi", "JaxScipy", "Multigrid", "SparseLU"]
