// Draws what browser.py gathered. Users' text reaches the page only through textContent, and
// Plotly, which reads tags in its strings, only through `plain`.
const byId = (id) => document.getElementById(id);
const bytes = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
const plain = (text) => String(text).replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const make = (tag, textContent, className = "") =>
  Object.assign(document.createElement(tag), { textContent, className });

const COLOURS = ["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd",
  "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf",
  "#393b79", "#8c6d31", "#7b4173", "#00584a", "#843c39", "#6baed6", "#e7ba52", "#74c476", "#fb8072", "#9e9ac8"];
const MOST_IN_LEGEND = COLOURS.length;
const POSITION = "position in the batch";
const FLAGS = { unidentifiable: "not identifiable", at_bound: "at a bound", pooled: "rests on the batch" };
const PART_COLOURS = [2, 4, 9, 6, 8, 5, 10, 13].map((index) => COLOURS[index]);
// Measured temperatures or states of charge that lie closer than this are one condition.
const LEVEL_GAP = { soc: 1.5, temperature_c: 1.5 };
const MOST_CONDITIONS = 60;
const MAX_RELATIVE_ERROR = 0.5;
const CONFIG = {
  responsive: true, displaylogo: false, showTips: false, doubleClick: "autosize",
  // Named one by one, so that no button that uploads a chart can appear.
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]],
};

const data = JSON.parse(byId("fits").textContent);
const columns = new Map(data.columns.map((column) => [column.name, column.values]));
columns.set(POSITION, data.positions);
const value = (name, row) => columns.get(name)?.[row] ?? null;
const converged = (row) => ["True", 1].includes(value("converged", row));
const quantities = (circuit) => [...circuit.parameters, ...circuit.derived.filter(([name]) => columns.has(name))];
const units = new Map(data.circuits.flatMap(quantities).map(([name, unit]) => [name, unit]));
const isParameter = (name) => units.has(name.replace(/_stderr$/, ""));
const details = data.columns.filter(({ name }) => !isParameter(name) && !Object.hasOwn(FLAGS, name) &&
  !["spectrum", "circuit", "converged", "cause", "dropped_hz", "misfit"].includes(name));
const numbers = details.filter((x) => x.numeric && x.values.some(Number.isFinite)).map((x) => x.name);
const rows = data.positions.map((_, row) => row);
let order = rows, place = 0, zoom = 1, held = [], marking;

// A time constant or capacitance has no flags in the table, so it is judged by its own error, and
// otherwise by the parameters that it comes from.
function flagged(flag, name, row) {
  const sources = data.circuits[data.kinds[row]].derived.find(([own]) => own === name)?.[2];
  if (sources && flag === "unidentifiable") {
    return !(value(`${name}_stderr`, row) <= MAX_RELATIVE_ERROR * value(name, row));
  }
  return String(value(flag, row)).split(" ").some((listed) => (sources ?? [name]).includes(listed));
}

function groupBy(own, key) {
  const groups = new Map();
  for (const row of own) {
    const name = key(row);
    groups.get(name)?.push(row) ?? groups.set(name, [row]);
  }
  return [...groups.values()];
}

// Each row's level of a label, named by the least value in it.
function levels(name) {
  if (!Object.hasOwn(LEVEL_GAP, name) || !numbers.includes(name)) return columns.get(name);
  const sorted = [...new Set(columns.get(name))].filter(Number.isFinite).sort((a, b) => a - b);
  const least = new Map();
  sorted.forEach((x, i) => least.set(x, x - sorted[i - 1] < LEVEL_GAP[name] ? least.get(sorted[i - 1]) : x));
  return columns.get(name).map((x) => least.get(x) ?? null);
}

