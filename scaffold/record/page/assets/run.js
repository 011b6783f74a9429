// One run, from the blocks that blocks.py wrote. Frames and steps are indices into columns, and frames are in
// depth-first order: the subtree of `frame` is the range from `frame` to `end[frame]`. Nothing here recurses.

const INDEX = JSON.parse(byId("index").textContent);
const STATUSES = ["done", "failed", "cancelled", "open", "paused"];
const KINDS = ["failed", "refused", "retried", "forced", "paused"]; // of marks, the gravest first
const RUN_STATES = {
  done: ["done", "done"],
  failed: ["failed", "failed"],
  interrupted: ["open", "interrupted"],
  paused: ["paused", "paused"],
  cancelled: ["cancelled", "cancelled"],
  running: ["open", INDEX.follows ? "running" : "unfinished"],
};
const KEPT_REQUESTS = 64;

class Run {
  #blocks = new Map();
  #requests = new Map();
  #read;

  /** `read` gives a block by its name. */
  constructor(number, read = (name) => JSON.parse(byId(`run${number}-${name}`).textContent)) {
    this.number = number;
    this.#read = read;
    Object.assign(this, INDEX.runs[number], this.#block("outline"));
    const { parent, size } = this.frames;
    this.length = parent.length;
    // The journal has a frame's last size; its greatest may have been at any of its requests.
    this.steps.frame.forEach((frame, step) => {
      if (frame >= 0) size[frame] = Math.max(size[frame], this.steps.size[step]);
    });
    this.depth = new Int32Array(this.length);
    this.deepest = this.largest = 0;
    for (let frame = 0; frame < this.length; frame++) {
      this.depth[frame] = parent[frame] < 0 ? 1 : this.depth[parent[frame]] + 1;
      this.deepest = Math.max(this.deepest, this.depth[frame]);
      this.largest = Math.max(this.largest, size[frame]);
    }
    this.end = Int32Array.from(parent, (_, frame) => frame + 1);
    for (let frame = this.length - 1; frame >= 0; frame--) {
      if (parent[frame] >= 0) this.end[parent[frame]] = Math.max(this.end[parent[frame]], this.end[frame]);
    }
    const { input, output, cost, lasted, requests } = this.steps;
    this.sums = {
      frames: Float64Array.from({ length: this.length + 1 }, (_, frame) => frame),
      requests: this.#runningSum((step) => requests[step], ([sent]) => sent),
      tokens: this.#runningSum((step) => input[step] + output[step], ([, read, written]) => read + written),
      output: this.#runningSum((step) => output[step], ([, , written]) => written),
      cost: this.#runningSum((step) => cost[step], ([, , , paid]) => paid),
      time: this.#runningSum((step) => lasted[step]),
    };
    this.marks = this.marks.map(([frame, step, kind]) => ({ frame, step, kind }));
    this.kindOfStep = new Map(this.marks.filter(({ step }) => step >= 0).map(({ step, kind }) => [step, kind]));
    this.marksOfKind = new Map(KINDS.map((kind) => [kind, this.marks.filter((mark) => mark.kind === kind)]));
  }

  /** The sum of a measure over a frame and all below it; over the whole run if no frame is given. */
  total(measure, frame) {
    const sums = this.sums[measure];
    return frame === undefined ? sums[this.length] : sums[this.end[frame]] - sums[frame];
  }

  /** Pairs of a kind and how many such marks the frames from `first` up to `end` have. */
  tally(first, end = first + 1) {
    const before = (marks, frame) => bisect(marks.length, (n) => marks[n].frame >= frame);
    const counts = [...this.marksOfKind].map(([kind, marks]) => [kind, before(marks, end) - before(marks, first)]);
    return counts.filter(([, count]) => count);
  }

  nameOf(frame) { return this.names[this.frames.name[frame]]; }
  statusOf(frame) { return STATUSES[this.frames.status[frame]]; }
  argumentsOf(frame) { return this.#row("frames", frame)[0]; }
  outcomeOf(frame) { return this.#row("frames", frame)[1]; }
  contains(top, frame) { return top <= frame && frame < this.end[top]; }

  /** The arguments on one line, without the handles at their end, which say little. */
  summaryOf(frame) {
    return oneLine(this.argumentsOf(frame)).replace(/(, "<\w+>")+$/, "");
  }

  /** How full a frame is, from 0 to 1: against its bound, or else against the largest frame. */
  fill(frame) {
    return Math.min(1, this.frames.size[frame] / (this.frames.bound[frame] || this.largest || 1));
  }

  /** The frame `levels` above, or the top of its tree. */
  ancestor(frame, levels) {
    while (levels-- > 0 && this.frames.parent[frame] >= 0) frame = this.frames.parent[frame];
    return frame;
  }

  /** A frame's own steps, its calls and its questions, in the order in which they began. */
  timeline(frame) {
    const entries = [];
    this.steps.frame.forEach((owner, step) => {
      if (owner === frame) entries.push({ step, ordinal: entries.length + 1, time: this.steps.started[step] });
    });
    for (let child = frame + 1; child < this.end[frame]; child = this.end[child]) {
      entries.push({ child, time: this.frames.opened[child] });
    }
    for (const question of this.questions) if (question.frame === frame) entries.push({ question, time: question.asked });
    return entries.sort((a, b) => a.time - b.time);
  }

  step(step) {
    const [name, , outcome] = this.#row("steps", step);
    return { name, ...outcome };
  }

  /** A step's request, rebuilt from the chain of differences that leads to it. */
  request(step) {
    const chain = [];
    let at = step;
    for (; at >= 0 && !this.#requests.has(at); at = this.steps.base[at]) chain.push(at);
    const text = chain.reduceRight((base, link) => this.#patch(base, link), this.#requests.get(at) ?? "");
    if (this.#requests.size >= KEPT_REQUESTS) this.#requests.delete(this.#requests.keys().next().value);
    this.#requests.set(step, text);
    return JSON.parse(text);
  }

  /** Each step with its request. A text is kept only while later steps refer to it. */
  *requests() {
    const { base, frame } = this.steps;
    const lastUse = new Map(base.map((earlier, step) => [earlier, step]));
    const texts = new Map();
    for (let step = 0; step < base.length; step++) {
      const text = this.#patch(texts.get(base[step]) ?? "", step);
      if (lastUse.get(base[step]) === step) texts.delete(base[step]);
      if (lastUse.has(step)) texts.set(step, text);
      if (frame[step] >= 0) yield [step, JSON.parse(text)];
    }
  }

  #patch(base, step) {
    const pieces = this.#row("steps", step)[1];
    return pieces.map((piece) => (Array.isArray(piece) ? base.slice(piece[0], piece[0] + piece[1]) : piece)).join("");
  }

  /** Entry `frame` is the sum over the steps, and the cancelled requests, of all earlier frames. */
  #runningSum(measure, ofCancelled = () => 0) {
    const sums = new Float64Array(this.length + 1);
    for (const [frame, ...spent] of this.cancelled) if (frame >= 0) sums[frame + 1] += ofCancelled(spent);
    this.steps.frame.forEach((frame, step) => {
      if (frame >= 0) sums[frame + 1] += measure(step);
    });
    for (let frame = 0; frame < this.length; frame++) sums[frame + 1] += sums[frame];
    return sums;
  }

  #row(table, row) {
    return this.#block(table + Math.floor(row / INDEX.blockRows))[row % INDEX.blockRows];
  }

  #block(name) {
    if (!this.#blocks.has(name)) this.#blocks.set(name, this.#read(name));
    return this.#blocks.get(name);
  }
}
