"use strict";
// What the other scripts share. build.py joins them into one.
// Users' text goes into the document only as text nodes, and into Plotly only through plain().

const $ = (id) => document.getElementById(id);
const facts = JSON.parse($("data-facts").textContent);
const INK = "#1d2329", SOFT = "#5a646e", LINE = "#e3e6e9", PATH = "#D55E00";
const PAGE_ROWS = 12;
const LABELS = 130; // Pixels for the names of the heat map's rows. The graph lines up beneath it.
const data = {};
const view = { sort: "outcome", direction: 1, page: 0, trial: null };

// Data.

async function inflate(name) {
  const text = atob($(`data-${name}`).textContent), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** A table of packing.py. all() gives its rows, and of(trial) those of one trial. */
async function unpack(name) {
  const bytes = await inflate(name);
  let start = bytes.indexOf(10) + 1;
  const { rows, columns } = JSON.parse(new TextDecoder().decode(bytes.subarray(0, start)));
  const read = {};
  for (const { name, values, width } of columns) {
    const first = start;
    start += rows * width;
    read[name] = (row) => {
      let code = 0;
      for (let byte = 0; byte < width; byte++) code |= bytes[first + byte * rows + row] << (8 * byte);
      return values[code];
    };
  }
  const where = (wanted) => {
    const found = [];
    for (let row = 0; row < rows; row++) {
      if (wanted(row)) found.push(Object.fromEntries(columns.map(({ name }) => [name, read[name](row)])));
    }
    return found;
  };
  return { all: () => where(() => true), of: (trial) => where((row) => read.trial(row) === trial.number) };
}

const column = (rows, name) => rows.map((row) => row[name]);
const distinct = (values) => [...new Set(values)];
const ascending = (a, b) => a - b;
const largest = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);

function grouped(rows, key) {
  const groups = new Map();
  for (const row of rows) {
    if (!groups.has(key(row))) groups.set(key(row), []);
    groups.get(key(row)).push(row);
  }
  return groups;
}

// Text.

const count = (value) => (value === null ? "" : Math.round(value).toLocaleString("en"));
const short = (value) => (value === null ? "" : String(Number(value.toPrecision(3))));
const percent = (value) => `${Math.round(100 * value)}%`;
const between = (row, format) => (row.low === null ? "" : ` (${format(row.low)} to ${format(row.high)})`);

