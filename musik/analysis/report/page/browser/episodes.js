// Episodes-to-optimal, success against budget, and who beats whom.

const shown = new Set(facts.series.slice(0, 7));
const shownSeries = (rows) => [...grouped(rows.filter((row) => shown.has(row.series)), (row) => row.series)];
const NOT_JUDGED = "No trial of the chosen series was judged solved or not.";

function drawScaling() {
  const groups = shownSeries(data.summary.filter((row) => row.seeds > 0)), rows = groups.flatMap(([, own]) => own);
  // At a single horizon the series stand side by side.
  const lone = distinct(column(rows, "horizon")).length === 1, shift = (place) => (lone ? 1.1 ** ((2 * place + 1) / groups.length - 1) : 1);
  const traces = groups.flatMap(([series, own], place) => {
    const kinds = own.map((row) => row.median_is_lower_bound + 2 * row.median_is_upper_bound), look = style(series);
    return banded({
      x: own.map((row) => row.horizon * shift(place)), y: column(own, "median"), low: column(own, "median_low"), high: column(own, "median_high"),
      text: own.map((row) => (row.failed_trials ? `${row.solved_text}, ${row.failed_trials} failed` : row.solved < row.seeds || row.unsettled ? row.solved_text : "")),
      hover: own.map((row) => `${plain(series)}<br>` + plain(`H = ${row.horizon}: ${row.median_text}, ${row.solved_text} solved`)),
      marker: {
        symbol: kinds.map((kind) => ["circle", "triangle-up", "triangle-down", "diamond"][kind]),
        color: kinds.map((kind) => (kind ? "white" : look.color)), size: kinds.map((kind) => (kind ? 11 : 7)),
        line: { color: look.color, width: 1.5 }, opacity: 1,
      },
      name: series, ...look,
    });
  });
  chart("scaling", traces, NOT_JUDGED, () => {
    const horizons = distinct(column(rows, "horizon")).sort(ascending);
    const range = [horizons[0] / 1.15, horizons.at(-1) * 1.15].map(Math.log10);
    const tickvals = horizons.filter((_, place) => place % Math.ceil(horizons.length / 10) === 0);
    const values = rows.flatMap((row) => [row.median, row.median_low, row.median_high, 1.15 * row.median]);
    return { height: 370, xaxis: axis("Horizon H", { type: "log", range, tickvals }), yaxis: countAxis("Episodes", values) };
  });
}

function fillSummary() {
  const cells = { H: "horizon", Solved: "solved_text", Median: "median_text", "95% interval": "interval_text", Worst: "worst_text", Failed: "failed_text" };
  const bodies = shownSeries(data.summary).map(([series, rows]) => element("tbody", {},
    element("tr", {}, element("th", { colSpan: 6, className: "text" }, swatch(style(series)), series)),
    ...rows.map((row) => element("tr", {}, ...Object.entries(cells).map(([title, name]) => cell(title, row[name]))))));
  const head = element("tr", {}, ...Object.keys(cells).map((title) => element("th", {}, title)));
  $("summary").replaceChildren(element("thead", {}, head), ...bodies);
}

function drawHorizon() {
  const atHorizon = (rows) => shownSeries(rows.filter((row) => row.horizon === Number($("horizon").value)));
  const budgets = (groups) => groups.flatMap(([, rows]) => column(rows, "x"));
  const success = atHorizon(data.success);
  $("success-note").textContent = "Seeds solved at each budget." + (success.some(([, rows]) => rows[0].cumulative)
    ? " Steps are for a search or an iterative algorithm: seeds solved by then." : "")
    + success.filter(([, rows]) => rows[0].failed).map(([series, rows]) => ` ${series}: ${rows[0].failed} failed, counted as unsolved.`).join("");
  chart("success", success.flatMap(([series, rows]) => alongX(rows, "rate",
    (row) => `${plain(series)}<br>${count(row.x)}: ${percent(row.rate)}${between(row, percent)}`,
    { name: series, ...style(series), shape: rows[0].cumulative ? "hv" : "linear" })),
  NOT_JUDGED, () => ({
    xaxis: countAxis("Episode budget", budgets(success), facts.scale ?? "log"), yaxis: axis("Seeds solved", { range: [-0.04, 1.04], tickformat: ".0%" }),
  }));
}

function drawChances() {
  const series = facts.compared[$("contender").selectedIndex];
  const rows = data.chances.filter((row) => row.series === series && shown.has(row.other));
  const limit = data.summary.some((row) => row.seeds > 0 && !facts.compared.includes(row.series))
    ? ` Only the first ${facts.compared.length} series are compared.` : "";
  const failures = (name) => data.summary.reduce((sum, row) => sum + (row.series === name ? row.failed_trials : 0), 0);
  const failed = (row) => (failures(series) + failures(row.other) ? `<br>Failed trials: ${failures(series)} against ${failures(row.other)}` : "");
  intervalChart("chances", rows.map((row) => ({
    ...row, value: row.chance, color: style(row.other).color, hover: `${percent(row.ties)} of pairs tie<br>${plain(`H = ${row.horizons}`)}`,
    text: (width) => `<b>${percent(row.chance)}</b>${between(row, percent)} against ` + (width < 90 ? "<br>" : "") + plain(row.other, Math.max(width - 40, 44)) + failed(row),
  })), `This needs another chosen series with a judged horizon in common.${limit}`,
  axis("Chance of needing fewer episodes", { range: [-0.02, 1.02], tickformat: ".0%", dtick: 0.25, fixedrange: true }));
}

function drawSeries() {
  drawScaling();
  fillSummary();
  drawHorizon();
  if ($("chances")) drawChances();
}

function startEpisodes() {
  addToggles("series", facts.series, style, shown, drawSeries);
  // Start at the longest of the horizons that most series have.
  const horizons = [...grouped(data.summary, (row) => row.horizon)].sort(([a], [b]) => a - b);
  $("horizon").append(...horizons.map(([horizon]) => element("option", {}, horizon)));
  $("horizon").value = horizons.reduce((best, next) => (next[1].length >= best[1].length ? next : best))[0];
  $("horizon").onchange = drawHorizon;
  if ($("chances")) { // Start with the series that wins most.
    const wins = facts.compared.map((series) => data.chances.reduce((sum, row) => sum + (row.series === series ? row.chance - 0.5 : 0), 0));
    $("contender").append(...facts.compared.map((series) => element("option", {}, series)));
    $("contender").selectedIndex = wins.indexOf(largest(wins));
    $("contender").onchange = drawChances;
  }
  drawSeries();
}
