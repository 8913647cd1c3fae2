"""Solve min costᵀx with b − A x in semidefinite cones, by Clarabel or by the user's solver."""

import warnings
from functools import cache
from typing import Any

import clarabel
import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from rmpc.support.arrays import Array
from rmpc.support.effort import repeat_progress
from rmpc.support.errors import NotCertifiableError, is_panic
from rmpc.support.interrupts import deferred_interrupt
from rmpc.support.sdp_solver import chosen_sdp_solver

_GAP = 1e-6  # optimality is cheap to lose; feasibility is not
_ITERATIONS = 80  # a chain that has a solution needs under half of this
_OPTIONS: dict[str, dict[str, Any]] = {
    # A first-order method stops, by default, far short of the margins that a proof needs.
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 5000},
}


def solve_conic(cost: Array, A: sparse.csc_matrix, b: Array, sizes: list[int]) -> Array:
    """Return the solver's point, whatever its status; NaN if it has none."""
    if solver := chosen_sdp_solver():
        return _by_cvxpy(solver, cost, A, b, sizes)
    return _by_clarabel(cost, A, b, sizes)


@cache
def triangle(size: int) -> tuple[np.ndarray, np.ndarray, Array]:
    """Return the order of a symmetric matrix's entries in its cone, and their weights."""
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2))


def _by_clarabel(cost: Array, A: sparse.csc_matrix, b: Array, sizes: list[int]) -> Array:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = _ITERATIONS
    settings.max_threads = 1
    settings.chordal_decomposition_enable = False
    settings.equilibrate_enable = False  # the coordinates are already balanced
    settings.tol_gap_abs = settings.tol_gap_rel = _GAP
    cones = [clarabel.PSDTriangleConeT(n) if n > 1 else clarabel.NonnegativeConeT(1) for n in sizes]
    no_hessian = sparse.csc_matrix((len(cost), len(cost)))
    try:
        solver = clarabel.DefaultSolver(no_hessian, cost, A, b, cones, settings)
        with deferred_interrupt() as interrupted:

            def between_iterations(_: object) -> bool:
                repeat_progress()
                return interrupted()

            solver.set_termination_callback(between_iterations)
            return np.array(solver.solve().x)
    except BaseException as error:
        if not is_panic(error):  # as a failed factorisation does
            raise
        return np.full(len(cost), np.nan)


def _by_cvxpy(solver: str, cost: Array, A: sparse.csc_matrix, b: Array, sizes: list[int]) -> Array:
    import cvxpy as cp

    x, by_row, constraints = cp.Variable(len(cost)), A.tocsr(), []
    starts = np.cumsum([0] + [n * (n + 1) // 2 for n in sizes])[:-1]
    if scalars := [start for start, n in zip(starts, sizes, strict=True) if n == 1]:
        constraints.append(by_row[scalars] @ x <= b[scalars])
    for start, n in zip(starts, sizes, strict=True):
        if n > 1:
            i, j, weights = triangle(n)
            entry = np.zeros((n, n), int)
            entry[i, j] = entry[j, i] = np.arange(len(i))
            rows, scale = start + entry.ravel(), sparse.diags(1 / weights[entry.ravel()])
            slack = scale @ b[rows] - (scale @ by_row[rows]) @ x
            constraints.append(cp.reshape(slack, (n, n), order="C") >> 0)
    problem = cp.Problem(cp.Minimize(cost @ x), constraints)
    repeat_progress()
    # The solver may bring a BLAS of its own, which was not loaded when the others were limited.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        options = dict(_OPTIONS.get(solver, {}))  # some interfaces read them again, to unpack
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
        try:
            raw = chain.solve_via_data(problem, data, solver_opts=options)
        except Exception as error:  # each solver has classes of its own, as for a missing licence
            raise NotCertifiableError(f"The solver {solver} failed: {error}") from error
        if solver == "SCS" and raw["info"]["status"] == "interrupted":  # it takes Ctrl-C for itself
            raise KeyboardInterrupt
        try:
            problem.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            return np.full(len(cost), np.nan)
    return np.full(len(cost), np.nan) if x.value is None else x.value
