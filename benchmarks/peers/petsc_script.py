"""Time PETSc on one benchmark case, save the solution, and print the figures as JSON.

This runs under whichever Python has petsc4py, so it needs only NumPy besides. Matrices and solver
objects are built before the clock starts. Factorisations and multigrid setups are on the clock.
Each case returns a function that solves it from its start and gives (x, w, Newton steps).
"""

import argparse
import json
import math
import re
import time
from pathlib import Path

import numpy as np
from petsc4py import PETSc

TOLERANCE = 1e-6

# The fastest configuration found for each case. Only problem 2 needs a line search. On the
# tridiagonal matrix of problem 1b, ILU is an exact factorisation that skips LU's analysis.
SEMISMOOTH = "-snes_type vinewtonssls -snes_linesearch_type basic"
REDUCED_SPACE = "-snes_type vinewtonrsls -snes_linesearch_type basic"
OPTIONS = {
    "1b": f"{SEMISMOOTH} -ksp_type preonly -pc_type ilu",
    "2": "-tao_type ssils -ksp_type gmres -pc_type none -ksp_rtol 1e-2",
    "3": f"{SEMISMOOTH} -ksp_type bcgs -pc_type ilu -ksp_rtol 1e-2",
    "obstacle": f"{REDUCED_SPACE} -ksp_type preonly -pc_type hypre",
    "obstacle-coarse-to-fine": f"{REDUCED_SPACE} -ksp_type cg -pc_type hypre -ksp_rtol 1e-3",
}


def natural_residual(x, w):
    return np.abs(np.minimum(x, w)).max()


def vector(values):
    return PETSc.Vec().createWithArray(np.array(values, dtype=float))


def nonnegative(n, free=0):
    """Bounds for `free` unbounded unknowns followed by `n` nonnegative ones."""
    lower = np.append(np.full(free, PETSc.NINFINITY), np.zeros(n))
    return vector(lower), vector(np.full(free + n, PETSc.INFINITY))


def stencil(shape, centre, axes):
    """Entries (rows, columns, values): `centre` on the diagonal, -1 for neighbours along `axes`."""
    index = np.arange(math.prod(shape)).reshape(shape)
    lines = [np.moveaxis(index, axis, 0) for axis in axes]
    before = [line[:-1].ravel() for line in lines]
    after = [line[1:].ravel() for line in lines]
    rows = np.concatenate([index.ravel(), *before, *after])
    columns = np.concatenate([index.ravel(), *after, *before])
    return rows, columns, np.where(rows == columns, centre, -1.0)


class Sparse:
    """A square PETSc matrix whose values NumPy rewrites in place, with no reassembly."""

    def __init__(self, rows, columns, values):
        order = np.lexsort((columns, rows))
        self.rows, self.columns = rows[order], columns[order].astype(PETSc.IntType)
        self.constant, self.values = values[order], values[order]
        starts = np.append(0, np.cumsum(np.bincount(rows))).astype(PETSc.IntType)
        csr = (starts, self.columns, self.values)
        self.matrix = PETSc.Mat().createAIJWithArrays(len(starts) - 1, csr)

    def diagonal(self, offset=0):
        return np.flatnonzero(self.columns - self.rows == offset)

    def reset(self, *additions):
        """Restore the values, which semismooth solvers overwrite, and add (positions, values)."""
        self.values[:] = self.constant
        for positions, values in additions:
            self.values[positions] += values
        self.matrix.assemble()


def newton(function, jacobian, matrix, bounds, residual=natural_residual):
    """A function from a start to (z, F(z), steps), by SNES."""
    z, f = matrix.createVecs()
    fresh = f.duplicate()

    def converged(snes, step, norms):
        # PETSc's own Euclidean test would oversolve. Its norm does bound the max norm from
        # below, which spares the extra evaluation of F until the last steps.
        if norms[2] > 2 * TOLERANCE * math.sqrt(z.size):
            return False
        function(z, fresh)
        return bool(residual(z.array_r, fresh.array_r) <= TOLERANCE)

    snes = PETSc.SNES().create()
    snes.setFunction(lambda _, z, f: function(z, f), f)
    snes.setJacobian(lambda _, z, *matrices: jacobian(z.array_r), matrix)
    snes.setTolerances(max_it=1000)
    snes.setFromOptions()
    snes.setVariableBounds(*bounds)
    snes.setConvergenceTest(converged)

    def solve(start):
        z.array[:] = start
        snes.solve(None, z)
        return z.array_r, fresh.array_r, snes.getIterationNumber()

    return solve


def problem_1b(n):
    entries = stencil((n,), 2.0, [0])
    linear, jacobian = Sparse(*entries), Sparse(*entries)
    diagonal = jacobian.diagonal()
    signs = vector((-1.0) ** np.arange(1, n + 1))
    cube = signs.duplicate()

    def function(x, f):
        linear.matrix.multAdd(x, signs, f)
        cube.pointwiseMult(x, x)
        cube.pointwiseMult(cube, x)
        f.axpy(1 / 3, cube)

    solve = newton(
        function, lambda x: jacobian.reset((diagonal, x * x)), jacobian.matrix, nonnegative(n)
    )
    return lambda: solve(1.0)


class DiagonalPlusRankOne:
    """The matrix diag(diagonal) + column 1ᵀ, with the row operations that TAO applies to it."""

    def __init__(self, n):
        self.diagonal, self.column = np.zeros(n), np.zeros(n)

    def mult(self, _, v, out):
        v = v.array_r
        out.array[:] = self.diagonal * v + self.column * v.sum()

    def multTranspose(self, _, v, out):
        v = v.array_r
        out.array[:] = self.diagonal * v + self.column @ v

    def diagonalScale(self, _, left, right):
        self.diagonal *= left.array_r
        self.column *= left.array_r

    def setDiagonal(self, _, added, mode):
        self.diagonal += added.array_r


