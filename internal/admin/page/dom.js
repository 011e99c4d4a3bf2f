// Building elements, and changing them without disturbing the reader.

/** @typedef {Node | string} Child */

/** @param {string} selector @param {ParentNode} root */
export const $ = (selector, root = document) => find(selector, HTMLElement, root);

/**
 * Returns an element that must exist.
 * @template {Element} T
 * @param {string} selector @param {new () => T} type @param {ParentNode} root
 */
export function find(selector, type, root = document) {
  const element = root.querySelector(selector);
  if (!(element instanceof type)) throw new Error(`the page has no ${type.name} at ${selector}`);
  return element;
}

/**
 * Children that are strings become text nodes: nothing on this page is ever parsed as markup.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {string} className @param {Child[]} children
 */
export function el(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/** Spells out invisible characters. @param {string} text */
export const visible = (text) => text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);

/**
 * A peer's text cannot reorder the text around it. The style cuts long text short, so the title has it all.
 * @param {string} text
 */
export function foreign(text, className = "") {
  const element = el("bdi", className, visible(text));
  if (text.length > 8) element.title = visible(text);
  return element;
}

/**
 * Sets an element's children, and leaves alone those that have not changed, so that screen readers stay quiet.
 * @param {Element} parent @param {Child[]} children
 */
export function fill(parent, ...children) {
  children.forEach((child, i) => {
    const fresh = typeof child === "string" ? new Text(child) : child;
    const old = parent.childNodes[i];
    if (!old) parent.append(fresh);
    else if (!old.isEqualNode(fresh)) old.replaceWith(fresh);
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

/**
 * Makes these the children, in this order. An element loses the focus when it is moved, so the others move around that one.
 * @param {Element} parent @param {Element[]} children
 */
export function arrange(parent, children) {
  const wanted = new Set(children);
  for (const old of [...parent.children]) if (!wanted.has(old)) old.remove();
  /** @type {Element | null} */
  let next = null;
  for (const child of children.toReversed()) {
    const inPlace = child.parentNode === parent && child.nextSibling === next;
    if (!inPlace && !child.contains(document.activeElement)) parent.insertBefore(child, next);
    next = child;
  }
}

/**
 * Updates a part of the page, unless text in it is selected: a row that moved or changed would take the selection along.
 * @param {HTMLElement} part @param {() => void} update
 */
export function unlessSelected(part, update) {
  const selection = getSelection();
  const selected = Boolean(selection?.rangeCount && !selection.isCollapsed && selection.getRangeAt(0).intersectsNode(part));
  if (!part.classList.toggle("paused", selected)) update();
}

/** A press on a button leaves text selected, and that would hold back what the button is for. */
export const dropSelection = () => getSelection()?.isCollapsed || getSelection()?.removeAllRanges();
