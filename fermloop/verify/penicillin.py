"""Van Impe, De Moor and Vandewalle (1993), Singular optimal control of fed-batch fermentation."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import fermloop
from fermloop.planning import plan_feed
from fermloop.verify.check import Check, Figure
from plant_sim.models.penicillin import Penicillin

SHARE = "share of the planned objective (%)"
ERRORS = {"+10%": 1.1, "-10%": 0.9}
WRONG = ("m", "mu_max", "Yxs", "pump")


@cache
def _plan(scenario: str) -> dict[str, float]:
    return plan_feed(scenario).plan.figures()


def _run(scenario: str, overrides: dict[str, Any] | None = None) -> dict[str, float]:
    run = fermloop.run(scenario, overrides=overrides, in_process=True, out=None)
    peaks = {f"peak {name}": run[name].max() for name in ("feed", "Cs", "Cx", "V")}
    return {"P": run["P"][-1], "productivity": run["P"][-1] / run.time[-1], **peaks}


def _followed(scenario: str, objective: str) -> dict[str, float]:
    ours = _run(scenario)
    return {SHARE: 100 * ours[objective] / _plan(scenario)[objective], **ours}


def _misled(what: str) -> dict[str, float]:
    """The tracker's product, as a percentage of the best for the plant that it really has."""
    shares = {}
    for label, factor in ERRORS.items():
        if what == "pump":
            fault = {"actuator": "feed", "kind": "gain", "gain": factor}
            events = [{"at": 0, "fault": fault}, {"when": "V >= 10", "stop": True}]
            wrong: dict[str, Any] = {"events": events}
            best = _plan("penicillin-yield")["P"]
        else:
            true = {what: float(factor * Penicillin.parameters[what].default)}
            wrong = {"plant.mismatch": true}
            best = plan_feed("penicillin-yield", {"plant.parameters": true}).plan.J
        shares[f"{label}: share of the optimum (%)"] = (
            100 * _run("penicillin-tracker", wrong)["P"] / best
        )
    return shares


def _within(name: str, limit: float) -> Figure:
    return Figure(f"peak {name}", limit, limit / 100, "paper", "at most")


_FOLLOWS = (Figure(SHARE, 100, 2), _within("V", 10))

# The optimum is flat in S0, and the times move with S0: hence their tolerances.
CHECKS = [
    Check(
        "penicillin-yield: plan",
        partial(_plan, "penicillin-yield"),
        (
            Figure("S0", 528, 15, "paper"),
            Figure("t2", 28.271, 0.3, "paper"),
            Figure("tf", 132.033, 2, "paper"),
            Figure("P", 63.846, 0.01, "paper"),
        ),
    ),
    Check(
        "penicillin-constrained: plan",
        partial(_plan, "penicillin-constrained"),
        (
            Figure("alpha_growth", 339, 2, "paper"),
            Figure("t2", 24.668, 0.06, "paper"),
            Figure("tf", 181.407, 1, "paper"),
            Figure("P", 61.015, 0.05, "paper"),
        ),
    ),
    Check(
        "penicillin-productivity: plan",
        partial(_plan, "penicillin-productivity"),
        (
            Figure("S0", 950, 25, "paper"),
            Figure("t2", 33.430, 0.25, "paper"),
            Figure("tf", 71.414, 2.2, "paper"),
            Figure("productivity", 0.696, 0.001, "paper"),
        ),
    ),
    Check("penicillin-yield", partial(_followed, "penicillin-yield", "P"), _FOLLOWS),
    Check(
        "penicillin-constrained",
        partial(_followed, "penicillin-constrained", "P"),
        (*_FOLLOWS, _within("feed", 0.05), _within("Cs", 4), _within("Cx", 23)),
    ),
    Check(
        "penicillin-productivity",
        partial(_followed, "penicillin-productivity", "productivity"),
        _FOLLOWS,
    ),
    Check(
        "penicillin-tracker",
        partial(_run, "penicillin-tracker"),
        (Figure("P", 63.73, 0.05), _within("V", 10)),
    ),
    *(
        Check(
            f"penicillin-tracker: {what} wrong",
            partial(_misled, what),
            tuple(
                Figure(f"{label}: share of the optimum (%)", 99.5, 0, bound="at least")
                for label in ERRORS
            ),
        )
        for what in WRONG
    ),
]
