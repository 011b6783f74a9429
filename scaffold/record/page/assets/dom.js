// Small tools. Users' text only ever enters the page as text nodes, through `element` or `textContent`.

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

/** `element("p.muted", "text", child)`. Children that are null or false are left out. */
function element(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  node.append(...children.filter((child) => child !== null && child !== false));
  return node;
}

function button(selector, label, action) {
  const node = element(`button${selector}`, label);
  node.addEventListener("click", action);
  return node;
}

/** As `replaceChildren`, but a child that would not change stays, with the reader's selection, scrolling and typing. */
function patch(parent, nodes) {
  const isSame = (old, node) => (node.dataset.keep ? old.dataset.keep === node.dataset.keep : old.isEqualNode(node));
  const olds = [...parent.children];
  let from = 0;
  const wanted = nodes.map((node) => {
    const place = olds.findIndex((old, n) => n >= from && isSame(old, node));
    return place < 0 ? node : olds[(from = place + 1) - 1];
  });
  for (const old of olds) if (!wanted.includes(old)) old.remove();
  wanted.forEach((node, n) => parent.children[n] === node || parent.insertBefore(node, parent.children[n] ?? null));
}

/** The terms of a `<dl class="figures">`, from pairs of a label and a value. */
const figures = (pairs) =>
  pairs.filter(Boolean).map(([label, value]) => element("div", element("dt", label), element("dd", value)));

const grouped = new Intl.NumberFormat("en").format;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;
const plural = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
const dollars = (cost) => `$${cost >= 1 ? cost.toFixed(2) : Number(cost.toPrecision(3)).toFixed(8).replace(/0{1,6}$/, "")}`;
const dated = (seconds) => new Date(seconds * 1000).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
const oneLine = (text, length = 200) => text.slice(0, length).replace(/\s+/g, " ");

function duration(microseconds) {
  const seconds = microseconds / 1e6;
  if (seconds < 1) return `${Number((seconds * 1000).toPrecision(3))} ms`;
  if (seconds < 120) return `${seconds.toFixed(1)} s`;
  return seconds < 7200 ? `${(seconds / 60).toFixed(1)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** Clear a canvas at the screen's resolution. Gives its context, its size in CSS pixels and the theme's colours. */
function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const style = getComputedStyle(canvas);
  pen.font = `11px ${style.fontFamily}`;
  pen.textBaseline = "middle";
  return { pen, width, height, colour: (name) => style.getPropertyValue(`--${name}`).trim() };
}

/** Show the nodes that `describe(x, y)` gives beside the pointer; null hides them. */
function attachTip(canvas, describe) {
  const tip = byId("tip");
  canvas.addEventListener("mouseleave", () => (tip.hidden = true));
  canvas.addEventListener("mousemove", (event) => {
    const lines = describe(event.offsetX, event.offsetY);
    tip.hidden = !lines;
    if (!lines) return;
    tip.replaceChildren(...lines);
    tip.style.left = "0";
    tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
    tip.style.top = `${event.clientY + 16}px`;
  });
}

/** The first index in [0, length) for which `reached` holds, or `length`. */
function bisect(length, reached) {
  let low = 0;
  for (let high = length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (reached(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}
