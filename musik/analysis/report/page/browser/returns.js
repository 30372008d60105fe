// Returns: a panel of learning curves for each problem, the final returns, and methods across problems.

const shownMethods = new Set(facts.methods.slice(0, facts.palette.length));
const ofShownMethods = (rows) => [...grouped(rows.filter((row) => shownMethods.has(row.method)), (row) => row.method)];

function shownProblems() {
  const first = Math.max($("problems").selectedIndex, 0) * facts.panels;
  return data.problems.slice(first, first + facts.panels);
}

/** The optimum and the target, as level lines. */
function levels(problem) {
  return [["optimum", "dot", "start"], ["target", "dashdot", "middle"]].filter(([name]) => problem[name] !== null).map(([name, dash, textposition]) => ({
    type: "line", xref: "paper", x0: 0, x1: 1, y0: problem[name], y1: problem[name], layer: "below",
    line: { color: SOFT, width: 1, dash }, label: { text: name, textposition, yanchor: "top", font: { size: 11, color: SOFT } },
  }));
}

const failedOf = (row) => `${row.failed} of ${row.failed + row.seeds} seeds failed`;

/** Where a seed failed, the mean of the others. */
function crosses(method, rows) {
  const own = rows.filter((row) => row.failed), { color } = methodStyle(method);
  return !own.length ? [] : [{
    x: column(own, "x"), legendgroup: rows[0].line ?? method, y: column(own, "finished_return"), mode: "markers", marker: { color, symbol: "x", opacity: 0.5 },
    hoverinfo: "text", hovertext: own.map((row) => `${plain(method)}<br>${failedOf(row)}`),
  }];
}

function failures(lines) {
  const worst = lines.map(([, rows]) => rows.reduce((most, row) => (row.failed > most.failed ? row : most)));
  return worst.filter((row) => row.failed).map((row) => element("p", {}, swatch(methodStyle(row.method)), `${row.line ?? row.method}: ${failedOf(row)}`));
}

function meanTraces(name, rows, place, more) {
  const describe = (row) => `${plain(name)}<br>${place(row)}: ${short(row.mean_return)}${between(row, short)}<br>Seeds: ${row.seeds}`;
  return [...alongX(rows, "mean_return", describe, { name, ...methodStyle(rows[0].method), ...more }), ...crosses(rows[0].method, rows)];
}

/** A panel of `points` for each problem that has some. */
function drawCurves(id, points, title, scale, shapes) {
  const panels = shownProblems().map((problem) => [problem, ofShownMethods(points.filter((row) => row.problem === problem.problem))]);
  fillPanels(id, panels.filter(([, lines]) => lines.length).map(([problem, lines]) => ({
    title: problem.problem, notes: failures(lines),
    draw: (box, height) => chart(box, lines.flatMap(([method, rows]) => meanTraces(method, rows, (row) => count(row.x))), "", () => ({
      height, shapes: shapes(problem), yaxis: axis(title), xaxis: countAxis(facts.x, lines.flatMap(([, rows]) => column(rows, "x")), facts.scale ?? scale),
    })),
  })));
}

const drawLearning = () => drawCurves("learning", data.learning, "Mean return", "log", levels);

function drawOthers() {
  const [name, title] = facts.names[$("name").selectedIndex];
  drawCurves("others", data.others.filter((row) => row.name === name), title, "linear", () => []);
}

function drawAgainst() {
  const { title, names, scale } = facts.against, shown = data.against.filter((row) => shownMethods.has(row.method));
  fillPanels("against", [...grouped(shown, (row) => row.panel)].slice(0, facts.panels).map(([panel, own]) => {
    const places = distinct(column(own, "x").filter((x) => x !== null)).sort(ascending);
    // A rival that has no such setting is level.
    const lines = [...grouped(own, (row) => row.line)].map(([line, rows]) =>
      [line, rows[0].x === null ? places.map((x) => ({ ...rows[0], x })) : rows.toSorted((a, b) => a.x - b.x)]);
    const traces = lines.filter(([, rows]) => rows.length).flatMap(([line, rows]) =>
      meanTraces(line, rows, (row) => plain(String(names[row.x] ?? row.x)), { joined: !names.length }));
    const ticks = names.length ? { ticktext: places.map((x) => plain(names[x], 16, 2)), fixedrange: true } : { type: scale };
    return {
      title: panel, notes: failures(lines.filter(([, rows]) => rows.length)),
      draw: (box, height) => chart(box, traces, "", () => ({ height, xaxis: axis(title, { tickvals: places, ...ticks }), yaxis: axis("Mean return") })),
    };
  }));
}

function fillReturns() {
  const problems = column(shownProblems(), "problem"), ofShown = (rows) => rows.filter((row) => shownMethods.has(row.Method));
  fillTable("returns", ofShown(data.returns).filter((row) => problems.includes(row.Problem)), titlesOf(data.returns));
  if (!$("measures")) return;
  fillTable("measures", ofShown(data.measures).filter((row) => problems.some((name) => row.Problem.endsWith(name))), titlesOf(data.measures));
}

function drawAggregates() {
  const rows = data.means.filter((row) => shownMethods.has(row.method)), none = "None of the chosen methods is compared.";
  const text = (row, width) => `<b>${short(row.iqm)}</b>${between(row, short)}${row.method.length + 24 > width ? "<br>" : " "}${plain(row.method, width, 2)}<br>${row.conditions}`;
  const high = largest([1, ...column(rows, "high"), ...column(rows, "iqm")]), low = -largest([0, ...rows.map((row) => -(row.low ?? row.iqm))]);
  intervalChart("means", rows.map((row) => ({
    ...row, value: row.iqm, color: methodStyle(row.method).color, hover: `${row.runs} runs on ${row.problems} problems`, text: (width) => text(row, width),
  })), none, axis("Normalised score", { range: [low - 0.02, high + 0.02], fixedrange: true }));
  chart("profiles", ofShownMethods(data.profiles).flatMap(([method, own]) => banded({
    x: column(own, "threshold"), y: column(own, "fraction"), low: column(own, "low"), high: column(own, "high"), marker: { opacity: 0 }, name: method,
    hover: own.map((row) => `${plain(method)}<br>Above ${short(row.threshold)}: ${percent(row.fraction)}${between(row, percent)}`), ...methodStyle(method),
  })), none, () => ({ height: Math.max(300, 40 * rows.length), xaxis: axis("Normalised score τ"), yaxis: axis("Runs that score above τ", { range: [-0.04, 1.04], tickformat: ".0%" }) }));
}

function startReturns() {
  const draw = () => {
    drawLearning();
    fillReturns();
    if (facts.against) drawAgainst();
    if ($("name")) drawOthers();
    if ($("means")) drawAggregates();
  };
  const total = data.problems.length;
  for (let first = 0; first < total; first += facts.panels) {
    $("problems").append(element("option", {}, `${first + 1} to ${Math.min(first + facts.panels, total)} of ${total}`));
  }
  $("problems").parentElement.hidden = total <= facts.panels;
  $("problems").onchange = draw;
  if ($("name")) {
    $("name").append(...facts.names.map(([, title]) => element("option", {}, title)));
    $("name").onchange = drawOthers;
  }
  addToggles("methods", facts.methods, methodStyle, shownMethods, draw);
  draw();
}
