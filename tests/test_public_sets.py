"""The public sets: the hardest small problems, and all that the kernels take.

benchmarks/robustness.py runs them all.
"""

import jax
import numpy as np
import pytest

from benchmarks import problem_sets
from jaxhcp import QP, solve


def _assert_right(case):
    solution = solve(case.problem, case.start, throw=False)
    assert bool(solution.success) == case.is_solved(solution) == case.solvable, solution


@pytest.mark.parametrize(
    "name",
    [
        "siconos_tobenna",
        "siconos_Pang_isolated_sol_perturbed",
        "drake_bimatrix",
        "mixed_BuckConverter",
        "contact_friction_OneObject-i100000-316",
    ],
)
def test_lcps_plain_and_disguised(data_folder, name):
    for disguise in (None, np.random.default_rng(0), np.random.default_rng(1)):
        _assert_right(problem_sets.lcp_case(data_folder / "lcp" / f"{name}.npz", disguise))


@pytest.mark.parametrize(
    "name", ["QGROW7", "QBORE3D", "QPCBLEND", "QPILOTNO", "LISWET7", "LISWET10"]
)
def test_maros_meszaros(data_folder, name):
    _assert_right(problem_sets.qp_case(data_folder / "qp" / "maros_meszaros" / f"{name}.npz"))


@jax.jit
def _by_kernel_alone(problem):
    """Under `jit`, no method in JAX comes after a kernel."""
    return solve(problem, throw=False)


def test_the_kernels_solve_every_lcp(data_folder, with_kernels):
    for seed in (None, 0):
        for case in problem_sets.lcp_cases(data_folder, seed):
            solution = _by_kernel_alone(case.problem)
            assert bool(solution.success) == case.is_solved(solution) == case.solvable, case.name


def test_the_kernels_solve_dense_qps(data_folder, with_kernels):
    hard = [
        data_folder / "qp" / "maros_meszaros" / f"{n}.npz"
        for n in ("QGROW7", "QBORE3D", "QPCBLEND")
    ]
    mpc = problem_sets.qp_paths(data_folder, "mpc")
    for path, dtype in [*((p, np.float64) for p in mpc + hard), *((p, np.float32) for p in mpc)]:
        case = problem_sets.qp_case(path, dtype)
        data = problem_sets.load_qp(path)
        dense = data["P"].toarray(), data["q"], data["A"].toarray(), data["lower"], data["upper"]
        solution = _by_kernel_alone(QP(*(v.astype(dtype) for v in dense)))
        assert solution.success and case.is_solved(solution), case.name


@pytest.mark.parametrize("name", ["scarf", "hansen", "kehoe"])
def test_economies(data_folder, name):
    _assert_right(problem_sets.economy(data_folder / "economies" / f"{name}.npz"))
