"""The simulator and the controllers, each beside a peer on the same work at the same accuracy."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.integrate import odeint, solve_ivp

import fermloop
from benchmarks import acados_peer, loops, peers
from benchmarks.row import Row, faster, in_turns, mean_time, race, within
from fermloop.launch.build import build_controller, initial_state
from fermloop.scenario import load_blueprint
from plant_sim.numerics.integration import advance
from runtime.contracts import Sample
from runtime.recording.reader import Recording


def in_process() -> Iterator[Row]:
    blueprint, inputs = load_blueprint("chemostat-pi"), []
    few, many = 2000, 22_000

    def whole_command(ticks: int) -> float:
        before = os.times()
        with loops.run("--in-process", *loops.busy(ticks)) as finished:
            after = os.times()
            inputs[:] = [np.array([[row.applied["D"]]]) for row in finished.recording.ticks(few)]
        return sum(after[2:4]) - sum(before[2:4])  # the children's user and system time

    def ours() -> float:
        start_up = whole_command(few)
        return (whole_command(many) - start_up) / (many - few)

    plant, do_mpc = (blueprint.system, initial_state(blueprint), 0.1), "do-mpc's simulator step"
    others = {
        "a bare `odeint` step": lambda: mean_time(peers.odeint_step(*plant), inputs),
        do_mpc: lambda: mean_time(peers.simulator(*plant).make_step, inputs[:2000]),
    }
    yield from race("In-process tick", ours, others, {do_mpc: 5})


def yeast_step() -> Iterator[Row]:
    blueprint = load_blueprint("yeast-mpc")
    system, u = blueprint.system, np.array([0.25, 20.0])
    states = [initial_state(blueprint)]
    for _ in range(19):  # one cycle of the oscillation
        states.append(advance(system, states[-1], u, 0.1))

    def lsoda(tolerance: float, x: np.ndarray) -> np.ndarray:
        rates = lambda x, _: system.f(x, u)  # noqa: E731
        return odeint(rates, x, (0, 0.1), rtol=tolerance, atol=tolerance / 10, mxstep=10**5)[-1]

    def rk45(tolerance: float, x: np.ndarray) -> np.ndarray:
        rates = lambda _, x: system.f(x, u)  # noqa: E731
        return solve_ivp(rates, (0, 0.1), x, rtol=tolerance, atol=tolerance / 10).y[:, -1]

    exact = [lsoda(1e-11, x) for x in states]

    def error(step: Any) -> float:
        return max(np.abs(step(x) - end).max() for x, end in zip(states, exact, strict=True))

    def loosest(method: Any) -> Callable[[], float]:
        """At the loosest, and so the fastest, tolerance that is accurate enough."""
        steps = (partial(method, 10**-digits) for digits in np.arange(4, 10, 0.5))
        return partial(mean_time, next(step for step in steps if error(step) <= 1e-6), states)

    ours = lambda x: advance(system, x, u, 0.1)  # noqa: E731
    assert error(ours) <= 1e-6
    others = {"LSODA on numpy": loosest(lsoda), "RK45 on numpy": loosest(rk45)}
    work, targets = "Yeast plant step, error 1e-6", {"LSODA on numpy": 10}
    yield from race(work, partial(mean_time, ours, 10 * states), others, targets, rounds=9)


def samples_of(scenario: str, overrides: dict[str, Any] | None = None) -> list[Sample]:
    with tempfile.TemporaryDirectory() as scratch:
        fermloop.run(scenario, overrides=overrides, out=Path(scratch) / "run")
        with Recording.open(Path(scratch) / "run") as recording:
            spec, sent = recording.spec, [row.sample for row in recording.ticks()]
    limits = {name: channel.limits for name, channel in spec.channels.items()}
    shared = ("tick", "time", "measurements", "valid", "age", "setpoints", "applied")
    rest = {"dt": spec.period, "limits": limits, "owned": frozenset(spec.inputs)}
    return [Sample(**{key: message[key] for key in shared}, **rest) for message in sent]


def linear_mpc() -> Iterator[Row]:
    from controllers.linear_mpc import regulator

    blueprint, samples = load_blueprint("yeast-mpc"), samples_of("yeast-mpc")
    new = partial(build_controller, blueprint, blueprint.spec.controllers["mpc"])
    # Listen in on one run, to give the peers the very problems that it solved.
    Condensed, states, answers = regulator.Condensed, [], []
    with mock.patch.object(
        Condensed, "__init__", autospec=True, side_effect=Condensed.__init__
    ) as made:
        mpc = new()
    solver = made.call_args.args[0]
    solve = solver.solve

    def listen(now: np.ndarray, target: Any, sides: np.ndarray, soft: None) -> Any:
        plan, iterations = solve(now, target, sides)
        states.append(now - target.point)
        answers.append((plan[:2] - target.point[-2:], sides[:, :2] - target.point[-2:]))
        return plan, iterations

    solver.solve = listen
    for sample in samples:
        mpc.step(sample)
    problem = (solver._H, solver._F, *answers[0][1])
    solvers = {
        "DAQP alone": peers.condensed_in_daqp,
        "cvxpy": peers.condensed_in_cvxpy,
        "do-mpc": peers.condensed_in_do_mpc,
    }
    for name, make in solvers.items():
        peer = make(*problem)
        theirs, ours = [peer(state).copy() for state in states], [first for first, _ in answers]
        np.testing.assert_allclose(theirs, ours, atol=1e-3, err_msg=name)

    def timed(make: Callable[..., peers.Solver]) -> float:
        peer = make(*problem)  # anew, since do-mpc slows as its history grows
        peer(states[0])  # cvxpy compiles in its first solve
        return mean_time(peer, states)

    others = {name: partial(timed, make) for name, make in solvers.items()}
    work = "Whole `linear_mpc` step, yeast"
    yield from race(work, lambda: mean_time(new().step, samples), others, {"cvxpy": 15}, rounds=9)


def nonlinear_mpc() -> Iterator[Row]:
    blueprint = load_blueprint("perfusion-nmpc", {"controllers.nmpc.mode": "real_time"})
    context, spec = blueprint.context(), blueprint.spec
    system, setpoints = context.system, [sample.setpoints for sample in samples_of("perfusion-gpc")]

    iae: dict[str, np.ndarray] = {}

    def close_loop(who: str, new: Callable[[], Any]) -> float:
        controller = new()
        x, applied, spent, errors = initial_state(blueprint), dict(context.inputs), 0.0, []
        for tick, wanted in enumerate(setpoints[:-1]):
            y = system.measure(x, system.inputs.pack(applied))
            seen = (
                y,
                dict.fromkeys(y, True),
                dict.fromkeys(y, 0.0),
                wanted,
                context.limits,
                applied,
            )
            sample = Sample(tick, spec.time_of(tick), spec.period, *seen, frozenset(applied))
            began = time.process_time()
            applied = dict(controller.step(sample))
            spent += time.process_time() - began
            errors.append([y[name] - value for name, value in wanted.items()])
            x = advance(system, x, system.inputs.pack(applied), spec.period)
        iae[who] = np.abs(errors).sum(axis=0)
        return spent / len(errors)

    work = "Whole `nonlinear_mpc` step, `real_time`"
    makers = {"do-mpc": partial(peers.PerfusionMpc, context)}
    if acados := acados_peer.load():
        with tempfile.TemporaryDirectory() as scratch:
            solver = acados_peer.compiled(acados, context, Path(scratch))
        makers["acados"] = partial(acados_peer.PerfusionMpc, solver, context)
    else:
        absent = f"acados, the strongest peer: not run, as {acados_peer.FOLDER} is not set"
        yield Row(work, "", absent, "", "")
    ours = partial(build_controller, blueprint, spec.controllers["nmpc"])
    makers = {"ours": ours, **dict(sorted(makers.items()))}
    loops_of = (partial(close_loop, name, new) for name, new in makers.items())
    times = dict(zip(makers, in_turns(*loops_of), strict=True))
    if acados:
        yield within(work, times["ours"], "acados", times["acados"], 2)
    yield faster("… the same" if acados else work, times["ours"], "do-mpc", times["do-mpc"], 15)
    for name in list(makers)[1:]:
        gap = np.abs(iae["ours"] / iae[name] - 1).max()
        yield Row("… IAE of X and of Glc", "", name, f"within {gap:.2%}", "within 2%", gap <= 0.02)


ALL = (in_process, yeast_step, linear_mpc, nonlinear_mpc)
