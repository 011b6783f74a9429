// Requests and tool calls, drawn in order so that they read as one conversation: what is new is open, and what the
// reader has already seen is folded.

const SETTINGS = ["temperature", "top_p", "seed", "max_tokens", "tool_choice", "reasoning"];
const SHORTEST_FOLD = 400; // characters

class StepView {
  #texts = {}; // the last request's prompt and prefill
  #results = []; // of the tools since the last request

  /** `opened` holds the names of the folds that are open, and is kept up to date. */
  constructor(run, pattern, opened, link) {
    Object.assign(this, { run, pattern, opened, link });
  }

  draw({ step, ordinal }, isWanted) {
    const [request, outcome] = [this.run.request(step), this.run.step(step)];
    const isTool = this.run.steps.isTool[step] === 1;
    this.step = step;
    this.opensMatches = isWanted; // the search leads to the first step that holds the text
    const body = isTool ? this.#tool(request, outcome) : [...this.#request(request), ...this.#reply(outcome)];
    const title = `${isTool ? "Tool" : "Request"} ${grouped(ordinal)}`;
    const heading = this.#heading(title, request, outcome);
    heading.firstChild.addEventListener("click", () => this.link(step));
    return element(isWanted ? "article.step.wanted" : "article.step", heading, element("div.body", ...body.filter(Boolean)));
  }

  #heading(title, request, outcome) {
    const { run: { steps, kindOfStep }, step } = this;
    const facts = [
      !steps.isTool[step] && `${grouped(steps.input[step])} in, ${grouped(steps.output[step])} out`,
      outcome.cached && `${grouped(outcome.cached)} cached`,
      outcome.estimated && "estimated",
      steps.cost[step] && dollars(steps.cost[step]),
      duration(steps.lasted[step]),
    ];
    const settings = SETTINGS.filter((name) => name in request).map((name) => `${name} ${request[name]}`);
    const kind = kindOfStep.get(step);
    const ownFailure = outcome.error || outcome.isError;
    const badges = [
      kind === "refused" && [kind, kind],
      kind === "failed" && [kind, ownFailure ? kind : "code failed"],
      outcome.attempts && ["retried", plural(outcome.attempts, "attempt")],
      kind === "retried" && outcome.rejections && ["retried", `after ${grouped(outcome.rejections)} rejected`],
      outcome.cut && ["open", "cut short"],
    ];
    return element(
      "div.line",
      Object.assign(element("strong.anchor", title), { title: "Put this step in the address" }),
      element("span.muted.grow", [outcome.name, ...settings].join(" · ")),
      ...badges.filter(Boolean).map(([state, word]) => element(`span.badge.${state}`, word)),
      element("span.muted", facts.filter(Boolean).join(" · ")),
    );
  }

  #tool(request, { text = "", isError, error, diff, images = [] }) {
    this.#results.push(text, `Error: ${text}`, ...images);
    const kind = this.run.kindOfStep.get(this.step) === "refused" ? ".refused" : isError ? ".error" : ".reply";
    const fields = [
      diff ? { label: "Change", text: diff, kind: ".diff" } : { label: "Arguments", text: request.arguments },
      error ? { label: "Error", text: error, kind: ".error" } : { label: "Result", text, kind },
      ...images.map((url) => imageField("Image", url)),
    ];
    return [fieldList(fields, this.pattern)];
  }

  #request({ prompt, prefill, tools, schema }) {
    const described = ({ name, description, parameters }) => ({ label: name, text: `${description}\n${JSON.stringify(parameters)}`.trim() });
    return [
      tools && this.#fold(`${plural(tools.length, "tool")}: ${tools.map(({ name }) => name).join(", ")}`, tools.map(described)),
      schema && this.#fold("The reply's schema", [{ label: "Schema", text: asText(schema) }]),
      ...(Array.isArray(prompt) ? this.#chat(prompt) : this.#text("Prompt", prompt)),
      ...(prefill ? this.#text("Prefill", prefill) : []),
    ];
  }

  #chat(messages) {
    const start = newTurn(messages);
    // Providers take no image in a tool's message, so a tool's images follow in one of the user's.
    const isShown = ({ role, content }) =>
      Array.isArray(content)
        ? content.some((part) => this.#results.includes(part?.image_url?.url))
        : role === "tool" && this.#results.includes(content);
    const fresh = messages.flatMap((message, n) => (n < start || isShown(message) ? [] : chatFields(messages, n, n + 1)));
    const repeats = messages.slice(start).some(isShown);
    const onlyInstructions = start === 1 && messages[0].role !== "assistant";
    const earlier = onlyInstructions ? `Instructions: ${oneLine(asText(messages[0].content))}` : plural(start, "earlier message");
    this.#results = [];
    const [summary, end] = repeats ? [`All ${plural(messages.length, "message")}`, messages.length] : [earlier, start];
    return [
      end > 0 && this.#fold(summary, chatFields(messages, 0, end)),
      fresh.length > 0 && fieldList(fresh, this.pattern),
    ];
  }

  /** A text, with a long beginning folded if the last request had it too. */
  #text(label, text) {
    const before = this.#texts[label] ?? "";
    this.#texts[label] = text;
    let shared = bisect(Math.min(text.length, before.length), (length) => !text.startsWith(before.slice(0, length + 1)));
    if (shared < text.length) shared = Math.max(text.lastIndexOf("\n", shared - 1), text.lastIndexOf(" ", shared - 1)) + 1;
    if (shared < SHORTEST_FOLD) return [fieldList([{ label, text }], this.pattern)];
    return [
      this.#fold(`${label}: ${plural(shared, "character")} as in the request before`, [{ label, text }]),
      shared < text.length && fieldList([{ label: "Then", text: text.slice(shared) }], this.pattern),
    ];
  }

  #reply({ text, stop, calls, error, reasoning }) {
    const said = text || !(error || calls) ? proseAndCode(error ? "Partial" : "Reply", text ?? "", ".reply") : [];
    if (said.length) said.at(-1).stop = stop;
    const fields = [
      ...said,
      calls && { label: "Tool calls", text: calls, kind: ".reply" },
      error && { label: "Error", text: error, kind: ".error" },
    ];
    return [
      reasoning && this.#fold(`Reasoning: ${oneLine(asText(reasoning))}`, [{ label: "Reasoning", text: asText(reasoning) }]),
      fieldList(fields, this.pattern),
    ];
  }

  /** Its fields enter the document only when it opens: a long conversation repeats itself in every request. */
  #fold(summary, fields) {
    const { opened, pattern } = this;
    const name = `${this.step} ${summary}`;
    const node = element("details", element("summary", summary));
    const fill = () => node.children.length === 1 && node.append(fieldList(fields, pattern));
    node.firstChild.addEventListener("click", () => {
      opened[node.open ? "delete" : "add"](name);
      fill();
    });
    node.open = opened.has(name) || (this.opensMatches && fields.some(({ text }) => pattern?.test(text ?? "")));
    if (node.open) fill();
    return node;
  }
}