// The labels that hold still along one line of a cell, as [name, levels]. SOC, temperature and cycle
// count unless they merely move with the x axis. Any other counts if it parts points at the same x.
function conditions(against) {
  const held = [], usual = ["soc", "temperature_c", "cycle"];
  const others = data.labels.filter((name) => !["spectrum", "cell", ...usual].includes(name));
  const count = (...more) => groupBy(rows, (row) => seriesKey([...held, ...more], row)).length;
  for (const name of [...usual, ...others].filter((x) => x !== against && columns.has(x))) {
    const label = [name, levels(name)], x = [against, columns.get(against)];
    const parts = usual.includes(name) ? new Set(label[1]).size > 1 : count(label, x) > count(x);
    if (parts && count(label) <= rows.length / 2) held.push(label);
  }
  return held;
}
const seriesKey = (held, row) => JSON.stringify([value("cell", row), ...held.map(([, all]) => all[row])]);
const conditionOf = (row) => held.map(([name, all]) => `${name} ${format(all[row])}`).join(", ");

function chooseAxis() {
  held = conditions(byId("against").value);
  const names = [...new Set(rows.map(conditionOf))].sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  const offered = names.length > 1 && names.length <= MOST_CONDITIONS ? names : [];
  byId("condition").replaceChildren(new Option("all", ""), ...offered.map((name) => new Option(name)));
  byId("condition").parentElement.hidden = !offered.length;
  redraw();
}

function format(x, digits = 4) {
  if (typeof x !== "number") return x ?? "–";
  if (x === 0 || (Number.isInteger(x) && Math.abs(x) < 1e15)) return String(x);
  const rounded = Number(x.toPrecision(digits));
  return Math.abs(x) < 1e-3 || Math.abs(x) >= 1e6 ? rounded.toExponential() : String(rounded);
}

function points(packed = "") {
  const floats = new Float32Array(bytes(packed).buffer), n = floats.length / 3;
  return Array.from({ length: n }, (_, i) => ({ hz: floats[i], re: floats[n + i], im: floats[2 * n + i] }));
}

const axis = (text, more) => ({
  title: { text, standoff: 6 }, automargin: true, exponentformat: "power",
  showline: true, linecolor: "#9aa5b1", gridcolor: "#edf0f4", zerolinecolor: "#c5ccd6", ...more,
});
const draw = (id, traces, layout) => Plotly.react(id, traces, {
  margin: { l: 60, r: 10, t: 30, b: 45 }, font: { family: "system-ui, sans-serif", size: 12 },
  legend: { orientation: "h", y: 1, yanchor: "bottom" }, hovermode: "closest", showlegend: true,
  // While this stays the same, Plotly keeps the reader's zoom.
  uirevision: zoom, ...layout,
}, CONFIG);

function scale(values) {
  const finite = values.filter(Number.isFinite), low = finite.reduce((a, b) => Math.min(a, b), Infinity);
  return low > 0 && finite.some((x) => x > 30 * low) ? "log" : "linear";
}

function partTraces(row) {
  const names = data.circuits[data.kinds[row]].parts;
  return (byId("parts").checked ? data.curves[row].parts ?? [] : []).map(([size, packed], index) => {
    const numbers = Array.from(new Int16Array(bytes(packed).buffer), (x) => x * size), n = numbers.length / 2;
    const x = numbers.slice(0, n), y = numbers.slice(n).map((imag) => -imag);
    const color = PART_COLOURS[index % PART_COLOURS.length], name = plain(names[index]);
    const style = x.every((real, i) => real === x[0] && y[i] === y[0])
      ? { mode: "markers", marker: { color, symbol: "diamond", size: 9 } }
      : { mode: "lines", line: { color, width: 1.5, shape: "spline" }, fill: "tozeroy", fillcolor: `${color}1c` };
    return { name, x, y, hoverinfo: "text", hovertext: name, ...style };
  });
}

