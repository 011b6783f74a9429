// The selected frame: its figures, and its steps, calls and questions in order.

const PAGE_ENTRIES = 20;
const QUESTION_STATES = {
  open: ["paused", "waits for an answer"],
  answered: ["done", "answered"],
  withdrawn: ["cancelled", "withdrawn"],
};

class Detail {
  #box = byId("detail");
  #view = null; // the frame and the page of its entries that are shown
  #opened = new Set(); // the folds that the reader has opened

  constructor(select, fork) {
    Object.assign(this, { select, fork });
    this.pattern = null; // what the search marks
  }

  load(run, moved = null) {
    const view = this.#view;
    this.run = run;
    this.#view = null;
    if (moved && view && moved(view.frame) >= 0) return this.#update(view, moved(view.frame));
    this.#opened.clear();
    this.#box.replaceChildren(element("p.muted", "This run has no frames on record yet."));
  }

  /** Show `frame`, at `step` if that is not -1. A frame that did not finish opens at its last steps. */
  show(frame, step) {
    const entries = this.run.timeline(frame);
    const last = this.run.statusOf(frame) === "done" ? 0 : entries.length - 1;
    const wanted = step < 0 ? last : entries.findIndex((entry) => entry.step === step);
    this.#draw(frame, entries, Math.floor(Math.max(wanted, 0) / PAGE_ENTRIES), step);
    const within = this.#box.querySelector(".wanted");
    (within?.querySelector("mark") ?? within)?.scrollIntoView({ block: "nearest" });
    if (!within && ["open", "paused"].includes(this.run.statusOf(frame))) this.#box.scrollTop = this.#box.scrollHeight;
  }

  /** Draw the same frame with more on record, and leave the reader where they were. */
  #update({ page, wanted, state }, frame) {
    const { scrollTop, scrollHeight, clientHeight } = this.#box;
    const entries = this.run.timeline(frame);
    this.#view = { frame, page, wanted, state };
    if (state === this.#stateOf(frame, entries)) return;
    const atEnd = scrollTop > 0 && scrollTop + clientHeight >= scrollHeight - 2 && getSelection().isCollapsed;
    this.#draw(frame, entries, page, wanted, true);
    if (atEnd) this.#box.scrollTop = this.#box.scrollHeight;
  }

