"""Default weights go by what the inputs can do to a signal, not by where its unit has its zero."""

from dataclasses import replace

import numpy as np
import pytest

from controllers.linear_mpc import LinearMpc
from controllers.nonlinear_mpc import NonlinearMpc
from controllers.settings import Sensor
from runtime.contracts import Limits, Model, Variable
from tests.controllers.model_loop import Loop

both = pytest.mark.parametrize("law", [LinearMpc, NonlinearMpc])


class Reactor(Model):
    """An exothermic reaction in a tank, unstable at 350 K. Temperatures count from `zero`."""

    parameters = {"feed": Variable(350.0)}

    def __init__(self, zero):
        self.zero = zero
        self.states = {"c": Variable(0.5), "T": Variable(350.0 - zero)}
        self.inputs = {"jacket": Variable(300.0 - zero)}

    def rhs(self, x, u, p):
        T = x.T + self.zero
        rate = 7.2e10 * np.exp(-8750 / T) * x.c
        return {"c": 1 - x.c - rate, "T": p.feed - T + 209.2 * rate + 2.092 * (u.jacket - x.T)}


class Vessel(Model):
    """Slow, stable, and cooled by more of its input."""

    def __init__(self, zero):
        self.zero = zero
        self.states = {"T": Variable(310.0 - zero)}
        self.inputs = {"valve": Variable(40.0)}

    def rhs(self, x, u, p):
        return {"T": (318 - self.zero - x.T - 0.2 * u.valve) / 10}


def after_a_warmer_feed(law, zero, noise=0.0, feed=355.0, **settings):
    limits = {"jacket": Limits(250.0 - zero, 350.0 - zero)}
    loop = Loop(Reactor(zero), limits, {"T": 350.0 - zero}, 0.1)
    if noise:
        loop.context = replace(loop.context, sensors={"T": Sensor(noise=noise)})
    mpc, path = loop.build(law, **settings), []
    for tick, error in enumerate(np.random.default_rng(0).normal(0, noise, 70)):
        if tick == 10:
            loop.plant = loop.system.with_parameters({"feed": feed})
        path.append(loop.run(mpc, 1, T=loop.x[1] + error)["T"][0] + zero)
    return np.array(path)


# The nonlinear one's integrator chooses its steps by a relative error.
@pytest.mark.parametrize(("law", "within"), [(LinearMpc, 1e-4), (NonlinearMpc, 0.01)])
def test_an_unstable_reactor_is_held_alike_wherever_the_zero_is(law, within):
    kelvin = after_a_warmer_feed(law, 0.0)
    assert kelvin.max() < 354
    assert kelvin[-1] == pytest.approx(350, abs=0.05)
    for zero in (273.15, 299.99, 350.0, 400.0):
        assert after_a_warmer_feed(law, zero) == pytest.approx(kelvin, abs=within)


@both
@pytest.mark.parametrize("settings", [{"noise": 0.1}, {"horizon": 25}], ids=str)
def test_neither_noise_nor_a_long_horizon_lets_it_run_away(law, settings):
    assert after_a_warmer_feed(law, 0.0, **settings).max() < 355


@both
def test_a_large_load_is_learnt_before_the_reactor_runs_away(law):
    assert after_a_warmer_feed(law, 0.0, feed=366.0).max() < 360


@both
def test_a_slow_vessel_takes_a_step_alike_in_kelvin_and_celsius(law):
    def path(zero):
        loop = Loop(Vessel(zero), {"valve": Limits(0.0, 100.0)}, {"T": 310.0 - zero}, 0.1)
        mpc = loop.build(law)
        loop.setpoints["T"] += 1
        return loop.run(mpc, 80)["T"] + zero

    kelvin = path(0.0)
    assert path(273.15) == pytest.approx(kelvin, abs=1e-4)
    assert kelvin[-10:] == pytest.approx(311, abs=0.03)