function drawSpectrum(row) {
  const curves = data.curves[row], dropped = new Set(curves.dropped);
  const kept = (all) => all.filter((_, i) => !dropped.has(i));
  const left = (all) => all.filter((_, i) => dropped.has(i));
  const measured = points(curves.data), residual = points(curves.residual);
  const dots = (color, symbol) => ({ mode: "markers", marker: { color, symbol, size: 7 } });
  const cross = { name: "dropped", ...dots(COLOURS[3], "x") };
  const series = [
    [kept(measured), { name: "data", ...dots(COLOURS[0], "circle-open") }],
    [points(curves.fit), { name: "fit", mode: "lines", line: { color: COLOURS[1] } }],
    [points(curves.network), { name: "network alone", mode: "lines", line: { color: "#444", dash: "dot", width: 1.5 } }],
    [left(measured), cross],
  ];
  const trace = (all, x, y, style) => ({
    x: all.map(x), y: all.map(y), hoverinfo: "text", ...style,
    hovertext: all.map((p) => `${format(p.hz)} Hz<br>` + (x === hz ? "" : `${format(x(p))}, `) + format(y(p))),
  });
  const hz = (p) => p.hz, re = (p) => p.re, im = (p) => p.im;
  const modulus = (p) => Math.hypot(p.re, p.im), phase = (p) => -Math.atan2(p.im, p.re) * 180 / Math.PI;
  const each = (x, y, more) => series.map(([all, style]) => trace(all, x, y, { ...style, ...more }));
  const joined = (name, color) => ({ name, yaxis: "y3", mode: "lines+markers", marker: { color, size: 4 }, line: { width: 1 } });
  const type = scale(measured.map(modulus));
  draw("nyquist", [...partTraces(row), ...each(re, (p) => -p.im)], {
    xaxis: axis(`Z′ (${data.unit})`), yaxis: axis(`−Z″ (${data.unit})`, { scaleanchor: "x" }),
  });
  draw("bode", [
    ...each(hz, modulus, { showlegend: false }),
    ...each(hz, phase, { showlegend: false, yaxis: "y2" }),
    trace(kept(residual), hz, re, joined("real residual", COLOURS[2])),
    trace(kept(residual), hz, im, joined("imaginary residual", COLOURS[4])),
    ...[re, im].map((part) => trace(left(residual), hz, part, { ...cross, yaxis: "y3", showlegend: false })),
  ], {
    xaxis: axis("Frequency (Hz)", { type: "log", anchor: "y3" }),
    yaxis: axis(`|Z| (${data.unit})`, { domain: [0.72, 1], type, uirevision: `${zoom} ${type}` }),
    yaxis2: axis("−Phase (°)", { domain: [0.39, 0.67] }),
    yaxis3: axis("Data − fit (% of |Z|)", { domain: [0, 0.34] }),
  });
}

