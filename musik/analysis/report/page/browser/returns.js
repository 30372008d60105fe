// Returns: a panel of learning curves for each problem, the final returns, and methods across problems.

const shownMethods = new Set(facts.methods.slice(0, 2 * facts.palette.length));
const methodStyle = (method) => style(method, facts.methods);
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
    x: column(own, "episodes"), y: column(own, "finished_return"), mode: "markers", marker: { color, symbol: "x", opacity: 0.5 },
    hoverinfo: "text", hovertext: own.map((row) => `${plain(method)}<br>${count(row.episodes)}: ${failedOf(row)}`),
  }];
}

function failures(lines) {
  const worst = lines.map(([, rows]) => rows.reduce((most, row) => (row.failed > most.failed ? row : most)));
  return worst.filter((row) => row.failed).map((row) => element("p", {}, swatch(methodStyle(row.method)), `${row.method}: ${failedOf(row)}`));
}

function drawLearning() {
  for (const old of $("learning").querySelectorAll(".chart")) Plotly.purge(old);
  const panels = shownProblems().map((problem) => [problem, ofShownMethods(data.learning.filter((row) => row.problem === problem.problem))])
    .filter(([, lines]) => lines.length);
  $("learning").replaceChildren(...panels.map(([{ problem }, lines], place) =>
    element("div", {}, element("h3", {}, problem), element("div", { id: `learning-${place}`, className: "chart" }), ...failures(lines))));
  panels.forEach(([problem, lines], place) => {
    const describe = (row) => `${plain(row.method)}<br>${count(row.episodes)}: ${short(row.mean_return)}${between(row, short)}<br>Seeds: ${row.seeds}`;
    const traces = lines.flatMap(([method, rows]) => [...againstEpisodes(rows, "mean_return", describe, methodStyle(method)), ...crosses(method, rows)]);
    const episodes = lines.flatMap(([, rows]) => column(rows, "episodes"));
    chart(`learning-${place}`, traces, "", () => ({
      height: panels.length > 2 ? 250 : 340, shapes: levels(problem), xaxis: episodeAxis("Episodes", episodes), yaxis: axis("Mean return"),
    }));
  });
}

function fillReturns() {
  const problems = new Set(column(shownProblems(), "problem"));
  const rows = data.returns.filter((row) => problems.has(row.Problem) && shownMethods.has(row.Method));
  const titles = Object.keys(data.returns[0]).slice(2);
  const line = (row) => element("tr", {},
    element("td", { className: "text" }, swatch(methodStyle(row.Method)), row.Method), ...titles.map((title) => element("td", {}, row[title])));
  $("returns").replaceChildren(
    element("thead", {}, element("tr", {}, element("th", { className: "text" }, "Method"), ...titles.map((title) => element("th", {}, title)))),
    ...[...grouped(rows, (row) => row.Problem)].map(([problem, own]) => element("tbody", {},
      element("tr", {}, element("th", { colSpan: titles.length + 1, className: "text" }, problem)), ...own.map(line))));
}

function drawAggregates() {
  const rows = data.means.filter((row) => shownMethods.has(row.method)), none = "None of the chosen methods is compared.";
  const text = (row, width) => `<b>${short(row.iqm)}</b>${between(row, short)}${row.method.length + 24 > width ? "<br>" : " "}${plain(row.method, width, 2)}<br>${row.conditions}`;
  const high = largest([1, ...column(rows, "high"), ...column(rows, "iqm")]), low = -largest([0, ...rows.map((row) => -(row.low ?? row.iqm))]);
  intervalChart("means", rows.map((row) => ({
    ...row, value: row.iqm, color: methodStyle(row.method).color, hover: `${row.runs} runs on ${row.problems} problems`, text: (width) => text(row, width),
  })), none, axis("Normalised score", { range: [low - 0.02, high + 0.02], fixedrange: true }));
  chart("profiles", ofShownMethods(data.profiles).flatMap(([method, own]) => banded({
    x: column(own, "threshold"), y: column(own, "fraction"), low: column(own, "low"), high: column(own, "high"), marker: { opacity: 0 },
    hover: own.map((row) => `${plain(method)}<br>Above ${short(row.threshold)}: ${percent(row.fraction)}${between(row, percent)}`), ...methodStyle(method),
  })), none, () => ({ height: Math.max(300, 40 * rows.length), xaxis: axis("Normalised score τ"), yaxis: axis("Runs that score above τ", { range: [-0.04, 1.04], tickformat: ".0%" }) }));
}

function startReturns() {
  const draw = () => {
    drawLearning();
    fillReturns();
    if ($("means")) drawAggregates();
  };
  const total = data.problems.length;
  for (let first = 0; first < total; first += facts.panels) {
    $("problems").append(element("option", {}, `${first + 1} to ${Math.min(first + facts.panels, total)} of ${total}`));
  }
  $("problems").parentElement.hidden = total <= facts.panels;
  $("problems").onchange = draw;
  addToggles("methods", facts.methods, shownMethods, draw);
  draw();
}