  #stateOf(frame, entries) {
    const { run } = this;
    const states = entries.map(({ child, question }) => question?.status ?? run.frames.status[child]);
    return [run.status, frame, run.statusOf(frame), run.total("frames", frame), run.total("tokens", frame), ...states].join();
  }

  #draw(frame, entries, page, wanted, isUpdate = false) {
    const shown = entries.slice(page * PAGE_ENTRIES, (page + 1) * PAGE_ENTRIES);
    const hadFocus = this.#box.contains(document.activeElement);
    const steps = new StepView(this.run, this.pattern, this.#opened, (step) => this.select(this.run.steps.frame[step], step));
    const view = (entry) => {
      if ("child" in entry) return this.#call(entry.child);
      return "question" in entry ? this.#question(entry.question) : steps.draw(entry, entry.step === wanted);
    };
    this.#view = { frame, page, wanted, state: this.#stateOf(frame, entries) };
    const pager = entries.length > PAGE_ENTRIES ? [this.#pager(entries.length, page)] : [];
    const nodes = [...this.#summary(frame), ...pager, ...shown.flatMap(view)];
    if (isUpdate) return patch(this.#box, nodes);
    this.#box.replaceChildren(...nodes);
    this.#box.scrollTop = 0;
    if (hadFocus) this.#box.focus();
  }

  /** A link may outlast this state of the run, in which frames have other places. */
  #link(label, frame) {
    const id = this.run.keys[frame];
    return button(".link", label, () => this.select(Math.max(this.run.keys.indexOf(id), 0)));
  }

  #summary(frame) {
    const { run } = this;
    const [status, outcome, lasted] = [run.statusOf(frame), run.outcomeOf(frame), run.frames.lasted[frame]];
    const withCalls = (measure, format) => {
      const own = run.sums[measure][frame + 1] - run.sums[measure][frame];
      return run.end[frame] > frame + 1 ? `${format(own)} · ${format(run.total(measure, frame))} with calls` : format(own);
    };
    const cancelled = run.cancelled.reduce((sum, [owner, sent]) => sum + (owner === frame) * sent, 0);
    const facts = figures([
      ["Depth", grouped(run.depth[frame])],
      ["Size", sizeLabel(run, frame)],
      ["Tokens used", withCalls("tokens", grouped)],
      run.total("cost") > 0 && ["Cost", withCalls("cost", dollars)],
      cancelled > 0 && ["Cancelled", plural(cancelled, "request")],
      lasted !== null && ["Time", duration(lasted)],
      ["Frame id", run.keys[frame]],
    ]);
    const fork = INDEX.serves === true && button("", "Fork from here", () => this.fork(this.run.keys[this.#view.frame]));
    const fields = [
      { label: "Arguments", text: run.argumentsOf(frame) },
      outcome !== null && { text: outcome, ...(status === "failed" ? { label: "Error", kind: ".error" } : { label: "Result" }) },
    ];
    return [
      element("div.line", element("h2", run.nameOf(frame)), element(`span.badge.${status}`, status), this.#path(frame), fork),
      element("dl.figures", ...facts),
      frame in run.forced && element("p.note.forced", `Made to answer with what it had, as the limit on ${run.forced[frame]} was near.`),
      fieldList(fields, this.pattern),
    ].filter(Boolean);
  }

  #path(frame) {
    const { run } = this;
    const depth = run.depth[frame];
    const link = (levels) => {
      const above = run.ancestor(frame, levels);
      return [this.#link(run.nameOf(above), above), "›"];
    };
    const nearest = [2, 1].filter((levels) => levels < depth).flatMap(link);
    const root = depth > 3 ? link(depth - 1) : [];
    const path = element("nav.path", ...root, depth > 4 && ` ${grouped(depth - 4)} more ›`, ...nearest);
    path.setAttribute("aria-label", "Callers");
    return path;
  }

  #pager(count, page) {
    const last = Math.ceil(count / PAGE_ENTRIES) - 1;
    const go = (label, to) => {
      const node = button("", label, () => this.#draw(this.#view.frame, this.run.timeline(this.#view.frame), to, -1));
      node.disabled = to === page || to < 0 || to > last;
      return node;
    };
    const range = `${grouped(page * PAGE_ENTRIES + 1)}–${grouped(Math.min((page + 1) * PAGE_ENTRIES, count))}`;
    const label = element("span.muted.grow", `Steps and calls ${range} of ${grouped(count)}`);
    return element("div.line", label, go("First", 0), go("Earlier", page - 1), go("Later", page + 1), go("Last", last));
  }

  #call(child) {
    const { run } = this;
    const link = this.#link(`${run.nameOf(child)} ${run.summaryOf(child)}`, child);
    const outcome = [outcomeLabel(run, child), ...chips(run.tally(child, run.end[child]))];
    return element(`div.line.call.${run.statusOf(child)}`, element("span", "Call"), link, ...outcome);
  }

  #question(question) {
    const { id, status, value, answer, schema, deadline } = question;
    const isOpen = status === "open";
    const [state, word] = QUESTION_STATES[status];
    const badge = element(`span.badge.${state}`, word);
    const fields = [
      { label: "Asks", text: value },
      isOpen && { label: "Takes", text: inWords(schema, schema) },
      isOpen && deadline && { label: "Until", text: dated(deadline) },
      isOpen && !INDEX.serves && { label: "To answer", text: answerCommand(this.run, question) },
      answer !== null && { label: "Answer", text: answer, kind: ".reply" },
    ];
    const heading = element("div.line", element("strong", "Question"), element("span.muted.grow", id), badge);
    return [element("article.step", heading, fieldList(fields, this.pattern)), ...(isOpen && INDEX.serves ? [answerForm(this.run.id, question)] : [])];
  }
}
