// Fetch the monitor's view and show it. Names come from plants, so they are only ever set as text.

import { Chart } from "./charts.js";
import { drawCircle, drawRose } from "./circle.js";

const REFRESH_MS = 200;
const PATIENCE_MS = 3000;

const element = (id) => document.getElementById(id);
const synchrony = new Chart("synchrony", "seconds");
const patternError = new Chart("pattern-error", "seconds");
const latency = new Chart("latency", "seconds");
const signal = new Chart("signal", "model time");
const stimulus = new Chart("stimulus", "model time", true);

// Text that is set again loses its selection, and a screen reader repeats it.
function say(id, text) {
  if (element(id).textContent !== text) element(id).textContent = text;
}

function announce(state, text) {
  document.body.dataset.state = state;
  document.title = state === "live" ? "phasesync monitor" : `⚠ ${text}`;
  say("banner", text);
}

const filledWith = new Map();

function fill(id, items, build) {
  const content = JSON.stringify(items);
  if (filledWith.get(id) === content) return;
  filledWith.set(id, content);
  element(id).replaceChildren(...items.map(build));
}

function row({ cells, fault }) {
  const line = document.createElement("tr");
  line.classList.toggle("fault", fault);
  for (const text of cells) line.insertCell().textContent = text;
  return line;
}

function showSynchrony({ history, pair }) {
  const [title, values, range] = pair
    ? ["Phase gap", history.gap, [0, Math.PI]]
    : ["Order parameter", history.order, [0, 1.02]];
  const now = values.at(-1);
  say("synchrony-title", title);
  say("synchrony-now", now == null ? "" : `${now.toFixed(3)}${pair ? " rad" : ""}`);
  synchrony.draw([{ name: title.toLowerCase(), t: history.t, values }], pair ? "rad" : "", range);
}

function showGoal({ goal, history }) {
  element("goal").hidden = !goal;
  if (!goal) return;
  say("goal-now", goal.words);
  element("goal-now").classList.toggle("fault", goal.missed);
  patternError.draw([{ name: goal.measure, t: history.t, values: history.error }], goal.unit, [0, null]);
}

function showLatency({ history }) {
  const lines = ["p50", "p99"].map((name) => ({ name, t: history.t, values: history[name] }));
  const median = history.p50.at(-1);
  say("latency-now", median == null ? "" : `${median.toFixed(0)} µs`);
  latency.draw(lines, "µs", [0, null]);
}

function showTraces(chart, id, { names, chosen, lines }) {
  fill(id, names, (name) => new Option(name, name, false, name === chosen));
  chart.draw(lines, chosen ?? "");
}

function show(view) {
  announce(view.state, view.headline);
  say("summary", view.summary);
  drawCircle(element("circle"), view.phases, element("turning").checked);
  element("pulses").hidden = !view.rose;
  element("coupling").classList.toggle("wide", !view.rose && !view.goal);
  if (view.rose) {
    drawRose(element("rose"), view.rose);
    say("rose-words", view.rose.words);
  }
  showGoal(view);
  showSynchrony(view);
  showLatency(view);
  showTraces(signal, "channel", view.signal);
  showTraces(stimulus, "input", view.stimulus);
  fill("plants", view.plants, row);
  fill("changes", view.changes, row);
}

async function refresh() {
  const chosen = new URLSearchParams({ channel: element("channel").value, input: element("input").value });
  const view = await fetch(`view.json?${chosen}`, { signal: AbortSignal.timeout(PATIENCE_MS) })
    .then((response) => response.json())
    .catch(() => null);
  setTimeout(refresh, REFRESH_MS);
  if (view) show(view);
  else announce("gone", "The monitor is not answering, so this page is out of date. Start phasesync monitor again.");
}

refresh();
