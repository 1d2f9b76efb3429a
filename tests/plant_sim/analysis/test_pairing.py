import numpy as np
import pytest

from fermloop.scenario import load_blueprint
from fermloop.scenario.advice.before_run import advice
from fermloop.scenario.in_code import scenario_in_code
from plant_sim.analysis.pairing import ScaledModel, pairings
from plant_sim.analysis.study import study
from plant_sim.system import System
from runtime.contracts import Limits, Model, Variable


class Linear(Model):
    """At rest with every variable at 1, before each is multiplied by its unit."""

    def __init__(self, A, B, C, seed=None):
        self.A, self.B, self.C = map(np.array, (A, B, C))
        draw = np.random.default_rng(seed).uniform
        sizes = len(A), len(B[0]), len(C)
        self.units = [10 ** draw(-7, 7, n) if seed else np.ones(n) for n in sizes]
        self.states, self.inputs, self.outputs = (
            {f"{letter}{i}": Variable(float(unit)) for i, unit in enumerate(units)}
            for letter, units in zip("xuy", self.units, strict=True)
        )

    def deviations(self, values, kind):
        return np.array(list(vars(values).values())) / self.units[kind] - 1

    def rhs(self, x, u, p):
        rates = self.A @ self.deviations(x, 0) + self.B @ self.deviations(u, 1)
        return dict(zip(self.states, rates * self.units[0], strict=True))

    def measure(self, x, u, p):
        y = (1 + self.C @ self.deviations(x, 0)) * self.units[2]
        return dict(zip(self.outputs, y, strict=True))


def paired(*matrices, seed=None):
    system = System(Linear(*matrices, seed), {})
    model = ScaledModel(system, system.states.default, system.inputs.default)
    return pairings(model, system.inputs.names, ())


LAGS = np.diag([-1.0, -2.0, -3.0])


@pytest.mark.parametrize("seed", [None, 1, 2])
@pytest.mark.parametrize(
    ("residues", "zeros", "remark"),
    [
        ([2, -3, 0], [1], "right half-plane"),  # (1 − s)/((s + 1)(s + 2)), and a hidden mode
        ([1, -2, 1], [], ""),  # 2/((s + 1)(s + 2)(s + 3))
        ([-1, 2, 0], [0], "no lasting effect"),
        ([2, -4, 4], [-1.5 + 1.75**0.5 * 1j, -1.5 - 1.75**0.5 * 1j], ""),
    ],
)
def test_zeros_are_those_of_the_transfer_function_in_any_units(residues, zeros, remark, seed):
    (pairing,) = paired(LAGS, np.ones((3, 1)), [residues], seed=seed)
    assert pairing.zeros == pytest.approx(zeros, abs=1e-6)
    assert pairing.remark.partition(":")[0] == remark


@pytest.mark.parametrize("seed", [None, 3])
@pytest.mark.parametrize(("γ1", "γ2"), [(0.7, 0.6), (0.43, 0.34)])
def test_four_tanks_have_their_known_zeros_and_relative_gains(γ1, γ2, seed):
    T = np.array([62.0, 90.0, 23.0, 30.0])
    A = np.diag(-1 / T) + np.diag(1 / T[2:], 2)
    B = [[γ1, 0], [0, γ2], [0, 1 - γ2], [1 - γ1, 0]]
    *singles, both = paired(A, np.array(B) / 50, np.eye(4)[:2], seed=seed)
    η, λ = (1 - γ1) * (1 - γ2) / (γ1 * γ2), γ1 * γ2 / (γ1 + γ2 - 1)
    zeros = sorted(np.roots([T[2] * T[3], T[2] + T[3], 1 - η]), reverse=True)
    assert both.zeros == pytest.approx(zeros, rel=1e-6)
    assert np.array(both.relative_gains) == pytest.approx(np.array([[λ, 1 - λ], [1 - λ, λ]]))
    assert [each.zeros for each in singles] == [[]] * 4


def test_inputs_that_act_alike_or_not_at_all_have_no_zeros_or_relative_gains():
    assert paired(LAGS, [[1], [0], [0]], [[0, 1, 0]])[0].remark == "no effect"
    both = paired(LAGS, [[1, 2], [1, 2], [0, 0]], np.eye(3)[:2])[-1]
    assert (both.zeros, both.relative_gains) == (None, None)


def test_a_zero_on_a_pole_that_it_does_not_cancel_is_kept():
    # diag((s + 3)/((s + 1)(s + 2)), 1/(s + 3))
    both = paired(LAGS, [[1, 0], [1, 0], [0, 1]], [[2, -1, 0], [0, 0, 1]])[-1]
    assert both.zeros == pytest.approx([-3])


def test_a_single_held_output_is_paired_first():
    system = System(Linear(LAGS, np.eye(3)[:, :2], np.ones((7, 3))), {})
    model = ScaledModel(system, system.states.default, system.inputs.default)
    squares = [p.outputs for p in pairings(model, ["u0", "u1"], ["y6"]) if len(p.inputs) == 2]
    assert squares[:6] == [("y6", f"y{i}") for i in range(6)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_output_with_no_slope_does_not_stop_the_analysis():
    class Ratio(Model):
        states = {"a": Variable(1.0), "b": Variable(0.0)}
        inputs = {"u": Variable(1.0)}
        outputs = {"a": Variable(1.0), "ratio": Variable(1.0)}

        def rhs(self, x, u, p):
            return {"a": u.u - x.a, "b": -x.b}

        def measure(self, x, u, p):
            return {"a": x.a, "ratio": np.divide(x.a, x.b)}

    found = study(System(Ratio(), {}), {"u": 1.0}, {"a": 1.0, "b": 0.0}, {"u": Limits(0, 2)})
    assert [pairing.label for pairing in found.pairings] == ["u → a"]
    assert "ratio has no slope at this steady state, and so no zeros." in found.notes


def warnings_of(residues, controller, seed):
    model = Linear(LAGS[:2, :2], np.ones((2, 1)), [residues], seed)
    u, y = float(model.units[1][0]), float(model.units[2][0])
    scenario = {
        "plant": {"model": model},
        "run": {"period": 0.1, "duration": 1},
        "inputs": {"u0": {"min": 0, "max": 2 * u, "safe": 0}},
        "setpoints": {"y0": 1.05 * y},
        "controllers": {"c": controller},
    }
    with scenario_in_code(scenario, None, in_process=True) as source:
        return advice(load_blueprint(source, in_process=True))


@pytest.mark.parametrize("seed", [None, 4])
def test_an_inversion_with_unstable_zero_dynamics_says_so_before_the_run(seed):
    (warning,) = warnings_of([2, -3], {"type": "cascade_gpc"}, seed)
    assert "unstable zero dynamics, at +1 1/h" in warning
    assert warnings_of([2, -1], {"type": "cascade_gpc"}, seed) == []


@pytest.mark.parametrize(("sign", "wanted"), [(1, "positive"), (-1, "negative")])
def test_an_integral_of_the_wrong_sign_says_so_before_the_run(sign, wanted):
    pid, residues = {"type": "pid", "measure": "y0", "input": "u0"}, [2 * sign, -3 * sign]
    (warning,) = warnings_of(residues, pid | {"ki": -sign}, 5)
    assert warning.endswith(f"ki must be {wanted}")
    assert warnings_of(residues, pid | {"ki": sign}, 5) == []
