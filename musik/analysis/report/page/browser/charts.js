// Charts: each method's look, axes, bands, and what every chart can do.

const DASHES = ["solid", "dash", "dashdot", "dot", "longdash", "longdashdot"];
const looks = new Map(facts.looks.map(([series, method, setup]) => [series, { method, setup }]));

/** A method has one colour everywhere, as in the figures. */
function methodStyle(method) {
  const place = facts.colours.indexOf(method), size = facts.palette.length;
  return { color: facts.palette[place % size], dash: DASHES[(place + Math.floor(place / size)) % 3] };
}

/** A series has its method's colour and, where there are several setups, dashes for its own. */
function style(series) {
  const { method, setup } = looks.get(series), several = facts.looks.some(([, , other]) => other);
  return { ...methodStyle(method), ...(several && { dash: DASHES[setup % DASHES.length] }) };
}

function swatch({ color, dash }) {
  const made = element("span", { className: "swatch" });
  made.style.borderTop = `3px ${{ solid: "solid", dot: "dotted" }[dash] ?? "dashed"} ${color}`;
  return made;
}

/** A checkbox for each of `names`, which keeps the set `chosen` and then calls `draw`. */
function addToggles(id, names, look, chosen, draw) {
  $(id).append(...names.map((name) => {
    const onchange = ({ target }) => {
      chosen[target.checked ? "add" : "delete"](name);
      draw();
    };
    return element("label", {}, element("input", { type: "checkbox", checked: chosen.has(name), onchange }), swatch(look(name)), name);
  }));
}

function axis(title, more) {
  return {
    title: { text: plain(title), standoff: 8 }, gridcolor: LINE, linecolor: SOFT, showline: true, zeroline: false,
    automargin: true, fixedrange: matchMedia("(pointer: coarse)").matches, ...more,
  };
}

/** An axis of episodes or steps, with round ticks. */
function countAxis(title, values, scale = "log") {
  values = values.filter((value) => value > 0);
  const high = 1.15 * largest([1, ...values]), low = -largest([-high, ...values.map((value) => -value)]) / 1.15;
  if (scale === "linear") return axis(title, { range: [0, high / 1.1], tickformat: "~s" });
  const steps = high < 4 * low ? [1, 1.2, 1.5, 2, 3, 4, 5, 6, 8] : high < 100 * low ? [1, 2, 5] : high < 1e3 * low ? [1, 3] : [1];
  const tickvals = [...Array(12).keys()].flatMap((power) => steps.map((step) => step * 10 ** power));
  return axis(title, { type: "log", range: [Math.log10(low), Math.log10(high)], tickvals, tickformat: "~s" });
}

/** Ticks that were chosen for the whole range may all lie outside a part of it. */
function keepTicks(box, layout) {
  box.on("plotly_relayout", (change) => {
    for (const name of ["xaxis", "yaxis"]) {
      const { tickvals, ticktext, type } = layout[name] ?? {};
      if (!tickvals || ticktext || !Object.keys(change).some((key) => key.startsWith(name) && key.includes("range"))) continue;
      const [low, high] = box.layout[name].range.map((end) => (type === "log" ? 10 ** end : end));
      const enough = tickvals.filter((value) => low <= value && value <= high).length >= Math.min(3, tickvals.length);
      Plotly.relayout(box, { [`${name}.tickmode`]: enough ? "array" : "auto", [`${name}.tickvals`]: enough ? tickvals : null });
    }
  });
}

/** + and − zoom, the arrows move along x, and 0 shows all again. */
function zoomByKey(box, whole) {
  box.onkeydown = (event) => {
    const [low, high] = box.layout.xaxis.range, step = (high - low) / 4;
    const moves = { "+": [1, -1], "=": [1, -1], "-": [-2, 2], ArrowLeft: [-1, -1], ArrowRight: [1, 1] }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(moves || event.key === "0")) return;
    event.preventDefault();
    Plotly.relayout(box, { "xaxis.range": moves ? [low + moves[0] * step, high + moves[1] * step] : [...whole] });
  };
}

function saveButtons(box) {
  const button = (format) => element("button", {
    onclick: () => Plotly.downloadImage(box, { format, filename: box.id, scale: format === "png" ? 2 : 1, width: box.clientWidth, height: box.clientHeight }),
  }, `Save ${format.toUpperCase()}`);
  return element("div", { className: "save" }, button("png"), button("svg"));
}