def problem_2(n):
    shell = DiagonalPlusRankOne(n)
    matrix = PETSc.Mat().createPython(n, shell)
    matrix.setUp()
    x, f = matrix.createVecs()

    def slack(x):
        return x * x.sum() - n

    def function(_, x, f):
        f.array[:] = slack(x.array_r)

    def jacobian(_, x, *matrices):
        shell.diagonal[:], shell.column[:] = x.sum(), x.array_r

    def converged(tao):
        if natural_residual(x.array_r, slack(x.array_r)) <= TOLERANCE:
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    tao = PETSc.TAO().create()
    tao.setFromOptions()
    tao.setSolution(x)
    tao.setConstraints(function, f)
    tao.setJacobian(jacobian, matrix)
    tao.setVariableBounds(nonnegative(n))
    tao.setConvergenceTest(converged)

    def solve():
        x.set(25.0)
        tao.solve()
        return x.array_r, slack(x.array_r), tao.getIterationNumber()

    return solve


def problem_3(n):
    """As a mixed problem in z = (x, w): x is free with H = 0, and 0 <= w is paired with x >= 0."""
    m = math.isqrt(n)
    if m * m != n:
        raise ValueError(f"Problem 3 needs a square number of unknowns, not {n}.")
    index = np.arange(n)
    b_rows, b_columns, b_values = stencil((m, m), 8.0, [1])
    blocks = [
        stencil((m, m), 4.0, [0, 1]),
        (b_rows, n + b_columns, -b_values),
        (n + index, index, np.ones(n)),
        (n + index, n + index, np.zeros(n)),  # Room for the diagonal that the solver adds.
    ]
    entries = [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
    linear, jacobian = Sparse(*entries), Sparse(*entries)
    by_x, by_w = jacobian.diagonal()[:n], jacobian.diagonal(n)
    q = -(linear.matrix * vector(np.append(index % 2, 1 - index % 2)))
    q.array[n:] = 0

    def function(z, f):
        linear.matrix.multAdd(z, q, f)
        f.array[:n] += z.array_r[:n] * z.array_r[n:]

    solve_mixed = newton(
        function,
        lambda z: jacobian.reset((by_x, z[n:]), (by_w, z[:n])),
        jacobian.matrix,
        nonnegative(n, free=n),
        lambda z, f: max(np.abs(f[:n]).max(), natural_residual(z[:n], z[n:])),
    )

    def solve():
        z, _, steps = solve_mixed(1.0)
        return z[:n], z[n:], steps

    return solve


def nodes(m):
    return np.arange(1, m + 1) / (m + 1)


def obstacle_level(m):
    """The obstacle on m × m nodes, and a solver for the gap x = u - obstacle."""
    offset = (nodes(m) - 0.5) ** 2
    height = (0.3 - 4 * np.add.outer(offset, offset)).ravel()
    rows, columns, values = stencil((m, m), 4.0, [0, 1])
    laplacian, jacobian = (Sparse(rows, columns, values * (m + 1) ** 2) for _ in range(2))
    q = laplacian.matrix * vector(height)
    solve = newton(
        lambda x, f: laplacian.matrix.multAdd(x, q, f),
        lambda x: jacobian.reset(),
        jacobian.matrix,
        nonnegative(m * m),
    )
    return height, solve


def obstacle(m):
    height, solve = obstacle_level(m)
    return lambda: solve(np.maximum(-height, 0))


def refine(u, m):
    """Interpolate a square grid with zero boundary bilinearly onto m × m nodes."""
    left, weight = np.divmod(nodes(m) * (len(u) + 1), 1)
    left = left.astype(int)
    u = np.pad(u, 1)
    for _ in range(2):
        u = (1 - weight) * u[left].T + weight * u[left + 1].T
    return u


def obstacle_coarse_to_fine(m):
    sides = [m]
    while sides[0] >= 32:
        sides.insert(0, sides[0] // 2)
    levels = [(side, *obstacle_level(side)) for side in sides]

    def solve():
        u, total_steps = np.zeros((1, 1)), 0
        for side, height, solve_level in levels:
            x, w, steps = solve_level(np.maximum(refine(u, side).ravel() - height, 0))
            u = (x + height).reshape(side, side)
            total_steps += steps
        return x, w, total_steps

    return solve


CASES = {
    "1b": problem_1b,
    "2": problem_2,
    "3": problem_3,
    "obstacle": obstacle,
    "obstacle-coarse-to-fine": obstacle_coarse_to_fine,
}


def peak_memory_bytes():
    # getrusage would report the parent's peak if that was higher: Linux keeps it across exec.
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+) kB", status.read_text())
    return 1024 * int(found[1]) if found else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("size", type=int, help="unknowns, or nodes a side for the obstacle")
    parser.add_argument("output", help="the .npz file that receives x and w")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--options", default="", help="PETSc options that override the case's")
    arguments = parser.parse_args()

    options = f"{OPTIONS[arguments.case]} {arguments.options}".strip()
    PETSc.Options().insertString(options)
    solve = CASES[arguments.case](arguments.size)
    times, cpu_start = [], time.process_time()
    for _ in range(arguments.repeats):
        start = time.perf_counter()
        x, w, steps = solve()
        times.append(time.perf_counter() - start)
    figures = {
        "times": times,
        "cores": (time.process_time() - cpu_start) / sum(times),
        "peak_memory_bytes": peak_memory_bytes(),
        "steps": steps,
        "options": options,
        "version": ".".join(map(str, PETSc.Sys.getVersion())),
    }
    np.savez(arguments.output, x=x, w=w)
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
