// Requests and replies as fields. A field has a `label` and a `text` or an `image`, and perhaps a `kind` (a class)
// and the `stop` string that ended it. Users write messages, so any shape must show as something.

const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value ?? null, null, 2));
const FENCED = /^[`~]{3,}py\w*[ \t]*\n([\s\S]*?)\n?^[`~]{3,}[ \t]*$/im;
const OUTCOME_OF_CODE = /^(Output|Error):\n/;

/** A model's text, with each block of Python as a field of its own. */
function proseAndCode(label, text, kind) {
  const pieces = text.split(FENCED);
  if (pieces.length === 1) return [{ label, text, kind }];
  const fields = pieces.map((piece, n) => (n % 2 ? { label: "Code", text: piece, kind: ".source" } : { label, text: piece.trim(), kind }));
  return fields.filter((field) => field.text);
}

/** The page loads nothing, so an image that is not in the record shows as its address. */
const imageField = (label, url) => (/^data:image\//.test(url) ? { label, image: url } : { label, text: `Image at ${url}` });

function contentFields(label, part, role) {
  const text = typeof part === "string" ? part : part?.text;
  if (typeof text === "string") return role === "assistant" ? proseAndCode(label, text) : [{ label, text }];
  const url = part?.image_url?.url ?? part?.image_url;
  if (typeof url === "string") return [imageField(label, url)];
  return [{ label, text: asText(part).replace(/(;base64,)[\w+/=]{200,}/g, "$1…") }];
}

/** `previous` is the message before, if any. */
function messageFields(message, previous) {
  const { role, content, tool_calls: calls, tool_call_id: _, reasoning_content: reasoning, ...rest } = message;
  const ranCode = role === "user" && previous?.role === "assistant" && typeof content === "string";
  const [head, word] = (ranCode && content.match(OUTCOME_OF_CODE)) || [];
  if (head) return [{ label: word, text: content.slice(head.length), kind: word === "Error" ? ".error" : "" }];
  const parts = Array.isArray(content) ? content : content || !calls ? [content ?? ""] : [];
  const others = Object.entries(rest).filter(([, value]) => value !== null);
  const written = (call) => (call?.function ? `${call.function.name}(${asText(call.function.arguments)})` : asText(call));
  return [
    reasoning && { label: "Reasoning", text: asText(reasoning) },
    ...parts.flatMap((part) => contentFields(asText(role), part, role)),
    calls && { label: "Tool calls", text: [calls].flat().map(written).join("\n") },
    others.length && { label: "", text: asText(Object.fromEntries(others)) },
  ].filter(Boolean);
}

const chatFields = (messages, from = 0, to = messages.length) =>
  messages.slice(from, to).flatMap((message, n) => messageFields(message, messages[from + n - 1]));

/** Where a chat's new turn begins: after the model's last message that has been answered. */
function newTurn(messages) {
  const answered = messages.slice(0, -1).findLastIndex(({ role }) => role === "assistant");
  const instructions = messages.slice(0, -1).findLastIndex(({ role }) => role === "system" || role === "developer");
  return Math.max(answered, instructions) + 1;
}

function requestTexts({ arguments: given, prompt, prefill }) {
  return [given, prefill, ...(Array.isArray(prompt) ? chatFields(prompt).map(({ text }) => text) : [prompt])];
}

/** A unified diff, whose first two lines both name the file. */
function diffLines(text, pattern) {
  const [, name, ...lines] = text.split("\n");
  const kinds = { "+": "ins", "-": "del", "@": "span.muted" };
  const drawn = lines.map((line) => element(kinds[line[0]] ?? "span", ...marked(line, pattern)));
  return [element("strong", ...marked(name.slice(4), pattern)), ...drawn];
}

/** A table of fields, with the matches of `pattern` marked. */
function fieldList(fields, pattern) {
  const list = element("dl.fields");
  for (const { label, text, image, kind = "", stop } of fields.filter(Boolean)) {
    const body = image
      ? Object.assign(element("img"), { src: image, alt: "An image in this step" })
      : element(`pre${kind}`, ...(kind === ".diff" ? diffLines : marked)(text, pattern), Boolean(stop) && element("span.stop", stop));
    list.append(element("dt", label), element("dd", body));
  }
  return list;
}
