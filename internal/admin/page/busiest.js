// The users and the addresses with the most traffic.

import { $, foreign, unlessSelected } from "./dom.js";
import { byteRate, messageRate } from "./format.js";
import { numbers, Table } from "./table.js";

/** @import { Busy, Status } from "./types" */
/** @typedef {Busy & { place: string }} Placed */

/** Adds each one's route if there are several, and its vhost if a namesake needs that. @param {Busy[]} list @param {Status} status */
const withPlaces = (list, { policies }) => list.map((busy) => {
  const hasNamesake = list.some((other) => other !== busy && other.name === busy.name && other.route === busy.route);
  return { ...busy, place: [policies.length > 1 && `on ${busy.route}`, hasNamesake && busy.vhost && `in ${busy.vhost}`].filter(Boolean).join(" ") };
});

/** @param {string} card @param {string} title @returns {Table<Placed>} */
const ranking = (card, title) => new Table($(`${card} table`), "Total", [
  { title, value: (/** @type {Placed} */ b) => b.name, cell: (b) => [foreign(b.name || "–"), " ", foreign(b.place, "quiet")] },
  numbers("Msg in", (b) => b.in.messages, messageRate),
  numbers("Msg out", (b) => b.out.messages, messageRate),
  numbers("In", (b) => b.in.bytes, byteRate),
  numbers("Out", (b) => b.out.bytes, byteRate),
  numbers("Total", (b) => b.in.bytes + b.out.bytes, byteRate),
]);

const users = ranking("#users", "User");
const nodes = ranking("#nodes", "Address");

/** @param {Status} status */
export function showBusiest(status) {
  unlessSelected($("#users"), () => users.show(withPlaces(status.busiest_users, status)));
  unlessSelected($("#nodes"), () => {
    const watching = status.policies.some((policy) => policy.mode !== "none");
    $("#nodes .rows").dataset.empty = watching ? "No message is passing." : "Addresses are known only under a policy or in audit mode.";
    nodes.show(withPlaces(status.busiest_nodes, status));
  });
}
