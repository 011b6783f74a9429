// The page as a whole: the run and the frame that are selected, the header, the search box and the keys.

const tree = new TreeView(select);
const icicle = new Icicle(select);
const plot = new Plot(select);
const detail = new Detail(select, fork);
const follower = INDEX.follows ? new Follower(showRun, showProblem) : null;
const list = new RunList(openFound);
const scores = byId("scores-data") && new Scores(JSON.parse(byId("scores-data").textContent), openRun);
let run;
let selectedStep = -1;
let searches = 0;

function select(frame, step = -1) {
  if (!run.length) return;
  selectedStep = step;
  for (const view of [tree, icicle, plot, detail]) view.show(frame, step);
  remember();
}

let remembering;

/** Keep the place in the address, so that it can be reloaded and shared. Browsers limit how often. */
function remember() {
  clearTimeout(remembering);
  if (follower?.leads) return; // a reload should go on following
  const place = new URLSearchParams({ run: run.id, frame: run.keys[tree.selected] });
  if (run.steps.frame[selectedStep] === tree.selected) place.set("step", run.steps.id[selectedStep]);
  remembering = setTimeout(() => history.replaceState(null, "", `#${place}`), 300);
}

/** `place` has the ids of a `frame` and a `step`, as the address does. */
function openRun(number, place = null) {
  openById(INDEX.runs[number].id, place);
}

function openById(id, place = null) {
  clearTimeout(remembering);
  const number = INDEX.runs.findIndex((each) => each.id === id);
  if (follower) follower.open(id, place);
  else if (number >= 0) showRun(new Run(number), place);
  else showProblem(`There is no run ${id} in this page.`, true);
}

function openFound(id, query) {
  byId("search").value = query;
  detail.pattern = null;
  openById(id);
}

/** With `hidesRun`, no other run may seem to be the one that was asked for. */
function showProblem(text, hidesRun) {
  if (hidesRun || !run) document.body.classList.add("empty");
  byId("all").hidden = !INDEX.runs.length;
  showNotice(text, run || INDEX.runs.length ? "failed" : "open");
}

const refused = (error) => showNotice(error.message, "failed");
const cancel = () => act(run.id, "cancel").catch(refused);

function fork(frame) {
  act(run.id, "fork", { redo: [frame] }).then(({ id }) => openById(id), refused);
}

/** Show `next`. If it is the run on show with more on record, a reader who has taken over keeps their place. */
function showRun(next, place = null, keepsPlace = false) {
  const moved = keepsPlace && run?.id === next.id && run.length ? placesIn(next, run) : null;
  run = next;
  document.body.classList.remove("empty");
  drawHeader();
  scores?.show(run.number);
  for (const view of [tree, icicle, plot, detail]) view.load(run, moved);
  if (!moved) goTo(place);
  else remember();
  if (moved || !run.length) redraw();
  if (byId("search").value) search(!moved);
}

function goTo(place) {
  const frame = run.keys.indexOf(place?.frame);
  const step = run.steps.id.indexOf(Number(place?.step));
  const hasStep = frame >= 0 && run.steps.frame[step] === frame;
  select(...(frame < 0 ? run.focus : [frame, hasStep ? step : -1]));
  const missing = place?.frame && frame < 0 ? `frame ${place.frame}` : place?.step && !hasStep && `step ${place.step}`;
  if (missing) showNotice(`This run has no ${missing}.`, "failed");
}

function openAddress() {
  const place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  if ("run" in place) openById(place.run, place);
  else if (follower) follower.open(null);
  else openRun(scores?.listed[0].number ?? INDEX.first);
}

function redraw() {
  for (const view of [tree, icicle, plot]) view.draw();
}

function drawHeader() {
  const [state, word] = RUN_STATES[run.status];
  const [requests, cost] = run.spent;
  const lasted = run.frames.lasted[0] ?? null;
  document.title = `${run.scaffold} · ${word}`;
  byId("title").textContent = run.scaffold;
  Object.assign(byId("status"), { className: `badge ${state}`, textContent: word });
  byId("subtitle").textContent = `Run ${run.id} · ${dated(run.started)}`;
  byId("totals").replaceChildren(
    ...figures([
      ["Frames", grouped(run.length)],
      ["Depth", grouped(run.deepest)],
      ["Requests", grouped(requests)],
      ["Largest frame", grouped(run.largest)],
      ["Tokens in", grouped(run.total("tokens") - run.total("output"))],
      ["Tokens out", grouped(run.total("output"))],
      cost > 0 && ["Cost", dollars(cost)],
      lasted !== null && ["Time", duration(lasted)],
    ]),
  );
  const unfinished = state === "open" && !(follower && run.status === "running");
  const waiting = run.questions.filter(({ status }) => status === "open").length;
  if (run.status === "paused") showNotice(`This run waits for ${plural(waiting, "answer")}.`, state);
  else showNotice(run.error ?? (unfinished ? "This run has not finished. The page shows what was on record." : ""), state);
  byId("cancel").hidden = !(INDEX.serves && ["running", "paused"].includes(run.status));
  drawRuns();
  drawMarks();
}

function showNotice(text, state) {
  Object.assign(byId("notice"), { className: state, textContent: text, hidden: !text });
}

