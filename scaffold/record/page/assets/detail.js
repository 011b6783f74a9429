// The selected frame: its figures, and each prompt, reply, tool call and child call in order.

const PAGE_ENTRIES = 20;

class Detail {
  #box = byId("detail");

  constructor(select) {
    this.select = select;
    this.pattern = null; // what the search marks
  }

  load(run) {
    this.run = run;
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
  }

  #draw(frame, entries, page, wanted) {
    const shown = entries.slice(page * PAGE_ENTRIES, (page + 1) * PAGE_ENTRIES);
    const hadFocus = this.#box.contains(document.activeElement);
    this.#box.replaceChildren(
      ...this.#summary(frame),
      ...(entries.length > PAGE_ENTRIES ? [this.#pager(frame, entries, page)] : []),
      ...shown.map((entry) => ("child" in entry ? this.#call(entry.child) : this.#step(entry, wanted))),
    );
    this.#box.scrollTop = 0;
    if (hadFocus) this.#box.focus();
  }

  #summary(frame) {
    const { run } = this;
    const [status, outcome, lasted] = [run.statusOf(frame), run.outcomeOf(frame), run.frames.lasted[frame]];
    const withCalls = (measure, format) => {
      const own = run.sums[measure][frame + 1] - run.sums[measure][frame];
      return run.end[frame] > frame + 1 ? `${format(own)} · ${format(run.total(measure, frame))} with calls` : format(own);
    };
    const facts = figures([
      ["Depth", grouped(run.depth[frame])],
      ["Size", sizeLabel(run, frame)],
      ["Tokens used", withCalls("tokens", grouped)],
      run.total("cost") > 0 && ["Cost", withCalls("cost", dollars)],
      lasted !== null && ["Time", duration(lasted)],
    ]);
    const fields = [
      ["Arguments", run.argumentsOf(frame)],
      outcome !== null && (status === "failed" ? ["Error", outcome, ".error"] : ["Result", outcome]),
    ];
    return [
      element("div.line", element("h2", run.nameOf(frame)), element(`span.badge.${status}`, status), this.#path(frame)),
      element("dl.figures", ...facts),
      this.#fields(fields),
    ];
  }

  #path(frame) {
    const { run } = this;
    const depth = run.depth[frame];
    const link = (levels) => {
      const above = run.ancestor(frame, levels);
      return [button(".link", run.nameOf(above), () => this.select(above)), "›"];
    };
    const nearest = [2, 1].filter((levels) => levels < depth).flatMap(link);
    const root = depth > 3 ? link(depth - 1) : [];
    const path = element("nav.path", ...root, depth > 4 && ` ${grouped(depth - 4)} more ›`, ...nearest);
    path.setAttribute("aria-label", "Callers");
    return path;
  }

  #pager(frame, entries, page) {
    const last = Math.ceil(entries.length / PAGE_ENTRIES) - 1;
    const go = (label, to) => {
      const node = button("", label, () => this.#draw(frame, entries, to, -1));
      node.disabled = to === page || to < 0 || to > last;
      return node;
    };
    const range = `${grouped(page * PAGE_ENTRIES + 1)}–${grouped(Math.min((page + 1) * PAGE_ENTRIES, entries.length))}`;
    const label = element("span.muted.grow", `Steps and calls ${range} of ${grouped(entries.length)}`);
    return element("div.line", label, go("First", 0), go("Earlier", page - 1), go("Later", page + 1), go("Last", last));
  }

  #call(child) {
    const { run } = this;
    const link = button(".link", `${run.nameOf(child)} ${run.summaryOf(child)}`, () => this.select(child));
    return element(`div.line.call.${run.statusOf(child)}`, element("span", "Call"), link, outcomeLabel(run, child));
  }

  #step({ step, ordinal }, wanted) {
    const { steps } = this.run;
    const [request, outcome] = [this.run.request(step), this.run.step(step)];
    const isTool = steps.isTool[step] === 1;
    const facts = [
      !isTool && `${grouped(steps.input[step])} in, ${grouped(steps.output[step])} out`,
      outcome.estimated && "estimated",
      steps.cost[step] && dollars(steps.cost[step]),
      duration(steps.lasted[step]),
    ];
    const settings = ["temperature", "seed", "max_tokens"].filter((name) => name in request);
    const heading = element(
      "div.line",
      element("strong", `${isTool ? "Tool" : "Request"} ${grouped(ordinal)}`),
      element("span.muted.grow", [outcome.name, ...settings.map((name) => `${name} ${request[name]}`)].join(" · ")),
      Boolean(outcome.error || outcome.isError) && element("span.badge.failed", "failed"),
      Boolean(outcome.cut) && element("span.badge.open", "cut short"),
      element("span.muted", facts.filter(Boolean).join(" · ")),
    );
    const label = isTool ? "Result" : outcome.error ? "Partial" : "Reply";
    const hasText = outcome.text || !(outcome.error || outcome.calls);
    const fields = [
      request.tools && ["Tools", request.tools.map((tool) => JSON.stringify(tool)).join("\n")],
      ...requestParts(request),
      hasText && [label, outcome.text ?? "", outcome.isError ? ".error" : ".reply", outcome.stop],
      outcome.calls && ["Tool calls", outcome.calls, ".reply"],
      outcome.error && ["Error", outcome.error, ".error"],
    ];
    return element(step === wanted ? "article.step.wanted" : "article.step", heading, this.#fields(fields));
  }

  /** A table of texts. Each field is a label, a text, and perhaps a class and the stop string that ended it. */
  #fields(fields) {
    const list = element("dl.fields");
    for (const [label, text, kind = "", stop] of fields.filter(Boolean)) {
      const body = element(`pre${kind}`, ...marked(text, this.pattern), Boolean(stop) && element("span.stop", stop));
      list.append(element("dt", label), element("dd", body));
    }
    return list;
  }
}
