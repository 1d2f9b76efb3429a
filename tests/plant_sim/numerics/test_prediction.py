"""Predictions at other values of the parameters, and their sensitivities to those."""

import math

import numpy as np
import pytest

from plant_sim.models.penicillin import Penicillin
from plant_sim.models.perfusion import Perfusion
from plant_sim.models.yeast import Yeast
from plant_sim.numerics.integration import IntegrationError, advance
from plant_sim.numerics.prediction import predictor_for
from plant_sim.numerics.probe import Probe
from plant_sim.system import System
from runtime.contracts import Model, SettingError, Variable

both = pytest.mark.parametrize("derivatives", ["symbolic", "numerical"])


class Case:
    def __init__(self, model, names, derivatives="auto", horizon=1):
        self.system = system = System(model)
        self.x, self.u = system.states.default, system.inputs.default
        probe = Probe(system, self.x, self.u, {})
        self.predictor, self.derivatives = predictor_for(probe, horizon, names, derivatives)
        self.inputs = np.tile(self.u, (horizon, 1))

    def states(self, period, θ=None):
        θ = θ if θ is None else np.array(θ, dtype=float)
        return self.predictor.states(self.x, self.inputs, np.zeros(self.x.size), period, θ)

    def outputs(self, θ):
        return self.predictor.outputs(self.x[None], self.u[None], np.array(θ, dtype=float))


class Lag(Model):
    states = {"x": Variable(2.0)}
    inputs = {"u": Variable(3.0)}
    outputs = {"y": Variable()}
    parameters = {"k": Variable(0.5, min=0), "gain": Variable(1.5), "c": Variable(4.0)}

    def rhs(self, x, u, p):
        return {"x": p.gain * u.u - p.k * x.x}

    def measure(self, x, u, p):
        return {"y": p.c**2 * x.x}


@both
def test_a_lag_has_its_analytic_sensitivities_at_any_values(derivatives):
    case, t = Case(Lag(), ["c", "gain", "k"], derivatives), 0.02
    for c, gain, k in [(4.0, 1.5, 0.5), (-1.0, 0.0, 2.0), (7.0, -2.0, 0.1)]:
        rest, left = 3 * gain / k, math.exp(-k * t)
        step = case.states(t, [c, gain, k])
        assert step.value[0, 0] == pytest.approx(rest + (2 - rest) * left)
        assert step.by_state[0, 0, 0] == pytest.approx(left)
        assert step.by_input[0, 0, 0] == pytest.approx(gain / k * (1 - left))
        by_k = -rest / k * (1 - left) - t * (2 - rest) * left
        assert step.by_parameter[0, 0] == pytest.approx([0, 3 / k * (1 - left), by_k], rel=2e-4)
        y = case.outputs([c, gain, k])
        assert y.value[0, 0] == pytest.approx(2 * c**2)
        assert y.by_parameter[0, 0] == pytest.approx([4 * c, 0, 0])
    assert case.states(t).value == pytest.approx(case.states(t, [4.0, 1.5, 0.5]).value)


@pytest.mark.parametrize(
    ("model", "names", "period", "derivatives"),
    [
        (Perfusion(), ["mu_max", "m_Glc", "Y_X_Gln"], 0.02, "symbolic"),
        (Perfusion(), ["mu_max", "m_Glc", "Y_X_Gln"], 0.02, "numerical"),
        (Penicillin(), ["Kx", "mu_max", "Ki"], 0.1, "symbolic"),
        (Yeast(elements=4, nodes=5), ["mu_max", "Y"], 0.001, "numerical"),
    ],
)
def test_sensitivities_over_a_horizon_are_the_differences_of_simulations(
    model, names, period, derivatives
):
    case = Case(model, names, derivatives, horizon=5)
    θ = 1.2 * case.predictor.parameters.nominal

    def simulated(θ):
        system = case.system.with_parameters(dict(zip(names, θ, strict=True)))
        return advance(system, case.x, case.u, 5 * period)

    path, total = case.states(period, θ), np.zeros((case.x.size, θ.size))
    for by_state, by_parameter in zip(path.by_state, path.by_parameter, strict=True):
        total = by_state @ total + by_parameter
    assert path.value[-1] == pytest.approx(simulated(θ), rel=1e-6, abs=1e-7)
    for column, step in zip(total.T, np.diag(1e-3 * θ), strict=True):
        wanted = (simulated(θ + step) - simulated(θ - step)) / (2 * step.sum())
        assert column == pytest.approx(wanted, abs=2e-3 * np.abs(wanted).max())


