// Fills the page. Users' text reaches it only through textContent and the canvas.

const byId = (id) => document.getElementById(id);
const { trials, columns, sign, best } = JSON.parse(byId("data").textContent);
const scored = trials.filter((trial) => trial.value !== null);

function element(parent, tag, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

// A few diverged trials would squeeze all the others into one line.
function scoreAxis(values) {
  if (byId("outliers").checked || values.length < 8) return numberAxis(values);
  const losses = Float64Array.from(values, (value) => sign * value).sort();
  const quartile = losses[Math.floor(0.75 * losses.length)];
  const limit = quartile > losses[0] ? quartile + 3 * (quartile - losses[0]) : Infinity;
  return numberAxis(values.filter((value) => sign * value <= limit));
}

function scatter(canvas, axis, scores, members, across) {
  const plot = new Plot(canvas, axis, scores);
  const points = (test) => members.filter(test).map((trial) => [across(trial), trial.value]);
  for (const state of ["pruned", "complete"]) plot.marks(points((trial) => trial.state === state), state);
  plot.marks(points((trial) => trial.number === best), "best", 4.5);
  return plot;
}

function progress(canvas, scores, across) {
  const ordered = [...scored].sort((a, b) => across(a) - across(b));
  const steps = [];
  for (const trial of ordered) {
    const record = steps.at(-1)?.[1];
    const better = trial.state === "complete" && !(sign * trial.value >= sign * record);
    if (record !== undefined && (better || trial === ordered.at(-1))) steps.push([across(trial), record]);
    if (better) steps.push([across(trial), trial.value]);
  }
  scatter(canvas, numberAxis([0, ...ordered.map(across)], false), scores, scored, across).line(steps, "best", 1, 2);
}

function curves(canvas, members) {
  const points = members.flatMap((trial) => trial.curve);
  const plot = new Plot(canvas, numberAxis(points.map((p) => p[0]), false), scoreAxis(points.map((p) => p[1])));
  const alpha = Math.max(0.03, Math.min(0.5, 4 / Math.sqrt(members.length)));
  for (const trial of members) plot.line(trial.curve, trial.state === "complete" ? "complete" : trial.state, alpha);
  plot.marks(members.filter((trial) => trial.state === "pruned").map((trial) => trial.curve.at(-1)), "pruned");
  if (best !== null) plot.line(trials[best].curve, "best", 1, 2.5);
}

// Each plot is drawn when it first comes into view.
const painters = new WeakMap();
const watcher = new IntersectionObserver((entries) => {
  for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
    watcher.unobserve(target);
    painters.get(target)(target);
  }
}, { rootMargin: "1500px" });

function figure(parent, title, paint) {
  const holder = element(byId(parent), "figure");
  element(holder, "figcaption", title).title = title;
  const canvas = Object.assign(element(holder, "canvas"), { role: "img", ariaLabel: title });
  painters.set(canvas, paint);
  watcher.observe(canvas);
}

function drawPlots() {
  watcher.disconnect();
  for (const id of ["progress", "parameters"]) byId(id).replaceChildren();
  const scores = scoreAxis(scored.map((trial) => trial.value));
  const span = scored.reduce((most, trial) => Math.max(most, trial.time), 0);
  const [unit, seconds] = span > 10800 ? ["hours", 3600] : span > 300 ? ["minutes", 60] : ["seconds", 1];
  figure("progress", "Best so far, by trial", (canvas) => progress(canvas, scores, (trial) => trial.number));
  figure("progress", `Best so far, by time (${unit})`, (canvas) => progress(canvas, scores, (trial) => trial.time / seconds));
  const reported = trials.filter((trial) => trial.curve.length);
  if (reported.length) figure("progress", "Learning curves, by step", (canvas) => curves(canvas, reported));
  for (const [name, cells] of columns) {
    figure("parameters", name, (canvas) => {
      const members = scored.filter((trial) => cells[trial.number] !== null);
      const values = members.map((trial) => cells[trial.number]);
      const axis = values.every((value) => typeof value === "number") ? numberAxis(values) : categoryAxis(values);
      scatter(canvas, axis, scores, members, (trial) => cells[trial.number]);
    });
  }
}

const PAGE = 50;
const own = ["number", "state", "value", "seconds"].map((name) => [name, trials.map((trial) => trial[name])]);
const table = [...own, ...columns];
const order = trials.map((trial) => trial.number);
const headings = byId("trials").tHead.insertRow();
let page = 0;

function drawRows(wanted) {
  const pages = Math.max(1, Math.ceil(order.length / PAGE)), body = byId("trials").tBodies[0];
  page = wanted;
  body.replaceChildren();
  for (const number of order.slice(page * PAGE, (page + 1) * PAGE)) {
    const row = Object.assign(body.insertRow(), { className: number === best ? "best" : "" });
    for (const [, cells] of table) element(row, "td", show(cells[number]));
    row.cells[1].className = trials[number].state;
  }
  byId("page").textContent = `Page ${page + 1} of ${pages}`;
  [byId("previous").disabled, byId("next").disabled] = [page === 0, page === pages - 1];
}

function sortBy(index, direction) {
  const cells = table[index][1], words = new Intl.Collator("en", { numeric: true });
  order.sort((first, second) => {
    const a = cells[first], b = cells[second];
    if (a === null || b === null) return (a === null) - (b === null); // blanks go last, either way
    return direction * (typeof a === "number" && typeof b === "number" ? a - b : words.compare(a, b));
  });
  for (const cell of headings.cells) cell.removeAttribute("aria-sort");
  headings.cells[index].setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  drawRows(0);
}

table.forEach(([name], index) => {
  const cell = element(headings, "th");
  element(cell, "button", name);
  cell.onclick = () => sortBy(index, cell.getAttribute("aria-sort") === "ascending" ? -1 : 1);
});
byId("previous").onclick = () => drawRows(page - 1);
byId("next").onclick = () => drawRows(page + 1);
byId("outliers").onchange = drawPlots;
let drawnWidth = innerWidth;
addEventListener("resize", () => {
  if (innerWidth !== drawnWidth) drawPlots();
  drawnWidth = innerWidth;
});
sortBy(2, sign);
drawPlots();
