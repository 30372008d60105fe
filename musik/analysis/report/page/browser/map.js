// The map of states that all layers share. maps.py gives its data.

const TILE = 0.62; // Of a cell.
const NEAR = 2.3; // Cells.
const LEAST_CELL = 14, MOST_CELL = 96; // Pixels, before any zoom.

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const picture = (state, box) => shape("image", { href: `data:image/png;base64,${state.image}`, ...box });
const apart = (a, b) => Math.hypot(a.column - b.column, a.row - b.row);

/** A straight line between neighbours. Any other bends, so as not to pass for a row of short ones. */
function link(from, to, kind, more = {}) {
  const [x, y] = [to.column - from.column, to.row - from.row], bend = apart(from, to) > NEAR ? 0.08 : 0;
  return shape("path", { d: `M${from.column} ${from.row}q${x / 2 - bend * y} ${y / 2 + bend * x} ${x} ${y}`, class: kind, ...more });
}

/** An arrowhead just outside the tile of `from`. */
function arrow(from, to) {
  const angle = Math.atan2(to.row - from.row, to.column - from.column) + (apart(from, to) > NEAR ? 0.16 : 0);
  const out = 0.5 / Math.max(Math.abs(Math.cos(angle)), Math.abs(Math.sin(angle)));
  return shape("path", {
    d: "M-.08 -.11L.1 0L-.08 .11z", class: "arrow",
    transform: `translate(${from.column} ${from.row}) rotate(${(angle * 180) / Math.PI}) translate(${out} 0)`,
  });
}

/** A state goes by its observation if each has a short one of its own, and otherwise by its number in load_graph. */
function nameStates(states) {
  const short = states.every(({ text }) => text?.length <= 5) && distinct(column(states, "text")).length === states.length;
  for (const state of states) state.name = short ? state.text : String(state.state - 1);
}

function tile(state, onPath) {
  const box = { x: -TILE / 2, y: -TILE / 2, width: TILE, height: TILE };
  const place = state.image ? { class: "badge", y: 0.22, "font-size": 0.2 } : { "font-size": Math.min(0.32, 0.88 / state.name.length) };
  return shape("g", {
    class: `state${onPath ? " taken" : ""}`, transform: `translate(${state.column} ${state.row})`,
    tabindex: -1, "aria-label": `State ${state.name}`,
  },
  shape("rect", { ...box, rx: 0.06 }),
  ...(state.image ? [picture(state, box)] : []), shape("text", place, state.name),
  ...(state.start ? [shape("circle", { cx: -TILE / 2, cy: -TILE / 2, r: 0.11 })] : []));
}

function describeState(map, states, state) {
  const own = (rows) => rows.filter((row) => row.state === state.state);
  const taken = distinct(column(own(map.path).sort((a, b) => b.times - a.times), "action"));
  const example = state.image ? shape("svg", { viewBox: "0 0 1 1" }, picture(state, { width: 1, height: 1 }))
    : element("p", {}, state.text === undefined ? "No example observation was kept." : `Observation: ${state.text}`);
  const onward = (next) => (next < 0 ? "the episode ends" : states.has(next) ? `state ${states.get(next).name}` : "a state not shown");
  $("map-state").replaceChildren(
    element("h3", {}, `State ${state.name}`), example,
    element("p", {}, `${count(state.visits)} visits while learning.`, taken.length ? ` The policy takes action ${taken.join(" or ")}.` : "",
      state.name === String(state.state - 1) ? "" : ` load_graph numbers it ${state.state - 1}.`),
    ...map.outcomes.filter(([from]) => from === state.state).sort((a, b) => a[1] - b[1]).map(([, action, next, times, tries]) =>
      element("div", {}, `Action ${action} → ${onward(next)} (${percent(times / tries)}, ${count(times)} of ${count(tries)})`)),
  );
}

/** The map is one stop for Tab. Within it, the arrow keys go to the nearest state that way. */
function moveByKey(event, from, states, tiles) {
  const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  if (!way || event.altKey || event.metaKey) return;
  event.preventDefault();
  const costs = states.map((to) => {
    const ahead = (to.column - from.column) * way[0] + (to.row - from.row) * way[1];
    return ahead > 0 ? 2 * apart(from, to) - ahead : Infinity;
  });
  if (Math.min(...costs) < Infinity) tiles[costs.indexOf(Math.min(...costs))].focus();
}

function drawMap(map) {
  nameStates(map.states);
  const states = new Map(map.states.map((state) => [state.state, state]));
  const ends = (row) => [states.get(row.state), states.get(row.next)];
  const moves = map.path.filter((row) => states.has(row.next) && row.next !== row.state);
  const onPath = new Set(column(map.path, "state")), chosen = shape("g", {});
  const kind = (row) => (!map.lattice ? "link" : apart(...ends(row)) > 1 ? "jump" : "corridor");
  const tiles = map.states.map((state) => {
    const made = tile(state, onPath.has(state.state));
    made.onkeydown = (event) => moveByKey(event, state, map.states, tiles);
    made.onpointerenter = made.onfocus = () => {
      for (const other of tiles) other.tabIndex = other === made ? 0 : -1;
      describeState(map, states, state);
      chosen.replaceChildren(
        ...map.links.filter((row) => row.state === state.state).map((row) => link(...ends(row), "chosen")),
        shape("rect", { x: state.column - 0.39, y: state.row - 0.39, width: 0.78, height: 0.78, rx: 0.1, class: "chosen" }));
    };
    return made;
  });
  const [width, height] = ["column", "row"].map((name) => largest(column(map.states, name)) + 1.4);
  const drawing = shape("svg", { viewBox: `-0.7 -0.7 ${width} ${height}` },
    ...map.links.map((row) => link(...ends(row), kind(row))),
    ...moves.map((row) => link(...ends(row), `${kind(row)} path`)),
    ...moves.map((row) => arrow(...ends(row))), ...tiles, chosen);
  const frame = $("map-frame"), fitted = Math.min(frame.clientWidth / width, 700 / height, MOST_CELL);
  const zoom = () => {
    const [x, y] = [(frame.scrollLeft + frame.clientWidth / 2) / frame.scrollWidth, (frame.scrollTop + frame.clientHeight / 2) / frame.scrollHeight];
    drawing.style.width = `${Math.floor(width * $("zoom").value)}px`;
    frame.scrollTo(x * frame.scrollWidth - frame.clientWidth / 2, y * frame.scrollHeight - frame.clientHeight / 2);
  };
  Object.assign($("zoom"), { min: fitted, max: 1.5 * MOST_CELL, value: Math.max(fitted, LEAST_CELL), oninput: zoom });
  frame.replaceChildren(drawing);
  zoom();
  frame.scrollTo(0, 0);
  tiles[0].tabIndex = 0;
  describeState(map, states, map.states[0]);

  const shown = map.states.filter((state) => state.image || state.text !== undefined).length;
  return (map.total > states.size ? `The ${count(states.size)} most visited of ${count(map.total)} states` : `${count(map.total)} states`)
    + `, ${shown ? count(shown) : "none"} with an example observation. `
    + (map.lattice ? "Four actions behave as directions, and place them. " : "States that lead to one another lie close together. ")
    + "Grey joins the states of a move seen while learning, orange is the final policy's path, and a blue dot marks a start. Point at a state, or use the arrow keys.";
}
