// Who changed what, refusals included.

import { call, reasonOf } from "./api.js";
import { badge, empty, h, meterLink, panel, render, table } from "./dom.js";
import { exact, label, localTime, TIME_ZONE } from "./format.js";

const REFRESH_INTERVAL = 5000;

const isMapping = (value) => value?.constructor === Object;

function requestText({ kind, request }) {
  if (kind === "note") return "";
  if (kind === "command") return `Command ${exact(request)}`;
  if (kind === "acknowledge") return [`Acknowledge ${request.alarm}`, h("small", {}, request.comment)];
  if (!isMapping(request)) return `Set ${exact(request)}`;
  return `Set ${Object.entries(request)
    .map(([point, value]) => `${point} = ${exact(value)}`)
    .join(", ")}`;
}

const changes = (entry) =>
  Object.entries(entry.new)
    .filter(([point, value]) => value !== entry.old[point])
    .map(([point, value]) => h("small", {}, `${point}: ${exact(entry.old[point])} → ${exact(value)}`));

function entryTable(entries, withMeter) {
  if (!entries.length) return empty("Nothing has been written or refused yet.");
  const row = (entry) => [
    h("time", { datetime: entry.timestamp }, localTime(entry.timestamp)),
    ...(withMeter ? [h("a", { href: meterLink(entry.device) }, entry.device)] : []),
    [entry.user ?? "anonymous", h("small", {}, entry.channel)],
    [requestText(entry), changes(entry)].flat(),
    [entry.outcome === "ok" ? badge("good", "OK") : badge("bad", label(entry.outcome)), h("small", {}, entry.message)],
  ];
  return table([`Time (${TIME_ZONE})`, ...(withMeter ? ["Meter"] : []), "Who", "Request", "Outcome"], entries.map(row));
}

/** `query` holds the parameters of api/audit. */
export function auditPanel(title, query) {
  const body = h("div", { class: "audit" });
  let due = 0;

  async function reload() {
    due = performance.now() + REFRESH_INTERVAL;
    try {
      const entries = await call(`api/audit?${new URLSearchParams(query)}`);
      render(body, entries, () => entryTable(entries, !query.device));
    } catch (error) {
      render(body, reasonOf(error), empty);
    }
  }

  return { node: panel(title, null, body), reload, update: () => performance.now() >= due && reload() };
}

export function auditPage() {
  const { node, update } = auditPanel("The latest 200 requests, from every channel", { limit: 200 });
  return { node: h("div", { class: "stack" }, h("h1", {}, "Audit trail"), node), update };
}
