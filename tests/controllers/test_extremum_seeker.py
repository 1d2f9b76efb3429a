import math

import numpy as np
import pytest

from controllers.extremum_seeker import ExtremumSeeker
from controllers.settings import Context
from runtime.contracts import Limits, Sample, SettingError, Variable

LIMITS = {"u": Limits(0, 1), "v": Limits(0, 5), "y.setpoint": Limits()}
CONTEXT = Context(
    period=1.0,
    outputs={"y": Variable(), "W": Variable(np.zeros(3))},
    limits=LIMITS,
    inputs={"u": 0.3, "v": 2.0},
    setpoints={"y": 1.0},
    system=None,
    initial={},
)
CYCLE = 20
BASE = {"objective": "y", "input": "u", "frequency": math.tau / CYCLE}


def hill(u):
    return 1 - 2 * (u - 0.6) ** 2


class Loop:
    """A seeker on a static map, which answers after `delay` more ticks."""

    def __init__(self, plant=hill, u=0.3, delay=0, **settings):
        self.seeker = ExtremumSeeker(ExtremumSeeker.Settings(**BASE | settings), CONTEXT)
        self.plant, self.delay = plant, delay
        self.applied = [u] * (delay + 1)

    def run(self, ticks, *, valid=True, active=True, actuator=lambda u: u, dt=1.0):
        proposals = []
        for _ in range(ticks):
            tick = len(self.applied)
            y = self.plant(self.applied[-1 - self.delay]) if valid else math.nan
            applied = {"u": self.applied[-1], "v": 2.0}
            owned = frozenset({"u"} if active else ())
            sample = Sample(tick, tick, dt, {"y": y}, {"y": valid}, {}, {}, LIMITS, applied, owned)
            proposals.append(self.seeker.step(sample)["u"])
            self.applied.append(actuator(proposals[-1]))
        return np.array(proposals)

    def settle(self, ticks=1500):
        return self.run(ticks)[-CYCLE:].mean()


