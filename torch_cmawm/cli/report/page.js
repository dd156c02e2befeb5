"use strict";
// Fills the page. Users' text reaches it only through textContent, or escaped for Plotly.

const byId = (id) => document.getElementById(id);
const { figures, columns, logs, sign, front, beyond } = JSON.parse(byId("data").textContent);

function element(parent, tag, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

function show(value) {
  if (typeof value !== "number") return value ?? "";
  if (Number.isInteger(value) && Math.abs(value) < 1e10) return String(value);
  const rounded = Number(value.toPrecision(5)), size = Math.abs(rounded);
  return size < 1e-3 || size >= 1e7 ? rounded.toExponential() : String(rounded);
}

// Each figure is drawn when it first comes into view.
const waiting = new WeakMap();
const watcher = new IntersectionObserver((entries) => {
  for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
    watcher.unobserve(target);
    draw(target, waiting.get(target));
  }
}, { rootMargin: "1200px" });

function draw(holder, { data, layout }) {
  const axis = (own) => ({ automargin: true, zeroline: false, gridcolor: "#eef0f3", exponentformat: "e", ...own });
  const shared = { showlegend: false, margin: { t: 12, r: 16, b: 30, l: 40 }, font: { family: "system-ui, sans-serif", size: 11 } };
  const options = { displayModeBar: false, responsive: true, doubleClick: "reset+autosize" };
  Plotly.newPlot(holder, data, { ...shared, ...layout, xaxis: axis(layout.xaxis), yaxis: axis(layout.yaxis) }, options);
  holder.on("plotly_click", ({ points: [{ customdata }] }) => {
    if (customdata === undefined) return;
    byId("filter").value = `number=${customdata}`;
    drawRows(0);
    byId("filter").scrollIntoView({ behavior: "smooth" });
  });
}

for (const [section, list] of Object.entries(figures)) {
  for (const figure of list) {
    const frame = element(byId(section), "figure");
    element(frame, "figcaption", figure.title);
    const holder = Object.assign(element(frame, "div"), { className: "plot", role: "img", ariaLabel: figure.title });
    if (figure.layout.height) holder.style.height = `${figure.layout.height}px`;
    waiting.set(holder, figure);
    watcher.observe(holder);
  }
}

const PAGE = 50, onFront = new Set(front), isBeyond = new Set(beyond);
const order = logs.map((_, number) => number), headings = byId("trials").tHead.insertRow();
const COMPARISONS = {
  "<=": (a, b) => a <= b, ">=": (a, b) => a >= b, "!=": (a, b) => a !== b,
  "<": (a, b) => a < b, ">": (a, b) => a > b, "=": (a, b) => a === b,
};
let page = 0;

// A term is a comparison such as lr<0.01, the word "front", or text that some cell holds.
function test(term) {
  if (term === "front") return (number) => onFront.has(number);
  const [, name, operator, wanted] = term.match(/^(.+?)(<=|>=|!=|<|>|=)(.+)$/) ?? [];
  const named = (check) => columns.find(([own]) => check(own.toLowerCase()));
  const column = named((own) => own === name) ?? named((own) => own.endsWith(`.${name}`));
  if (!column) return (number) => columns.some(([, cells]) => show(cells[number]).toLowerCase().includes(term));
  return (number) => {
    const cell = column[1][number];
    if (cell === null) return false;
    return typeof cell === "number" ? COMPARISONS[operator](cell, Number(wanted)) : COMPARISONS[operator](cell.toLowerCase(), wanted);
  };
}

function drawRows(wanted) {
  const terms = byId("filter").value.toLowerCase().replace(/\s*([<>!]?=|[<>])\s*/g, "$1").split(/\s+/).filter(Boolean);
  const tests = terms.map(test), rows = order.filter((number) => tests.every((passes) => passes(number)));
  const pages = Math.max(1, Math.ceil(rows.length / PAGE)), body = byId("trials").tBodies[0];
  page = wanted;
  body.replaceChildren();
  for (const number of rows.slice(page * PAGE, (page + 1) * PAGE)) {
    const row = Object.assign(body.insertRow(), { className: onFront.has(number) ? "best" : isBeyond.has(number) ? "beyond" : "" });
    for (const [, cells] of columns) element(row, "td", show(cells[number]));
    row.cells[1].className = columns[1][1][number];
    if (logs[number]) {
      row.cells[0].replaceChildren();
      Object.assign(element(row.cells[0], "a", String(number)), { href: logs[number], title: "its log" });
    }
  }
  byId("page").textContent = `Page ${page + 1} of ${pages}`;
  byId("matches").textContent = terms.length ? `${rows.length} of ${order.length}` : "";
  [byId("previous").disabled, byId("next").disabled] = [page === 0, page === pages - 1];
}

function sortBy(index, direction) {
  const cells = columns[index][1], words = new Intl.Collator("en", { numeric: true });
  order.sort((first, second) => {
    const a = cells[first], b = cells[second];
    if (a === null || b === null) return (a === null) - (b === null); // blanks go last, either way
    return direction * (typeof a === "number" && typeof b === "number" ? a - b : words.compare(a, b));
  });
  for (const cell of headings.cells) cell.removeAttribute("aria-sort");
  headings.cells[index].setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  drawRows(0);
}

columns.forEach(([name], index) => {
  const cell = element(headings, "th");
  element(cell, "button", name);
  cell.onclick = () => sortBy(index, cell.getAttribute("aria-sort") === "ascending" ? -1 : 1);
});
byId("previous").onclick = () => drawRows(page - 1);
byId("next").onclick = () => drawRows(page + 1);
byId("filter").oninput = () => drawRows(0);
sortBy(2, sign);
