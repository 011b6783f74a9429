// The list of runs, to filter and to search across.

const LISTED_RUNS = 500; // drawn at most; a filter brings the others up

/** The summaries of the runs that hold `query`. Null once `abandoned()` is true. */
async function findRuns(query, abandoned) {
  if (INDEX.follows) {
    const found = await ask(`list?${new URLSearchParams({ query })}`);
    return abandoned() ? null : found;
  }
  const [pattern, found] = [patternFor(query), []];
  let pause = performance.now() + SLICE_MILLISECONDS;
  for (const [number, summary] of INDEX.runs.entries()) {
    const matches = !query || pattern.test(summary.id) || (await findFrames(new Run(number), pattern, abandoned))?.size;
    if (matches) found.push(summary);
    if (performance.now() > pause) pause = (await new Promise(setTimeout), performance.now() + SLICE_MILLISECONDS);
    if (abandoned()) return null;
  }
  return found;
}

class RunList {
  #box = byId("list");
  #found = [];
  #searches = 0;

  /** `open` gets a run's id, and the text that was searched for. */
  constructor(open) {
    this.open = open;
    byId("list-search").addEventListener("input", () => this.#search());
    byId("list-status").addEventListener("change", () => this.#draw());
    byId("list-close").addEventListener("click", () => this.#box.close());
  }

  show(query = "") {
    byId("list-search").value = query;
    this.#box.showModal();
    this.#search();
  }

  async #search() {
    const ticket = ++this.#searches;
    byId("list-count").textContent = "Searching…";
    try {
      await new Promise((resume) => setTimeout(resume, byId("list-search").value ? TYPING_MILLISECONDS : 0));
      const found = ticket === this.#searches && (await findRuns(byId("list-search").value, () => ticket !== this.#searches));
      if (!found) return;
      this.#found = found.toReversed();
      this.#draw();
    } catch (error) {
      byId("list-count").textContent = error.message;
    }
  }

  #draw() {
    const status = byId("list-status").value;
    const runs = this.#found.filter((run) => !status || run.status === status);
    const cost = runs.reduce((sum, run) => sum + run.cost, 0);
    const part = runs.length > LISTED_RUNS ? `; the latest ${LISTED_RUNS} are shown` : "";
    byId("list-count").textContent = `${plural(runs.length, "run")} · ${dollars(cost)}${part}`;
    byId("list-rows").replaceChildren(...runs.slice(0, LISTED_RUNS).map((run) => this.#row(run)));
  }

  #row({ id, scaffold, status, started, input, result, cost }) {
    const [state, word] = RUN_STATES[status];
    const row = element(
      "tr",
      element("td", element("div", scaffold), element("div.muted", `${id} · ${dated(started)}`)),
      element("td", element("div.code", input)),
      element("td", element("div.code", result)),
      element("td", element(`span.badge.${state}`, word)),
      element("td", dollars(cost)),
    );
    const open = () => {
      this.#box.close();
      this.open(id, byId("list-search").value);
    };
    row.tabIndex = 0;
    row.addEventListener("click", open);
    row.addEventListener("keydown", (event) => event.key === "Enter" && (event.preventDefault(), open()));
    return row;
  }
}
