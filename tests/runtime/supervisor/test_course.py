"""The course of an input H that the guard does not take, a period being 1."""

from dataclasses import replace

import pytest

from runtime.limits import HOLD, INTERLOCK, MANUAL, Request
from runtime.supervisor.course import Command, course
from tests.runtime.supervisor.rig import channel, make_spec

FAR = 10**12
"""Ticks. A course that went through each would never end."""


def steps(pump, standing, rate=None, owner=MANUAL, owed=None, ceiling=None):
    rates = {"H": standing if rate is None else rate}
    command = Command({"H": Request(standing, owner)}, {"H": standing}, rates, [])
    doses, ceilings = {"H": owed} if owed else {}, {} if ceiling is None else {"H": ceiling}
    spec = replace(make_spec(), channels={"H": pump})
    return [(k, each["H"]) for k, each in course(spec, command, {}, doses, ceilings, FAR)]


@pytest.mark.parametrize("unit", [1.0, -1.0, 2.0**-30])
def test_a_dose_is_given_to_its_end_in_any_unit(unit):
    pump = channel(low=-abs(unit), high=abs(unit))
    assert steps(pump, 0.0, unit, owed=2.5 * unit) == [(0, unit), (2, unit / 2), (3, 0.0)]


@pytest.mark.parametrize("owner", [MANUAL, HOLD])
def test_a_dose_that_is_held_back_dies_down_within_max_rate(owner):
    assert steps(channel(max_rate=0.25), 0.25, 0.75, owner) == [(0, 0.75), (1, 0.5), (2, 0.25)]


def test_a_held_value_stays_outside_min_and_max():
    assert steps(channel(low=0.5, span=(0.0, 1.0)), 0.25, owner=HOLD) == [(0, 0.25)]


@pytest.mark.parametrize("rate", [0.25, 4.0])
@pytest.mark.parametrize("ticks", [2, 3, 10**9])
def test_a_standing_rate_stops_at_its_cap(rate, ticks):
    found = steps(channel(high=4.0), rate, ceiling=(ticks + 0.5) * rate)
    assert found == [(0, rate), (ticks, rate / 2), (ticks + 1, 0.0)]


def test_an_interlock_outranks_the_cap():
    assert steps(channel(), 0.5, owner=INTERLOCK, ceiling=1.0) == [(0, 0.5)]