@pytest.mark.parametrize("start", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_the_defaults_find_a_peak_of_any_height(start, scale):
    assert Loop(lambda u: scale * hill(u), start).settle() == pytest.approx(0.6, abs=0.003)


def test_a_stated_gain_is_free_of_the_objectives_zero():
    plain, raised = (Loop(lambda u, by=by: hill(u) + by, gain=10.0).run(600) for by in (0, 310))
    assert raised == pytest.approx(plain, abs=1e-9)
    assert raised[-CYCLE:].mean() == pytest.approx(0.6, abs=0.01)


def test_it_minimises():
    loop = Loop(lambda u: (u - 0.7) ** 2, goal="minimize")
    assert loop.settle() == pytest.approx(0.7, abs=0.003)


def test_it_optimises_a_product_of_an_output_and_inputs():
    loop = Loop(lambda u: 1 - u, objective=["y", "u", "v"])
    assert loop.settle() == pytest.approx(0.5, abs=0.003)
    assert loop.seeker.diagnostics["objective"] == pytest.approx(0.5, abs=0.003)


def test_an_objective_of_zero_leaves_only_the_dither():
    assert Loop(lambda u: 0.0).settle(100) == pytest.approx(0.3)


def test_a_phase_shift_makes_up_for_a_lag_that_would_send_it_downhill():
    assert Loop(delay=9, gain=2.0).settle() < 0.1
    shifted = Loop(delay=9, gain=2.0, phase=9 * BASE["frequency"])
    assert shifted.settle(3000) == pytest.approx(0.6, abs=0.003)


def test_a_low_pass_filter_smooths_the_gradient_estimate():
    def gradients(**settings):
        loop = Loop(lambda u: 3 * u, gain=1e-3, high_pass=0.01, **settings)
        loop.run(600)
        return [(loop.run(1), loop.seeker.diagnostics["gradient"])[1] for _ in range(CYCLE)]

    assert np.ptp(gradients()) > 5
    assert gradients(low_pass=0.02) == pytest.approx([3] * CYCLE, abs=0.15)


def test_the_stabiliser_answers_a_change_and_then_forgets_it():
    loop = Loop(
        lambda u: 1.0, amplitude=1e-6, gain=1.0, stabilizer={"y": -0.2}, stabilizer_corner=0.1
    )
    loop.run(5)
    loop.plant = lambda u: 1.5
    assert loop.run(3) == pytest.approx([0.3] * 3, abs=1e-4)  # so sudden a jump must last
    expected = 0.3 - 0.2 * 0.5 * np.exp(-0.1 * np.arange(1, 101))
    assert loop.run(100) == pytest.approx(expected, abs=1e-4)


def test_it_rests_against_its_own_limit_and_leaves_when_the_peak_does():
    loop = Loop(lambda u: u)
    proposals = loop.run(1000)
    assert proposals.max() == 1.0
    assert proposals[-CYCLE:].min() > 0.92
    loop.plant = hill
    assert loop.run(5 * CYCLE)[-CYCLE:].max() < 0.95


def test_it_does_not_wind_up_under_a_limit_that_it_is_not_told():
    loop = Loop(gain=10.0)
    assert loop.run(1000, actuator=lambda u: min(u, 0.4)).max() < 0.42
    assert loop.settle() == pytest.approx(0.6, abs=0.003)


def test_it_starts_from_the_input_in_force_each_time():
    loop = Loop(stabilizer={"y": 0.05})
    for u in (0.2, 0.9):
        loop.run(30, active=False, actuator=lambda _, u=u: u)
        proposals = loop.run(47)
        assert proposals[0] == u
        assert abs(proposals[1] - u) < 0.01


def test_it_holds_through_invalid_measurements_and_carries_on():
    loop = Loop()
    assert list(loop.run(2, valid=False)) == [0.3, 0.3]
    last = loop.run(33)[-1]
    assert set(loop.run(50, valid=False)) == {last}
    loop.plant = lambda u: 5 * hill(u)
    assert abs(loop.run(1)[0] - last) < 0.01
    assert loop.settle() == pytest.approx(0.6, abs=0.003)


def test_a_long_stall_does_not_throw_it():
    loop = Loop(gain=10.0)
    last = loop.run(25)[-1]
    assert abs(loop.run(1, dt=507.0)[0] - last) < 0.02


@pytest.mark.parametrize(
    ("settings", "key", "words"),
    [
        ({"objective": "Y"}, "objective", "did you mean 'y'"),
        ({"objective": "W"}, "objective", "vector"),
        ({"objective": ["u"]}, "objective", "at least one output"),
        ({"objective": []}, "objective", "at least one output"),
        ({"input": "w"}, "input", "unknown input"),
        ({"frequency": 2.0}, "frequency", "at most 1.571"),
        ({"amplitude": 0.5}, "amplitude", "half the range"),
        ({"input": "y.setpoint"}, "amplitude", "no range"),
        ({"input": "y.setpoint", "amplitude": 0.1}, "gain", "no range"),
        ({"stabilizer": {"z": 1.0}}, "stabilizer.z", "unknown output"),
        ({"stabilizer_corner": 0.1}, "stabilizer_corner", "no effect"),
    ],
)
def test_bad_settings_are_refused(settings, key, words):
    with pytest.raises(SettingError, match=words) as error:
        ExtremumSeeker.Settings(**BASE | settings).wiring(CONTEXT)
    assert error.value.key == key


@pytest.mark.parametrize("gain", [None, 10.0])
@pytest.mark.parametrize("errors", [[1e4], [-50], [1e4] * 3, [50, -50], [1e4] * 8])
@pytest.mark.parametrize("after", [0, 1, 1505])
def test_wild_readings_do_not_throw_it(gain, errors, after):
    loop = Loop(u=0.6, **({"gain": gain} if gain else {}))
    proposals = list(loop.run(after))
    for error in errors:
        loop.plant = lambda u, error=error: hill(u) + error
        proposals.extend(loop.run(1))
    loop.plant = hill
    assert np.abs(np.array([*proposals, *loop.run(200)]) - 0.6).max() < 0.04
    loop.plant = lambda u: hill(u - 0.1)
    assert loop.settle() == pytest.approx(0.7, abs=0.003)  # nor is it deaf afterwards


def test_nor_do_two_that_look_like_a_trend():
    test_wild_readings_do_not_throw_it(10.0, [50, 100], 30)


def test_it_goes_on_from_where_it_was_after_an_override():
    loop = Loop(u=0.6)
    loop.run(100)
    loop.run(50, actuator=lambda _: 0.0)
    assert loop.settle(2 * CYCLE) == pytest.approx(0.6, abs=0.01)


def test_a_clipped_kick_of_the_stabiliser_does_not_move_its_estimate():
    random = np.random.default_rng(0)
    loop = Loop(lambda u: random.normal(1, 0.1), u=0.95, gain=1e-9, stabilizer={"y": -1.0})
    assert loop.run(500).max() == 1.0
    assert loop.seeker.diagnostics["estimate"] == pytest.approx(0.95)
