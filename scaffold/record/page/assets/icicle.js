// The icicle chart: a frame lies under its caller, as wide as its subtree's share of the chosen measure.

const MOST_LEVELS = 64; // shown at once; the chart follows the selection further down
const SHADES = 16;

class Icicle {
  #canvas = byId("icicle");
  #weight = byId("weight");

  constructor(select) {
    const at = (action) => (event) => {
      const frame = this.#frameAt(event.offsetX, event.offsetY);
      if (frame >= 0) action(frame);
    };
    this.#canvas.addEventListener("click", at(select));
    this.#canvas.addEventListener("dblclick", at((frame) => (frame === this.top ? this.zoomOut() : this.zoom(frame))));
    this.#weight.addEventListener("change", () => this.zoom(this.top));
    attachTip(this.#canvas, (x, y) => this.#describe(this.#frameAt(x, y)));
  }

  load(run, moved = null) {
    const keepsWeight = moved && this.run.total("tokens");
    this.run = run;
    this.top = moved ? moved(this.top) : -1; // -1 is above all roots
    this.selected = moved ? moved(this.selected) : -1;
    for (const option of this.#weight.options) option.disabled = !run.total(option.value);
    if (!keepsWeight) this.#weight.value = run.total("tokens") ? "tokens" : "frames";
    byId("ramp-end").textContent = run.frames.bound.some(Boolean) ? "at the bound" : "largest frame";
  }

  show(frame) {
    const { run, top } = this;
    this.selected = frame;
    const inside = (top < 0 || run.contains(top, frame)) && run.depth[frame] < this.#topDepth() + MOST_LEVELS;
    if (inside) this.draw();
    else this.zoom(run.depth[frame] <= MOST_LEVELS ? -1 : run.ancestor(frame, MOST_LEVELS / 2));
  }

  zoom(frame) {
    this.top = frame >= 0 && this.run.total("frames", frame) < this.run.length ? frame : -1;
    this.draw();
  }

  zoomOut() {
    if (this.top >= 0) this.zoom(this.run.frames.parent[this.top]);
  }

  draw() {
    const { run } = this;
    const { pen, width, height, colour } = surface(this.#canvas);
    const deepest = this.#layOut(width, height);
    const shades = Array.from({ length: SHADES }, (_, n) => blend(colour("small"), colour("full"), n / (SHADES - 1)));
    const states = STATUSES.map(colour);
    const inks = [colour("text"), colour("card")];
    const gap = this.rowHeight > 5 ? 1 : 0;
    const painted = new Float64Array(this.levels).fill(-1);
    for (let frame = this.first; frame < this.last; frame++) {
      const [x, y, span] = this.#box(frame);
      const level = run.depth[frame] - this.#topDepth();
      const status = run.frames.status[frame];
      // Of the frames that share a pixel one is painted, but a failure always is.
      if (level >= this.levels || (x + span < painted[level] + 1 && run.statusOf(frame) !== "failed")) continue;
      painted[level] = x + span;
      pen.fillStyle = status ? states[status] : shades[Math.round(run.fill(frame) * (SHADES - 1))];
      const [left, right] = [Math.round(x), Math.round(x + span)];
      pen.fillRect(left, y, Math.max(right - left - (span >= 2 ? 1 : 0), 1), this.rowHeight - gap);
      if (span > 44 && this.rowHeight >= 13) {
        pen.fillStyle = inks[Number(status > 0 || run.fill(frame) > 0.62)];
        pen.fillText(fitted(pen, this.#label(frame), span - 11), x + 5, y + this.rowHeight / 2);
      }
    }
    this.#marks(pen, colour, gap);
    this.#outline(pen, colour("text"));
    const from = this.#topDepth();
    const whole = this.top < 0 && deepest <= MOST_LEVELS;
    byId("icicle-note").textContent = whole
      ? "Double-click to zoom"
      : `Depth ${grouped(from)} to ${grouped(from + this.levels - 1)} of ${grouped(run.deepest)}`;
    byId("zoom-out").disabled = this.top < 0;
  }

  /** Fix the range of frames and the scales. Gives the greatest depth in that range. */
  #layOut(width, height) {
    const { run, top } = this;
    [this.first, this.last] = top < 0 ? [0, run.length] : [top, run.end[top]];
    const chosen = run.sums[this.#weight.value] ?? run.sums.frames;
    this.sums = chosen[this.last] > chosen[this.first] ? chosen : run.sums.frames;
    this.scale = width / (this.sums[this.last] - this.sums[this.first]);
    const deepest = run.depth.subarray(this.first, this.last).reduce((a, b) => Math.max(a, b), 1);
    this.levels = Math.min(deepest - this.#topDepth() + 1, MOST_LEVELS);
    this.rowHeight = Math.min(64, height / this.levels);
    return deepest;
  }

  /** A stripe along the foot of each frame that has a mark. The gravest is painted last. */
  #marks(pen, colour, gap) {
    const thickness = clamp(this.rowHeight / 6, 1, 5);
    for (const kind of KINDS.toReversed()) {
      pen.fillStyle = colour(kind);
      for (const { frame } of this.run.marksOfKind.get(kind)) {
        if (frame < this.first || frame >= this.last) continue;
        const [x, y, span] = this.#box(frame);
        pen.fillRect(Math.round(x), y + this.rowHeight - gap - thickness, Math.max(span - 1, 2), thickness);
      }
    }
  }

  #outline(pen, colour) {
    if (this.selected < this.first || this.selected >= this.last) return;
    const [x, y, span] = this.#box(this.selected);
    pen.strokeStyle = colour;
    pen.lineWidth = 2;
    pen.strokeRect(x + 1, y + 1, Math.max(span - 3, 1), Math.max(this.rowHeight - 3, 1));
  }

  #box(frame) {
    const { run, sums, scale } = this;
    const y = (run.depth[frame] - this.#topDepth()) * this.rowHeight;
    return [(sums[frame] - sums[this.first]) * scale, y, (sums[run.end[frame]] - sums[frame]) * scale];
  }

  #frameAt(x, y) {
    const { run, sums, first } = this;
    const owner = first + bisect(this.last - first, (n) => sums[first + n + 1] > sums[first] + x / this.scale);
    const above = run.depth[owner] - this.#topDepth() - Math.floor(y / this.rowHeight);
    return owner < this.last && above >= 0 ? run.ancestor(owner, above) : -1;
  }

  #topDepth() {
    return this.top < 0 ? 1 : this.run.depth[this.top];
  }

  /** A run of one scaffold would show the same name everywhere. */
  #label(frame) {
    const { run } = this;
    const given = run.summaryOf(frame);
    return run.names.length === 1 && given ? given : `${run.nameOf(frame)} ${given}`;
  }

  #describe(frame) {
    const { run } = this;
    if (frame < 0) return null;
    const subtree = `${plural(run.total("frames", frame), "frame")}, ${plural(run.total("tokens", frame), "token")}`;
    return [
      element("strong", run.nameOf(frame)),
      element("div.code", run.summaryOf(frame)),
      element("div.muted", `${run.statusOf(frame)} · holds ${sizeLabel(run, frame)} · subtree: ${subtree}`),
      element("div.line", ...chips(run.tally(frame))),
    ];
  }
}

/** The colour `share` of the way between two #rrggbb colours. */
function blend(from, to, share) {
  const channel = (hex, at) => parseInt(hex.slice(at, at + 2), 16);
  return `rgb(${[1, 3, 5].map((at) => Math.round(channel(from, at) * (1 - share) + channel(to, at) * share))})`;
}

function fitted(pen, text, room) {
  if (pen.measureText(text).width <= room) return text;
  const tooLong = bisect(text.length, (length) => pen.measureText(`${text.slice(0, length)}…`).width > room);
  return `${text.slice(0, Math.max(tooLong - 1, 0))}…`;
}
