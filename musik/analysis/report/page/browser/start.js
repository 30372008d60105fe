// What runs when the page opens.

function addControls() {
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
  for (const name of facts.tables) data[name] = (await unpack(name)).all();
  for (const name of Object.keys(facts.kept)) data[name] = await unpack(name);
  data.trials.forEach((trial, number) => {
    Object.assign(trial, { number, words: `${trial.series} ${trial.trial_id} ${trial.note ?? ""} ${trial.notes ?? ""}`.toLowerCase() });
  });
  const linked = () => data.trials.find((trial) => `#${encodeURIComponent(trial.trial_id)}` === location.hash);
  if ($("learning")) startReturns();
  if ($("scaling")) startEpisodes();
  addControls();
  fillTrials();
  const pictured = data.trials.find((trial) => ["graph", "map"].includes(trial.picture)) ?? data.trials.find((trial) => trial.picture !== "unsaved");
  choose(linked() ?? pictured ?? data.trials[0]);
  onhashchange = () => linked() && choose(linked());
  $("status").hidden = true;
}

start().catch((error) => {
  $("status").textContent = `The charts could not be drawn: ${error.message}. They need a browser from 2023 or later.`;
  throw error;
});
