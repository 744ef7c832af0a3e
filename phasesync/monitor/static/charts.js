// Line charts, drawn by uPlot.

import { create, element, fill } from "./elements.js";

// Okabe and Ito's colours, which stay apart for colour-blind readers. Only plants have a colour.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"];
export const INK = "#3a4152";
// For the oscillators of one plant, or the lines of one measure: in pixels, and as a border.
const DASHES = [[[], "solid"], [[6, 4], "dashed"], [[1.5, 3], "dotted"], [[14, 3, 2, 3], "double"]];
const BAND_OPACITY = "33"; // in hexadecimal, after a colour
const HEIGHT = 200;
const DIGIT_WIDTH = 7.5;

export const colour = (place) => COLOURS[place % COLOURS.length];

export function swatch(stroke, dash = 0) {
  const mark = create("span", { className: "swatch" });
  Object.assign(mark.style, { borderColor: stroke, borderTopStyle: DASHES[dash][1] });
  return mark;
}

// With a margin. A flat line lies in the middle.
function fit(low, high) {
  const margin = (high - low) / 10 || Math.abs(high) / 10 || 1;
  return [low - margin, high + margin];
}

export class Chart {
  // A `held` value lasted from the point before it, so it is drawn as a step.
  constructor(id, across, held = false) {
    this.paths = held ? uPlot.paths.stepped({ align: -1 }) : uPlot.paths.linear();
    this.across = across;
    this.hidden = new Set(); // the names of the lines that the reader has switched off
    this.area = create("div", { role: "img", ariaLabel: `A chart against ${across}` });
    this.legend = create("div", { className: "legend" });
    element(id).append(this.area, this.legend);
    new ResizeObserver(() => this.plot?.setSize(this.size())).observe(this.area);
  }

  size() {
    return { width: this.area.clientWidth, height: HEIGHT };
  }

  // Each line is {name, t, values}, and may have a `stroke`, a `dash` and a `band` of [tops, bottoms].
  // `range` fixes either end of the vertical axis.
  draw(lines, up, range = [null, null]) {
    this.drawn = [lines, up, range];
    const looks = lines.map(({ name, stroke = INK, dash = 0, band }) => ({ name, stroke, dash, banded: !!band }));
    fill(this.legend, looks, (look) => this.button(look));

    const shown = (_, index) => !this.hidden.has(lines[index].name) && lines[index].t.length;
    const layout = JSON.stringify([looks.filter(shown), up, range]);
    if (layout !== this.layout) {
      this.layout = layout;
      this.plot?.destroy();
      this.plot = new uPlot(this.options(looks.filter(shown), up, range), null, this.area);
    }
    const tables = lines.filter(shown).map((line) => [line.t, line.values, ...(line.band ?? [])]);
    this.empty = tables.every(([, values]) => values.every((value) => value == null));
    this.plot.setData(tables.length ? uPlot.join(tables) : [[]]);
  }

  button({ name, stroke, dash }) {
    const button = create("button", {}, swatch(stroke, dash), create("bdi", {}, name));
    button.ariaPressed = !this.hidden.has(name);
    button.onclick = () => {
      if (!this.hidden.delete(name)) this.hidden.add(name);
      button.ariaPressed = !this.hidden.has(name);
      this.draw(...this.drawn);
    };
    return button;
  }

  options(looks, up, range) {
    const values = (_, ticks) =>
      ticks.map((tick) => (tick == null || this.empty ? "" : `${+tick.toPrecision(6)}`));
    const axis = { grid: { stroke: "#eceef2", width: 1 }, labelSize: 18, values };
    const widest = (_, ticks) => 20 + DIGIT_WIDTH * Math.max(4, ...(ticks ?? []).map((tick) => tick.length));
    const [series, bands] = [[{}], []];
    for (const { stroke, dash, banded } of looks) {
      const line = { stroke, paths: this.paths, points: { show: false } };
      series.push({ ...line, width: 1.5, dash: DASHES[dash][0].map((length) => length * devicePixelRatio) });
      if (banded) {
        bands.push({ series: [series.length, series.length + 1], fill: stroke + BAND_OPACITY });
        series.push({ ...line, stroke: "transparent" }, { ...line, stroke: "transparent" });
      }
    }
    return {
      ...this.size(),
      cursor: { show: false },
      legend: { show: false },
      scales: {
        x: { time: false, range: (_, first, last) => (first < last ? [first, last] : [-1, 0]) },
        y: { range: (_, low, high) => fit(low ?? 0, high ?? 0).map((end, side) => range[side] ?? end) },
      },
      axes: [
        { ...axis, label: this.across, size: 30 },
        { ...axis, label: up, size: widest },
      ],
      series,
      bands,
    };
  }
}
