import gc
from itertools import product

import casadi as ca
import llvmlite.binding
import numpy as np
import pytest

from plant_sim.numerics import kernel
from plant_sim.numerics.kernel import Kernel
from plant_sim.numerics.tracing import _operations

a, b = ca.SX.sym("a"), ca.SX.sym("b")
AWKWARD = [0.0, 1.0, -1.0, 0.3, -2.5, 7.0, 1e-310, 1e308, np.inf, -np.inf, np.nan]


@pytest.fixture(params=["compiled", "interpreted"])
def make(request, monkeypatch):
    def forbidden():
        raise OSError("cannot allocate executable memory")

    kernel._compiled.cache_clear()
    if request.param == "interpreted":
        monkeypatch.setattr(llvmlite.binding, "check_jit_execution", forbidden)

    def make(arguments, results):
        made = Kernel(ca.Function("f", arguments, results))
        assert made.is_compiled == (request.param == "compiled")
        return made

    return make


def traceable():
    for name, operation in _operations().items():
        count = 3 if name == "where" else getattr(np, name).nin
        yield operation(*(a, b, 2 * a)[:count])


@pytest.mark.parametrize("largest", [0, 10**6])
def test_all_that_can_be_traced_and_its_slopes_compile_to_casadis_own_numbers(monkeypatch, largest):
    monkeypatch.setattr(kernel, "LARGEST_OPTIMIZED", largest)
    kernel._compiled.cache_clear()
    values = ca.vertcat(*traceable(), a**1.7, 1 / b, ca.SX(np.inf))
    values = ca.densify(ca.vec(ca.horzcat(values, ca.jacobian(values, ca.vertcat(a, b)))))
    function = ca.Function("f", [ca.vertcat(a, b)], [values])
    points = np.array(list(product(AWKWARD, repeat=2)))
    found, compiled = np.zeros((len(points), values.numel())), Kernel(function)
    compiled.over(points, found)()
    assert compiled.is_compiled
    np.testing.assert_array_equal(found, function.map(len(points))(points.T).full().T)


def test_arrays_broadcast_and_a_result_is_carried_on_row_by_row(make):
    total = ca.SX.sym("total")
    step = make([a, b, total], [10 * total + a + b, total])
    carried, before = np.zeros(1), np.zeros((2, 3, 1))
    rows, columns = np.array([[[0.0]], [[3.0]]]), np.array([[3.0], [2.0], [1.0]])[::-1]
    step.over(rows, columns, carried, carried, before)()
    assert carried.item() == 123456
    assert before.ravel().tolist() == [0, 1, 12, 123, 1234, 12345]


def test_a_loop_outlives_its_kernel_and_keeps_its_arrays(make):
    found = np.zeros((1000, 1))
    run = make([a], [a + 1]).over(np.full((1000, 1), 4.0), found)
    kernel._compiled.cache_clear()
    gc.collect(0)
    np.full((1000, 1), 9.0)  # would take the place of an array that had been freed
    run()
    assert (found == 5).all()


def test_a_table_with_no_rows_writes_nothing(make):
    found = np.zeros((1, 1))
    make([a], [a + 1]).over(found[:0], found[:0])()
    assert found.item() == 0


@pytest.mark.parametrize(
    "array", [np.zeros(3), np.zeros(2, int), np.zeros(4)[::2], np.zeros((1, 1, 1, 2))]
)
def test_an_array_that_does_not_fit_is_refused(array):
    x = ca.SX.sym("x", 2)
    with pytest.raises(ValueError, match="2 adjacent floats"):
        Kernel(ca.Function("f", [x], [2 * x])).over(array, np.zeros(2))


def test_an_operation_that_c_lacks_is_interpreted():
    found, inverse = np.zeros(1), Kernel(ca.Function("f", [a], [ca.erfinv(a)]))
    inverse.over(np.array([0.5]), found)()
    assert not inverse.is_compiled
    assert found.item() == pytest.approx(0.4769362762)
