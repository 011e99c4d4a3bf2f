// Tables whose headings sort them.

import { dropSelection, el, fill } from "./dom.js";

/** @import { Child } from "./dom.js" */

/**
 * @template Item
 * @typedef {object} Column
 * @property {string} title
 * @property {boolean} [numeric] It stands to the right, and sorts from the highest at first.
 * @property {(item: Item) => Child[]} cell
 */

/** @template Item @typedef {Column<Item> & { value: (item: Item) => string | number }} ValueColumn */

/**
 * A row of headings, and the order that they have chosen.
 * @template {{ title: string, numeric?: boolean }} C
 */
export class Headings {
  /** @param {C[]} columns @param {string} first the title of the column that sorts at first @param {() => void} onSort */
  constructor(columns, first, onSort) {
    this.column = columns.find(({ title }) => title === first) ?? columns[0];
    this.descending = Boolean(this.column.numeric);
    this.cells = new Map(columns.map((column) => {
      const button = el("button", "", column.title);
      button.onclick = () => {
        this.descending = column === this.column ? !this.descending : Boolean(column.numeric);
        this.column = column;
        this.#mark();
        dropSelection();
        onSort();
      };
      return [column, Object.assign(el("th", column.numeric ? "number" : "", button), { scope: "col" })];
    }));
    this.row = el("tr", "", ...this.cells.values());
    this.#mark();
  }

  #mark() {
    const direction = this.descending ? "descending" : "ascending";
    for (const [column, cell] of this.cells) cell.ariaSort = column === this.column ? direction : null;
  }
}

/**
 * Returns an empty cell. On a narrow screen the style puts the title before its content.
 * @param {{ title: string, numeric?: boolean }} column
 */
export function emptyCell({ title, numeric }) {
  const cell = el("td", numeric ? "number" : "");
  cell.dataset.title = title;
  return cell;
}

const collator = new Intl.Collator("en", { numeric: true });

/** @param {string | number} a @param {string | number} b */
const compare = (a, b) => (typeof a === "number" && typeof b === "number" ? a - b : collator.compare(String(a), String(b)));

/**
 * A table that has all its items, and sorts them itself. Its rows hold nothing that takes the focus.
 * @template Item
 */
export class Table {
  /** @type {Item[]} */
  #items = [];
  #limit = Infinity;
  #body = el("tbody", "");
  #columns;
  #headings;

  /** @param {HTMLElement} table @param {string} first the title of the column that sorts at first @param {ValueColumn<Item>[]} columns */
  constructor(table, first, columns) {
    this.#columns = columns;
    this.#headings = new Headings(columns, first, () => this.show(this.#items, this.#limit));
    table.append(el("thead", "", this.#headings.row), this.#body);
  }

  /** Sorts all the items, and shows the first of them. @param {Item[]} items */
  show(items, limit = Infinity) {
    this.#items = items;
    this.#limit = limit;
    const { column, descending } = this.#headings;
    const shown = items.toSorted((a, b) => compare(column.value(a), column.value(b)) * (descending ? -1 : 1)).slice(0, limit);
    const rows = this.#body.rows;
    shown.forEach((item, i) => {
      const row = rows[i] ?? this.#body.appendChild(el("tr", "", ...this.#columns.map(emptyCell)));
      this.#columns.forEach((column, j) => fill(row.cells[j], ...column.cell(item)));
    });
    while (rows.length > shown.length) this.#body.deleteRow(-1);
  }
}

/**
 * Returns a column of numbers.
 * @template Item
 * @param {string} title @param {(item: Item) => number} value @param {(n: number) => string} format
 * @returns {ValueColumn<Item>}
 */
export const numbers = (title, value, format) => ({ title, numeric: true, value, cell: (item) => [format(value(item))] });
