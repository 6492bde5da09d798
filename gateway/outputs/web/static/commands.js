// A meter's commands, each behind a confirmation.

import { write } from "./api.js";
import { confirmAction, h, panel, patch, setText } from "./dom.js";
import { label } from "./format.js";
import { live, obstacle } from "./live.js";
import { pending, verdict } from "./verdict.js";

export function commandsPanel(device, afterWrite) {
  const outcome = h("div", { role: "status" });
  let running = false;

  async function run(command, description) {
    const body = [
      h("p", {}, description),
      h("p", { class: "muted" }, "The command goes to the meter at once and cannot be undone."),
    ];
    if (!(await confirmAction(`${label(command)} on ${device}?`, body, label(command)))) return;
    running = true;
    outcome.replaceChildren(pending(`${label(command)} is running…`));
    const result = await write(device, "command", { command });
    running = false;
    await afterWrite();
    outcome.replaceChildren(verdict(result, `${label(command)}: done`));
  }

  const rows = Object.entries(live.detail.meta.commands).map(([name, { description, access }]) => {
    const button = h("button", { type: "button", onclick: () => running || run(name, description) }, label(name));
    const reason = h("small");
    return { access, button, reason, node: h("li", {}, button, h("small", {}, description), reason) };
  });

  function update() {
    for (const { access, button, reason } of rows) {
      patch(button, { disabled: running || live.link !== "live" || obstacle(access) !== "" });
      setText(reason, obstacle(access));
    }
  }

  const list = h(
    "ul",
    { class: "commands" },
    rows.map((row) => row.node),
  );
  return { node: rows.length > 0 && panel("Commands", null, list, outcome), update };
}
