"""What linear MPC achieves in closed loop."""

from dataclasses import replace

import numpy as np
import pytest

import fermloop
from controllers.linear_mpc import LinearMpc
from plant_sim.models.haldane import Haldane
from plant_sim.models.yeast import Yeast
from runtime.contracts import Limits, StepFailed
from tests.controllers.linear_mpc import plants
from tests.controllers.model_loop import Loop, WithComputedOutputs, WithMath, chemostat, perfusion

OFFSET_FREE = [
    {},
    {"measures": ["X", "P"]},
    {"disturbance": "output"},
    {"disturbance": "output", "estimator": "simple"},
]
MISMATCH = {"mu_max": 0.17, "Sf": 12}


@pytest.mark.parametrize("settings", OFFSET_FREE, ids=str)
def test_setpoints_are_followed_without_offset_on_a_mismatched_plant(settings):
    loop = chemostat(setpoints={"S": 1.0}, mismatch=MISMATCH)
    mpc = loop.build(LinearMpc, **settings)
    for setpoint in (1.0, 3.0, 0.4):
        loop.setpoints["S"] = setpoint
        assert loop.run(mpc, 500)["S"][-1] == pytest.approx(setpoint, abs=1e-3)


def test_the_default_tuning_is_quick_and_calm():
    loop = chemostat(setpoints={"S": 1.0})
    mpc = loop.build(LinearMpc)
    loop.setpoints["S"] = 2.0
    S = loop.run(mpc, 100)["S"]
    assert S.max() < 2.12
    assert np.abs(S[30:] - 2).max() < 0.02


def test_without_a_disturbance_model_an_offset_stays():
    loop = chemostat(setpoints={"S": 1.0}, mismatch=MISMATCH)
    assert abs(loop.run(loop.build(LinearMpc, disturbance="none"), 400)["S"][-1] - 1) > 0.05


def haldane():
    initial = {"x": 0.71218, "s": 0.28782}  # on the unstable branch
    loop = Loop(Haldane(), {"D": Limits(0.0, 1.0)}, {"s": 0.35}, 0.1, initial=initial)
    loop.applied["D"] = 0.52
    return loop


