"use strict";
// Users' text goes into the document only as text nodes, and into Plotly only through plain().

const $ = (id) => document.getElementById(id);
const facts = JSON.parse($("data-facts").textContent);
const INK = "#1d2329", SOFT = "#5a646e", LINE = "#e3e6e9", PATH = "#D55E00";
const PAGE_ROWS = 12;
const LABELS = 130; // Pixels for the names of the heat map's rows. The graph lines up beneath it.
const data = {};
const shown = new Set(facts.series.slice(0, facts.palette.length));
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

const shownSeries = (rows) => [...grouped(rows.filter((row) => shown.has(row.series)), (row) => row.series)];

// Text.

const count = (value) => (value === null ? "" : Math.round(value).toLocaleString("en"));
const short = (value) => (value === null ? "" : String(Number(value.toPrecision(3))));
const percent = (value) => `${Math.round(100 * value)}%`;
const between = (row, format) => (row.low === null ? "" : ` (${format(row.low)} to ${format(row.high)})`);

/** Plotly reads tags in its labels, so escape them. Lines are wrapped at `width`. */
function plain(text, width = 60) {
  const lines = text.match(new RegExp(`.{1,${width}}(?:\\s|$)|.{1,${width}}`, "gsu")) ?? [];
  const escape = (line) => line.trim().replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  return lines.slice(0, 4).map(escape).join("<br>") + (lines.length > 4 ? "…" : "");
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Charts.

function style(series) {
  const place = facts.series.indexOf(series), size = facts.palette.length;
  return { color: facts.palette[place % size], dash: ["solid", "dash", "dot"][Math.floor(place / size) % 3] };
}

function swatch(series) {
  const { color, dash } = style(series), made = element("span", { className: "swatch" });
  made.style.borderTop = `3px ${{ solid: "solid", dash: "dashed", dot: "dotted" }[dash]} ${color}`;
  return made;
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

/** A line through `y`, over a band from `low` to `high`. A lone point gets a bar for a band. */
function banded({ x, y, low, high, hover, color, dash, shape = "linear", marker = {}, text }) {
  const faint = `${color}26`, edge = { x, mode: "lines", line: { width: 0, shape }, hoverinfo: "skip" };
  const band = x.length > 1
    ? [{ ...edge, y: low }, { ...edge, y: high, fill: "tonexty", fillcolor: faint }]
    : [{ ...edge, x: [x[0], x[0]], y: [low[0], high[0]], line: { width: 14, color: faint } }];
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

const NOT_JUDGED = "No trial of the chosen series was judged solved or not.";

function drawScaling() {
  const groups = shownSeries(data.summary.filter((row) => row.seeds > 0)), rows = groups.flatMap(([, own]) => own);
  const traces = groups.flatMap(([series, own]) => {
    const kinds = own.map((row) => row.median_is_lower_bound + 2 * row.median_is_upper_bound), look = style(series);
    return banded({
      x: column(own, "horizon"), y: column(own, "median"), low: column(own, "median_low"), high: column(own, "median_high"),
      text: own.map((row) => (row.solved < row.seeds ? row.solved_text : "")),
      hover: own.map((row) => `${plain(series)}<br>` + plain(`H = ${row.horizon}: ${row.median_text}, ${row.solved_text} solved`)),
      marker: {
        symbol: kinds.map((kind) => ["circle", "triangle-up", "triangle-down", "diamond"][kind]),
        color: kinds.map((kind) => (kind ? "white" : look.color)), size: kinds.map((kind) => (kind ? 11 : 7)),
        line: { color: look.color, width: 1.5 }, opacity: 1,
      },
      ...look,
    });
  });
  chart("scaling", traces, NOT_JUDGED, () => {
    const horizons = distinct(column(rows, "horizon")).sort(ascending);
    const range = [horizons[0] / 1.15, horizons.at(-1) * 1.15].map(Math.log10);
    const tickvals = horizons.filter((_, place) => place % Math.ceil(horizons.length / 10) === 0);
    const values = rows.flatMap((row) => [row.median, row.median_low, row.median_high, 1.15 * row.median]);
    return { height: 370, xaxis: axis("Horizon H", { type: "log", range, tickvals }), yaxis: episodeAxis("Episodes", values) };
  });
}

function fillSummary() {
  const cells = { H: "horizon", Solved: "solved_text", Median: "median_text", "95% interval": "interval_text", Worst: "worst_text" };
  const bodies = shownSeries(data.summary).map(([series, rows]) => element("tbody", {},
    element("tr", {}, element("th", { colSpan: 5, className: "text" }, swatch(series), series)),
    ...rows.map((row) => element("tr", {}, ...Object.values(cells).map((name) => element("td", {}, row[name]))))));
  const head = element("tr", {}, ...Object.keys(cells).map((title) => element("th", {}, title)));
  $("summary").replaceChildren(element("thead", {}, head), ...bodies);
}

function drawHorizon() {
  const atHorizon = (rows) => shownSeries(rows.filter((row) => row.horizon === Number($("horizon").value)));
  const budgets = (groups) => groups.flatMap(([, rows]) => column(rows, "episodes"));
  const success = atHorizon(data.success), learning = atHorizon(data.learning);
  $("success-note").textContent = "Seeds solved at each budget." + (success.some(([, rows]) => rows[0].cumulative)
    ? " Steps are for a search or an iterative algorithm: seeds solved by then." : "");
  chart("success", success.flatMap(([series, rows]) => againstEpisodes(rows, "rate",
    (row) => `${plain(series)}<br>${count(row.episodes)}: ${percent(row.rate)}${between(row, percent)}`,
    { ...style(series), shape: rows[0].cumulative ? "hv" : "linear" })),
  NOT_JUDGED, () => ({
    xaxis: episodeAxis("Episode budget", budgets(success)), yaxis: axis("Seeds solved", { range: [-0.04, 1.04], tickformat: ".0%" }),
  }));
  chart("learning", learning.flatMap(([series, rows]) => againstEpisodes(rows, "mean",
    (row) => `${plain(series)}<br>${count(row.episodes)}: ${short(row.mean)}${between(row, short)}`, style(series))),
  "No trial of the chosen series has a return at this horizon.",
  () => ({ xaxis: episodeAxis("Episodes", budgets(learning)), yaxis: axis("Mean return") }));
}

function drawChances() {
  const series = facts.compared[$("contender").selectedIndex];
  const rows = data.chances.filter((row) => row.series === series && shown.has(row.other));
  const traces = rows.flatMap((row, place) => {
    const { color } = style(row.other), y = [-place, -place];
    return [
      { x: [row.low, row.high], y, mode: "lines", line: { color: `${color}40`, width: 14 }, hoverinfo: "skip" },
      {
        x: [row.chance], y, mode: "markers", marker: { color, size: 10 }, hoverinfo: "text", cliponaxis: false,
        hovertext: `${percent(row.ties)} of pairs tie<br>${plain(`H = ${row.horizons}`)}`,
      },
    ];
  });
  const width = Math.floor($("chances").parentElement.clientWidth / 7.5);
  const limit = data.summary.some((row) => row.seeds > 0 && !facts.compared.includes(row.series))
    ? ` Only the first ${facts.compared.length} series are compared.` : "";
  chart("chances", traces, `This needs another chosen series with a judged horizon in common.${limit}`, () => {
    const annotations = rows.map((row, place) => ({
      x: 0, y: -place, xanchor: "left", yanchor: "bottom", yshift: 7, showarrow: false, align: "left",
      text: `<b>${percent(row.chance)}</b>${between(row, percent)} against ` + (width < 90 ? "<br>" : "") + plain(row.other, Math.max(width - 40, 44)),
    }));
    const step = 36 + 16 * largest(annotations.map(({ text }) => text.split("<br>").length));
    return {
      height: 64 + step * rows.length, annotations,
      xaxis: axis("Chance of needing fewer episodes", { range: [-0.02, 1.02], tickformat: ".0%", dtick: 0.25, fixedrange: true }),
      yaxis: { visible: false, range: [0.65 - rows.length, 0.75], fixedrange: true },
    };
  });
}

function drawSeries() {
  drawScaling();
  fillSummary();
  drawHorizon();
  drawChances();
}

// The table of trials.

const COLUMNS = [
  ["series", "Series"], ["horizon", "H", String], ["seed", "Seed", String], ["episodes", "Budget", count],
  ["outcome", "Outcome"], ["mean_return", "Return", short], ["wall_seconds", "Seconds", short], ["note", "Error or diagnosis"],
];

function compare(a, b, name) {
  return a[name] < b[name] ? -1 : a[name] > b[name] ? 1 : 0;
}

function fillTrials() {
  const words = $("filter").value.toLowerCase().split(/\s+/), outcome = $("outcome").value;
  const rows = data.trials.filter((row) => (!outcome || row.outcome === outcome) && words.every((word) => row.words.includes(word)));
  rows.sort((a, b) => (a[view.sort] === null) - (b[view.sort] === null) || view.direction * compare(a, b, view.sort)
    || compare(a, b, "series") || a.horizon - b.horizon || a.episodes - b.episodes || a.seed - b.seed);
  const first = view.page * PAGE_ROWS, page = rows.slice(first, first + PAGE_ROWS);
  $("range").textContent = rows.length ? `${count(first + 1)} to ${count(first + page.length)} of ${count(rows.length)}` : "No trial matches";
  $("previous").disabled = !view.page;
  $("next").disabled = first + PAGE_ROWS >= rows.length;
  COLUMNS.forEach(([name], place) => {
    const order = name !== view.sort ? "none" : view.direction > 0 ? "ascending" : "descending";
    $("trials").tHead.rows[0].cells[place].setAttribute("aria-sort", order);
  });
  $("trials").tBodies[0].replaceChildren(...page.map((trial) => {
    const cells = COLUMNS.map(([name, , format]) => (format
      ? element("td", {}, format(trial[name])) : element("td", { className: "text", title: trial[name] ?? "" }, trial[name] ?? "")));
    cells[0].prepend(swatch(trial.series));
    cells[4].dataset.outcome = trial.outcome;
    const onclick = () => {
      history.replaceState(null, "", `#${encodeURIComponent(trial.trial_id)}`);
      choose(trial);
      $("trial").scrollIntoView({ block: "nearest" });
    };
    const row = element("tr", { tabIndex: 0, onclick, onkeydown: (event) => event.key === "Enter" && onclick(), trial }, ...cells);
    row.setAttribute("aria-current", trial === view.trial);
    return row;
  }));
}

// One trial.

const NO_ROOM = "Left out to keep this page small. The results folder has it.";
const PICTURES = {
  graph: "Grey lines are the moves seen while learning, darker where some action makes them likelier. Orange is the final policy's path, with its actions.",
  thinned: `Grey lines are moves seen while learning, and orange is the final policy's path. Only the ${count(facts.maxMoves)} commonest of each are drawn.`,
  path: "The final policy's path, with its actions. This algorithm keeps no graph of other moves.",
  choices: "This policy was saved without its moves, so there is no graph or path. These are its states, with the action that it takes in each.",
  old: "This policy was saved without its moves, so there is no graph or path.",
  none: "This trial saved no moves between learned states.",
  unsaved: "This trial's policy was not saved. A sweep keeps policies with --save-policies.",
  damaged: "This trial's policy file cannot be read.",
  omitted: NO_ROOM,
};

function layerAxis(trial, more) {
  return axis("Layer", { range: [-0.5, trial.horizon - 0.5], showgrid: false, showline: false, ...(trial.horizon < 13 && { dtick: 1 }), ...more });
}

function drawLayers(trial) {
  const rows = data.layers.of(trial), measures = [["α", rows, "alpha"], ["agreement", rows, "agreement"]];
  for (const [phase, own] of grouped(rows, (row) => row.phase)) {
    measures.push([`${phase} loss`, own, "loss"], [`${phase} episodes`, own, "episodes"]);
  }
  const names = [], traces = [];
  for (const [name, own, field] of measures) {
    const values = Array(largest([trial.horizon, ...own.map((row) => row.layer + 1)])).fill(null), audit = own === rows;
    for (const row of own) values[row.layer] ??= row[field];
    const known = values.filter((value) => value !== null);
    if (!known.some((value) => audit || value)) continue;
    const zmin = Math.min(0, ...known), zmax = audit ? 1 : Math.max(0, ...known);
    traces.push({
      type: "heatmap", name: field, z: [values], y0: -names.length, dy: 1, zmin, zmax, showscale: false,
      colorscale: (audit ? facts.quality : facts.cost).map((colour, place, all) => [place / (all.length - 1), colour]),
      textfont: audit ? {} : { color: INK }, xgap: trial.horizon <= 50 ? 1 : 0, ygap: 3,
      text: [values.map((value, layer) => `Layer ${layer}, ${plain(name)}: ${short(value)}`)], hoverinfo: "text", hoverongaps: false,
      texttemplate: ($("trial").clientWidth - LABELS) / trial.horizon > 44 ? (field === "episodes" ? "%{z:,}" : "%{z:.2~g}") : "",
    });
    names.push(plain(name));
  }
  chart("layers", traces, trial.number < facts.kept.layers ? "This trial fitted no layer." : NO_ROOM, () => ({
    height: 60 + 28 * Math.max(names.length, 2.5), margin: { l: LABELS, r: 14, t: 8, b: 10 }, xaxis: layerAxis(trial),
    yaxis: axis("", { tickvals: names.map((_, place) => -place), ticktext: names, showgrid: false, showline: false, fixedrange: true }),
  }));
}

/** Each layer's states from the top down, starting with those that the policy visits most. */
function placeStates(moves) {
  const states = new Map();
  const at = (layer, state) => {
    const key = `${layer} ${state}`;
    if (!states.has(key)) states.set(key, { layer, state, steps: [], visits: 0 });
    return states.get(key);
  };
  for (const move of moves) {
    move.from = at(move.layer, move.state);
    move.to = move.next < 0 ? null : at(move.layer + 1, move.next);
    if (move.on_path) {
      move.from.steps.push(move);
      move.from.visits += move.share;
    }
  }
  for (const layer of grouped(states.values(), (state) => state.layer).values()) {
    layer.sort((a, b) => b.visits - a.visits || a.state - b.state).forEach((state, place) => (state.y = -place));
  }
  return [...states.values()];
}

function drawGraph(trial) {
  const drawn = ["graph", "thinned", "path", "choices"].includes(trial.picture), moves = data.moves.of(trial);
  const states = placeStates(moves), depth = largest(states.map((state) => 1 - state.y)), roomy = depth <= 16;
  const lines = (onPath, low, high, line) => {
    const own = moves.filter((move) => move.to && move.on_path === onPath && move.share >= low && move.share < high);
    const along = (name) => own.flatMap((move) => [move.from[name], move.to[name], null]);
    return { name: onPath ? "path" : "moves", x: along("layer"), y: along("y"), mode: "lines", line, hoverinfo: "skip" };
  };
  const actions = (state) => distinct(column(state.steps.toSorted((a, b) => b.share - a.share), "action"));
  const describe = (state) => `Layer ${state.layer}, state ${state.state}` + (!state.steps.length ? ""
    : `<br>Action ${actions(state).slice(0, 5).join(", ")}` + (trial.picture === "choices" ? "" : `, in about ${Math.min(state.visits, 100)}% of episodes`));
  const grey = (opacity) => ({ color: `rgba(90,100,110,${roomy ? opacity : opacity / 2})`, width: 1 });
  const traces = !moves.length ? [] : [
    lines(0, 0, 25, grey(0.1)), lines(0, 25, 75, grey(0.3)), lines(0, 75, 101, grey(0.55)),
    lines(1, 0, 10, { color: `${PATH}80`, width: 1 }), lines(1, 10, 40, { color: PATH, width: 2 }), lines(1, 40, 101, { color: PATH, width: 3 }),
    {
      name: "states", x: column(states, "layer"), y: column(states, "y"), mode: roomy ? "markers+text" : "markers",
      text: states.map((state) => String(actions(state)[0] ?? "")), textfont: { color: "white", size: 11 },
      hovertext: states.map(describe), hoverinfo: "text", cliponaxis: false,
      marker: {
        color: states.map((state) => (state.steps.length ? PATH : "#aab2ba")), opacity: 1, line: { width: 0 },
        size: states.map((state) => (roomy ? 9 + 10 * !!state.steps.length : 3 + 3 * !!state.steps.length)),
      },
    },
  ];
  $("graph-note").textContent = moves.length ? PICTURES[trial.picture] : "";
  chart("graph", traces, drawn ? NO_ROOM : PICTURES[trial.picture], () => ({
    height: Math.min(70 + 46 * depth, 560), minWidth: roomy ? Math.min(30 * trial.horizon, 12000) : 0,
    margin: { l: $("trial").clientWidth > 700 ? LABELS : 10, r: 14, t: 8, b: 10 }, xaxis: layerAxis(trial),
    yaxis: { visible: false, range: [0.5 - depth - depth / 50, 0.5 + depth / 50], fixedrange: roomy },
  }));
}

function choose(trial) {
  view.trial = trial;
  for (const row of $("trials").tBodies[0].rows) row.setAttribute("aria-current", row.trial === trial);
  $("trial-title").textContent = `${trial.series}: H = ${trial.horizon}, seed ${trial.seed}, ${trial.outcome}`;
  $("trial-facts").textContent = [
    trial.episodes_used !== null && `Used ${count(trial.episodes_used)} of ${count(trial.episodes)} episodes.`,
    trial.reached !== null && `First solved after ${count(trial.reached)}.`,
    trial.mean_return !== null && `Mean return ${short(trial.mean_return)}${between({ low: trial.return_low, high: trial.return_high }, short)}.`,
    trial.policy_value !== null && `Audited value ${short(trial.policy_value)}.`,
    trial.optimal_return !== null && `Optimum ${short(trial.optimal_return)}.`,
    `Id: ${trial.trial_id}`,
  ].filter(Boolean).join(" ");
  Object.assign($("trial-note"), { textContent: trial.note, hidden: !trial.note });
  $("config").textContent = JSON.stringify(JSON.parse(trial.config), null, 2);
  drawLayers(trial);
  drawGraph(trial);
  const points = data.points.of(trial), describe = (row) => `${count(row.episodes)}: ${short(row.mean)}${between(row, short)}`;
  $("own-curve").hidden = !points.length && trial.number < facts.kept.points;
  chart("points", points.length ? againstEpisodes(points, "mean", describe, style(trial.series)) : [], NO_ROOM,
    () => ({ height: 240, xaxis: episodeAxis("Episodes", column(points, "episodes")), yaxis: axis("Mean return") }));
}

// Start.

function addControls() {
  $("series").append(...facts.series.map((series) => {
    const onchange = ({ target }) => {
      shown[target.checked ? "add" : "delete"](series);
      drawSeries();
    };
    return element("label", {}, element("input", { type: "checkbox", checked: shown.has(series), onchange }), swatch(series), series);
  }));
  // Start at the longest of the horizons that most series have.
  const horizons = [...grouped(data.summary, (row) => row.horizon)].sort(([a], [b]) => a - b);
  $("horizon").append(...horizons.map(([horizon]) => element("option", {}, horizon)));
  $("horizon").value = horizons.reduce((best, next) => (next[1].length >= best[1].length ? next : best))[0];
  $("horizon").onchange = drawHorizon;
  // Start with the series that wins most.
  const wins = facts.compared.map((series) => data.chances.reduce((sum, row) => sum + (row.series === series ? row.chance - 0.5 : 0), 0));
  $("contender").append(...facts.compared.map((series) => element("option", {}, series)));
  $("contender").selectedIndex = wins.indexOf(largest(wins));
  $("contender").parentElement.hidden = facts.compared.length < 2;
  $("contender").onchange = drawChances;

  const turn = (change) => () => {
    Object.assign(view, change());
    fillTrials();
  };
  $("trials").tHead.append(element("tr", {}, ...COLUMNS.map(([name, title, format]) => {
    const onclick = turn(() => ({ sort: name, direction: view.sort === name ? -view.direction : 1, page: 0 }));
    return element("th", { className: format ? "" : "text" }, element("button", { onclick }, title));
  })));
  $("filter").oninput = $("outcome").onchange = turn(() => ({ page: 0 }));
  $("previous").onclick = turn(() => ({ page: view.page - 1 }));
  $("next").onclick = turn(() => ({ page: view.page + 1 }));
}

async function start() {
  $("status").textContent = "Loading…";
  document.head.append(element("script", { textContent: new TextDecoder().decode(await inflate("plotly")) }));
  for (const name of ["summary", "success", "learning", "chances", "trials"]) data[name] = (await unpack(name)).all();
  for (const name of ["layers", "moves", "points"]) data[name] = await unpack(name);
  data.trials.forEach((trial, number) => {
    Object.assign(trial, { number, words: `${trial.series} ${trial.trial_id} ${trial.note ?? ""}`.toLowerCase() });
  });
  const linked = () => data.trials.find((trial) => `#${encodeURIComponent(trial.trial_id)}` === location.hash);
  addControls();
  drawSeries();
  fillTrials();
  const pictured = data.trials.find((trial) => trial.picture === "graph") ?? data.trials.find((trial) => trial.picture !== "unsaved");
  choose(linked() ?? pictured ?? data.trials[0]);
  onhashchange = () => linked() && choose(linked());
  $("status").hidden = true;
}

start().catch((error) => {
  $("status").textContent = `The charts could not be drawn: ${error.message}. They need a browser from 2023 or later.`;
  throw error;
});
