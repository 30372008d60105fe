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
const short = (value) => (value === null ? "" : String(Math.abs(value) >= 1e3 ? Math.round(value) : Number(value.toPrecision(3))));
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

/** Each cell knows its column's title, which a narrow screen shows beside it. */
function cell(title, content, properties = {}) {
  const made = element("td", properties, content);
  made.dataset.title = title;
  return made;
}

/** Rows of wording.py: a group for each `Problem`, and in it a row for each `Method`. */
function fillTable(id, rows, titles) {
  const line = (row) => element("tr", {},
    element("td", { className: "text" }, swatch(methodStyle(row.Method)), row.Method), ...titles.map((title) => cell(title, row[title])));
  $(id).replaceChildren(
    element("thead", {}, element("tr", {}, element("th", { className: "text" }, "Method"), ...titles.map((title) => element("th", {}, title)))),
    ...[...grouped(rows, (row) => row.Problem)].map(([problem, own]) => element("tbody", {},
      element("tr", {}, element("th", { colSpan: titles.length + 1, className: "text" }, problem)), ...own.map(line))));
}

const titlesOf = (rows) => Object.keys(rows[0]).slice(2);
