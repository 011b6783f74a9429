// Keeping the page up to date, by asking the server of `scaffold view --follow` or `scaffold serve` what has changed.

const POLL_MILLISECONDS = 500;
const IDLE_PER_BUSY = 4; // a large run takes long to read, and must not take the processor from the run itself

/** The server's JSON, or null if it has nothing to say. It throws what went wrong. */
async function ask(path, options) {
  const address = new URL(path, location.origin + location.pathname.replace(/\/?$/, "/"));
  const response = await fetch(address, options).catch(() => {
    throw new Error("The server has stopped, so this page no longer follows the run.");
  });
  const body = response.status === 204 ? null : await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(body.problem ?? body.error?.message ?? `The server answered ${response.status}.`);
  return body;
}

const act = (runId, verb, body = {}) => ask(`runs/${encodeURIComponent(runId)}/${verb}`, { method: "POST", body: JSON.stringify(body) });

class Follower {
  leads = true; // the selection follows the frame at work, until the reader takes over
  #id = null; // null asks for the latest run
  #place = null;
  #version = "";
  #timer;
  #asked = 0;
  #pressed = false; // a row that is redrawn under a pressed button loses its click

  constructor(show, notify) {
    Object.assign(this, { show, notify });
    const takeOver = () => {
      this.leads = false;
      this.#id ??= this.shown?.id ?? null;
    };
    for (const type of ["pointerdown", "keydown", "wheel"]) addEventListener(type, takeOver, { capture: true, passive: true });
    for (const type of ["pointerdown", "pointerup", "pointercancel", "pointermove", "change"]) {
      addEventListener(type, (event) => (this.#pressed = event.buttons > 0), { capture: true });
    }
  }

  open(id, place = null) {
    [this.#id, this.#place, this.#version] = [id, place, ""];
    this.leads = id === null;
    this.#poll();
  }

  async #poll() {
    clearTimeout(this.#timer);
    const [ticket, started] = [++this.#asked, performance.now()];
    const news = document.hidden && this.#version ? null : await this.#fetch();
    if (ticket !== this.#asked) return; // the reader has chosen another run since
    if (news?.problem) {
      this.#version = "";
      Object.assign(INDEX, news.index);
      this.notify(news.problem, "index" in news);
    } else if (news && !this.#pressed) {
      Object.assign(INDEX, news.index);
      this.#version = news.version;
      this.shown = new Run(INDEX.first, (name) => news.blocks[name]);
      this.show(this.shown, this.#place, !this.leads && this.#place === null);
      this.#place = null;
    }
    this.#timer = setTimeout(() => this.#poll(), POLL_MILLISECONDS + IDLE_PER_BUSY * (performance.now() - started));
  }

  /** Null if nothing has changed. */
  async #fetch() {
    const query = new URLSearchParams({ since: this.#version, ...(this.#id !== null && { run: this.#id }) });
    return ask(`news?${query}`).catch((error) => ({ problem: error.message }));
  }
}

/** A function from a frame's place in `before` to its place in `after`, or -1. */
function placesIn(after, before) {
  const places = new Map(after.keys.map((key, frame) => [key, frame]));
  return (frame) => places.get(before.keys[frame]) ?? -1;
}
