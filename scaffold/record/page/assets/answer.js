// What a question takes, from its JSON Schema: in words, and under `scaffold serve` as a form.

const DEEPEST_FORM = 4; // below it, and for a type that refers to itself, the answer is typed as JSON

const resolved = (schema, top) => (schema.$ref ? { ...top.$defs?.[schema.$ref.split("/").at(-1)], ...schema } : schema);
const choicesOf = (schema) => schema.enum ?? ("const" in schema ? [schema.const] : { boolean: [true, false], null: [null] }[schema.type]);
const choiceLabel = (choice) => (typeof choice === "boolean" ? (choice ? "yes" : "no") : asText(choice));

function inWords(given, top, depth = 0) {
  const schema = resolved(given, top);
  if (choicesOf(schema)) return choicesOf(schema).map(choiceLabel).join(", ");
  if (depth >= DEEPEST_FORM) return "JSON";
  const inner = (each) => inWords(each, top, depth + 1);
  if (schema.anyOf) return schema.anyOf.map(inner).join(", or ");
  if (schema.type === "array") return `a list of ${inner(schema.items ?? {})}`;
  if (!schema.properties) return { string: "text", integer: "a whole number", number: "a number" }[schema.type] ?? "JSON";
  const fields = Object.entries(schema.properties).map(([name, each]) => `${name}${schema.required?.includes(name) ? "" : " (optional)"}: ${inner(each)}`);
  return depth ? `{${fields.join("; ")}}` : fields.join("\n");
}

/** A control for a value: its `node`, and `read()`, which gives undefined while it is empty. */
function control(given, top, label, depth = 0) {
  const schema = resolved(given, top);
  const named = (node) => Object.assign(node, { ariaLabel: label });
  const menu = (labels) => named(element("select", new Option("", ""), ...labels.map((text, n) => new Option(text, n))));
  const choices = choicesOf(schema);
  if (choices) {
    const node = menu(choices.map(choiceLabel));
    return { node, read: () => choices[node.value] };
  }
  if (schema.anyOf && depth < DEEPEST_FORM) {
    const ways = schema.anyOf.flatMap((each) => {
      const fixed = choicesOf(resolved(each, top))?.map((choice) => ({ text: choiceLabel(choice), read: () => choice }));
      return fixed ?? { text: `${inWords(each, top, 1)}…`, ...control(each, top, `${label}'s value`, depth + 1) };
    });
    const [picker, rest] = [menu(ways.map(({ text }) => text)), element("span.typed")];
    picker.addEventListener("change", () => rest.replaceChildren(ways[picker.value]?.node ?? ""));
    return { node: element("span.typed", picker, rest), read: () => ways[picker.value]?.read() };
  }
  if (schema.properties && depth < DEEPEST_FORM) {
    const parts = Object.entries(schema.properties).map(([name, each]) => [name, control(each, top, name, depth + 1)]);
    const node = element("dl.fields", ...parts.flatMap(([name, part]) => [element("dt", name), element("dd", part.node)]));
    return { node, read: () => Object.fromEntries(parts.map(([name, part]) => [name, part.read()])) };
  }
  const node = Object.assign(named(element("input")), { placeholder: inWords(schema, top, 1) });
  const read = () => {
    if (!node.value) return undefined;
    try {
      return schema.type === "string" ? node.value : JSON.parse(node.value);
    } catch {
      return node.value; // text, which the server refuses if it wants something else
    }
  };
  return { node, read };
}

function answerForm(runId, { id, schema }) {
  const [{ node, read }, problem] = [control(schema, schema, "Answer"), element("output.failed")];
  const form = element("form.answer", node, element("button", "Answer"), problem);
  form.dataset.keep = `${runId} ${id}`;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    problem.textContent = read() === undefined ? "Give an answer first." : "";
    if (read() !== undefined) await act(runId, "answers", { [id]: read() }).catch((error) => (problem.textContent = error.message));
  });
  return form;
}

function answerCommand(run, { id }) {
  const quoted = /^[\w.:@/-]+$/.test(run.id) ? run.id : `'${run.id.replaceAll("'", "'\\''")}'`;
  return `scaffold resume FILE.py:NAME ${quoted} --journal JOURNAL --answer ${id}=VALUE`;
}
