// The page as a whole: the run and the frame that are selected, the header, the search box and the keys.

const RUN_STATES = {
  done: ["done", "done"],
  failed: ["failed", "failed"],
  interrupted: ["open", "interrupted"],
  running: ["open", "unfinished"],
};

const tree = new TreeView(select);
const icicle = new Icicle(select);
const plot = new Plot(select);
const detail = new Detail(select);
let run;
let searches = 0;

function select(frame, step = -1) {
  if (!run.length) return;
  for (const view of [tree, icicle, plot, detail]) view.show(frame, step);
  remember(frame);
}

let remembering;

/** Keep the place in the address, so that it can be reloaded and shared. Browsers limit how often. */
function remember(frame) {
  clearTimeout(remembering);
  const place = new URLSearchParams({ run: run.id, frame });
  remembering = setTimeout(() => history.replaceState(null, "", `#${place}`), 300);
}

function openRun(number, frame = null) {
  run = new Run(number);
  byId("runs").value = number;
  drawHeader();
  for (const view of [tree, icicle, plot, detail]) view.load(run);
  select(Number.isInteger(frame) && frame >= 0 && frame < run.length ? frame : run.focus);
  if (!run.length) redraw();
  if (byId("search").value) search();
}

function openAddress() {
  const place = new URLSearchParams(location.hash.slice(1));
  const number = INDEX.runs.findIndex(({ id }) => id === place.get("run"));
  if (number < 0) openRun(INDEX.first);
  else openRun(number, parseInt(place.get("frame"), 10));
}

function redraw() {
  for (const view of [tree, icicle, plot]) view.draw();
}

function drawHeader() {
  const [state, word] = RUN_STATES[run.status];
  const started = new Date(run.started * 1000).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
  const lasted = run.frames.lasted[0] ?? null;
  document.title = `${run.scaffold} · ${word}`;
  byId("title").textContent = run.scaffold;
  Object.assign(byId("status"), { className: `badge ${state}`, textContent: word });
  byId("subtitle").textContent = `Run ${run.id} · ${started}`;
  byId("totals").replaceChildren(
    ...figures([
      ["Frames", grouped(run.length)],
      ["Depth", grouped(run.deepest)],
      ["Requests", grouped(run.total("requests"))],
      ["Largest frame", grouped(run.largest)],
      ["Tokens in", grouped(run.total("tokens") - run.total("output"))],
      ["Tokens out", grouped(run.total("output"))],
      run.total("cost") > 0 && ["Cost", dollars(run.total("cost"))],
      lasted !== null && ["Time", duration(lasted)],
    ]),
  );
  const notice = run.error ?? (state === "open" ? "This run has not finished. The page shows what was on record." : "");
  Object.assign(byId("notice"), { className: state, textContent: notice, hidden: !notice });
  const failures = run.failures.length;
  Object.assign(byId("next-failure"), { textContent: plural(failures, "failure"), hidden: !failures });
}

async function search() {
  const query = byId("search").value;
  const ticket = ++searches;
  detail.pattern = query ? patternFor(query) : null;
  byId("matches").textContent = query && "Searching…";
  const found = query ? await findFrames(run, detail.pattern, () => ticket !== searches) : new Map();
  if (ticket !== searches) return;
  tree.matches = found;
  if (found.size) return nextMatch(0);
  byId("matches").textContent = query && "No matches";
  select(tree.selected);
}

/** Go to the next match (1), the previous (-1), or the first from the selected frame on (0). */
function nextMatch(direction) {
  const frames = [...Int32Array.from(tree.matches.keys()).sort()];
  if (!frames.length) return;
  const place = nextAmong(frames, direction);
  byId("matches").textContent = `${grouped(place + 1)} of ${grouped(frames.length)}`;
  select(frames[place], tree.matches.get(frames[place]));
}

function nextFailure() {
  if (run.failures.length) select(run.failures[nextAmong(run.failures, 1)]);
}

function nextAmong(frames, direction) {
  const after = bisect(frames.length, (n) => frames[n] >= tree.selected + Math.max(direction, 0));
  return (after + Math.min(direction, 0) + frames.length) % frames.length;
}

function setTheme(dark) {
  document.documentElement.dataset.theme = dark ? "dark" : "light";
  if (run) redraw();
}

const ACTIONS = [
  // a key, the id of a button, and what both do
  ["/", null, () => byId("search").focus()],
  ["n", null, () => nextMatch(1)],
  ["N", null, () => nextMatch(-1)],
  ["e", "next-failure", nextFailure],
  ["f", "fold", () => tree.foldAll(true)],
  ["u", "unfold", () => tree.foldAll(false)],
  ["+", "zoom-in", () => icicle.zoom(icicle.selected)],
  ["=", null, () => icicle.zoom(icicle.selected)],
  ["-", "zoom-out", () => icicle.zoomOut()],
  ["0", null, () => icicle.zoom(-1)],
  ["t", "theme", () => setTheme(document.documentElement.dataset.theme === "light")],
  ["?", "help", () => byId("keys").showModal()],
];

function listen() {
  for (const [, id, action] of ACTIONS) if (id) byId(id).addEventListener("click", action);
  addEventListener("keydown", (event) => {
    const [, , action] = ACTIONS.find(([key]) => key === event.key) ?? [];
    if (!action || event.ctrlKey || event.metaKey || event.altKey || event.target.closest("input, select, dialog")) return;
    event.preventDefault();
    action();
  });
  byId("search").addEventListener("input", search);
  byId("search").addEventListener("keydown", (event) => {
    if (event.key === "Enter") nextMatch(event.shiftKey ? -1 : 1);
    if (event.key !== "Escape") return;
    event.preventDefault(); // the browser would clear the box
    byId("tree").focus();
  });
  byId("runs").addEventListener("change", (event) => openRun(Number(event.target.value)));
  byId("keys").addEventListener("click", () => byId("keys").close());
  addEventListener("hashchange", openAddress);
  addEventListener("resize", redraw);
}

function start() {
  const dark = matchMedia("(prefers-color-scheme: dark)");
  dark.addEventListener("change", () => setTheme(dark.matches));
  setTheme(dark.matches);
  INDEX.runs.forEach(({ id, scaffold, status }, number) => {
    byId("runs").append(new Option(`${number + 1}. ${scaffold} · ${RUN_STATES[status][1]} · ${id}`, number));
  });
  byId("runs").hidden = INDEX.runs.length < 2;
  listen();
  openAddress();
  byId("tree").focus({ preventScroll: true });
}

start();
