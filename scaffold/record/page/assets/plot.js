// Active context against total text: for each request, the tokens in it and its reply, over all generated so far.

const MARGIN = { left: 38, right: 12, top: 12, bottom: 32 };

class Plot {
  #canvas = byId("plot");

  constructor(select) {
    this.#canvas.addEventListener("click", (event) => {
      const point = this.#pointAt(event.offsetX);
      if (point) select(point.frame, point.step);
    });
    attachTip(this.#canvas, (x) => this.#describe(this.#pointAt(x)));
  }

  load(run, moved = null) {
    const { frame, isTool, size, output } = run.steps;
    this.run = run;
    this.selected = moved ? moved(this.selected) : -1;
    this.points = [];
    this.total = this.peak = this.bound = 0;
    for (let step = 0; step < frame.length; step++) {
      if (frame[step] < 0 || isTool[step]) continue;
      const bound = run.frames.bound[frame[step]];
      this.total += output[step];
      this.peak = Math.max(this.peak, size[step]);
      this.bound = Math.max(this.bound, bound);
      this.points.push({ step, frame: frame[step], total: this.total, size: size[step], bound });
    }
    const bound = this.bound ? `under a bound of ${grouped(this.bound)}` : "with no bound";
    const summary = `Active context peaks at ${plural(this.peak, "token")} ${bound}, over ${grouped(this.total)} generated`;
    this.#canvas.setAttribute("aria-label", summary);
  }

  show(frame) {
    this.selected = frame;
    this.draw();
  }

  draw() {
    const { pen, width, height, colour } = surface(this.#canvas);
    pen.fillStyle = colour("muted");
    if (!this.points.length) {
      pen.textAlign = "center";
      pen.fillText("This run has made no requests", width / 2, height / 2);
      return;
    }
    // A bound far above the run, such as a large model's window, would flatten the curve.
    const ceiling = 1.12 * Math.max(this.peak, this.bound <= 8 * this.peak ? this.bound : 0, 1);
    const [right, floor] = [width - MARGIN.right, height - MARGIN.bottom];
    this.x = (total) => MARGIN.left + (total / (this.total || 1)) * (right - MARGIN.left);
    this.y = (size) => floor - (size / ceiling) * (floor - MARGIN.top);
    this.#axes(pen, colour, ceiling, right, floor);
    this.#context(pen, colour);
    this.#singleContext(pen, colour, ceiling);
    this.#bound(pen, colour, ceiling, right);
    this.#selection(pen, colour);
  }

  #axes(pen, colour, ceiling, right, floor) {
    pen.textAlign = "right";
    for (const size of ticks(ceiling, 4)) {
      stroke(pen, colour("line"), [], [[MARGIN.left, this.y(size)], [right, this.y(size)]]);
      pen.fillText(compact(size), MARGIN.left - 6, this.y(size));
    }
    pen.textAlign = "center";
    for (const total of ticks(this.total, 6)) pen.fillText(compact(total), this.x(total), floor + 11);
    pen.fillText("total text generated, in tokens", (MARGIN.left + right) / 2, floor + 25);
  }

  #context(pen, colour) {
    const [first] = this.points;
    const start = [MARGIN.left, this.y(first.size - first.total)];
    const line = [start, ...this.#thinned()];
    stroke(pen, colour("accent"), [], line, 1.25);
    pen.lineTo(line.at(-1)[0], this.y(0));
    pen.lineTo(MARGIN.left, this.y(0));
    pen.fillStyle = `${colour("accent")}22`;
    pen.fill();
  }

  /** The size of one context that kept the first prompt and all that was generated. */
  #singleContext(pen, colour, ceiling) {
    const prompt = this.points[0].size - this.points[0].total;
    const reach = clamp(ceiling - prompt, 0, this.total);
    const line = [[this.x(0), this.y(prompt)], [this.x(reach), this.y(prompt + reach)]];
    stroke(pen, colour("muted"), [2, 3], line, 1.5);
  }

  #bound(pen, colour, ceiling, right) {
    // Scaffolds may have bounds of their own: each is drawn over the stretch of the run that met it.
    const stretches = new Map();
    for (const { bound, total, step } of this.points) {
      if (bound) stretches.set(bound, [stretches.get(bound)?.[0] ?? total - this.run.steps.output[step], total]);
    }
    pen.textAlign = "right";
    pen.fillStyle = colour("failed");
    for (const [bound, [from, to]] of stretches) {
      if (bound > ceiling) continue;
      stroke(pen, colour("failed"), [6, 4], [[this.x(from), this.y(bound)], [this.x(to), this.y(bound)]], 1.25);
      pen.fillText(`bound ${grouped(bound)}`, Math.max(this.x(to), MARGIN.left + 70), this.y(bound) - 8);
    }
    if (this.bound > ceiling) {
      stroke(pen, colour("failed"), [6, 4], [[MARGIN.left, MARGIN.top + 2], [right, MARGIN.top + 2]], 1.25);
      pen.fillText(`↑ bound ${grouped(this.bound)}, off the scale`, right, MARGIN.top - 6);
    }
  }

  #selection(pen, colour) {
    pen.fillStyle = colour("text");
    pen.strokeStyle = colour("card");
    pen.setLineDash([]);
    let last = -Infinity;
    for (const point of this.points) {
      if (point.frame !== this.selected || this.x(point.total) < last + 8) continue;
      last = this.x(point.total);
      pen.beginPath();
      pen.arc(last, this.y(point.size), 3.5, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
    }
  }

  /** The curve with only the highest and the lowest point of each column of pixels, so that no peak is lost. */
  #thinned() {
    const columns = new Map();
    for (const point of this.points) {
      const [x, y] = [Math.round(this.x(point.total)), this.y(point.size)];
      const [high, low] = columns.get(x) ?? [y, y];
      columns.set(x, [Math.min(high, y), Math.max(low, y)]);
    }
    return [...columns].flatMap(([x, ends]) => ends.map((y) => [x, y]));
  }

  #pointAt(x) {
    const { points } = this;
    if (!points.length) return null;
    const after = Math.min(bisect(points.length, (n) => this.x(points[n].total) >= x), points.length - 1);
    const distance = (n) => Math.abs(this.x(points[n].total) - x);
    return points[after > 0 && distance(after - 1) < distance(after) ? after - 1 : after];
  }

  #describe(point) {
    return point && [
      element("strong", `${plural(point.size, "token")} in context`),
      element("div.code", `${this.run.nameOf(point.frame)} ${this.run.summaryOf(point.frame)}`),
      element("div.muted", `depth ${grouped(this.run.depth[point.frame])} · ${grouped(point.total)} generated so far`),
    ];
  }
}

function stroke(pen, colour, dashes, points, width = 1) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
  pen.setLineDash(dashes);
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

/** Round numbers from 0 to `most`, `count` steps at most. */
function ticks(most, count) {
  const power = 10 ** Math.floor(Math.log10(Math.max(most / count, 1)));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => size * count >= most);
  return Array.from({ length: Math.floor(most / step) + 1 }, (_, n) => n * step);
}