/** Pixels for a legend beneath a chart, at one entry a row unless all fit in one. */
function legendHeight(box, traces) {
  const names = column(traces.filter((trace) => trace.showlegend), "name"), lines = names.flatMap((name) => name.split("<br>"));
  const perRow = Math.max(Math.floor((box.clientWidth - 70) / (48 + 6.4 * largest(lines.map((line) => line.length)))), 1);
  return names.length && 12 + 20 * Math.ceil(lines.length / perRow);
}

/** Draw `traces`, or say `otherwise` if there are none. `layout` is a function, for that case. */
function chart(id, traces, otherwise, layout) {
  const box = $(id);
  Plotly.purge(box);
  box.replaceChildren();
  if (box.nextElementSibling?.className === "save") box.nextElementSibling.remove();
  box.style.height = box.style.minWidth = "";
  box.classList.toggle("empty", !traces.length);
  Object.assign(box, { hidden: !traces.length && !otherwise, tabIndex: traces.length ? 0 : -1, onkeydown: null });
  if (!traces.length) return box.append(otherwise);
  const { height = 340, minWidth = 0, ...more } = layout(), legend = legendHeight(box, traces);
  Object.assign(box.style, { height: `${height + legend}px`, minWidth: `${minWidth}px` });
  Plotly.newPlot(box, traces.map((trace) => ({ showlegend: false, ...trace })), {
    margin: { l: 10, r: 14, t: 8, b: legend ? 46 + legend : 10 }, showlegend: legend > 0, hovermode: "closest",
    legend: { orientation: "h", x: 0, y: -46 / (height - 54), yanchor: "top", maxheight: legend + 20, tracegroupgap: 0 },
    font: { family: "system-ui, sans-serif", size: 12, color: INK }, hoverlabel: { align: "left" }, ...structuredClone(more),
  }, { displayModeBar: false, responsive: true, showTips: false });
  box.setAttribute("role", "figure");
  box.setAttribute("aria-label", `Chart: ${[more.yaxis, more.xaxis].map((own) => own.title?.text).filter(Boolean).join(" against ")}`);
  keepTicks(box, more);
  zoomByKey(box, [...box.layout.xaxis.range]);
  box.after(saveButtons(box));
}

/** A line through `y`, over a band from `low` to `high` wherever those are known. A lone point gets a bar. */
function banded({ x, y, low, high, hover, name, color, dash, shape = "linear", marker = {}, text, joined = true }) {
  const faint = `${color}26`, edge = { mode: "lines", line: { width: 0, shape }, hoverinfo: "skip", legendgroup: name }, stretches = [];
  low.forEach((end, at) => {
    if (end === null) return;
    if (!joined || stretches.at(-1)?.at(-1) !== at - 1) stretches.push([]);
    stretches.at(-1).push(at);
  });
  const band = stretches.flatMap((places) => {
    const [along, lows, highs] = [x, low, high].map((values) => places.map((at) => values[at]));
    return places.length > 1
      ? [{ ...edge, x: along, y: lows }, { ...edge, x: along, y: highs, fill: "tonexty", fillcolor: faint }]
      : [{ ...edge, x: [along[0], along[0]], y: [lows[0], highs[0]], line: { width: 14, color: faint } }];
  });
  return [...band, {
    x, y, text, mode: `${joined ? "lines+" : ""}markers${text ? "+text" : ""}`, textposition: "top center",
    textfont: { color, size: 11 }, line: { color, dash, shape, width: 2 }, cliponaxis: false,
    marker: { color, size: x.length > 15 ? 3 : 6, ...marker }, hovertext: hover, hoverinfo: "text",
    name: plain(name, 34, 3), legendgroup: name, showlegend: true,
  }];
}

function alongX(rows, value, describe, look) {
  const [x, y, low, high] = ["x", value, "low", "high"].map((name) => rows.map((row) => row[name] ?? null));
  return banded({ x, y, low, high, hover: rows.map(describe), ...look });
}

/** A chart under each of some titles. `draw(id)` fills it, and `notes` go beneath. */
function fillPanels(id, panels) {
  for (const old of $(id).querySelectorAll(".chart")) Plotly.purge(old);
  $(id).replaceChildren(...panels.map(({ title, notes = [] }, place) =>
    element("div", {}, element("h3", {}, title), element("div", { id: `${id}-${place}`, className: "chart" }), ...notes)));
  panels.forEach(({ draw }, place) => draw(`${id}-${place}`, panels.length > 2 ? 250 : 340));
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
