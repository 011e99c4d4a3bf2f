// The table of connections. The gateway filters, sorts and pages it.

import { closeConnection, getConnection, getConnections } from "./api.js";
import { columns, ConnectionRow } from "./connection-row.js";
import { $, arrange, dropSelection, el, fill, find, foreign, unlessSelected } from "./dom.js";
import { number } from "./format.js";
import { Headings } from "./table.js";

/** @import { Connection, ConnectionPage } from "./types" */

/** @typedef {{ page: ConnectionPage, held: Map<number, Connection | undefined> }} Answer */

const pageSize = 10;
const filter = find("#filter", HTMLInputElement);
const dialog = find("dialog", HTMLDialogElement);

export class Connections {
  /** @type {Map<number, ConnectionRow>} */
  #rows = new Map();
  /** Where each page after the first, up to the one shown, begins. @type {Record<string, string>[]} */
  #starts = [];
  /** @type {Record<string, string> | undefined} */
  #nextStart;
  /** The reader has asked for other rows, so those that are in use need not stay. */
  #turning = false;
  /** The ID that the dialog asks about. */
  #closing = 0;
  #headings = new Headings(columns, "ID", () => this.#turnTo([]));
  #refresh;

  /** @param {() => void} refresh leads to a call of load, and then of show */
  constructor(refresh) {
    this.#refresh = refresh;
    this.#headings.row.append(Object.assign(el("th", ""), { ariaLabel: "Action" }));
    $("#clients thead").append(this.#headings.row);
    let typing = 0;
    filter.oninput = () => {
      clearTimeout(typing);
      typing = setTimeout(() => this.#turnTo([]), 150);
    };
    $("#previous").onclick = () => this.#starts.length && this.#turnTo(this.#starts.slice(0, -1));
    $("#next").onclick = () => this.#nextStart && this.#turnTo([...this.#starts, this.#nextStart]);
    $("#cancel").onclick = () => dialog.close();
    $("#confirm").onclick = () => this.#close();
  }

  /** @param {Record<string, string>[]} starts */
  #turnTo(starts) {
    this.#starts = starts;
    this.#nextStart = undefined;
    this.#turning = true;
    dropSelection();
    this.#refresh();
  }

  /** @param {ConnectionRow} row */
  #holds(row) {
    return !this.#turning && (row.inUse || (dialog.open && row.c.id === this.#closing));
  }

  /**
   * Asks for the page, and for each row in use: that may have left the page, and needs all its links.
   * @returns {Promise<Answer>}
   */
  async load() {
    const sort = (this.#headings.descending ? "-" : "") + this.#headings.column.key;
    const wanted = [...this.#rows.values()].filter((row) => row.expanded || this.#holds(row));
    const [page, ...held] = await Promise.all([
      getConnections({ filter: filter.value, limit: String(pageSize), sort, ...this.#starts.at(-1) }),
      ...wanted.map((row) => (row.ended ? undefined : getConnection(row.c.id))),
    ]);
    return { page, held: new Map(wanted.map((row, i) => [row.c.id, held[i]])) };
  }

  /** @param {Answer} answer @param {number} now */
  show({ page, held }, now) {
    unlessSelected($("#clients"), () => {
      if (this.#starts.length && !page.connections.length) {
        this.#starts.pop();
        return this.#refresh();
      }
      this.#showRows({ page, held }, now);
      this.#showPaging(page);
    });
  }

  /** @param {Answer} answer @param {number} now */
  #showRows({ page, held }, now) {
    const rows = page.connections.map((c) => {
      const row = this.#rows.get(c.id) ?? new ConnectionRow(c, this.#refresh, () => this.#askToClose(c));
      row.show(held.get(c.id) ?? c, now);
      return row;
    });
    // A row in use that has left the page stays where it was.
    [...this.#rows.values()].forEach((row, place) => {
      if (rows.includes(row) || !this.#holds(row)) return;
      if (held.has(row.c.id)) row.show(held.get(row.c.id), now);
      rows.splice(place, 0, row);
    });
    const focused = $("#connections").contains(document.activeElement);
    arrange($("#connections"), rows.flatMap((row) => row.elements));
    if (focused && document.activeElement === document.body) filter.focus({ preventScroll: true });
    this.#rows = new Map(rows.map((row) => [row.c.id, row]));
    this.#turning = false;
  }

  /** @param {ConnectionPage} page */
  #showPaging({ connections, offset, matching, next }) {
    const end = offset + connections.length;
    const none = filter.value.trim() ? "No connection matches the filter." : "No client is connected.";
    const range = connections.length ? `${number(offset + 1)}–${number(end)} of ${number(matching)}` : none;
    const extra = this.#rows.size - connections.length;
    fill($("#range"), range, el("span", "", extra ? ` (and ${extra} kept while in use)` : ""));
    // Newest first, the gateway gives a cursor, which keeps a page still while clients arrive.
    if (next) this.#nextStart = { before: String(next) };
    else this.#nextStart = end < matching ? { offset: String(end) } : undefined;
    $("nav").hidden = !this.#starts.length && !this.#nextStart && !$("nav").contains(document.activeElement);
    $("#previous").ariaDisabled = String(!this.#starts.length);
    $("#next").ariaDisabled = String(!this.#nextStart);
  }

  /** Drops the rows and the question about one, for IDs mean something only to the process that gave them. */
  forget() {
    dialog.close();
    this.#rows.clear();
    fill($("#connections"));
  }

  /** @param {Connection} c */
  #askToClose(c) {
    this.#closing = c.id;
    fill($("#question"), `Close connection ${c.id}?`);
    fill($("#whom"), foreign(c.user), ` from ${c.address}`);
    fill($("#close-problem"));
    dropSelection();
    dialog.showModal();
  }

  async #close() {
    try {
      await closeConnection(this.#closing);
      dialog.close();
      this.#refresh();
    } catch (error) {
      fill($("#close-problem"), `Not closed: ${error instanceof Error ? error.message : error}`);
    }
  }
}
