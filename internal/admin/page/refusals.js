// What the gateway has refused, and what audit mode would have.

import { $, el, foreign, unlessSelected } from "./dom.js";
import { duration, number } from "./format.js";
import { numbers, Table } from "./table.js";

/** @import { Audited, Refusal, Status } from "./types" */
/** @import { ValueColumn } from "./table.js" */
/** @typedef {{ kind: string, reason: string, user: string, route: string, count: number, last: string }} Entry */
/** @typedef {Entry & { host: string }} Folded */

/** @type {Record<string, string | undefined>} */
const titles = {
  capacity: "Gateway full", proxy: "Bad PROXY header", tls: "TLS failed", origin: "Origin not allowed",
  protocol: "Protocol error", timeout: "Too slow", abandoned: "Client gave up", route: "Unknown hostname",
  credentials: "Login refused", backoff: "Too many failed logins", identity_source: "Login could not be checked",
  policy: "Not allowed to connect", limit: "Too many connections", upstream: "Broker problem",
  shutdown: "Shutting down", internal: "Fault in the gateway",
  send: "Not allowed to send", receive: "Not allowed to receive", message: "Message refused",
  message_size: "Message too large", user_id: "Wrong user-id", transaction: "Transaction refused",
  management: "Management request refused", rate: "Over its rate",
};

let now = 0;
let severalRoutes = false;

/** @param {Entry} entry */
const titleOf = ({ kind }) => titles[kind] ?? kind;

/** @type {Record<"what" | "user" | "times" | "last", ValueColumn<Entry>>} */
const columns = {
  what: { title: "Refusal", value: (e) => `${titleOf(e)} ${e.reason}`, cell: (e) => [el("b", "", titleOf(e)), foreign(e.reason, "detail")] },
  user: { title: "User", value: (e) => e.user, cell: (e) => [foreign(e.user || "–"), foreign(severalRoutes && e.route ? `on ${e.route}` : "", "detail")] },
  times: numbers("Times", (e) => e.count, number),
  last: numbers("Last", (e) => Date.parse(e.last), (time) => `${duration(now - time)} ago`),
};

/** @type {Table<Folded>} */
const refused = new Table($("#refusals table"), "Last", [
  columns.what, columns.user,
  /** @type {ValueColumn<Folded>} */ ({ title: "From", value: (e) => e.host, cell: (e) => [e.host] }),
  columns.times, columns.last,
]);

/** @type {Table<Audited>} */
const audited = new Table($("#audit table"), "Last", /** @type {ValueColumn<Audited>[]} */ ([
  columns.what, columns.user,
  { title: "Address", value: (e) => e.node ?? "", cell: (e) => [foreign(e.node || "–")] },
  { title: "Rule", value: (e) => e.rule ?? "", cell: (e) => [e.rule ? foreign(e.rule) : el("span", "quiet", "–")] },
  columns.times, columns.last,
]));

/** One client that keeps retrying takes one row. @param {Refusal[]} refusals newest first */
function foldRepeats(refusals) {
  /** @type {Map<string, Folded>} */
  const folded = new Map();
  for (const refusal of refusals) {
    const host = refusal.address.replace(/:\d+$/, "");
    const key = JSON.stringify([host, refusal.user, refusal.route, refusal.kind, refusal.reason]);
    const entry = folded.get(key) ?? { ...refusal, host, last: refusal.time, count: 0 };
    entry.count++;
    folded.set(key, entry);
  }
  return [...folded.values()];
}

/** @param {Status} status */
export function showRefusals(status) {
  now = Date.parse(status.now);
  severalRoutes = status.policies.length > 1;
  unlessSelected($("#refusals"), () => refused.show(foldRepeats(status.refusals)));
  unlessSelected($("#audit"), () => {
    const auditing = status.policies.some((policy) => policy.mode === "audit");
    $("#audit").hidden = !auditing && !status.would_refuse.length;
    $("#audit-on").hidden = !auditing;
    $("#audit-over").hidden = auditing;
    audited.show(status.would_refuse);
  });
}