/** Plotly reads tags in its labels, so escape them. Lines are wrapped at `width`. */
function plain(text, width = 60, most = 4) {
  const lines = text.match(new RegExp(`.{1,${width}}(?:\\s|$)|.{1,${width}}`, "gsu")) ?? [];
  const escape = (line) => line.trim().replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  return lines.slice(0, most).map(escape).join("<br>") + (lines.length > most ? "…" : "");
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Charts.

/** The look of a series, or of one of other `names`. */
function style(name, names = facts.series) {
  const place = names.indexOf(name), size = facts.palette.length;
  return { color: facts.palette[place % size], dash: ["solid", "dash", "dot"][Math.floor(place / size) % 3] };
}

function swatch({ color, dash }) {
  const made = element("span", { className: "swatch" });
  made.style.borderTop = `3px ${{ solid: "solid", dash: "dashed", dot: "dotted" }[dash]} ${color}`;
  return made;
}

/** A checkbox for each of `names`, which keeps the set `chosen` and then calls `draw`. */
function addToggles(id, names, chosen, draw) {
  $(id).append(...names.map((name) => {
    const onchange = ({ target }) => {
      chosen[target.checked ? "add" : "delete"](name);
      draw();
    };
    return element("label", {}, element("input", { type: "checkbox", checked: chosen.has(name), onchange }), swatch(style(name, names)), name);
  }));
}

function axis(title, more) {
  return {
    title: { text: title, standoff: 8 }, gridcolor: LINE, linecolor: SOFT, showline: true, zeroline: false,
    automargin: true, fixedrange: matchMedia("(pointer: coarse)").matches, ...more,
  };
}

/** A logarithmic axis with round ticks. */
function episodeAxis(title, values) {
  values = values.filter((value) => value > 0);
  const high = 1.15 * largest(values), low = -largest(values.map((value) => -value)) / 1.15;
  const steps = high < 4 * low ? [1, 1.2, 1.5, 2, 3, 4, 5, 6, 8] : high < 100 * low ? [1, 2, 5] : high < 1e3 * low ? [1, 3] : [1];
  const tickvals = [...Array(12).keys()].flatMap((power) => steps.map((step) => step * 10 ** power));
  const ticktext = tickvals.map((value) => value.toLocaleString("en", { notation: "compact" }).replace("K", "k"));
  return axis(title, { type: "log", range: [Math.log10(low), Math.log10(high)], tickvals, ticktext });
}

/** Draw `traces`, or say `otherwise` if there are none. `layout` is a function, for that case. */
function chart(id, traces, otherwise, layout) {
  const box = $(id);
  Plotly.purge(box);
  box.replaceChildren();
  box.style.height = box.style.minWidth = "";
  box.classList.toggle("empty", !traces.length);
  box.hidden = !traces.length && !otherwise;
  if (!traces.length) return box.append(otherwise);
  const { height = 340, minWidth = 0, ...more } = layout();
  Object.assign(box.style, { height: `${height}px`, minWidth: `${minWidth}px` });
  Plotly.newPlot(box, traces, {
    margin: { l: 10, r: 14, t: 8, b: 10 }, showlegend: false, hovermode: "closest",
    font: { family: "system-ui, sans-serif", size: 12, color: INK }, hoverlabel: { align: "left" }, ...more,
  }, { displayModeBar: false, responsive: true, showTips: false });
}

/** A line through `y`, over a band from `low` to `high` wherever those are known. A lone point gets a bar. */
function banded({ x, y, low, high, hover, color, dash, shape = "linear", marker = {}, text }) {
  const faint = `${color}26`, edge = { mode: "lines", line: { width: 0, shape }, hoverinfo: "skip" }, stretches = [];
  low.forEach((end, at) => {
    if (end === null) return;
    if (stretches.at(-1)?.at(-1) !== at - 1) stretches.push([]);
    stretches.at(-1).push(at);
  });
  const band = stretches.flatMap((places) => {
    const [along, lows, highs] = [x, low, high].map((values) => places.map((at) => values[at]));
    return places.length > 1
      ? [{ ...edge, x: along, y: lows }, { ...edge, x: along, y: highs, fill: "tonexty", fillcolor: faint }]
      : [{ ...edge, x: [along[0], along[0]], y: [lows[0], highs[0]], line: { width: 14, color: faint } }];
  });
  return [...band, {
    x, y, text, mode: text ? "lines+markers+text" : "lines+markers", textposition: "top center",
    textfont: { color, size: 11 }, line: { color, dash, shape, width: 2 }, cliponaxis: false,
    marker: { color, size: x.length > 15 ? 3 : 6, ...marker }, hovertext: hover, hoverinfo: "text",
  }];
}

function againstEpisodes(rows, value, describe, look) {
  const [x, y, low, high] = ["episodes", value, "low", "high"].map((name) => column(rows, name));
  return banded({ x, y, low, high, hover: rows.map(describe), ...look });
}

/** For each row, a dot at its `value` on a bar from `low` to `high`, under its `text(width)`. */
function intervalChart(id, rows, otherwise, xaxis) {
  const traces = rows.flatMap(({ value, low, high, color, hover }, place) => [
    { x: [low, high], y: [-place, -place], mode: "lines", line: { color: `${color}40`, width: 14 }, hoverinfo: "skip" },
    { x: [value], y: [-place], mode: "markers", marker: { color, size: 10 }, hoverinfo: "text", hovertext: hover, cliponaxis: false },
  ]);
  const width = Math.floor($(id).parentElement.clientWidth / 7.5);
  chart(id, traces, otherwise, () => {
    const annotations = rows.map((row, place) => ({
      xref: "paper", x: 0.02, y: -place, xanchor: "left", yanchor: "bottom", yshift: 7, showarrow: false, align: "left", text: row.text(width),
    }));
    const step = 28 + 16 * largest(annotations.map(({ text }) => text.split("<br>").length));
    return { height: 64 + step * rows.length, annotations, xaxis, yaxis: { visible: false, range: [0.65 - rows.length, 0.75], fixedrange: true } };
  });
}
