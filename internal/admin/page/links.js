// The links of one connection, under its row.

import { dropSelection, el, fill, foreign } from "./dom.js";
import { byteRate, bytes, messageRate, number } from "./format.js";
import { numbers, Table } from "./table.js";

/** @import { Connection, Link } from "./types" */
/** @import { ValueColumn } from "./table.js" */

const linksAtFirst = 20;
const moreLinks = 200;

/** @param {Link} link */
function verdict({ rule, would_refuse }) {
  if (!would_refuse) return [foreign(rule || "–", "quiet")];
  return [el("span", "warn", "Would be refused"), foreign(would_refuse, "detail")];
}

/** @type {ValueColumn<Link>[]} */
const columns = [
  { title: "Link", value: (l) => l.id, cell: (l) => [String(l.id)] },
  { title: "Direction", value: (l) => l.direction, cell: (l) => [l.direction] },
  { title: "Address", value: (l) => l.node, cell: (l) => [foreign(l.node), el("span", "quiet", l.type ? ` (${l.type})` : "")] },
  { title: "Rule", value: (l) => (l.would_refuse ? "" : ` ${l.rule ?? ""}`), cell: verdict },
  numbers("Msg rate", (l) => l.rate.messages, messageRate),
  numbers("Rate", (l) => l.rate.bytes, byteRate),
  numbers("Messages", (l) => l.messages, number),
  numbers("Bytes", (l) => l.bytes, bytes),
];

export class LinksPanel {
  /** @type {Link[]} */
  #links = [];
  #limit = linksAtFirst;
  #facts = el("p", "quiet");
  #warning = el("p", "warn");
  #rows = el("div", "rows");
  #more = el("button", "");
  #table;

  /** @param {number} id */
  constructor(id) {
    const table = el("table", "links");
    table.ariaLabel = `Links of connection ${id}`;
    this.#table = new Table(table, "Link", columns);
    this.#rows.append(table);
    this.element = el("div", "panel", this.#facts, this.#warning, this.#rows, this.#more);
    this.#more.onclick = () => {
      this.#limit = this.#links.length > this.#limit ? this.#limit + moreLinks : linksAtFirst;
      dropSelection();
      this.#showLinks();
    };
  }

  /** @param {Connection} c */
  show(c) {
    const messages = c.watched ? ` · ${number(c.rates.in.messages)} messages/s in, ${number(c.rates.out.messages)} out` : "";
    fill(this.#facts, `Connected to ${c.listener} since ${new Date(c.since).toLocaleString()}${messages}`);
    fill(this.#warning, ...(c.would_refuse ? ["This client would be refused: ", foreign(c.would_refuse)] : []));
    this.#rows.dataset.empty = c.watched
      ? "No link is attached."
      : "Its links are not watched, because it began with no policy and outside audit mode.";
    this.#links = c.links ?? [];
    this.#showLinks();
  }

  #showLinks() {
    this.#table.show(this.#links, this.#limit);
    const left = this.#links.length - this.#limit;
    this.#more.hidden = this.#links.length <= linksAtFirst && this.#more !== document.activeElement;
    fill(this.#more, left > 0 ? `Show more (${number(left)} left)` : "Show fewer");
  }
}
