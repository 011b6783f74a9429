// The tree to fold. Only the rows in view are in the document.

const ROW = 26;
const INDENT = 14;
const TALLEST = 8e6; // pixels; browsers cannot scroll much further, so a longer list scrolls faster

class TreeView {
  #box = byId("tree");
  #rows = byId("rows");

  constructor(select) {
    this.select = select;
    this.#box.addEventListener("scroll", () => this.draw());
    this.#box.addEventListener("keydown", (event) => this.#key(event));
    this.#box.addEventListener("click", (event) => {
      const row = event.target.closest(".row");
      if (!row) return;
      const frame = Number(row.dataset.frame);
      if (event.target.matches(".twist") || event.detail === 2) this.#toggle(frame);
      this.select(frame);
    });
  }

  /** `moved` gives the new place of each frame of the last run, if this is the same one with more on record. */
  load(run, moved = null) {
    const folded = new Uint8Array(run.length);
    const offset = moved ? this.#box.scrollTop * this.#speed() : 0;
    const top = offset > 0 ? moved(this.visible[Math.floor(offset / ROW)]) : -1;
    if (moved) this.folded.forEach((isFolded, frame) => isFolded && moved(frame) >= 0 && (folded[moved(frame)] = 1));
    this.run = run;
    this.selected = moved ? Math.max(moved(this.selected), 0) : 0;
    this.matches = new Map();
    this.folded = folded;
    this.#list();
    // New frames above must not move those that the reader is looking at.
    if (top >= 0) this.#box.scrollTop = (this.#placeOf(top) * ROW + (offset % ROW)) / this.#speed();
  }

  /** Mark `frame` as selected, and bring it into view. */
  show(frame) {
    const { parent } = this.run.frames;
    this.selected = frame;
    if (this.visible[this.#placeOf(frame)] !== frame) {
      for (let above = parent[frame]; above >= 0; above = parent[above]) this.folded[above] = 0;
      this.#list();
    }
    const top = this.#placeOf(frame) * ROW;
    const room = this.#box.clientHeight - ROW;
    const offset = this.#box.scrollTop * this.#speed();
    const near = top >= offset - ROW && top <= offset + room + ROW;
    this.#box.scrollTop = (near ? clamp(offset, top - room, top) : top - room / 2) / this.#speed();
    this.draw();
  }

  foldAll(folded) {
    const { run } = this;
    this.folded = Uint8Array.from(run.depth, (depth) => folded && depth > 1);
    this.#list();
    this.select(folded ? run.ancestor(this.selected, run.depth[this.selected] - 2) : this.selected);
  }

  draw() {
    const { scrollTop, clientHeight, clientWidth } = this.#box;
    const offset = scrollTop * this.#speed();
    const first = Math.floor(offset / ROW);
    const frames = this.visible.slice(first, first + Math.ceil(clientHeight / ROW) + 1);
    // Deep down, indent from the shallowest row in view, and by less if that is still too wide.
    const depths = frames.map((frame) => this.run.depth[frame]);
    const [room, deepest] = [clientWidth * 0.4, Math.max(...depths)];
    const base = deepest * INDENT > room ? Math.min(...depths) : 1;
    const indent = Math.min(INDENT, room / (deepest - base));
    patch(
      this.#rows,
      frames.map((frame, n) => {
        const row = this.#row(frame, (depths[n] - base) * indent, base > 1);
        row.style.top = `${scrollTop - offset + (first + n) * ROW}px`;
        return row;
      }),
    );
    this.#box.setAttribute("aria-activedescendant", frames.includes(this.selected) ? `frame${this.selected}` : "");
  }

  #row(frame, indent, withDepth) {
    const { run } = this;
    const below = run.total("frames", frame) - 1;
    const guides = element("span.guides");
    guides.style.width = `${indent}px`;
    const meter = element("span.meter", element("i"));
    meter.firstChild.style.width = `${100 * run.fill(frame)}%`;
    meter.title = sizeLabel(run, frame);
    const row = element(
      `div.row.${run.statusOf(frame)}`,
      guides,
      element("span.twist"),
      element("span.name", run.nameOf(frame)),
      element("span.code.arguments", run.summaryOf(frame)),
      outcomeLabel(run, frame),
      ...chips(run.tally(frame, this.folded[frame] ? run.end[frame] : frame + 1)),
      below > 0 && this.folded[frame] === 1 && element("span.count", `+${grouped(below)}`),
      withDepth && element("span.count", `depth ${grouped(run.depth[frame])}`),
      meter,
    );
    row.classList.toggle("match", this.matches.has(frame));
    row.id = `frame${frame}`;
    row.dataset.frame = frame;
    row.setAttribute("role", "treeitem");
    row.setAttribute("aria-level", run.depth[frame]);
    row.setAttribute("aria-selected", frame === this.selected);
    if (below) row.setAttribute("aria-expanded", !this.folded[frame]);
    return row;
  }

  #key(event) {
    const { run, selected } = this;
    if (!run?.length || event.ctrlKey || event.metaKey || event.altKey) return;
    const hasChildren = run.end[selected] > selected + 1;
    const page = Math.floor(this.#box.clientHeight / ROW);
    const move = (by) => this.visible[clamp(this.#placeOf(selected) + by, 0, this.visible.length - 1)];
    const actions = {
      ArrowDown: () => move(1),
      ArrowUp: () => move(-1),
      PageDown: () => move(page),
      PageUp: () => move(-page),
      Home: () => move(-Infinity),
      End: () => move(Infinity),
      ArrowLeft: () => (hasChildren && !this.folded[selected] ? this.#toggle(selected) : run.ancestor(selected, 1)),
      ArrowRight: () => (!hasChildren ? selected : this.folded[selected] ? this.#toggle(selected) : selected + 1),
      Enter: () => this.#toggle(selected),
    };
    if (!Object.hasOwn(actions, event.key)) return;
    event.preventDefault();
    this.select(actions[event.key]());
  }

  #toggle(frame) {
    this.folded[frame] ^= 1;
    this.#list();
    return frame;
  }

  #list() {
    const { end, length } = this.run;
    this.visible = [];
    for (let frame = 0; frame < length; frame = this.folded[frame] ? end[frame] : frame + 1) this.visible.push(frame);
    this.#rows.style.height = `${Math.min(this.visible.length * ROW, TALLEST)}px`;
  }

  #placeOf(frame) {
    return bisect(this.visible.length, (place) => this.visible[place] >= frame);
  }

  #speed() {
    const { clientHeight } = this.#box;
    return Math.max(1, (this.visible.length * ROW - clientHeight) / (TALLEST - clientHeight));
  }
}

function outcomeLabel(run, frame) {
  const status = run.statusOf(frame);
  const outcome = oneLine(run.outcomeOf(frame) ?? "");
  const troubled = status === "done" && run.tally(frame).length > 0;
  return element(`span.code.outcome${troubled ? ".troubled" : ""}`, { done: `→ ${outcome}`, failed: `✕ ${outcome}` }[status] ?? status);
}

const chips = (tally) =>
  tally.map(([kind, count]) => element(`span.badge.${kind}`, count > 1 ? `${grouped(count)} ${kind}` : kind));

function sizeLabel(run, frame) {
  const { size, bound } = run.frames;
  return bound[frame] ? `${grouped(size[frame])} of ${plural(bound[frame], "token")}` : plural(size[frame], "token");
}
