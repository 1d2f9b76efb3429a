"""What a controller takes to be allowed, the supervisor lets through."""

import math
import random

import numpy as np
import pytest

from controllers.optimization.constraints import InputConstraints
from controllers.optimization.qp import QpSolver
from runtime.contracts import Limits
from runtime.limits import HOLD, ChannelSpec, Request, admissible, settle

NAMES, PERIOD, COUNT = "abcd", 0.5, 3


def random_limits(draw):
    """Chains, forks and bounds that cross. Each input names only earlier ones."""
    limits = {}
    for name in NAMES:
        low, high = sorted(draw.uniform(-3, 3) for _ in range(2))
        limits[name] = Limits(
            draw.choice([low, low, -math.inf]),
            draw.choice([high, high, math.inf]),
            draw.choice([draw.uniform(0.1, 2), math.inf]),
            *(draw.choice([None, None, None, *limits]) for _ in range(2)),
        )
    return limits


def supervised(limits, proposal, before):
    """What is applied. The inputs that are not proposed are someone else's, and stay."""
    channels = {
        n: ChannelSpec(0.0, limits[n] if n in proposal else Limits(), Limits()) for n in NAMES
    }
    requests = {
        n: Request(proposal.get(n, before[n]), "law" if n in proposal else HOLD) for n in NAMES
    }
    settled, _ = settle(channels, requests, before, PERIOD)
    return {name: settled[name] for name in proposal}


def scattered(draw, names):
    return {name: draw.uniform(-4, 4) for name in names}


def test_what_is_admissible_is_what_the_supervisor_applies_and_passes_unchanged():
    draw = random.Random(0)
    for _ in range(2000):
        limits, before = random_limits(draw), scattered(draw, NAMES)
        wanted = scattered(draw, draw.sample(NAMES, draw.randint(1, 4)))
        allowed = admissible(wanted, before, limits, PERIOD)
        assert list(allowed) == list(wanted)
        assert allowed == supervised(limits, wanted, before)
        assert allowed == supervised(limits, allowed, before)


def test_every_period_of_a_plan_within_the_constraints_passes_the_supervisor():
    draw, qp, checked = random.Random(1), QpSolver(), 0
    for _ in range(600):
        limits = random_limits(draw)
        before = admissible(scattered(draw, NAMES), scattered(draw, NAMES), limits, math.inf)
        names = draw.sample(NAMES, draw.randint(1, 4))
        origin = np.array([draw.uniform(-2, 2) for _ in names])
        size = np.array([10 ** draw.uniform(-1, 1) for _ in names])
        constraints = InputConstraints(names, limits, PERIOD, COUNT, origin, size)
        _, (low, high) = constraints.at(before)
        held = constraints.constrained(np.tile(([before[n] for n in names] - origin) / size, COUNT))
        if (held < low - 1e-9).any() or (held > high + 1e-9).any():
            continue  # bounds cross, and there may be no plan
        # The nearest plan to a wild one lies on the edge of the constraints.
        wild = np.array([draw.uniform(-9, 9) for _ in range(COUNT * len(names))])
        wild /= np.tile(size, COUNT)
        low, high = low - 1e-9, high + 1e-9  # inputs that pin each other leave no room at all
        plan, _, _ = qp.solve(np.eye(len(wild)), -wild, constraints.rows, low, high)
        for row in plan.reshape(COUNT, -1):
            planned = dict(zip(names, origin + size * row, strict=True))
            proposal = constraints.proposal(row.tolist(), before)
            assert proposal == pytest.approx(planned, abs=1e-6)
            assert supervised(limits, proposal, before) == proposal
            before = before | proposal
        checked += 1
    assert checked > 300


def test_the_constraints_allow_all_that_the_limits_do():
    limits = {"a": Limits(0.0, 3.0, max_rate=2.0), "b": Limits(0.5, 9.0, max_input="a")}
    constraints = InputConstraints(["b", "a"], limits, PERIOD, 2)
    at_rest, (low, high) = constraints.at({"a": 1.5, "b": 1.0})
    assert at_rest.tolist() == [[0.5, 0.0], [3.0, 3.0]]
    assert low.tolist() == [0.5, 0.5, 0.5, 0.0, -1.0, -math.inf, -math.inf]
    assert high.tolist() == [2.5, 2.5, 3.0, 3.0, 1.0, 0.0, 0.0]


def test_the_sides_follow_an_input_that_a_limit_names_and_that_is_not_driven():
    limits = {"bleed": Limits(0.0, 5.0, max_input="flow"), "flow": Limits(0.0, 5.0)}
    constraints = InputConstraints(["bleed"], limits, 1.0, 2)
    for flow in (2.0, 2.0, 1.0, 3.0):
        applied = {"bleed": 1.5, "flow": flow}
        assert constraints.at(applied)[1][1].tolist() == [flow, flow]
        assert constraints.may_stay(applied) == (flow > 1.5)
        assert constraints.proposal([2.5], applied) == {"bleed": min(2.5, flow)}
