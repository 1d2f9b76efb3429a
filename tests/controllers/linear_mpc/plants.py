"""Small models, each with a feature that linear MPC could trip over."""

from plant_sim.models.chemostat import Chemostat
from runtime.contracts import Limits, Model, Variable
from tests.controllers.model_loop import Loop


class Tank(Model):
    """An integrator, with an inflow that the controller may not own."""

    states = {"V": Variable(5.0)}
    inputs = {"drain": Variable(1.0), "inflow": Variable(1.0)}
    parameters = {"leak": Variable(0.0)}

    def rhs(self, x, u, p):
        return {"V": u.inflow - u.drain - p.leak}


class Blender(Model):
    """The level is an integrator that does not show in the concentration."""

    states = {"V": Variable(5.0), "c": Variable(0.5)}
    inputs = {"drain": Variable(1.0), "inflow": Variable(1.0)}

    def rhs(self, x, u, p):
        return {"V": u.inflow - u.drain, "c": u.inflow * (1 - x.c) - x.c}


class Exchange(Model):
    """a + b never changes."""

    states = {"a": Variable(1.0), "b": Variable(1.0)}
    inputs = {"v": Variable(1.0)}

    def rhs(self, x, u, p):
        flow = u.v * x.a - x.b
        return {"a": -flow, "b": flow}


class Runaway(Model):
    """y is unstable; z is stable and apart from it."""

    states = {"y": Variable(1.0), "z": Variable(1.0)}
    inputs = {"v": Variable(1.0), "w": Variable(1.0)}
    parameters = {"k": Variable(1.0)}

    def rhs(self, x, u, p):
        return {"y": p.k * x.y - u.v, "z": u.w - x.z}


class WrongWayFirst(Model):
    states = {"slow": Variable(1.0), "fast": Variable(1.0)}
    inputs = {"v": Variable(1.0)}
    parameters = {"gain": Variable(1.0)}
    outputs = {"y": Variable(1.0)}

    def rhs(self, x, u, p):
        return {"slow": p.gain * u.v - x.slow, "fast": 4 * (u.v - x.fast)}

    def measure(self, x, u, p):
        return {"y": 2 * x.slow - x.fast}


class Filling(Model):
    states = {"V": Variable(1.0), "S": Variable(1.0)}
    inputs = {"feed": Variable(0.1)}

    def rhs(self, x, u, p):
        return {"V": u.feed, "S": u.feed / x.V * (10 - x.S) - x.S}


class Nanomolar(Chemostat):
    """The chemostat with its substrate in a unit a billion times larger."""

    states = {"X": Variable(4.5), "S": Variable(1e-9), "P": Variable(0.9)}
    parameters = Chemostat.parameters | {
        "Ks": Variable(1e-9),
        "Sf": Variable(1e-8),
        "Yxs": Variable(5e8),
    }


def loop(model, setpoints, limits=None, **options):
    limits = dict.fromkeys(model.inputs, Limits(0.0, 4.0)) | (limits or {})
    return Loop(model(), limits, setpoints, 0.1, **options)
