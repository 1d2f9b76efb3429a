import numpy as np
import pytest

from controllers.optimization.qp import QpSolver, SolveError

SUM = np.ones((1, 2))


def solve(f, lower, upper):
    return QpSolver().solve(np.eye(2), np.array(f), SUM, np.array(lower), np.array(upper))


def test_surplus_bounds_bind_the_unknowns_and_the_rest_bind_the_rows():
    v, multipliers, _ = solve([-3.0, -3.0], [-np.inf] * 3, [0.5, np.inf, 2.0])
    assert v == pytest.approx([0.5, 1.5])
    assert multipliers == pytest.approx([1.0, 0.0, 1.5])


def test_constraints_that_contradict_each_other_are_an_error():
    with pytest.raises(SolveError, match="infeasible"):
        solve([0.0, 0.0], [0.0, 0.0, 3.0], [1.0, 1.0, 4.0])


@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_an_answer_that_is_not_finite_is_an_error(wild):
    with pytest.raises(SolveError):
        solve([wild, 0.0], [-1.0] * 3, [1.0] * 3)


def test_without_limits_it_gives_the_minimum_or_nothing_if_there_is_none():
    qp, f = QpSolver(), np.array([-4.0, -5.0])
    assert qp.unconstrained(np.array([[2.0, 1.0], [1.0, 2.0]]), f) == pytest.approx([1, 2])
    assert qp.unconstrained(np.diag([1.0, -1.0]), f) is None