function drawRuns() {
  const picker = byId("runs");
  INDEX.runs.forEach(({ id, scaffold, status }, number) => {
    const text = `${number + 1}. ${scaffold} · ${RUN_STATES[status][1]} · ${id}`;
    if (picker.options[number]?.textContent !== text) picker.options[number] = new Option(text, number);
  });
  picker.length = INDEX.runs.length;
  picker.value = run.number;
  picker.hidden = byId("all").hidden = INDEX.runs.length < 2;
}

function drawMarks() {
  const buttons = run.tally(0, run.length).map(([kind, count]) => {
    const node = button(`.badge.${kind}`, `${grouped(count)} ${kind}`, () => nextMark(1, run.marksOfKind.get(kind)));
    node.title = "Go to the next one (e goes through all kinds)";
    return node;
  });
  byId("marks").replaceChildren(element("span.muted", "Go to"), ...buttons);
  byId("marks").hidden = !buttons.length;
}

/** Find the text in the search box, and go to its first match if `goes`. */
async function search(goes = true) {
  const query = byId("search").value;
  const ticket = ++searches;
  detail.pattern = query ? patternFor(query) : null;
  if (goes) byId("matches").textContent = query && "Searching…";
  const found = query ? await findFrames(run, detail.pattern, () => ticket !== searches) : new Map();
  if (ticket !== searches) return;
  tree.matches = found;
  const goesOn = query && !found.size && INDEX.runs.length > 1;
  if (!goesOn) byId("matches").textContent = query && (found.size ? plural(found.size, "frame") : "No matches");
  else if (goes) searchOtherRuns(query);
  if (!goes) tree.draw();
  else if (found.size) nextMatch(0);
  else select(tree.selected);
}

async function searchOtherRuns(query) {
  const from = run.id;
  const abandoned = () => byId("search").value !== query || run.id !== from;
  await new Promise((resume) => setTimeout(resume, TYPING_MILLISECONDS));
  const found = !abandoned() && (await findRuns(query, abandoned).catch(refused));
  if (!found) return;
  const others = found.filter(({ id }) => id !== from);
  const open = () => (others.length > 1 ? list.show(query) : openFound(others[0].id, query));
  byId("matches").replaceChildren(others.length ? button(".link", `In ${plural(others.length, "other run")}`, open) : "No matches");
}

/** Go to the next match (1), the previous (-1), or the first from the selected frame on (0). */
function nextMatch(direction) {
  const frames = [...Int32Array.from(tree.matches.keys()).sort()];
  if (!frames.length) return byId("matches").querySelector("button")?.click();
  const after = bisect(frames.length, (n) => frames[n] >= tree.selected + Math.max(direction, 0));
  const place = (after + Math.min(direction, 0) + frames.length) % frames.length;
  byId("matches").textContent = `${grouped(place + 1)} of ${grouped(frames.length)}`;
  select(frames[place], tree.matches.get(frames[place]));
}

let visited = null; // the last mark gone to; a frame may have several that are at no step

/** Go to the next mark (1) or the previous (-1), from the selected step on. */
function nextMark(direction, marks = run.marks) {
  if (!marks.length) return;
  const isHere = ({ frame, step }) => frame === tree.selected && step === selectedStep;
  const before = bisect(marks.length, (n) => marks[n].frame >= tree.selected);
  let here = marks.findIndex((mark) => isHere(mark) && mark.kind === visited?.kind);
  if (here < 0) here = marks.findIndex((mark) => isHere(mark) && (mark.step >= 0 || mark === marks[before]));
  const place = here >= 0 ? here + direction : before + Math.min(direction, 0);
  visited = marks.at(place % marks.length);
  select(visited.frame, visited.step);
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
  ["e", null, () => nextMark(1)],
  ["E", null, () => nextMark(-1)],
  ["f", "fold", () => tree.foldAll(true)],
  ["u", "unfold", () => tree.foldAll(false)],
  ["+", "zoom-in", () => icicle.zoom(icicle.selected)],
  ["=", null, () => icicle.zoom(icicle.selected)],
  ["-", "zoom-out", () => icicle.zoomOut()],
  ["0", null, () => icicle.zoom(-1)],
  ["l", "all", () => list.show()],
  [null, "cancel", cancel],
  ["t", "theme", () => setTheme(document.documentElement.dataset.theme === "light")],
  ["?", "help", () => byId("keys").showModal()],
];

function listen() {
  for (const [, id, action] of ACTIONS) if (id) byId(id).addEventListener("click", action);
  addEventListener("keydown", (event) => {
    const [, , action] = ACTIONS.find(([key]) => key === event.key) ?? [];
    if (!action || !run || event.ctrlKey || event.metaKey || event.altKey || event.target.closest("input, select, dialog")) return;
    event.preventDefault();
    action();
  });
  byId("search").addEventListener("input", () => search());
  byId("search").addEventListener("keydown", (event) => {
    if (event.key === "Enter") nextMatch(event.shiftKey ? -1 : 1);
    if (event.key !== "Escape") return;
    event.preventDefault(); // the browser would clear the box
    byId("tree").focus();
  });
  byId("runs").addEventListener("change", (event) => openRun(Number(event.target.value)));
  byId("keys").addEventListener("click", () => byId("keys").close());
  addEventListener("hashchange", openAddress);
  addEventListener("resize", () => run && redraw());
}

function start() {
  const dark = matchMedia("(prefers-color-scheme: dark)");
  dark.addEventListener("change", () => setTheme(dark.matches));
  setTheme(dark.matches);
  listen();
  openAddress();
  byId("tree").focus({ preventScroll: true });
}

start();
