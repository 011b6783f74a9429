// Keeping the page up to date, by asking the server of `scaffold view --follow` what has changed.

const POLL_MILLISECONDS = 500;
const IDLE_PER_BUSY = 4; // a large run takes long to read, and must not take the processor from the run itself

class Follower {
  leads = true; // the selection follows the frame at work, until the reader takes over
  #id = null; // null asks for the latest run
  #frame = null;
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

  open(id, frame = null) {
    [this.#id, this.#frame, this.#version] = [id, frame, ""];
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
      this.notify(news.problem, "failed");
    } else if (news && !this.#pressed) {
      Object.assign(INDEX, news.index);
      this.#version = news.version;
      this.shown = new Run(INDEX.first, (name) => news.blocks[name]);
      this.show(this.shown, this.#frame, !this.leads && this.#frame === null);
      this.#frame = null;
    }
    this.#timer = setTimeout(() => this.#poll(), POLL_MILLISECONDS + IDLE_PER_BUSY * (performance.now() - started));
  }

  /** Null if nothing has changed. */
  async #fetch() {
    const query = new URLSearchParams({ since: this.#version, ...(this.#id !== null && { run: this.#id }) });
    try {
      const response = await fetch(`news?${query}`);
      return response.status === 204 ? null : await response.json();
    } catch {
      return { problem: "scaffold view has stopped, so this page no longer follows the run." };
    }
  }
}

/** A function from a frame's place in `before` to its place in `after`, or -1. */
function placesIn(after, before) {
  const places = new Map(after.keys.map((key, frame) => [key, frame]));
  return (frame) => places.get(before.keys[frame]) ?? -1;
}
