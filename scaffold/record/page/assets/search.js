// Finding text in a run. Prompts have to be rebuilt for it, so the work is cut into slices and the page stays live.

const SLICE_MILLISECONDS = 25;

const TYPING_MILLISECONDS = 250; // a search of all runs waits for a pause in the typing

const patternFor = (query) => new RegExp(`(${query.replace(/[.*+?^${}()|[\]\\]/g, "\\$&")})`, "i");

/** A map from each frame that matches to its first step that does, or -1. Null once `abandoned()` is true. */
async function findFrames(run, pattern, abandoned) {
  const found = new Map();
  let pause = performance.now() + SLICE_MILLISECONDS;
  for (const [frame, step, texts] of textsOf(run)) {
    if (!found.has(frame) && texts.some((text) => text && pattern.test(text))) found.set(frame, step);
    if (performance.now() > pause) {
      await new Promise((resume) => setTimeout(resume));
      if (abandoned()) return null;
      pause = performance.now() + SLICE_MILLISECONDS;
    }
  }
  return found;
}

function* textsOf(run) {
  for (const [step, request] of run.requests()) {
    const { name, text = "", stop = "", calls, error, reasoning, diff } = run.step(step);
    const answered = [text + stop, calls, error, reasoning, diff, run.steps.isTool[step] && name];
    yield [run.steps.frame[step], step, [...requestTexts(request), ...answered]];
  }
  for (const { frame, value, answer } of run.questions) yield [frame, -1, [value, answer]];
  for (let frame = 0; frame < run.length; frame++) {
    yield [frame, -1, [run.nameOf(frame), run.argumentsOf(frame), run.outcomeOf(frame)]];
  }
}

const MOST_MARKS = 200;

/** Nodes for `text`, with the matches of `pattern` marked. */
function marked(text, pattern) {
  if (!pattern) return [text];
  const pieces = text.split(pattern);
  const rest = pieces.splice(2 * MOST_MARKS).join("");
  return [...pieces.map((piece, index) => (index % 2 ? element("mark", piece) : piece)), rest];
}
