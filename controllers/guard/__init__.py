"""The guard's prediction. It is stepped as a controller is, and its verdict is a diagnostic."""

from __future__ import annotations

from contextlib import suppress

from controllers.guard.lookahead import Bound, Breach, Lookahead, Outlook, bounds_of
from controllers.guard.trajectory import Course
from controllers.settings import Context
from plant_sim.numerics.integration import IntegrationError
from runtime.contracts import Sample, StepFailed


class Guard:
    """Its verdict on a tick depends on that tick's sample, and on nothing else."""

    def __init__(self, context: Context) -> None:
        self.system = context.require_system()
        self.lookahead = Lookahead(context)
        self.diagnostics: dict[str, float | str] = {}

    def step(self, sample: Sample) -> dict[str, float]:
        self.diagnostics, check, state = {}, sample.check, sample.state
        if check is None or state is None:
            raise StepFailed("it was given no command, or no estimate")
        bounds = bounds_of(check["limits"])

        def along(key: str) -> Outlook:
            steps = [(time, self.system.inputs.pack(rates)) for time, rates in check[key]]
            course = Course(steps, check["until"])
            return self.lookahead.outlook(state["z"], state["P"], course, bounds)

        try:
            outlook = along("course")
        except IntegrationError as error:
            raise StepFailed(f"the model cannot be run ahead: {error}") from error
        breach = outlook.breach()
        self.diagnostics = {
            "verdict": self.in_words(breach) if breach else "passes",
            **{f"{b.name}.{b.side}": outlook.extreme(b) for b in bounds},
        }
        if breach and "otherwise" in check:
            with suppress(IntegrationError):  # the verdict stands
                if anyway := along("otherwise").breach():
                    self.diagnostics["otherwise"] = self.in_words(anyway)
        return {}

    def in_words(self, breach: Breach) -> str:
        bound, unit = breach.bound, self.system.model.time_unit
        limit = f"its {bound.side} of {self.amount(bound, bound.value)}"
        when = f"would pass {limit} in {breach.first:.3g} {unit}"
        when = when if breach.first else f"may be past {limit} now"
        peak = self.amount(bound, breach.value)
        if not breach.worst:
            return f"{bound.name} {when}, as far as {peak}"
        return f"{bound.name} {when}, and could reach {peak} in {breach.worst:.3g} {unit}"

    def amount(self, bound: Bound, value: float) -> str:
        variables = self.system.outputs.variables | self.system.states.variables
        return f"{value:.5g} {variables[bound.name].unit}".strip()
