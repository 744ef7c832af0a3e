// The oscillators on the phase circle, with the mean of e^(iθ) as a hand, and the pulses' rose.

import { INK } from "./charts.js";

const SIDE = 220;
const RADIUS = 78;
const FEW = 24; // up to here, each oscillator is a large dot

function dot(pen, angle, distance, size) {
  pen.beginPath();
  pen.arc(distance * Math.cos(angle), -distance * Math.sin(angle), size, 0, 2 * Math.PI);
}

// Clears the canvas and draws the ring, with the origin at its centre. Returns the pen.
function dial(canvas) {
  canvas.width = canvas.height = SIDE * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.translate(SIDE / 2, SIDE / 2);

  pen.strokeStyle = "#b9bfcc";
  dot(pen, 0, 0, RADIUS);
  pen.stroke();
  Object.assign(pen, { fillStyle: "#596173", textAlign: "center", textBaseline: "middle" });
  pen.font = "12px system-ui, sans-serif";
  const out = RADIUS + 21;
  for (const [text, x, y] of [["0", out, 0], ["π/2", 0, -out], ["π", -out, 0], ["3π/2", 0, out]]) {
    pen.fillText(text, x, y);
  }
  return pen;
}

// Counts of pulses in even bins, the first centred on the peak. A petal's area goes by its count.
export function drawRose(canvas, { given, sham }) {
  const pen = dial(canvas);
  const most = Math.max(1, ...given.map((count, bin) => count + sham[bin]));
  const half = Math.PI / given.length;
  given.forEach((count, bin) => {
    for (const [total, fill] of [[count + sham[bin], "#b9bfcc"], [count, INK]]) {
      pen.fillStyle = fill;
      pen.beginPath();
      pen.moveTo(0, 0);
      pen.arc(0, 0, RADIUS * Math.sqrt(total / most), -(2 * bin + 1) * half, -(2 * bin - 1) * half);
      pen.fill();
    }
  });
}

// `groups` holds the `values` and `stroke` of each plant. If `turning`, the mean phase is drawn at zero.
export function drawCircle(canvas, groups, turning) {
  const pen = dial(canvas);
  const all = groups.flatMap((group) => group.values);
  if (!all.length) return;
  const mean = (wave) => all.reduce((sum, phase) => sum + wave(phase), 0) / all.length;
  const [across, up] = [mean(Math.cos), mean(Math.sin)];
  if (turning) pen.rotate(Math.atan2(up, across));
  Object.assign(pen, { strokeStyle: "#1f2430", lineWidth: 2 });
  pen.beginPath();
  pen.moveTo(0, 0);
  pen.lineTo(RADIUS * across, -RADIUS * up);
  pen.stroke();

  const few = all.length <= FEW;
  pen.globalAlpha = few ? 0.8 : 0.5;
  groups.forEach(({ values, stroke }, plant) => {
    pen.fillStyle = stroke;
    values.forEach((phase, index) => {
      // A crowd is spread across the ring, so that its density shows.
      const spread = few ? 0 : 18 * (((index * 0.618 + plant * 0.382) % 1) - 0.5);
      dot(pen, phase, RADIUS + spread, few ? 7 : 1.8);
      pen.fill();
    });
  });
}