function drawTrend() {
  const name = byId("quantity").value, against = byId("against").value;
  const condition = byId("condition").value;
  const known = rows.filter((row) => [name, against].every((x) => Number.isFinite(value(x, row))))
    .filter((row) => !condition || conditionOf(row) === condition);
  const doubted = (row) => !converged(row) || flagged("unidentifiable", name, row);
  const named = data.cells.length <= MOST_IN_LEGEND;
  const index = new Map(data.cells.map((cell, i) => [cell, named ? i : i % COLOURS.length]));
  const groups = new Map([...index.values(), -1].map((group) => [group, []]));
  for (const row of known) groups.get(index.get(value("cell", row)) ?? -1).push(row);
  const colourOf = (group) => COLOURS[group % COLOURS.length] ?? (index.size ? "#000" : COLOURS[0]);
  const symbol = (row) => doubted(row) ? "x" : flagged("pooled", name, row) ? "circle-open" : "circle";
  // Spectra of no known cell are joined only along a label, as their order may mean nothing.
  const lines = [...groups].filter(([group]) => group >= 0 || (!index.size && data.labels.includes(against)))
    .map(([group, own]) => {
      const path = groupBy(own, (row) => seriesKey(held, row))
        .flatMap((series) => [...series.sort((a, b) => value(against, a) - value(against, b)), null]);
      return {
        mode: "lines", legendgroup: String(group), showlegend: false, hoverinfo: "skip", opacity: 0.6,
        x: path.map((row) => value(against, row)), y: path.map((row) => value(name, row)),
        line: { color: colourOf(group), width: 1 },
      };
    });
  const traces = [...groups].map(([group, own]) => {
    const color = colourOf(group);
    const errors = own.map((row) => doubted(row) ? null : value(`${name}_stderr`, row));
    return {
      name: group < 0 ? "no cell" : plain(data.cells[group].slice(0, 30)), mode: "markers", customdata: own,
      legendgroup: String(group),
      x: own.map((row) => value(against, row)), y: own.map((row) => value(name, row)),
      marker: { color, size: known.length > 300 ? 4 : 6, opacity: 0.8, symbol: own.map(symbol) },
      error_y: { type: "data", visible: true, array: errors, color, thickness: 0.7, width: 0 }, hoverinfo: "text",
      hovertext: own.map((row) => [
        value("spectrum", row), ...(index.size ? [`cell ${format(value("cell", row))}`] : []),
        ...(held.length ? [conditionOf(row)] : []),
        `${against} ${format(value(against, row), 6)}`, `${name} ${format(value(name, row))}`,
        ...(data.circuits.length > 1 ? [data.circuits[data.kinds[row]].text] : []),
      ].map(plain).join("<br>")),
    };
  });
  const type = scale(known.map((row) => value(name, row)));
  draw("trend", [...lines, ...traces], {
    xaxis: axis(plain(against)), uirevision: JSON.stringify([zoom, name, against, condition]),
    yaxis: axis(plain(units.get(name) ? `${name} (${units.get(name)})` : name), { type }),
    showlegend: named && index.size > 1, legend: { title: { text: "cell" }, tracegroupgap: 0 },
    annotations: [{ x: 0, y: 0, visible: false, text: "", ax: 0, ay: -26, arrowhead: 2, arrowwidth: 2, standoff: 4 }],
  });
}

function markTrend(row) {
  const x = value(byId("against").value, row), y = value(byId("quantity").value, row);
  const log = byId("trend").layout.yaxis.type === "log";
  Plotly.relayout("trend", {
    "annotations[0].visible": [x, y].every(Number.isFinite) && ["", conditionOf(row)].includes(byId("condition").value),
    "annotations[0].x": x, "annotations[0].y": log ? Math.log10(y) : y,
  });
}

function describe(row) {
  byId("name").textContent = `Spectrum ${value("spectrum", row)}`;
  byId("details").replaceChildren(...details.filter(({ values }) => values[row] !== null)
    .map(({ name, values }) => make("span", `${name}: ${format(values[row], name.endsWith("residual_pct") ? 3 : 6)} `)));
  const failure = data.curves[row].fit ? "Did not converge" : "Not fitted";
  byId("notes").textContent = [
    !converged(row) && [failure, value("cause", row)].filter(Boolean).join(": "),
    value("misfit", row) === "True" && "Misfit: far above this spectrum's Lin-KK residual",
    value("lin_kk", row) === "fail" && "Fails Lin-KK: no circuit can follow it",
    value("dropped_hz", row) && `Dropped as outliers: ${value("dropped_hz", row)} Hz`,
  ].filter(Boolean).join(" · ");
  const circuit = data.circuits[data.kinds[row]];
  Object.assign(byId("diagram"), { src: circuit.diagram, alt: `Diagram of ${circuit.text}` });
  byId("circuit").textContent = circuit.text;
  byId("values").replaceChildren(...quantities(circuit).map(([name, unit]) => {
    const line = make("tr", "", name === byId("quantity").value ? "chosen" : "");
    const flags = Object.keys(FLAGS).filter((flag) => flagged(flag, name, row)).map((flag) => FLAGS[flag]);
    line.append(
      make("td", name, "text"), make("td", format(value(name, row))),
      make("td", format(value(`${name}_stderr`, row), 2)), make("td", unit, "text"), make("td", flags.join(", "), "text"),
    );
    line.onclick = () => { byId("quantity").value = name; redraw(); };
    return line;
  }));
}

