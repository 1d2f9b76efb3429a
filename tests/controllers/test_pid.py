import numpy as np
import pytest

import fermloop
from controllers.pid import Pid
from fermloop.scenario import load_blueprint
from runtime.contracts import Sample

CONTEXT = load_blueprint("chemostat-pi").context()


def respond(setpoints, measurements, **settings):
    """Its moves from 0.1, in charge and with nothing limited."""
    pid, u, moves = Pid(Pid.Settings(measure="S", input="D", **settings), CONTEXT), 0.1, []
    for k, (r, y) in enumerate(zip(setpoints, measurements, strict=True)):
        seen = {"S": y}, {"S": True}, {"S": 0.0}, {"S": r}, CONTEXT.limits, {"D": u}
        u = pid.step(Sample(k, k / 10, 0.1, *seen, frozenset({"D"})))["D"]
        moves.append(u - 0.1)
    return moves


def test_setpoint_weights_soften_a_setpoint_step_but_not_a_disturbance():
    gains = {"kp": 2.0, "kd": 0.3, "filter_time": 0.0}
    assert respond([1, 2], [1, 1], b=0.25, **gains) == pytest.approx([0, 0.5])
    assert respond([1, 2], [1, 1], c=1.0, **gains) == pytest.approx([0, 2 + 3])
    assert respond([1, 1], [1, 0], b=0.25, **gains) == pytest.approx([0, 2 + 3])


def test_the_filter_spreads_the_derivative_kick_and_keeps_its_area():
    moves = respond([1] * 200, [1] + [0] * 199, kd=0.5, filter_time=0.4)
    assert max(moves) == pytest.approx(0.5 / (0.4 + 0.1))
    assert 0.1 * sum(moves) == pytest.approx(0.5)


def test_the_integral_is_gain_times_error_times_time():
    assert respond([3] * 11, [1] * 11, ki=0.5)[-1] == pytest.approx(0.5 * 2 * 1.0)


def test_it_leaves_the_supervisors_limit_as_soon_as_the_setpoint_is_within_reach():
    events = [{"at": 0, "setpoints": {"S": 3.0}}, {"at": 15, "setpoints": {"S": 1.0}}]
    with pytest.warns(RuntimeWarning, match="cannot be held"):
        result = fermloop.run("chemostat-pi", overrides={"inputs.D.max": 0.11, "events": events})
    assert set(result["D"][:150]) == {0.11}
    assert result["D"][150] < 0.1
    assert np.abs(result["S"][-10:] - 1).max() < 0.02


def test_p_control_keeps_its_bias_through_a_limit():
    ends = [
        fermloop.run("chemostat-p", overrides={"inputs.D.max": top})["S"][-1] for top in (0.5, 0.2)
    ]
    assert ends[0] == pytest.approx(ends[1], abs=1e-6)
