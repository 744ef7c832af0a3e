// Fetch the monitor's view and show it.

import { Chart, colour, swatch } from "./charts.js";
import { drawCircle, drawRose } from "./circle.js";
import { create, element, fill, say } from "./elements.js";

const REFRESH_MS = 200;
const PATIENCE_MS = 3000;

const synchrony = new Chart("synchrony", "seconds");
const patternError = new Chart("pattern-error", "seconds");
const latency = new Chart("latency", "seconds");
const curve = new Chart("curve", "phase, rad");
const signal = new Chart("signal", "model time");
const stimulus = new Chart("stimulus", "model time", true);

// What the reader has picked in each menu, which outlasts the plants that offer it.
const picked = new URLSearchParams();
for (const menu of document.querySelectorAll("select")) {
  menu.onchange = () => picked.set(menu.id, menu.value);
}

// The header can lie over the page, so whatever takes the focus must scroll clear of it.
const header = document.querySelector("header");
new ResizeObserver(() => {
  document.documentElement.style.setProperty("--header", `${header.offsetHeight}px`);
}).observe(header);

function announce(state, text) {
  document.body.dataset.state = state;
  document.title = state === "live" ? "phasesync monitor" : `⚠ ${text}`;
  say("banner", text);
}

function row({ cells, fault, stroke }) {
  const line = create("tr", { className: fault ? "fault" : "" }, ...cells.map((text) => create("td", {}, text)));
  if (stroke) line.cells[0].prepend(swatch(stroke));
  return line;
}

function stageOf({ plant, stroke, stage, path, progress, doing }) {
  const steps = path.map((name) => create("li", name === stage ? { ariaCurrent: "step" } : {}, name));
  return create(
    "div",
    { className: stage === "failed" ? "fault" : "" },
    swatch(stroke),
    create("b", {}, plant),
    create("ol", {}, ...steps),
    progress == null ? "" : create("progress", { value: progress, ariaLabel: stage }),
    doing,
  );
}

function showLearning(view, painted) {
  element("learning").hidden = !view.stages;
  element("response").hidden = !view.curve;
  if (view.stages) {
    say("stage-now", view.stages.stage);
    fill(element("stages"), painted(view.stages.plants), stageOf);
  }
  if (view.curve) {
    showTraces(curve, "curve-input", view.curve, painted, "Z");
    const drawn = view.curve.lines.length;
    say("curve-words", drawn ? "Radians per unit of input and of time, with the 95% band." : "No estimate yet.");
  }
}

// From its first value on, since a plant may have been learned for minutes before it had a phase.
function past(name, { t }, values, dash = 0) {
  const first = Math.max(0, values.findIndex((value) => value != null));
  return { name, dash, t: t.slice(first), values: values.slice(first) };
}

function showSynchrony({ history, pair }) {
  const [title, values, range] = pair
    ? ["Phase gap", history.gap, [0, Math.PI]]
    : ["Order parameter", history.order, [0, 1.02]];
  const now = values.at(-1);
  say("synchrony-title", title);
  say("synchrony-now", now == null ? "" : `${now.toFixed(3)}${pair ? " rad" : ""}`);
  synchrony.draw([past(title.toLowerCase(), history, values)], pair ? "rad" : "", range);
}

function showGoal({ goal, history }) {
  element("goal").hidden = !goal;
  if (!goal) return;
  say("goal-now", goal.words);
  element("goal-now").classList.toggle("fault", goal.missed);
  patternError.draw([past(goal.measure, history, history.error)], goal.unit, [0, null]);
}

function showLatency({ history }) {
  const lines = ["p50", "p99"].map((name, dash) => past(name, history, history[name], dash));
  const median = history.p50.at(-1);
  say("latency-now", median == null ? "" : `${median.toFixed(0)} µs`);
  latency.draw(lines, "µs", [0, null]);
}

function showTraces(chart, id, { names, chosen, lines }, painted, up = chosen) {
  fill(element(id), names, (name) => new Option(name, name));
  const wanted = picked.get(id) ?? chosen;
  if (element(id).value !== wanted) element(id).value = wanted;
  element(id).hidden = !names.length;
  chart.draw(painted(lines), up);
}

function show(view) {
  const colours = new Map(view.colours);
  const painted = (items) => items.map((item) => ({ ...item, stroke: colour(colours.get(item.plant)) }));
  announce(view.state, view.headline);
  say("summary", view.summary);
  showLearning(view, painted);
  say("unknown-phases", view.unknown_phases);
  drawCircle(element("circle"), painted(view.phases), element("turning").checked);
  element("pulses").hidden = !view.rose;
  element("coupling").classList.toggle("wide", !view.rose && !view.goal);
  if (view.rose) {
    drawRose(element("rose"), view.rose);
    say("rose-words", view.rose.words);
  }
  showGoal(view);
  showSynchrony(view);
  showLatency(view);
  showTraces(signal, "channel", view.signal, painted);
  showTraces(stimulus, "input", view.stimulus, painted);
  fill(element("plants"), painted(view.plants), row);
  fill(element("changes"), view.changes, row);
}

async function refresh() {
  const view = await fetch(`view.json?${picked}`, { signal: AbortSignal.timeout(PATIENCE_MS) })
    .then((response) => response.json())
    .catch(() => null);
  setTimeout(refresh, REFRESH_MS);
  if (view) show(view);
  else announce("gone", "The monitor is not answering, so this page is out of date. Start phasesync monitor again.");
}

refresh();