AWKWARD = {
    "math functions": (lambda: chemostat(WithMath()), {}),
    "computed output": (lambda: chemostat(WithComputedOutputs(), {"turbidity": 1.6}), {}),
    "feedthrough": (lambda: chemostat(WithComputedOutputs(), {"productivity": 0.35}), {}),
    "tiny units": (lambda: chemostat(plants.Nanomolar(), {"S": 2e-9}, initial={}), {}),
    "no limits": (lambda: chemostat(limits=Limits()), {}),
    "from an inoculum": (lambda: chemostat(initial={"X": 1.0}), {}),
    "unstable culture": (haldane, {}),
    "two by two": (lambda: perfusion(), {}),
    "integrator": (
        lambda: plants.loop(plants.Tank, {"V": 7.0}, mismatch={"leak": 0.3}),
        {"inputs": ["drain"]},
    ),
    "spare input": (lambda: plants.loop(plants.Tank, {"V": 7.0}, mismatch={"leak": 0.3}), {}),
    "hidden integrator": (lambda: plants.loop(plants.Blender, {"c": 0.7}), {}),
    "conserved total": (lambda: plants.loop(plants.Exchange, {"a": 0.7}), {}),
    "unstable": (lambda: plants.loop(plants.Runaway, {"y": 2.0}, mismatch={"k": 1.3}), {}),
    "unstable, heavy moves": (
        lambda: plants.loop(plants.Runaway, {"y": 1.2}),
        {"inputs": ["v"], "horizon": 1, "input_weights": {"v": 1e-3}, "move_weights": {"v": 100}},
    ),
    "inverse response": (
        lambda: plants.loop(plants.WrongWayFirst, {"y": 2.0}, mismatch={"gain": 1.1}),
        {},
    ),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_models_reach_their_setpoints_with_next_to_no_settings(case):
    make, settings = AWKWARD[case]
    loop = make()
    run = loop.run(loop.build(LinearMpc, **settings), 500)
    for name, setpoint in loop.setpoints.items():
        assert run[name][-50:] == pytest.approx(setpoint, rel=2e-3, abs=0)


def test_a_spare_input_does_not_drift():
    limits = {"D": Limits(0.1, 0.6), "Sf": Limits(10, 35)}
    loop = Loop(Yeast(elements=6, nodes=6), limits, {"S": 1.3}, 0.1, mismatch={"Km": 20})
    run = loop.run(loop.build(LinearMpc), 400)
    assert run["S"][-1] == pytest.approx(1.3, abs=1e-3)
    assert 15 < run["Sf"].min() <= run["Sf"].max() < 32


def test_an_input_of_another_owner_is_answered_before_the_output_moves():
    loop = plants.loop(plants.Tank, {"V": 5.0})
    mpc = loop.build(LinearMpc, inputs=["drain"])
    loop.run(mpc, 3)
    loop.apply({"inflow": 2.0}, periods=0)
    proposal = mpc.step(loop.sample())
    assert list(proposal) == ["drain"]
    assert proposal["drain"] > 1.1


def test_a_tank_that_cannot_be_balanced_is_drained_at_full_rate():
    loop = plants.loop(plants.Tank, {"V": 5.0}, {"drain": Limits(0.0, 1.5)})
    mpc = loop.build(LinearMpc, inputs=["drain"])
    loop.applied["inflow"] = 2.0
    assert loop.run(mpc, 30)["drain"][-1] == pytest.approx(1.5)
    assert mpc.diagnostics["target"] == "out of reach"


@pytest.mark.parametrize("settings", OFFSET_FREE, ids=str)
def test_taking_over_at_rest_causes_no_bump(settings):
    loop = chemostat(setpoints={"S": 1.0}, mismatch=MISMATCH)
    mpc = loop.build(LinearMpc, **settings)
    for D in (0.14, 0.03):  # first with no history, then after a long absence
        loop.rest_at(D=D)
        first = mpc.step(loop.sample(periods=20_000))
        loop.apply(first)
        assert [first["D"], *loop.run(mpc, 20)["D"]] == pytest.approx([D] * 21, abs=1e-5)

    loop.apply({"D": 0.12})
    for _ in range(800):  # then in shadow throughout
        loop.setpoints["S"] = loop.outputs()["S"]
        proposal = mpc.step(loop.sample(active=False))
        loop.apply({})
    assert proposal["D"] == pytest.approx(0.12, abs=1e-3)


def test_an_unreachable_setpoint_winds_nothing_up():
    loop = chemostat(setpoints={"S": 1.0}, limits=Limits(0.0, 0.12))
    mpc = loop.build(LinearMpc)
    loop.setpoints["S"] = 5.0
    assert loop.run(mpc, 300)["D"][-1] == pytest.approx(0.12)
    assert mpc.diagnostics["target"] == "limited"
    loop.setpoints["S"] = 1.0
    assert loop.run(mpc, 1)["D"][0] < 0.11


def test_limits_that_change_during_the_run_are_kept():
    loop = chemostat()
    mpc = loop.build(LinearMpc)
    loop.limits = {"D": Limits(0.0, 0.14, max_rate=0.1)}
    D = loop.run(mpc, 20)["D"]
    assert D[:5] == pytest.approx([0.11, 0.12, 0.13, 0.14, 0.14])
    assert D.max() <= 0.14


def test_an_input_found_beyond_its_limits_returns_at_once():
    loop = chemostat(limits=Limits(0.08, 0.5, max_rate=0.01))
    mpc = loop.build(LinearMpc)
    loop.run(mpc, 1)
    loop.applied["D"] = 0.0
    assert loop.run(mpc, 2)["D"] == pytest.approx([0.08, 0.081])


def test_invalid_values_never_enter_the_estimate():
    def proposals(junk):
        loop = chemostat(mismatch=MISMATCH)
        mpc = loop.build(LinearMpc, measures=["X"])
        for tick in range(300):
            name = "S" if tick < 3 or 10 < tick < 20 or 40 < tick < 110 else "X"
            sample = loop.sample(**{name: junk})
            loop.apply(mpc.step(replace(sample, valid=sample.valid | {name: False})))
            yield loop.applied["D"]
        assert loop.outputs()["S"] == pytest.approx(2.0, abs=0.01)

    first = list(proposals(np.nan))
    assert first == list(proposals(1e6))
    assert first[:3] == [0.1] * 3


@pytest.mark.parametrize("every", [5, 20, 60])
def test_a_slow_assay_is_used_once_for_each_result(every):
    loop = chemostat(mismatch=MISMATCH)
    mpc = loop.build(LinearMpc)
    S = []
    for tick in range(1000):
        S.append(loop.outputs()["S"])
        age = tick % every
        loop.apply(mpc.step(replace(loop.sample(S=S[tick - age]), age={"S": age * 0.1})))
    assert S[-100:] == pytest.approx([2.0] * 100, abs=0.01)


def test_missed_ticks_are_predicted_through():
    def after_a_gap(stepped):
        loop = chemostat()
        mpc = loop.build(LinearMpc)
        loop.run(mpc, 2)
        for _ in range(4):
            if stepped:
                mpc.step(loop.sample(S=np.nan))
            loop.apply({})
        return mpc.step(loop.sample(periods=1 if stepped else 5))

    assert after_a_gap(stepped=False) == after_a_gap(stepped=True)


@pytest.mark.parametrize("backend", ["daqp", "cvxpy"])
def test_a_failed_solve_proposes_nothing_and_does_no_harm(backend):
    loop = perfusion()
    mpc = loop.build(LinearMpc, backend=backend, horizon=3)
    loop.run(mpc, 2)
    # D cannot rise in time to let Db reach its minimum.
    impossible = {"D": Limits(0.0, 9.0, max_rate=0.1), "Db": Limits(8.0, 9.0, max_input="D")}
    with pytest.raises(StepFailed, match="infeasible"):
        mpc.step(replace(loop.sample(), limits=impossible))
    assert mpc.diagnostics == {"status": "infeasible"}
    loop.apply({})
    assert all(np.isfinite(values).all() for values in loop.run(mpc, 2).values())
    assert mpc.diagnostics["status"] == "optimal"


@pytest.mark.parametrize("wild", [1e30, 1e300])
def test_a_wild_reading_yields_no_wild_input(wild):
    loop, calm = chemostat(), chemostat()
    mpc = loop.build(LinearMpc)
    loop.run(mpc, 5)
    undisturbed = calm.run(calm.build(LinearMpc), 15)["D"][5:]
    assert loop.run(mpc, 10, S=wild)["D"] == pytest.approx(undisturbed, abs=0.02)
    assert loop.run(mpc, 100)["S"][-1] == pytest.approx(2.0, abs=0.01)


def test_the_demo_follows_a_new_setpoint():
    events = [{"at": 2.0, "setpoints": {"S": 1.65}}]
    overrides = {"events": events, "run.duration": 12}
    run = fermloop.run("yeast-mpc", overrides=overrides, in_process=True, out=None)
    assert run["S"][-1] == pytest.approx(1.65, abs=0.03)


def test_a_reference_is_joined_at_the_right_phase():
    reference = {"inputs": {"D": 0.12}, "initial": {"X": 4.5, "S": 1.0, "P": 0.9}, "warmup": 1.0}
    loop = chemostat(setpoints={})
    mpc = loop.build(LinearMpc, outputs=["S"], reference=reference, disturbance="none")
    loop.apply({"D": 0.12}, periods=30)
    loop.tick -= 10
    assert loop.run(mpc, 1)["D"] == pytest.approx(0.12, abs=1e-6)


def test_a_load_beyond_the_limits_is_resisted_for_as_long_as_it_lasts():
    loop = chemostat(setpoints={"S": 1.0}, limits=Limits(0.09, 0.5), mismatch={"mu_max": 0.1})
    run = loop.run(loop.build(LinearMpc), 100)
    assert run["S"][-1] > 2
    assert run["D"][10:] == pytest.approx(0.09)


def test_with_one_input_at_its_limit_the_other_finds_the_best_compromise():
    loop = plants.loop(plants.Runaway, {"y": 1.0, "z": 2.0}, {"w": Limits(0.0, 4.0, max_input="v")})
    run = loop.run(loop.build(LinearMpc, output_weights={"y": 1, "z": 3}), 300)
    # At rest y = v and z = w, so both settle where (y − 1)² + 3 (y − 2)² is least.
    assert (run["y"][-1], run["z"][-1]) == pytest.approx((1.75, 1.75), abs=1e-4)
