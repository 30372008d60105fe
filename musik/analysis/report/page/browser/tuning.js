// Searches for settings: what each cost, and its candidates.

const CANDIDATES = { "ran every tuning seed": ["circle", 7], "dropped early": ["circle-open", 7], chosen: ["star", 14] };

function startTuning() {
  fillTable("searches", data.searches, titlesOf(data.searches));
  const searches = [...grouped(data.candidates, (row) => `${row.problem} ${row.method} ${row.search}`).values()];
  fillPanels("candidates", searches.slice(0, facts.panels).map((rows) => {
    const [{ method, problem, title }] = rows, failed = rows.filter((row) => row.kind === "failed");
    const traces = [...grouped(rows, (row) => row.kind)].filter(([kind]) => kind in CANDIDATES).map(([kind, own]) => ({
      x: column(own, "candidate"), y: column(own, "score"), mode: "markers", name: kind, showlegend: true,
      marker: { color: methodStyle(method).color, symbol: CANDIDATES[kind][0], size: CANDIDATES[kind][1] },
      hoverinfo: "text", hovertext: own.map((row) => `${short(row.score)}<br>${plain(row.values)}`),
    }));
    return {
      title: `${method} on ${problem}`,
      notes: failed.length ? [element("p", {}, `Failed: ${failed.map((row) => `candidate ${row.candidate}`).join(", ")}`)] : [],
      draw: (id, height) => chart(id, traces, "No candidate has a score.",
        () => ({ height, xaxis: axis("Candidate", rows.length < 12 && { dtick: 1 }), yaxis: axis(title) })),
    };
  }));
}
