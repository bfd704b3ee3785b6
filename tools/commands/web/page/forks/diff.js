// Draws a fork's changes: a box for each, with the lines that differ.

import { h } from "../shared/dom.js";
import { counted, number } from "../shared/format.js";
import { join, printed, undisguised } from "../shared/names.js";
import { fileHref } from "../shared/route.js";
import { badge, explain, note, notice, prose } from "../shared/widgets.js";

/** @import { Change, Diff, Key, Patch } from "../shared/answers" */

const TONES = { added: "good", modified: "warm", deleted: "bad", renamed: "" };
/** Boxes start open until they have this many lines between them. */
const OPEN_LINES_MAX = 1500;

/** A line's text, with the part that differs from `other` marked. @param {string} line @param {string | undefined} other */
function marked(line, other) {
  if (other === undefined) return [line];
  const words = (/** @type {string} */ text) => text.match(/\w+|\s+|./gsu) ?? [];
  const [own, others] = [words(line), words(other)];
  const most = Math.min(own.length, others.length);
  let [start, end] = [0, 0];
  while (start < most && own[start] === others[start]) start++;
  while (start + end < most && own.at(-1 - end) === others.at(-1 - end)) end++;
  const [before, after] = [own.slice(0, start).join(""), own.slice(own.length - end).join("")];
  return (before + after).trim() ? [before, h("mark", {}, own.slice(start, own.length - end).join("")), after] : [line];
}

/** Where N removed lines are followed by N added ones, pairs their positions both ways. @param {string[]} lines */
function pairs(lines) {
  /** @type {Map<number, number>} */
  const partners = new Map();
  for (const { 0: run, index } of lines.map((line) => line[0]).join("").matchAll(/-+\++/g)) {
    const half = run.indexOf("+");
    if (half * 2 !== run.length) continue;
    for (let at = index; at < index + half; at++) partners.set(at, at + half).set(at + half, at);
  }
  return partners;
}

/** @param {Patch} patch */
function hunks(patch) {
  const lines = patch.lines.map(undisguised);
  const partners = pairs(lines);
  let [before, after] = [0, 0];
  return h("table", { class: "hunks" }, h("tbody", {}, ...lines.map((line, position) => {
    const sign = line[0];
    if (sign === "@" || sign === "\\") {
      const starts = /^@@ -(\d+)\S* \+(\d+)/.exec(line);
      if (starts) [before, after] = [Number(starts[1]), Number(starts[2])];
      return h("tr", { class: "gap" }, h("td"), h("td"), h("td"), h("td", {}, line));
    }
    return h("tr", { class: sign === "+" ? "added" : sign === "-" && "removed" },
      h("td", {}, sign !== "+" && String(before++)), h("td", {}, sign !== "-" && String(after++)), h("td", {}, sign),
      h("td", {}, ...marked(line.slice(1), lines[partners.get(position) ?? -1]?.slice(1))));
  })));
}

/** @param {Change} change @param {Key} fork @param {boolean} isOpen */
function box({ kind, path, from, key, patch }, fork, isOpen) {
  const place = key && kind !== "deleted" && join(fork, key);
  const heading = [
    badge(kind, TONES[kind]),
    h("span", { class: "path" }, from && printed(from), from && " → ", printed(path)),
    patch?.old_mode && h("span", { class: "muted" }, `mode ${patch.old_mode.slice(-3)} → ${patch.new_mode?.slice(-3)}`),
    patch?.binary && h("span", { class: "muted" }, "binary, or too large to compare"),
    patch && patch.added > 0 && h("span", { class: "plus" }, `+${number(patch.added)}`),
    patch && patch.removed > 0 && h("span", { class: "minus" }, `−${number(patch.removed)}`),
    place && h("a", { href: fileHref(place) }, "View"),
  ];
  if (!patch || patch.added + patch.removed === 0) return h("div", { class: "card change" }, h("div", { class: "heading" }, ...heading));
  const element = h("details", { class: "card change", open: isOpen }, h("summary", { class: "heading" }, ...heading));
  const draw = () => element.append(hunks(patch), patch.cut ? note(prose("There is more. `granta diff --patch` prints it all.")) : "");
  if (isOpen) draw();
  else element.addEventListener("toggle", draw, { once: true });
  return element;
}

/** @param {Diff} diff @param {Key} fork */
export function drawDiff({ changes, omitted, patch_error }, fork) {
  if (changes.length === 0) return [h("div", { class: "card" }, notice("check", "No changes", "The fork is as it was made, or as it was last merged."))];
  let lines = 0;
  return [
    patch_error && note("Only the names of the changes are shown. ", explain(patch_error)),
    ...changes.map((change) => box(change, fork, (lines += change.patch?.lines.length ?? 0) <= OPEN_LINES_MAX)),
    omitted > 0 && note(prose(`${counted(omitted, "more change")} not shown. \`granta diff\` lists them all.`)),
  ];
}
