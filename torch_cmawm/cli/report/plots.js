"use strict";
// Plots on a canvas, which stays quick with tens of thousands of marks where SVG does not.

const css = getComputedStyle(document.documentElement);
const colour = (name) => css.getPropertyValue(`--${name}`);

function show(value, digits = 5) {
  if (typeof value !== "number") return value ?? "";
  if (Number.isInteger(value) && Math.abs(value) < 1e7) return String(value);
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size < 1e-3 || size >= 1e7 ? rounded.toExponential() : String(rounded);
}

// An axis has `at`, from a value to 0..1, and `ticks`, as [value, text] pairs.
function numberAxis(values, mayBeLog = true) {
  const sorted = Float64Array.from(values).sort();
  let low = sorted[0] ?? 0, high = sorted.at(-1) ?? 1;
  const skewed = sorted[sorted.length >> 1] < high / 4;
  const log = mayBeLog && low > 0 && high > 30 * low && skewed;
  const warp = log ? Math.log10 : (value) => value;
  if (low === high) [low, high] = [low - (Math.abs(low) / 10 || 1), high + (Math.abs(high) / 10 || 1)];
  const [from, to] = [warp(low), warp(high)];
  const rough = to / 5 - from / 5, power = 10 ** Math.floor(Math.log10(rough));
  let step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  if (log || sorted.every(Number.isInteger)) step = Math.max(step, 1);
  const ticks = [];
  for (let i = Math.ceil(from / step - 1e-9); i * step <= to + step * 1e-9 && ticks.length < 7; i++) {
    const value = log ? 10 ** (i * step) : i * step;
    ticks.push([value, show(value, 8)]);
  }
  if (log && to - from < 3) {
    const decades = [0, 1, 2, 3].map((k) => 10 ** (Math.floor(from) + k));
    const extra = decades.map((decade) => Number((3 * decade).toPrecision(1)));
    for (const value of extra) if (low <= value && value <= high) ticks.push([value, show(value)]);
  }
  const share = (value) => (warp(Math.min(Math.max(value, low), high)) / 2 - from / 2) / (to / 2 - from / 2);
  return { ticks, at: (value) => (value < low ? 0 : value > high ? 1 : 0.04 + 0.92 * share(value)) };
}

function categoryAxis(values) {
  const names = [...new Set(values.map(String))].sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  const places = new Map(names.map((name, index) => [name, (index + 0.5) / names.length]));
  const every = Math.ceil(names.length / 6), room = Math.floor(36 / Math.min(names.length, 6));
  const brief = (name) => (name.length > room ? `${name.slice(0, room - 1)}…` : name);
  const ticks = names.filter((_, index) => index % every === 0).map((name) => [name, brief(name)]);
  return { ticks, at: (value) => places.get(String(value)), jitter: 0.4 / names.length };
}

class Plot {
  constructor(canvas, x, y) {
    const { clientWidth: width, clientHeight: height } = canvas;
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    const pen = (this.pen = canvas.getContext("2d"));
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "11px system-ui, sans-serif";
    const left = 12 + Math.max(20, ...y.ticks.map(([, text]) => pen.measureText(text).width));
    const right = width - 14, top = 6, bottom = height - 20;
    this.x = (value, shift = 0) => left + (x.at(value) + shift * (x.jitter ?? 0)) * (right - left);
    this.y = (value) => bottom - y.at(value) * (bottom - top);
    [pen.fillStyle, pen.strokeStyle] = [colour("faint"), colour("rule")];
    pen.strokeRect(left, top, right - left, bottom - top);
    pen.textAlign = "center";
    for (const [value, text] of x.ticks) pen.fillText(text, this.x(value), height - 5);
    pen.textAlign = "right";
    for (const [value, text] of y.ticks) {
      pen.fillText(text, left - 5, this.y(value) + 4);
      pen.strokeRect(left, this.y(value), right - left, 0);
    }
  }

  line(points, name, alpha = 1, width = 1) {
    const pen = Object.assign(this.pen, { strokeStyle: colour(name), globalAlpha: alpha, lineWidth: width });
    pen.beginPath();
    for (const [x, y] of points) pen.lineTo(this.x(x), this.y(y));
    pen.stroke();
  }

  marks(points, name, radius = 2.6) {
    const alpha = points.length > 1000 ? 0.25 : points.length > 1 ? 0.65 : 1;
    const ink = colour(name);
    const pen = Object.assign(this.pen, { fillStyle: ink, strokeStyle: ink, globalAlpha: alpha, lineWidth: 1.3 });
    points.forEach(([across, up], index) => {
      const x = this.x(across, ((index * 0.618 + 0.5) % 1) - 0.5), y = this.y(up);
      pen.beginPath();
      if (name === "pruned") {
        for (const side of [-radius, radius]) {
          pen.moveTo(x - radius, y - side);
          pen.lineTo(x + radius, y + side);
        }
        pen.stroke();
      } else {
        pen.arc(x, y, radius, 0, 2 * Math.PI);
        pen.fill();
      }
    });
  }
}
