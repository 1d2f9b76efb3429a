import math

import numpy as np
import pytest
from scipy.optimize import brentq

from plant_sim.numerics.integration import IntegrationError, advance, lsoda
from plant_sim.numerics.one_step import dormand_prince
from plant_sim.system import System
from runtime.contracts import Model, Variable
from tests.controllers.model_loop import Lagged


class Decay(Model):
    states = {"c": Variable(np.ones(2))}
    inputs = {"feed": Variable(0.0)}
    parameters = {"k": Variable(2.0)}

    def rhs(self, x, u, p):
        return {"c": u.feed - p.k * x.c}


def step(model, x=None, duration=0.5, **parameters):
    x = np.ones(2) if x is None else x
    return advance(System(model, parameters), x, np.array([3.0]), duration)


def with_stepper(stepper):
    return type("Stepped", (Decay,), {"advance": staticmethod(stepper)})()


@pytest.mark.parametrize("k", [2.0, 1e7])
def test_mild_and_stiff_systems_are_integrated_accurately(k):
    assert step(Decay(), k=k) == pytest.approx(
        [3 / k + (1 - 3 / k) * math.exp(-k / 2)] * 2, rel=1e-4 if k > 2 else 1e-8
    )


@pytest.mark.parametrize("duration", [0.001, 0.01, 0.1, 1.0, 10.0])
def test_a_scalar_model_is_as_accurate_whether_or_not_one_step_will_do(duration):
    class Logistic(Model):
        states = {"x": Variable(0.1)}

        def rhs(self, x, u, p):
            return {"x": x.x * (1 - x.x)}

    (end,) = advance(System(Logistic()), np.array([0.1]), np.empty(0), duration)
    assert end == pytest.approx(1 / (1 + 9 * math.exp(-duration)), rel=1e-8)


def scalar(rate, x, duration):
    model = type("Scalar", (Model,), {"states": {"x": Variable(x)}})()
    model.rhs = lambda x, u, p: {"x": rate(x.x)}
    return advance(System(model), np.array([x]), np.empty(0), duration)[0]


@pytest.mark.parametrize("Ko", [1.0, 0.1, 0.001])
@pytest.mark.parametrize("duration", [0.005, 1 / 60, 0.1])
def test_oxygen_that_is_used_flat_out_stops_short_of_zero(Ko, duration):
    def rate(DO):
        return 30 * (100 - DO) - min(14000, 20000 * DO / (Ko + DO))

    assert scalar(rate, 40.0, duration) == pytest.approx(brentq(rate, 0, Ko), rel=1e-5)


def test_a_state_that_really_crosses_zero_does():
    assert scalar(lambda x: -1 - x, 1.0, 2.0) == pytest.approx(2 * math.exp(-2) - 1, rel=1e-7)


def test_a_rate_that_leaves_the_real_numbers_is_an_error_but_round_off_is_not():
    with pytest.raises(IntegrationError, match="the rate of x turns complex"):
        scalar(lambda x: 1 + (0.5 - x) ** 1.5, 0.0, 1.0)
    with pytest.raises(IntegrationError, match="invalid value encountered in sqrt"):
        scalar(lambda x: 1 + np.sqrt(0.5 - x), 0.0, 1.0)
    assert scalar(lambda x: -100 * x - x**1.5, 1.0, 5.0) == pytest.approx(0, abs=1e-9)


def test_one_step_is_of_fifth_order():
    def error(h):
        (end,) = dormand_prince(lambda x: [x[0] ** 2], [1.0], h, 1.0, [0.0])
        return abs(end - 1 / (1 - h))

    assert error(0.02) / error(0.01) > 2**5.5


def test_a_very_stiff_model_close_to_rest_is_integrated():
    system, v = System(Lagged(1e6), {"gain": 1.2}), np.array([-0.520833333334643])
    x = np.array([-0.5000000000001911, -0.5208333333407913])
    assert advance(system, x, v, 0.1) == pytest.approx(x)


def test_an_integration_that_is_restarted_on_the_way_still_gives_each_time_its_row():
    times = np.array([0, 1, 400, 401, 700])
    path = lsoda(lambda y, t: [y[1], -y[0]], [0.0, 1.0], times, 1e-10, 1e-12)
    assert path[:, 0] == pytest.approx(np.sin(times), abs=1e-6)


def test_no_time_brings_no_change():
    assert step(Decay(), duration=0).tolist() == [1.0, 1.0]


def test_a_system_that_blows_up_is_reported():
    with pytest.raises(IntegrationError):
        step(Decay(), k=-1e4)


def test_a_models_own_stepper_is_used_and_cannot_alter_the_old_state():
    def euler(x, u, p, duration):
        x.c += duration * (u.feed - p.k * x.c)
        return {"c": x.c}

    x = np.ones(2)
    assert step(with_stepper(euler), x).tolist() == [1.5, 1.5]
    assert x.tolist() == [1.0, 1.0]


def test_a_stepper_may_decline():
    assert step(with_stepper(lambda *_: None)).tolist() == step(Decay()).tolist()


@pytest.mark.parametrize("stepper", [lambda *_: {"c": math.nan}, lambda *_: 1 / 0])
def test_a_failing_stepper_is_reported(stepper):
    with pytest.raises(IntegrationError):
        step(with_stepper(stepper))


@pytest.mark.parametrize(
    ("low", "high", "inside"),
    [(-np.inf, 1.5, False), (-np.inf, 2.5, True), (1.5, np.inf, False), (0.5, 2.5, True)],
)
def test_one_step_gives_up_when_a_stage_leaves_the_bounds(low, high, inside):
    end = dormand_prince(lambda x: [-1.0, 1.0], [0.0, 1.0], 1.0, 1e-9, [1e-9] * 2, [(1, low, high)])
    assert end == (pytest.approx([-1.0, 2.0]) if inside else None)
