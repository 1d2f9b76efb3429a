"""The guard's prediction, on plants whose worst case can be written down."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from controllers.guard import Guard
from controllers.guard.lookahead import Bound
from controllers.guard.trajectory import Course
from controllers.settings import Context
from plant_sim.system import System
from runtime.contracts import Limits, Model, StepFailed, Variable

both_ways = pytest.mark.parametrize("traced", [True, False])


def plant(
    rhs, states, parameters=(), uncertain=(), measure=None, traced=True, bounds=(), u_min=-10
):
    class Plant(Model):
        inputs = {"u": Variable(0.0)}

        def rhs(self, x, u, p):
            return rhs(x, u.u if traced else float(u.u), p)

        def measure(self, x, u, p):
            return {"y": measure(x, u.u)} if measure else {}

    Plant.states = {name: Variable(value, **dict(bounds)) for name, value in states.items()}
    Plant.parameters = {name: Variable(value) for name, value in dict(parameters).items()}
    Plant.outputs = Plant.states | ({"y": Variable(1.0)} if measure else {})
    limits, known = {"u": Limits(u_min, 10)}, dict(uncertain)
    context = Context(1.0, Plant.outputs, limits, {"u": 0.0}, {}, System(Plant()), states)
    return Guard(Context(**vars(context) | {"uncertain": known}))


def extreme(guard, name, side="max", sd=(), u=1.0, until=3.0, changes=()):
    """With u for one period, and then none. `sd` and `changes` go by the entry of z."""
    z = guard.lookahead.prior[0].copy()
    P = np.zeros((z.size, z.size))
    for entry, value in dict(sd).items():
        P[entry, entry] = value**2
    for entry, value in dict(changes).items():
        z[entry] = value
    bound, course = Bound(name, side, 0.0), Course([(0, np.array([u])), (1, np.zeros(1))], until)
    return guard.lookahead.outlook(z, P, course, [bound]).extreme(bound)


@pytest.mark.parametrize("scale", [1e-9, 1.0, -1e6])
def test_a_linear_plant_is_taken_to_four_deviations_in_any_unit_and_sign(scale):
    guard = plant(lambda x, u, p: {"a": x.b + scale * u, "b": 0 * x.b}, {"a": scale, "b": scale})
    side, size = "max" if scale > 0 else "min", abs(scale)
    found = extreme(guard, "a", side, sd={0: 0.4 * size, 1: 0.1 * size})
    assert found / scale == pytest.approx(1 + 1 + 3 + 4 * math.hypot(0.4, 0.3), rel=1e-5)


@pytest.mark.parametrize("signal", ["a0", "y"])
@pytest.mark.long
def test_many_uncertain_states_take_few_runs_of_the_model(signal, monkeypatch):
    names = [f"a{i}" for i in range(30)]

    def rhs(x, u, p):
        return dict.fromkeys(names, 0 * u) | {"a0": sum(vars(x)[n] for n in names[1:])}

    guard, runs = plant(rhs, dict.fromkeys(names, 1.0), measure=lambda x, u: x.a0), []
    run = guard.lookahead._excess
    monkeypatch.setattr(
        guard.lookahead, "_excess", lambda z, *more: runs.extend(z) or run(z, *more)
    )
    found = extreme(guard, signal, sd=dict.fromkeys(range(30), 0.1))
    assert found == pytest.approx(1 + 3 * 29 + 0.4 * math.sqrt(1 + 9 * 29), rel=1e-4)
    assert len(runs) <= 6


def test_a_peak_between_two_ticks_is_seen():
    ω = 2 * math.pi  # so that `a` is back at 0 at every tick
    guard = plant(lambda x, u, p: {"a": ω * x.b, "b": ω * (u - x.a)}, {"a": 0.0, "b": 0.0})
    assert extreme(guard, "a") == pytest.approx(2, rel=1e-3)


def test_a_brief_peak_of_a_stiff_plant_that_cannot_be_traced_is_seen():
    def rhs(x, u, p):
        return {"a": 2000 * (u - float(x.a)), "b": 1000 * (x.a - x.b)}

    guard = plant(rhs, {"a": 0.0, "b": 0.0}, measure=lambda x, u: x.a - x.b)
    assert extreme(guard, "y") == pytest.approx(0.5, rel=1e-2)


def test_a_parameter_goes_to_the_end_of_its_range_and_narrows_as_it_is_learnt():
    guard = plant(lambda x, u, p: {"a": p.k * u}, {"a": 1.0}, {"k": 2.0}, {"k": (1.0, 3.0)})
    assert extreme(guard, "a", sd={1: 0.5}) == pytest.approx(4)
    assert extreme(guard, "a", sd={1: 0.05}) == pytest.approx(3.2)
    assert extreme(guard, "a", sd={1: 0.05}, changes={1: 5.0}) == pytest.approx(6.1)


def test_a_harm_that_sets_in_only_at_one_end_of_a_range_is_seen():
    def rhs(x, u, p):
        return {"a": max(u - p.capacity, 0.0)}

    guard = plant(rhs, {"a": 1.0}, {"capacity": 1.2}, {"capacity": (0.8, 1.6)})
    assert extreme(guard, "a", sd={1: 0.2}) == pytest.approx(1.2)


def test_ranges_that_multiply_are_taken_to_their_corner():
    ranges = {"k": (1.0, 3.0), "m": (1.0, 3.0)}
    guard = plant(lambda x, u, p: {"a": p.k * p.m * u}, {"a": 1.0}, {"k": 2.0, "m": 2.0}, ranges)
    assert extreme(guard, "a", sd={1: 0.5, 2: 0.5}) == pytest.approx(10)


def test_the_errors_that_the_estimator_has_found_in_the_model_are_predicted_too():
    guard = plant(lambda x, u, p: {"a": u}, {"a": 1.0}, measure=lambda x, u: 2 * x.a)
    model = guard.lookahead.model
    assert 2 + 0.3 <= extreme(guard, "a", changes={model.d.start: 0.1}) <= 2 + 0.41
    assert extreme(guard, "y", changes={model.b.start: 0.5}) == pytest.approx(4.5)


@both_ways
@pytest.mark.parametrize(("sign", "side"), [(1, "max"), (-1, "min")])
def test_an_error_in_the_safe_direction_counts_once(traced, sign, side):
    guard = plant(lambda x, u, p: {"a": sign * u}, {"a": -1.0}, traced=traced)
    found = extreme(guard, "a", side, changes={guard.lookahead.model.d.start: -0.4 * sign})
    assert found == pytest.approx(-1 + 0.6 * sign)


@both_ways
def test_an_error_shows_in_a_fast_state(traced):
    guard = plant(lambda x, u, p: {"a": 1000 * (u - x.a)}, {"a": 0.0}, traced=traced)
    found = extreme(guard, "a", changes={guard.lookahead.model.d.start: 0.5})
    assert found == pytest.approx(1.5, rel=1e-3)


@both_ways
@pytest.mark.parametrize("error", [0.0, -0.1])
def test_a_state_that_only_seems_to_stay_positive_is_followed_below_zero(traced, error):
    """Within its limits the feed covers the maintenance, but a recovery may be outside them."""
    amount = {"unit": "g/L"}
    guard = plant(lambda x, u, p: {"a": u - 1}, {"a": 1.0}, traced=traced, bounds=amount, u_min=1)
    model = guard.lookahead.model
    assert -1.3 <= extreme(guard, "a", "min", changes={model.d.start: error}) <= -1 + 1e-6


@both_ways
@pytest.mark.parametrize("bounds", [{}, {"min": 0}])
def test_an_error_takes_no_concentration_below_zero(traced, bounds):
    def rhs(x, u, p):
        return {"a": u - x.a / (0.01 + x.a)}

    guard = plant(rhs, {"a": 1.0}, traced=traced, bounds=bounds, u_min=0)
    assert extreme(guard, "a", "min", changes={guard.lookahead.model.d.start: -0.5}) == 0


@both_ways
@pytest.mark.parametrize("sign", [1, -1])
def test_a_state_waits_at_its_bound_and_comes_back_from_there(traced, sign):
    def rhs(x, u, p):
        return {"a": sign * (10 * u - 1), "b": sign * x.a}

    guard = plant(rhs, {"a": 0.0, "b": -3.0}, traced=traced, bounds={"min": -4, "max": 4})
    side = "min" if sign > 0 else "max"
    found = extreme(guard, "a", side, until=7, changes={guard.lookahead.model.d.start: sign * 1e-9})
    assert found == pytest.approx(-2 * sign, rel=1e-4)


def test_plants_that_run_together_go_as_they_do_one_by_one():
    def rhs(x, u, p):
        uptake = p.k * x.a / (0.02 + x.a)
        return {"a": u - uptake, "b": max(uptake - 0.6, 0.0) - 0.1 * np.sqrt(x.b)}

    def found(traced):
        given = {"a": 0.1, "b": 0.0}, {"k": 1.0}, {"k": (0.8, 1.2)}, lambda x, u: x.a * x.b + u
        guard = plant(rhs, *given, traced=traced, bounds={"min": 0})
        assert bool(guard.lookahead._trajectories._ensemble) == traced
        sd = {0: 0.05, 1: 0.01, 2: 0.1, 3: 0.01, 4: 0.01, 5: 0.01}
        return [extreme(guard, name, sd=sd) for name in "aby"]

    assert found(True) == pytest.approx(found(False), rel=1e-4)


def test_a_model_that_cannot_be_traced_is_run_by_its_own_advance():
    guard = plant(lambda x, u, p: {"a": 0 * u}, {"a": 1.0}, traced=False)
    guard.system.model.advance = lambda x, u, p, duration: {"a": x.a + u.u * duration}
    assert extreme(guard, "a") == pytest.approx(2)


def judged(guard, u, limits):
    z = guard.lookahead.prior[0]
    check = {"course": [[0, {"u": u}], [1, {"u": 0}]], "until": 3, "limits": limits}
    guard.step(SimpleNamespace(check=check, state={"z": z, "P": np.zeros(z.size**2)}))
    return guard.diagnostics


def test_the_verdict_says_what_would_happen_and_when():
    guard, limits = plant(lambda x, u, p: {"a": u}, {"a": 1.0}), {"a": {"min": -1, "max": 3}}
    assert judged(guard, 1, limits) == {"verdict": "passes", "a.min": 1, "a.max": pytest.approx(2)}
    verdict = judged(guard, -4, limits)["verdict"]
    assert verdict.startswith("a would pass its min of -1 in 0.5")
    assert verdict.endswith("h, and could reach -3 in 1 h")


def test_a_prediction_that_fails_gives_no_verdict():
    guard = plant(lambda x, u, p: {"a": u * x.a**2}, {"a": 1.0})
    assert judged(guard, 0.1, {"a": {"max": 2}})["verdict"] == "passes"
    with pytest.raises(StepFailed, match="cannot be run ahead"):
        judged(guard, 5, {"a": {"min": 0.5}})
    assert guard.diagnostics == {}
