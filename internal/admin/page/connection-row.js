// One connection in the table.

import { dropSelection, el, fill, foreign } from "./dom.js";
import { byteRate, bytes, duration, number } from "./format.js";
import { LinksPanel } from "./links.js";
import { emptyCell } from "./table.js";

/** @import { Connection } from "./types" */
/** @import { Column } from "./table.js" */

/** @param {Connection} c */
function auditNote({ would_refuse, links }) {
  if (would_refuse) return "would be refused";
  return links?.some((link) => link.would_refuse) ? "link would be refused" : "";
}

/** Only an IPv6 address is long enough to need a second line. @param {Connection} c */
const address = (c) => (c.address.startsWith("[") ? foreign(c.address) : c.address);

/** Each has the key by which the gateway sorts. @type {(Column<ConnectionRow> & { key: string })[]} */
export const columns = [
  { title: "ID", key: "id", numeric: true, cell: ({ c }) => [String(c.id)] },
  { title: "User", key: "user", cell: ({ c }) => [foreign(c.user), el("span", "detail warn", auditNote(c))] },
  { title: "Address", key: "address", cell: ({ c }) => [address(c)] },
  { title: "Login", key: "mechanism", cell: ({ c }) => [c.mechanism || "none", el("span", c.tls ? "quiet" : "warn", c.tls ? "\u00a0TLS" : " no\u00a0TLS")] },
  { title: "Route", key: "route", cell: ({ c }) => [c.route, foreign(c.vhost, "detail")] },
  { title: "Upstream", key: "upstream", cell: ({ c }) => [foreign(c.upstream, "quiet")] },
  { title: "Age", key: "age", numeric: true, cell: ({ age }) => [duration(age)] },
  { title: "Rate in", key: "rate_in", numeric: true, cell: ({ c, ended }) => [byteRate(ended ? 0 : c.rates.in.bytes)] },
  { title: "Rate out", key: "rate_out", numeric: true, cell: ({ c, ended }) => [byteRate(ended ? 0 : c.rates.out.bytes)] },
  { title: "In", key: "bytes_in", numeric: true, cell: ({ c }) => [bytes(c.bytes_in)] },
  { title: "Out", key: "bytes_out", numeric: true, cell: ({ c }) => [bytes(c.bytes_out)] },
  { title: "Links", key: "links", numeric: true, cell: ({ toggle }) => [toggle] },
];

/** The same elements show a connection for as long as it is in the table, so that they keep the keyboard's focus. */
export class ConnectionRow {
  age = 0;
  ended = false;
  toggle = el("button", "toggle");
  #close = el("button", "close", "Close");
  #row = el("tr", "", ...columns.map(emptyCell), el("td", "", this.#close));
  /** @type {{ panel: LinksPanel, row: HTMLElement } | undefined} */
  #details;

  /** @param {Connection} c @param {() => void} onToggle @param {() => void} onClose */
  constructor(c, onToggle, onClose) {
    this.c = c;
    this.#row.dataset.id = String(c.id);
    this.#close.ariaLabel = `Close connection ${c.id}`;
    this.#close.onclick = () => this.ended || onClose();
    this.toggle.ariaExpanded = "false";
    this.toggle.onclick = () => {
      dropSelection();
      if (this.#details) this.#collapse();
      else this.#expand();
      this.toggle.ariaExpanded = String(this.expanded);
      onToggle();
    };
  }

  #expand() {
    const panel = new LinksPanel(this.c.id);
    panel.show(this.c);
    this.#details = { panel, row: el("tr", "expansion", Object.assign(el("td", "", panel.element), { colSpan: columns.length + 1 })) };
    this.#row.after(this.#details.row);
  }

  #collapse() {
    this.#details?.row.remove();
    this.#details = undefined;
  }

  get expanded() {
    return Boolean(this.#details);
  }

  get inUse() {
    return this.expanded || this.#row.contains(document.activeElement);
  }

  get elements() {
    return this.#details ? [this.#row, this.#details.row] : [this.#row];
  }

  /** @param {Connection | undefined} c nothing once it has ended, and the last that was known stays @param {number} now */
  show(c, now) {
    this.ended = !c;
    if (c) {
      this.c = c;
      this.age = now - Date.parse(c.since);
      this.#details?.panel.show(c);
    } else {
      fill(this.#close, "Ended");
      this.#close.ariaLabel = `Connection ${this.c.id} has ended`;
      this.#close.ariaDisabled = "true";
    }
    for (const element of this.elements) element.classList.toggle("ended", this.ended);
    const { id, watched, link_count } = this.c;
    fill(this.toggle, watched ? number(link_count) : "–");
    this.toggle.ariaLabel = `Links of connection ${id}: ${watched ? link_count : "not watched"}`;
    columns.forEach((column, i) => fill(this.#row.cells[i], ...column.cell(this)));
  }
}
