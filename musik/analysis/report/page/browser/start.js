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

/** Go to the trial that the address names, or say that there is none. */
function followLink() {
  const named = location.hash.slice(1), trial = data.trials.find(({ trial_id }) => [trial_id, encodeURIComponent(trial_id)].includes(named));
  if (trial) choose(trial);
  else {
    view.trial = null;
    fillTrials();
    $("trial").hidden = true;
    Object.assign($("no-trial"), { hidden: false, textContent: `No trial in this report has the id ${named}. Choose one from the table.` });
  }
  const place = $(trial ? "trial-title" : "no-trial");
  place.focus({ preventScroll: true });
  place.scrollIntoView({ block: trial ? "start" : "end" });
}

async function start() {
  $("status").textContent = "Loading…";
  document.head.append(element("script", { textContent: new TextDecoder().decode(await inflate("plotly")) }));
  for (const name of facts.tables) data[name] = (await unpack(name)).all();
  for (const name of Object.keys(facts.kept)) data[name] = await unpack(name);
  data.trials.forEach((trial, number) => (trial.number = number));
  $("status").hidden = true;
  if ($("learning")) startReturns();
  if ($("scaling")) startEpisodes();
  if ($("searches")) startTuning();
  addControls();
  fillTrials();
  const pictured = data.trials.find((trial) => ["graph", "map"].includes(trial.picture)) ?? data.trials.find((trial) => trial.picture !== "unsaved");
  if (location.hash) followLink();
  else if (data.trials.length) choose(pictured ?? data.trials[0]);
  onhashchange = () => location.hash && followLink();
}

start().catch((error) => {
  $("status").hidden = false;
  $("status").textContent = `The charts could not be drawn: ${error.message}. They need a browser from 2023 or later.`;
  throw error;
});
