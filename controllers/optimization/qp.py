"""The one call to DAQP, which never returns an answer that cannot be trusted."""

from __future__ import annotations

import math

from runtime.contracts import Array

FAILURES = {
    -1: "infeasible",
    -2: "cycling",
    -3: "unbounded",
    -4: "iteration limit",
    -5: "nonconvex",
}


class SolveError(ArithmeticError):
    """The message is the solver's status."""


class QpSolver:
    """Make one before the run: that loads the library."""

    def __init__(self) -> None:
        import daqp
        from scipy.linalg.lapack import dposv

        self._solve, self._cholesky_solve = daqp.solve, dposv

    def unconstrained(self, H: Array, f: Array) -> Array | None:
        """The v of `solve` if no limit is in its way, in half the time. None if H is singular."""
        _, opposite, singular = self._cholesky_solve(H.T, f)
        return None if singular else -opposite

    def solve(
        self, H: Array, f: Array, rows: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array, int]:
        """min ½ v'Hv + f'v with lower ≤ rows @ v ≤ upper. Surplus bounds come first, and bind v.

        Returns v, the multipliers and the iterations. It starts cold, so no solve harms the next.
        The arrays must be C-contiguous, and H symmetric.
        """
        v, cost, flag, info = self._solve(
            H, f, rows, upper, lower, primal_tol=1e-9, iter_limit=10_000
        )
        if flag != 1:
            raise SolveError(FAILURES.get(flag, f"exit flag {flag}"))
        if not math.isfinite(sum(v.tolist(), cost)):
            raise SolveError("not finite")
        return v, info["lam"], info["iterations"]
