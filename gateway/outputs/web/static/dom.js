// Building and updating elements. Strings always become text nodes, never markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name.slice("on".length), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

/** Assigns only the properties that differ, which spares the layout and keeps the user's selection. */
export function patch(node, properties) {
  for (const [name, value] of Object.entries(properties)) if (node[name] !== value) node[name] = value;
}

export const setText = (node, text) => patch(node, { textContent: text });

const shown = new WeakMap();

/** Rebuilds the children of `node` when `data` differs from last time. */
export function render(node, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(node) === key) return;
  shown.set(node, key);
  node.replaceChildren(...[build(data)].flat().filter(Boolean));
}

export const panel = (title, tools, ...body) =>
  h("section", { class: "panel", "aria-label": title }, h("header", {}, h("h2", {}, title), tools), ...body);

/** On a phone each row becomes a block, and its cells carry their headings. */
export function table(headings, rows) {
  const cells = (row) => row.map((cell, column) => h("td", { "data-label": headings[column] }, h("div", {}, cell)));
  return h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        headings.map((heading) => h("th", { scope: "col" }, heading)),
      ),
    ),
    h(
      "tbody",
      {},
      rows.map((row) => h("tr", {}, cells(row))),
    ),
  );
}

export const facts = (pairs) =>
  h(
    "dl",
    { class: "facts" },
    pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))),
  );

export const empty = (text) => h("p", { class: "empty" }, text);

export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);

export const meterLink = (name) => `#/meters/${encodeURIComponent(name)}`;

/** Resolves to true if the user confirms. Cancel has the focus, so that a stray Enter does no harm. */
export function confirmAction(title, body, action) {
  const buttons = [
    h("button", { autofocus: true }, "Cancel"),
    h("button", { value: "confirmed", class: "danger" }, action),
  ];
  const form = h("form", { method: "dialog" }, h("h2", {}, title), body, h("div", { class: "actions" }, buttons));
  const dialog = h("dialog", { "aria-label": title }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "confirmed");
    });
  });
}
