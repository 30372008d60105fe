// The table of trials, and the chosen trial.

const COLUMNS = [
  ["series", "Series"], ["horizon", "H", String], ["seed", "Seed", String], ["episodes", "Budget", count],
  ["outcome", "Outcome"], ["mean_return", "Return", short], ["wall_seconds", "Seconds", short], ["note", "Error or diagnosis"],
];

const shownIn = (trial, [name, , format]) => (format ? format(trial[name]) : trial[name] ?? "");

/** All that its row shows, and what only the chosen trial does. Numbers may be typed without commas. */
function wordsOf(trial) {
  const cells = COLUMNS.map((own) => shownIn(trial, own) + (own[0] === "outcome" && trial.unsettled ? "?" : ""));
  return [...cells, trial.episodes, trial.trial_id, trial.notes].join(" ").toLowerCase();
}

function compare(a, b, name) {
  return a[name] < b[name] ? -1 : a[name] > b[name] ? 1 : 0;
}

function fillTrials() {
  const words = $("filter").value.toLowerCase().split(/\s+/), outcome = $("outcome").value;
  const rows = data.trials.filter((row) => (!outcome || row.outcome === outcome) && words.every((word) => !word || (row.words ??= wordsOf(row)).includes(word)));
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
    const cells = COLUMNS.map((own) => cell(own[1], shownIn(trial, own), own[2] ? {} : { className: "text", title: shownIn(trial, own) }));
    cells[0].prepend(swatch(style(trial.series)));
    cells[4].dataset.outcome = trial.outcome;
    if (trial.unsettled) cells[4].append("?");
    const onclick = () => {
      history.replaceState(null, "", `#${encodeURIComponent(trial.trial_id)}`);
      choose(trial);
      $("trial").scrollIntoView({ block: "nearest" });
    };
    const onkeydown = (event) => {
      if (!["Enter", " "].includes(event.key)) return;
      event.preventDefault();
      onclick();
    };
    const row = element("tr", { tabIndex: 0, onclick, onkeydown, trial }, ...cells);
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
  return axis("Layer, from 0", { range: [-0.5, trial.horizon - 0.5], showgrid: false, showline: false, ...(trial.horizon < 13 && { dtick: 1 }), ...more });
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
  // An algorithm that pools its layers has only layer 0, unless it was audited.
  const layered = rows.some((row) => row.layer > 0 || row.alpha !== null || row.agreement !== null);
  $("own-layers").hidden = !(layered && traces.length) && trial.number < facts.kept.layers;
  chart("layers", layered ? traces : [], NO_ROOM, () => ({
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
  const [mapped] = data.maps.of(trial);
  $("map").hidden = !mapped;
  if (mapped) {
    $("graph-note").textContent = drawMap(JSON.parse(mapped.map));
    return chart("graph", [], "");
  }
  const drawn = ["graph", "thinned", "path", "choices", "map"].includes(trial.picture), moves = data.moves.of(trial);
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

function drawOwnCurves(trial) {
  const points = data.points.of(trial), describe = (row) => `${count(row.x)}: ${short(row.mean)}${between(row, short)}`;
  const look = { name: trial.series, ...style(trial.series) };
  $("own-curve").hidden = !points.length && trial.number < facts.kept.points;
  chart("points", points.length ? alongX(points, "mean", describe, look) : [], NO_ROOM,
    () => ({ height: 240, xaxis: countAxis(facts.x, column(points, "x"), facts.scale ?? "log"), yaxis: axis("Mean return") }));

  const logs = grouped(data.logs.of(trial), (row) => row.name), menu = $("own-name"), before = menu.value;
  $("own-logs").hidden = !logs.size && (!facts.logged || (trial.read && trial.number < facts.kept.logs));
  menu.replaceChildren(...[...logs.keys()].map((name) => element("option", { value: name, selected: name === before }, name)));
  menu.parentElement.hidden = !logs.size;
  menu.onchange = () => {
    const rows = logs.get(menu.value) ?? [];
    chart("logs", rows.length ? alongX(rows, "value", (row) => `${count(row.x)}: ${short(row.value)}`, look) : [], NO_ROOM,
      () => ({ height: 240, xaxis: countAxis(facts.x, column(rows, "x"), facts.scale ?? "linear"), yaxis: axis(menu.value) }));
  };
  menu.onchange();
}

const used = (number, budget) => count(number) + (budget === null ? "" : ` of ${count(budget)}`);

function choose(trial) {
  view.trial = trial;
  $("trial").hidden = false;
  $("no-trial").hidden = true;
  for (const row of $("trials").tBodies[0].rows) row.setAttribute("aria-current", row.trial === trial);
  $("trial-title").textContent = `${trial.series}: H = ${trial.horizon}, seed ${trial.seed}, ${trial.outcome}${trial.unsettled ? "?" : ""}`;
  $("trial-facts").textContent = [
    trial.episodes_used !== null && `Used ${used(trial.episodes_used, trial.steps === trial.episodes ? null : trial.episodes)} episodes`
      + (trial.env_steps === null ? "." : ` and ${used(trial.env_steps, trial.steps)} steps.`),
    trial.reached !== null && `First solved after ${count(trial.reached)}.`,
    trial.mean_return !== null && `Mean return ${short(trial.mean_return)}${between({ low: trial.return_low, high: trial.return_high }, short)}.`,
    trial.student && trial.return_low !== null && "Its intervals are Student's, from an earlier release, and miss often where a reward is rare.",
    trial.unsettled && "Its evaluation is too short to settle that verdict.",
    trial.policy_value !== null && `Audited value ${short(trial.policy_value)}.`,
    trial.optimal_return !== null && `Optimum ${short(trial.optimal_return)}.`,
    trial.success_rate !== null && `Success rate ${percent(trial.success_rate)}.`,
    trial.states_visited !== null && `States visited: ${count(trial.states_visited)}.`,
    trial.state_purity !== null && `State purity ${short(trial.state_purity)}.`,
    trial.versions && `${trial.versions}.`,
    `Id: ${trial.trial_id}`,
  ].filter(Boolean).join(" ");
  Object.assign($("trial-note"), { textContent: trial.note, hidden: !trial.note });
  $("trial-notes").replaceChildren(...(trial.notes?.split("\n") ?? []).map((line) => element("li", {}, line)));
  $("trial-notes").hidden = !trial.notes;
  $("config").textContent = JSON.stringify(JSON.parse(trial.config), null, 2);
  drawLayers(trial);
  drawGraph(trial);
  drawOwnCurves(trial);
}