class Awkward(Model):
    states = {"x": Variable(1.0)}
    parameters = {
        "k": Variable(1.0),
        "stages": Variable(3.0),
        "switch": Variable(1.0),
        "energy": Variable(0.0),
        "terms": Variable(np.array([1e-6, 1e3])),
    }

    def rhs(self, x, u, p):
        rate = sum(p.k for _ in range(int(p.stages))) * math.exp(-p.energy)
        rate = rate * p.switch if p.switch > 0 else 2 * rate * p.switch
        return {"x": rate * (1e6 * p.terms[0]) ** 3 * p.terms[1] / 1e3}


@pytest.mark.parametrize("names", [[], ["k"]])
def test_a_parameter_that_is_not_chosen_may_be_a_count_or_need_a_plain_number(names):
    case = Case(Awkward(), names)
    assert case.derivatives == "symbolic"
    assert case.states(1.0).value[0, 0] == pytest.approx(4.0)
    assert case.states(1.0).by_parameter[0, 0] == pytest.approx([3.0] * len(names))


@both
def test_a_branch_on_a_chosen_parameter_is_followed_both_ways(derivatives):
    case = Case(Awkward(), ["switch"], derivatives)
    for switch, slope in [(2.0, 3.0), (-0.1, 6.0)]:
        step = case.states(1.0, [switch])
        assert step.value[0, 0] == pytest.approx(1 + slope * switch)
        assert step.by_parameter[0, 0] == pytest.approx([slope])


def test_a_chosen_parameter_that_needs_a_plain_number_is_differenced():
    case = Case(Awkward(), ["energy"])
    assert case.derivatives.startswith("numerical: test_prediction.py, line")
    assert case.states(1.0).by_parameter[0, 0] == pytest.approx([-3.0])


@both
def test_each_entry_of_a_vector_has_a_column_whatever_its_size(derivatives):
    step = Case(Awkward(), ["terms", "k"], derivatives).states(1.0)
    assert step.by_parameter[0, 0] == pytest.approx([9e6, 3e-3, 3.0])


def test_a_trace_that_is_right_only_at_the_nominal_values_is_not_used():
    class Deceptive(Lag):
        def rhs(self, x, u, p):
            return {"x": -x.x * (p.k if isinstance(p.k, float) else 0.5)}

    assert "other values on symbols" in Case(Deceptive(), ["k"]).derivatives


@both
def test_the_model_never_sees_a_parameter_beyond_its_bound(derivatives):
    class Rooted(Lag):
        def rhs(self, x, u, p):
            return {"x": -np.sqrt(p.k) * x.x}

    step = Case(Rooted(), ["k"], derivatives).states(0.1, [-1.0])
    assert step.value[0, 0] == pytest.approx(2.0)
    assert -np.inf < step.by_parameter[0, 0, 0] < 0


def test_a_spell_too_stiff_for_the_trace_keeps_the_parameters():
    case = Case(Lag(), ["k"], "symbolic")
    step = case.states(1.0, [1e5])
    assert case.predictor.method == "LSODA"
    assert step.value[0, 0] == pytest.approx(4.5e-5)
    assert step.by_parameter[0, 0, 0] == pytest.approx(-4.5e-10, rel=1e-4, abs=0)


@both
def test_wrong_names_and_values_are_refused(derivatives):
    with pytest.raises(SettingError, match="unknown parameter 'gains'; did you mean 'gain'"):
        Case(Lag(), ["gains"], derivatives)
    case = Case(Lag(), ["k", "c"], derivatives)
    with pytest.raises(ValueError, match="must hold 2 values"):
        case.states(0.1, [1.0])
    with pytest.raises(IntegrationError, match="not finite"):
        case.states(0.1, [math.nan, 1.0])


@both
def test_chained_slopes_are_those_of_the_whole_path_by_the_plan(derivatives):
    case, period = Case(Lag(), ["k"], derivatives, horizon=3), 0.1
    selection = np.array([[[1.0, 0.0]], [[0.0, 1.0]], [[0.0, 1.0]]])  # the second move holds
    found = case.predictor.chain(selection)(case.states(period))
    a = math.exp(-0.5 * period)
    b = 1.5 / 0.5 * (1 - a)
    assert found[:, 0] == pytest.approx(b * np.array([[1, 0], [a, 1], [a * a, 1 + a]]), rel=1e-6)


def test_a_model_with_no_inputs_is_traced_too():
    class Decay(Model):
        states = {"x": Variable(2.0)}
        inputs = {}

        def rhs(self, x, u, p):
            return {"x": -x.x}

    case = Case(Decay(), [], "symbolic")
    assert case.states(0.1).value.item() == pytest.approx(2 * math.exp(-0.1))
    assert case.predictor.method.startswith("RK4")
    assert case.outputs([]).value.item() == 2
