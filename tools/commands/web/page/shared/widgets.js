// The small parts that the views share.

import { Failure } from "./api.js";
import { h } from "./dom.js";
import { icon } from "./icons.js";

/** @import { Child } from "./dom.js" */
/** @import { Icon } from "./icons.js" */

/** Text in which each `quoted` command is set as code. @param {string} words */
export const prose = (words) =>
  h("span", {}, ...words.split(/`([^`]*)`/).map((part, position) => (position % 2 ? h("code", {}, part) : part)));

/** A failure as a sentence. @param {unknown} error */
export function explain(error) {
  const words = error instanceof Error ? error.message : String(error);
  return prose(words.replace(/^[a-z]/, (letter) => letter.toUpperCase()));
}

/** Stands where there is nothing to show. @param {Icon} picture @param {string} title @param {Child[]} words */
export const notice = (picture, title, ...words) =>
  h("div", { class: "notice" }, icon(picture), h("strong", {}, title), h("p", {}, ...words));

/** @param {unknown} error */
export const failed = (error) => error instanceof Failure && error.status === 403
  ? notice("lock", "Not permitted", explain(error))
  : notice("alert", "Not available", explain(error));

export const loading = () => h("div", { class: "notice loading" }, "Loading…");

/** @param {Child[]} words */
export const note = (...words) => h("p", { class: "note" }, ...words);

/** @param {string} words @param {string} [tone] */
export const badge = (words, tone = "") => h("span", { class: `badge ${tone}` }, words);

/**
 * A button that ignores presses until its action has finished.
 * @param {string} label @param {() => unknown} action
 * @param {{ picture?: Icon, tone?: string, refusal?: string }} [options] A refusal disables it, and says why.
 */
export function button(label, action, { picture, tone = "", refusal } = {}) {
  const onclick = async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    try {
      await action();
    } finally {
      element.ariaBusy = null;
    }
  };
  const element = h("button", { class: `button ${tone}`, disabled: Boolean(refusal), title: refusal, onclick }, picture && icon(picture), label);
  return element;
}

/** @param {string} title @param {Element} body @param {Child} [aside] */
export const card = (title, body, aside) =>
  h("section", { class: "card", "aria-label": title }, h("header", {}, h("h2", {}, title), aside), body);

/** @param {string} label @param {string} value @param {Child[]} more */
export const figure = (label, value, ...more) =>
  h("div", { class: "figure" }, h("span", {}, label), h("strong", {}, value), ...more);

/** @param {[string, Child][]} rows */
export const facts = (rows) =>
  h("dl", { class: "facts" }, ...rows.flatMap(([term, value]) => (value ? [h("dt", {}, term), h("dd", {}, value)] : [])));

/** @param {string[]} headings One that starts with `>` is of a column of numbers. @param {Child[][]} rows */
export function table(headings, rows) {
  /** @param {number} column */
  const align = (column) => ({ class: headings[column]?.startsWith(">") && "number" });
  return h("table", { class: "table" },
    h("thead", {}, h("tr", {}, ...headings.map((heading, column) => h("th", align(column), heading.replace(">", ""))))),
    h("tbody", {}, ...rows.map((cells) => h("tr", {}, ...cells.map((cell, column) => h("td", align(column), cell))))));
}

/** @param {[string, Child][]} items The class of each swatch, and its meaning. */
export const legend = (items) =>
  h("ul", { class: "legend" }, ...items.map(([swatch, words]) => h("li", {}, h("i", { class: swatch }), words)));
