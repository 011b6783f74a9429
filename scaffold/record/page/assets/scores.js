// The scores of an evaluation, beside the trees. Each has `run`, `record` (its line), `score`, `before`, `value`,
// `expected`, `failed` and `changed`.

const SCORE_ROWS = 1000; // drawn at most; sorting brings the others up

class Scores {
  constructor(scores, open) {
    const numbers = new Map(INDEX.runs.map(({ id }, number) => [id, number]));
    const compared = scores[0].before !== null;
    Object.assign(this, { open, key: "score", direction: 1, current: -1 });
    this.scores = scores.map((each) => ({ ...each, number: numbers.get(each.run) }));
    this.columns = [["record", "Line"], ["score", "Score"], compared && ["before", "Before"], ["value", "Value"]].filter(Boolean);
    document.body.classList.add("scored");
    byId("scores").hidden = false;
    byId("changed-label").hidden = !compared;
    byId("changed-text").textContent = `Only the ${grouped(scores.filter(({ changed }) => changed).length)} that changed`;
    byId("changed").addEventListener("change", () => this.draw());
    byId("score-columns").append(...this.columns.map(([key, label]) => element("th", button("", label, () => this.sort(key)))));
    this.draw();
  }

  sort(key) {
    this.direction = key === this.key ? -this.direction : 1;
    this.key = key;
    this.draw();
  }

  draw() {
    const { key, direction } = this;
    this.listed = this.scores
      .filter(({ changed }) => changed || !byId("changed").checked)
      .sort((a, b) => direction * ((a[key] > b[key]) - (a[key] < b[key])));
    this.columns.forEach(([column], place) => {
      byId("score-columns").children[place].ariaSort = column !== key ? null : direction > 0 ? "ascending" : "descending";
    });
    const part = this.listed.length > SCORE_ROWS ? `, the first ${grouped(SCORE_ROWS)} of ${grouped(this.listed.length)}` : "";
    byId("scores-title").textContent = `Scores${part}`;
    byId("score-rows").replaceChildren(...this.listed.slice(0, SCORE_ROWS).map((each) => this.row(each)));
    this.show(this.current);
  }

  row({ number, record, score, before, value, expected, failed, changed }) {
    const figure = (amount) => String(Number(amount.toFixed(3)));
    const row = element(
      "tr",
      element("td.muted", String(record)),
      element(!changed ? "td" : score > before ? "td.done" : score < before ? "td.failed" : "td", figure(score)),
      before !== null && element("td", figure(before)),
      element(failed ? "td.failed" : "td", element("div", value), element("div.muted", `Expected: ${expected}`)),
    );
    Object.assign(row, { tabIndex: 0, title: `${value}\nExpected: ${expected}` });
    const open = () => number !== undefined && this.open(number);
    row.addEventListener("click", open);
    row.addEventListener("keydown", (event) => event.key === "Enter" && open());
    return row;
  }

  /** Mark the row of the run on show. */
  show(number) {
    this.current = number;
    [...byId("score-rows").children].forEach((row, place) => (row.ariaCurrent = this.listed[place].number === number));
  }
}