function show(to) {
  place = Math.max(0, Math.min(to, order.length - 1));
  byId("slider").value = place;
  byId("place").textContent = `${place + 1} of ${order.length}`;
  describe(order[place]);
  drawSpectrum(order[place]);
  // Moving the arrow redraws thousands of points, so it waits until the reader pauses.
  clearTimeout(marking);
  marking = setTimeout(markTrend, rows.length > 200 ? 400 : 0, order[place]);
}

function redraw() {
  drawTrend();
  show(place);
}

function sort() {
  const [name, sign] = JSON.parse(byId("sort").value);
  // A spectrum with no residual was not fitted, which is the worst. Other gaps go last.
  const gap = name === "residual_pct" ? sign * Infinity : Infinity;
  const key = (row) => Number.isFinite(value(name, row)) ? sign * value(name, row) : gap;
  order = [...rows].sort((a, b) => key(a) - key(b) || a - b);
  show(0);
}

function fill(id, options, preferred, onchange) {
  byId(id).append(...options.map(([text, key = text]) => new Option(text, key)));
  byId(id).value = preferred ?? byId(id).options[0].value;
  // Giving up the focus leaves the arrow keys to step, unless the keyboard made the choice.
  let pointed = false;
  byId(id).onpointerdown = () => { pointed = true; };
  byId(id).onchange = () => { if (pointed) byId(id).blur(); pointed = false; onchange(); };
}

try {
  const zipped = new Blob([bytes(byId("plotly").textContent)]).stream();
  document.head.append(make("script", await new Response(zipped.pipeThrough(new DecompressionStream("gzip"))).text()));
} catch (error) {
  byId("notes").textContent = "This browser is too old to draw the plots. Use one from 2023 or later.";
  throw error;
}

// A thermometer's scatter does not make temperature the best axis.
const spread = (name) => new Set(name === "temperature_c" ? levels(name) : columns.get(name)).size;
const sorting = (text, name, sign) => [text, JSON.stringify([name, sign])];
fill("sort", [
  sorting(POSITION, POSITION, 1),
  sorting("residual, worst first", "residual_pct", -1), sorting("residual, best first", "residual_pct", 1),
  ...numbers.filter((name) => name !== "residual_pct").map((name) => sorting(name, name, 1)),
], null, sort);
fill("quantity", [...units.keys(), ...numbers].map((name) => [name]), null, redraw);
const usual = ["cycle", "soc", "temperature_c"].filter((name) => numbers.includes(name) && new Set(columns.get(name)).size > 1);
fill("against", [POSITION, ...numbers].map((name) => [name]), usual.sort((a, b) => spread(b) - spread(a))[0], chooseAxis);
fill("condition", [["all", ""]], "", redraw);
byId("rings").hidden = !columns.has("pooled");
byId("parts").onchange = () => show(place);
byId("slider").max = rows.length - 1;
byId("slider").oninput = (event) => show(Number(event.target.value));
byId("previous").onclick = () => show(place - 1);
byId("next").onclick = () => show(place + 1);
byId("reset").onclick = () => { zoom += 1; redraw(); };
document.onkeydown = (event) => {
  const to = { ArrowLeft: place - 1, ArrowRight: place + 1, Home: 0, End: Infinity }[event.key];
  if (to === undefined || event.altKey || event.ctrlKey || event.metaKey || event.target.tagName === "SELECT") return;
  event.preventDefault();
  show(to);
};
chooseAxis();
byId("trend").on("plotly_click", (event) => show(order.indexOf(event.points[0].customdata)));
byId("browser").setAttribute("aria-busy", "false");
