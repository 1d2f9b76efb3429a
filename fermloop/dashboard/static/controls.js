// The readings, each process's health, and the operator's controls.
"use strict";

const controls = (() => {
  const { element } = fermloop;
  const byId = (id) => document.getElementById(id);
  const { act, write, rows, signal, entry, submitting, number, after, amount } = actions;
  const ENDED = ["finished", "stopped", "failed"];
  const OWNERS = { hold: "warning", manual: "warning", safe: "alarm", interlock: "alarm" };
  const STATES = { running: "good", finished: "good", paused: "warning", starting: "warning" };
  let run, status;

  const milliseconds = (seconds) => `${Number((1e3 * seconds).toPrecision(2))} ms`;

  // Those with a setpoint come first, and can be given another.
  function showSignals(id, names, tracked, update) {
    const make = (name) => {
      const { unit } = run.signals[name];
      const what = (value) => `Set the setpoint of ${name} to ${value} ${after(unit)}`.trim();
      const send = (value) => act(what(value), { type: "set", values: { [name]: value } });
      return [
        ...signal(name, run.signals[name]),
        ...(tracked(name) ? entry(`Setpoint of ${name}`, "Set", send) : []),
      ];
    };
    names.sort((a, b) => tracked(b) - tracked(a));
    rows(id, names, make, (part, name) => {
      update(part(".reading b"), name);
      if (tracked(name))
        write(part(".state"), `setpoint ${amount(status.setpoints[name], run.signals[name].unit)}`);
    });
  }

  function showOutputs() {
    const tracked = (name) => Object.hasOwn(status.setpoints, name);
    const missing = (node, text) =>
      write(node, ...(status.state === "starting" ? ["–", ""] : text));
    showSignals("outputs", Object.keys(status.outputs), tracked, (node, name) => {
      const byHand = run.signals[name].source === "hand";
      if (status.outputs[name] !== null) write(node, number(status.outputs[name]), "");
      else missing(node, byHand ? ["no result", "warning"] : ["invalid", "alarm"]);
    });
    const estimates = status.estimates ?? {};
    const unsensed = (name) => tracked(name) && !Object.hasOwn(status.outputs, name);
    showSignals("estimates", Object.keys(estimates), unsensed, (node, name) => {
      const { value, sd } = estimates[name];
      if (value === null) missing(node, ["invalid", "alarm"]);
      else write(node, number(value), "");
      node.dataset.band = value === null ? "" : ` ± ${number(2 * sd, 2)}`;
    });
    byId("estimates").parentElement.hidden = !Object.keys(estimates).length;
  }

  function range(input) {
    const [low, high] = [input.min_input ?? input.min, input.max_input ?? input.max];
    if (low === null) return high === null ? "" : `up to ${high}`;
    return high === null ? `from ${low}` : `${low} … ${high}`;
  }

  function showInputs() {
    const make = (name) => {
      const input = run.inputs[name];
      const what = (value) => `Take ${name} by hand, at ${value} ${after(input.unit)}`.trim();
      const send = (value) => act(what(value), { type: "manual", values: { [name]: value } });
      const [label, reading] = signal(name, input);
      label.append(" ", element("small", { className: "range" }));
      const [state, form] = entry(`Manual value of ${name}`, "Manual", send);
      return input.by_hand ? [label, reading, state] : [label, reading, state, form];
    };
    rows("inputs", Object.keys(status.inputs), make, (part, name) => {
      const { value, owner, limited } = status.inputs[name];
      const clipped = limited && !["interlock", "guard"].includes(limited);
      const owners = status.guard ? { ...OWNERS, guard: "alarm" } : OWNERS;
      const style = Object.hasOwn(owners, owner) ? owners[owner] : clipped ? "warning" : "";
      const at = clipped ? `, at ${limited}` : "";
      const running = (dose) => dose.input === name && dose.state === "running";
      const dosing = status.doses?.some(running) ? ", with a dose" : "";
      const byHand = run.inputs[name].by_hand;
      write(part(".range"), byHand ? "" : range(run.inputs[name]));
      write(part(".reading b"), number(value));
      write(
        part(".state"),
        byHand ? "by hand: record it as a dose" : `in charge: ${owner}${at}${dosing}`,
        `state ${byHand ? "" : style}`,
      );
    });
    const reset = (name) => () => act(`Reset ${name}`, { type: "reset", interlock: name });
    const tripped = (name) => [
      element("b", { className: "alarm" }, `${name} has tripped`),
      element(
        "button",
        { type: "button", ariaLabel: `Reset ${name}`, onclick: reset(name) },
        "Reset",
      ),
    ];
    rows("interlocks", status.interlocks, tripped, () => {});
  }

  function showProcesses() {
    const ended = ENDED.includes(status.state);
    const title = (name) =>
      element("span", {}, element("b", {}, name), element("span", { className: "health" }));
    const pid = (name) => (status.processes[name] ? `pid ${status.processes[name]}` : "");
    const health = (node, text, style) =>
      write(node, ended ? "ended" : text, `health ${ended ? "" : style}`);
    const make = (name) => {
      const onclick = () => act(`Put ${name} in charge`, { type: "swap", controller: name });
      const button = element("button", { type: "button", className: "swap", onclick });
      const remove = element(
        "button",
        { type: "button", className: "remove", ariaLabel: `Remove ${name}` },
        "Remove",
      );
      const ends = "Its process ends, and only the command line can add it again.";
      remove.onclick = () => act(`Remove ${name}`, { type: "remove", controller: name }, ends);
      const facts = [element("small"), element("small", { className: "whole" })];
      return run.services.includes(name)
        ? [title(name), element("span"), ...facts]
        : [title(name), button, ...facts, remove];
    };
    rows("controllers", Object.keys(status.controllers), make, (part, name) => {
      const each = status.controllers[name];
      const silent = each.health === "ok" && !each.alive;
      const mild = ["starting", "late", "blind"].includes(each.health);
      health(
        part(".health"),
        silent ? "silent" : each.health,
        mild ? "warning" : silent || each.health !== "ok" ? "alarm" : "good",
      );
      // One that has lost an input to the operator, its safe value or the guard can have it back.
      const takers = ["manual", "safe", ...(status.guard?.latched ? ["guard"] : [])];
      const lost = each.drives.some((input) => takers.includes(status.inputs[input]?.owner));
      const active = each.role === "active" && !lost && !ended;
      if (part("button")) {
        write(part("button"), active ? "In charge" : "Swap in", active ? "swap active" : "swap");
        part("button").ariaLabel = active ? `${name} is in charge` : `Swap in ${name}`;
        part(".remove").hidden = each.role !== "shadow";
      }
      const facts = [
        each.role !== name && each.role,
        each.latency && run.operable && milliseconds(each.latency),
        each.missed && `${each.missed} missed`,
        each.restarts && `restarted ${each.restarts}×`,
      ];
      write(part("small"), facts.filter(Boolean).join(" · "));
      const gaps = Object.entries(each.distance).filter(([, gap]) => gap !== null);
      const jump = gaps.map(
        ([input, gap]) => `${input} ${gap < 0 ? "" : "+"}${Number(gap.toPrecision(2))}`,
      );
      const shadow = !active && !ended && jump.length ? `${jump.join(", ")} from applied` : "";
      write(
        part(".whole"),
        [pid(name), each.health === "ok" ? shadow : each.error].filter(Boolean).join(" · "),
      );
    });
    const alive = { plant: status.plant.alive, supervisor: status.responding };
    rows(
      "processes",
      Object.keys(alive),
      (name) => [title(name), element("small")],
      (part, name) => {
        const trouble = status.state === "starting" ? ["starting", "warning"] : ["silent", "alarm"];
        health(part(".health"), ...(alive[name] ? ["ok", "good"] : trouble));
        write(part("small"), pid(name));
      },
    );
    write(
      byId("counts"),
      `${status.missed} missed · ${status.overruns} overrun · ${status.interventions} clipped`,
    );
  }

  function showHeader() {
    const ended = ENDED.includes(status.state);
    // By its folder, since several vessels may run one scenario.
    const vessel = status.folder.split(/[/\\]/).at(-1);
    document.title = `${vessel} · ${status.state} · fermloop`;
    write(byId("name"), vessel);
    byId("name").title = status.folder;
    write(byId("description"), [run.name, run.description].filter(Boolean).join(" · "));
    write(
      byId("state"),
      status.state,
      `badge ${status.exit_code ? "alarm" : (STATES[status.state] ?? "")}`,
    );
    write(
      byId("armed"),
      status.armed ? "armed" : "read only",
      `badge ${status.armed ? "armed" : ""}`,
    );
    byId("armed").hidden = run.simulator || ended;
    const decimals = Math.min(Math.max(Math.ceil(-Math.log10(run.period)), 0) + 1, 20);
    write(byId("time"), `${Number(status.time.toFixed(decimals))} ${status.time_unit}`);
    write(
      byId("tick"),
      `tick ${status.tick}${status.last_tick === null ? "" : ` of ${status.last_tick}`}`,
    );
    Object.assign(byId("progress"), {
      hidden: !status.last_tick,
      max: status.last_tick || 1,
      value: status.tick,
    });
    write(byId("pause"), status.state === "paused" ? "Resume" : "Pause");
    byId("pause").hidden = !run.simulator;
    const safe = status.safe ? " The plant is at its safe values." : "";
    const watching = run.operable ? "" : "An in-process run can be watched, but not operated.";
    const outcome = `${status.state[0].toUpperCase()}${status.state.slice(1)}: ${status.reason}.${safe}`;
    const ending = ended ? outcome : watching;
    write(byId("ending"), ending, `notice ${status.exit_code ? "alarm" : ""}`);
    byId("ending").hidden = !ending;
    const pending = (ended ? [] : (status.pending ?? [])).map(
      ({ message, tick, who }) => `Pending until tick ${tick}: ${message} (${who})`,
    );
    write(byId("pending"), pending.join(" · "));
    byId("pending").hidden = !pending.length;
  }

  function enable(connected) {
    const live = Boolean(run?.operable) && !ENDED.includes(status.state);
    const buttons = document.querySelectorAll("aside button, #alarm-list button, #pause, #stop");
    for (const button of buttons) {
      const writes = button.matches("#inputs *, .swap");
      const blind = !connected && button.id !== "stop"; // a stop is always worth trying
      button.disabled = !live || blind || button.matches(".active") || (writes && !run.writes);
    }
  }

  function show(answer) {
    ({ run, status } = answer);
    for (const [name, input] of Object.entries(run.inputs))
      Object.assign(input, status.limits?.[name]); // as amended
    actions.arm(status.armed, status.folder);
    showHeader();
    showOutputs();
    showInputs();
    showProcesses();
    alarms.show(answer, ENDED.includes(status.state));
    amend.show(answer);
    lab.show(answer);
    recipe.show(answer);
    forecast.show(answer);
    enable(true);
  }

  byId("pause").onclick = () => {
    const verb = byId("pause").textContent;
    act(verb, { type: verb.toLowerCase() });
  };
  byId("stop").onclick = () => {
    const safe = run.writes ? "Its inputs go to their safe values, and it" : "It";
    act("Stop the run", { type: "stop" }, `${safe} cannot be resumed.`);
  };
  byId("note").onsubmit = submitting(() =>
    act("Add a note", { type: "note", text: byId("note").elements[0].value }),
  );

  return { show, enable, ENDED };
})();
