// A list of any length. Only the rows on the screen have elements.

import { fill, h } from "../shared/dom.js";
import { age, size } from "../shared/format.js";
import { icon } from "../shared/icons.js";
import { name } from "../shared/names.js";
import { badge } from "../shared/widgets.js";

/** @import { Attributes, Key } from "../shared/answers" */
/** @import { Row } from "./rows.js" */
/**
 * @typedef {object} Owner
 * @property {(row: Row) => void} select
 * @property {(row: Row) => void} open
 * @property {() => void} up
 * @property {() => void} reveal Called when other rows come into view.
 */

/** In pixels. */
const ROW_HEIGHT = 34;
const SPARE_ROWS = 8;

export class List {
  /** @type {Row[]} */
  rows = [];
  /** The position of the selected row, or -1. */
  position = -1;
  /** @type {Map<Key, Attributes | null>} */
  attributes = new Map();
  /** Elements are reused while they would look the same, so that a click on one is not lost. @type {Map<string, HTMLElement>} */
  #drawn = new Map();
  #canvas = h("div", { role: "presentation" });
  #owner;
  element = h("div", { class: "list", role: "listbox", tabindex: 0, "aria-label": "Files" }, this.#canvas);

  /** @param {Owner} owner */
  constructor(owner) {
    this.#owner = owner;
    const reveal = () => {
      this.draw();
      owner.reveal();
    };
    this.element.style.setProperty("--row", `${ROW_HEIGHT}px`);
    this.element.addEventListener("scroll", reveal);
    this.element.addEventListener("keydown", (event) => this.#press(event));
    new ResizeObserver(reveal).observe(this.element);
  }

  get selected() {
    return this.rows[this.position];
  }

  /** The positions from which, and up to which, rows have elements. @returns {[number, number]} */
  get #range() {
    const { scrollTop, clientHeight } = this.element;
    return [Math.max(0, Math.floor(scrollTop / ROW_HEIGHT) - SPARE_ROWS), Math.ceil((scrollTop + clientHeight) / ROW_HEIGHT) + SPARE_ROWS];
  }

  get visible() {
    return this.rows.slice(...this.#range);
  }

  /** @param {Row[]} rows @param {Key | undefined} selected */
  show(rows, selected) {
    this.rows = rows;
    this.position = rows.findIndex((row) => row.key === selected);
    this.#canvas.style.height = `${rows.length * ROW_HEIGHT}px`;
    this.draw();
  }

  /** Selects the row at `position`, or the nearest one. @param {number} position */
  move(position) {
    this.position = Math.min(Math.max(position, 0), this.rows.length - 1);
    this.scrollToSelected();
    if (this.selected) this.#owner.select(this.selected);
  }

  scrollToSelected() {
    const top = Math.max(this.position, 0) * ROW_HEIGHT;
    this.element.scrollTop = Math.min(top, Math.max(this.element.scrollTop, top + ROW_HEIGHT - this.element.clientHeight));
    this.draw();
  }

  draw() {
    const old = this.#drawn;
    this.#drawn = new Map(this.visible.map((row, offset) => {
      const position = this.#range[0] + offset;
      const look = JSON.stringify([position, row, this.attributes.get(row.key)]);
      const element = old.get(look) ?? this.#row(row, position);
      old.delete(look);
      element.ariaSelected = String(position === this.position);
      element.ariaSetSize = String(this.rows.length);
      return [look, element];
    }));
    for (const element of old.values()) element.remove();
    let next = this.#canvas.firstElementChild;
    for (const element of this.#drawn.values()) {
      if (element === next) next = element.nextElementSibling;
      else this.#canvas.insertBefore(element, next);
    }
    this.element.setAttribute("aria-activedescendant", this.selected ? `row-${this.position}` : "");
  }

  /** @param {Row} row @param {number} position */
  #row(row, position) {
    const { deletion } = row;
    const attributes = deletion ? undefined : this.attributes.get(row.key);
    const kind = attributes?.kind ?? row.kind;
    const isDirectory = kind === "directory" || kind === "stub";
    const bytes = kind === "file" ? (deletion ?? attributes)?.size : undefined;
    const time = deletion?.deleted ?? (attributes ? attributes.modified * 1000 : undefined);
    const label = h("span", { class: "label" });
    const element = h("div", {
      id: `row-${position}`, class: deletion ? "row deleted" : "row", role: "option", "aria-posinset": position + 1,
      style: `top: ${position * ROW_HEIGHT}px`, onclick: () => this.move(position), ondblclick: () => this.#owner.open(row),
    }, label, h("span", { class: "size" }, bytes !== undefined && size(bytes)), h("span", { class: "when" }, time !== undefined && age(time)));
    const title = name(row.key);
    if (isDirectory && !deletion) {
      title.classList.add("opens");
      title.addEventListener("click", (event) => {
        event.stopPropagation();
        this.#owner.open(row);
      });
    }
    fill(label, icon(kind), title, deletion && badge("deleted", "bad"),
      attributes?.target && h("span", { class: "target" }, "→ ", name(attributes.target)));
    return element;
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    const page = Math.floor(this.element.clientHeight / ROW_HEIGHT) - 1;
    const step = { ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, End: Infinity, Home: -Infinity }[event.key];
    if (step) this.move(this.position + step);
    else if (["Backspace", "ArrowLeft"].includes(event.key)) this.#owner.up();
    else if (["Enter", "ArrowRight"].includes(event.key) && this.selected) this.#owner.open(this.selected);
    else return;
    event.preventDefault();
  }
}
