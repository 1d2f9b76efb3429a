// The card that looks ahead. It changes nothing, so it never asks for confirmation.
"use strict";

const forecast = (() => {
  const { Plot, element } = fermloop;
  const { call, write, amount } = actions;
  const byId = (id) => document.getElementById(id);
  const form = byId("forecast-form");
  const [span, swap, changes, go, close] = form.elements;
  const post = (path, body) => call(path, { method: "POST", body: JSON.stringify(body) });
  let plot = null;
  let shown = null;
  let now = 0;

  function show({ run, status }) {
    byId("forecast").hidden = !run.modelled;
    span.placeholder = `${status.time_unit}, or 90 min`;
    const names = Object.keys(status.controllers).filter((name) => !run.services.includes(name));
    for (const option of [...swap.options].slice(1)) if (!names.includes(option.value)) option.remove();
    for (const name of names.filter((each) => ![...swap.options].some((o) => o.value === each)))
      swap.append(element("option", { value: name }, `Swap to ${name}`));
    now = status.time;
    describe();
  }

  // A forecast is of one moment, and must not be taken for a live picture.
  function describe() {
    const line = byId("forecast-note");
    if (!shown) return write(line, "from the present estimate; it touches nothing");
    const { time, time_unit: unit, draws } = shown;
    const age = now > time ? `, which is ${amount(now - time, unit)} ago` : "";
    write(line, `from ${amount(time, unit)}${age}; the bands span ${draws} likely plants`);
  }

  const say = (...lines) => byId("verdicts").replaceChildren(...lines);
  const line = (text, className = "") => element("p", { className }, text);

  function clear() {
    plot?.remove();
    plot = shown = null;
    say();
    describe();
  }

  async function draw(answer) {
    say(
      ...answer.cases.flatMap(({ name, label, outcome, summary, limits, doubts }) => [
        element("h3", {}, `${name[0].toUpperCase()}${name.slice(1)}: ${label}`),
        line(summary, { clear: "good", limit: "alarm" }[outcome] ?? "warning"),
        ...limits.map((each) => line(each, "warning")),
        ...doubts.map((each) => line(`Do not rely on this: ${each}.`, "warning")),
      ]),
      ...answer.notes.map((each) => line(`Note: ${each}.`, "remark")),
    );
    shown = answer;
    describe();
    const div = element("div", { className: "plot", role: "group", ariaLabel: "Forecast" });
    byId("forecast").append(element("div", { className: "card" }, element("header"), div));
    await (plot = new Plot(div)).draw(answer.figure);
  }

  form.onsubmit = async (event) => {
    event.preventDefault();
    if (go.disabled) return;
    clear();
    say(line("Forecasting…"));
    [go.disabled, close.hidden, close.textContent] = [true, false, "Cancel"];
    const settings = changes.value.split(";").filter((each) => each.trim());
    try {
      const answer = await post("api/forecast", { for: span.value, swap: swap.value, settings });
      if (answer.ok) await draw(answer);
      else say(line(`No forecast: ${answer.message}`, "alarm"));
    } catch (error) {
      const why = error.answered ? error.message : "the dashboard does not answer";
      say(line(`No forecast: ${why}`, "alarm"));
    }
    [go.disabled, close.textContent] = [false, "Close"];
  };

  const cancel = () => call("api/cancel_forecast", { method: "POST", keepalive: true }).catch(() => {});
  close.onclick = () => {
    if (go.disabled) return cancel();
    clear();
    close.hidden = true;
  };
  addEventListener("pagehide", () => go.disabled && cancel());

  return { show };
})();
