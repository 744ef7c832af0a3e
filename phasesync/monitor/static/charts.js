// Line charts, drawn by uPlot.

// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"];
const HEIGHT = 200;

export const colour = (index) => COLOURS[index % COLOURS.length];

const ticks = (_, values) => values.map((value) => (value == null ? "" : +value.toPrecision(6)));

export class Chart {
  // A `held` value lasted from the point before it, so it is drawn as a step.
  constructor(id, across, held = false) {
    this.paths = held ? uPlot.paths.stepped({ align: -1 }) : uPlot.paths.linear();
    this.element = document.getElementById(id);
    this.across = across;
    new ResizeObserver(() => this.plot?.setSize(this.size())).observe(this.element);
  }

  size() {
    return { width: this.element.clientWidth, height: HEIGHT };
  }

  // Each line is {name, t, values}. `range` fixes either end of the vertical axis.
  draw(lines, up, range = [null, null]) {
    const layout = JSON.stringify([lines.map((line) => line.name), up, range]);
    if (layout !== this.layout) {
      this.layout = layout;
      this.plot?.destroy();
      this.plot = new uPlot(this.options(lines, up, range), null, this.element);
    }
    this.plot.setData(lines.length ? uPlot.join(lines.map((line) => [line.t, line.values])) : [[]]);
  }

  options(lines, up, range) {
    const grid = { stroke: "#eceef2", width: 1 };
    const fit = (_, low, high) => uPlot.rangeNum(low ?? 0, high ?? 1, 0.1, true);
    return {
      ...this.size(),
      cursor: { show: false },
      legend: { live: false },
      scales: {
        x: { time: false },
        y: { range: (...seen) => fit(...seen).map((end, side) => range[side] ?? end) },
      },
      axes: [
        { label: this.across, grid, size: 30, labelSize: 18, values: ticks },
        { label: up, grid, size: 56, labelSize: 18, values: ticks },
      ],
      series: [
        {},
        ...lines.map((line, index) => ({
          label: line.name,
          stroke: colour(index),
          width: 1.5,
          paths: this.paths,
          points: { show: false },
        })),
      ],
    };
  }
}
