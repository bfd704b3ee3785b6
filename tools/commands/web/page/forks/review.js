// One fork: whether it can be merged, what it has changed, and the buttons that settle its fate.

import { get, isOffline, post, whyReadOnly } from "../shared/api.js";
import { ask, attempt } from "../shared/dialogs.js";
import { fill, h } from "../shared/dom.js";
import { age, counted } from "../shared/format.js";
import { icon } from "../shared/icons.js";
import { panel, poll } from "../shared/live.js";
import { join, keyOf, name, printed } from "../shared/names.js";
import { fileHref, href } from "../shared/route.js";
import { button, explain, note } from "../shared/widgets.js";
import { drawDiff } from "./diff.js";

/** @import { Fork, Key, Merged } from "../shared/answers" */
/** @import { Child } from "../shared/dom.js" */
/** @import { Icon } from "../shared/icons.js" */

/** @param {string} tone @param {Icon} picture @param {string} title @param {Child} words @param {Child[]} buttons */
const verdict = (tone, picture, title, words, ...buttons) =>
  h("div", { class: `verdict ${tone}` }, icon(picture), h("div", {}, h("strong", {}, title), h("p", {}, words)), ...buttons);

/**
 * @param {HTMLElement} element @param {Fork} fork @param {Key} path
 * @param {() => Promise<unknown>} changed Is called after a merge or a discard.
 * @param {AbortSignal} signal
 */
export function review(element, fork, path, changed, signal) {
  const { made } = fork;
  const origin = () => printed(fork.origin ?? "its origin");

  /** @param {Merged} plan @param {"fork" | "origin"} [prefer] */
  async function merge(plan, prefer) {
    const isWanted = await ask(prefer ? `Merge, and prefer the ${prefer}?` : "Merge this fork?", [
      h("p", {}, origin(), ` gets the ${counted(plan.changes, "change")} of `, name(path), ", all at once. The fork stays."),
      prefer && h("p", {}, `Each file in conflict is taken whole from the ${prefer}. What the ${prefer === "fork" ? "origin" : "fork"} did to it is not kept in `, origin(), "."),
    ], "Merge", prefer ? "danger" : "primary");
    if (!isWanted) return;
    await attempt("Nothing was merged", async () => {
      const { merged, changes, conflict_count } = await post("merge", { path, made, prefer });
      if (!merged) throw new Error(`the fork now has ${counted(conflict_count, "conflict")} with its origin`);
      return [`Merged ${counted(changes, "change")} into `, origin()];
    });
    await Promise.all([refresh(), changed()]);
  }

  async function discard() {
    const isWanted = await ask("Discard this fork?", [
      h("p", {}, name(path), " will be deleted, with any changes that have not been merged. Its origin is not touched."),
    ], "Discard", "danger");
    const isDone = isWanted && await attempt("It was not discarded", async () => {
      await post("discard", { path, made });
      return ["Discarded ", name(path)];
    });
    if (isDone) await changed();
  }

  /** @param {Merged["conflicts"][0]} conflict */
  function drawConflict({ path: place, cause }) {
    const key = keyOf(place);
    /** @param {string} label @param {Key | null} top */
    const link = (label, top) => key && top && h("a", { href: fileHref(join(top, key)) }, label);
    return h("li", {}, printed(place), h("span", { class: "muted" }, cause), link("In the origin", fork.origin_key), link("In the fork", path));
  }

  /** @param {Merged | { refusal: string }} plan @returns {Child[]} */
  function drawPlan(plan) {
    if ("refusal" in plan) return [verdict("", "lock", "It cannot be merged from here", explain(plan.refusal))];
    const { changes, conflicts, conflict_count, left_out } = plan;
    const leftOut = left_out.length > 0 && note("A merge leaves out what was made from a capability, or is on another server: ", printed(left_out.join(", ")));
    if (conflict_count > 0) {
      return [
        verdict("bad", "alert", counted(conflict_count, "conflict"), "Make the two sides agree, or choose the one that wins.",
          button("Merge, prefer origin", () => merge(plan, "origin")), button("Merge, prefer fork", () => merge(plan, "fork"))),
        h("ul", { class: "conflicts" }, ...conflicts.map(drawConflict)),
        leftOut,
      ];
    }
    return changes === 0 ? [] : [
      verdict("good", "check", "Ready to merge", `${counted(changes, "change")}, and no conflicts.`,
        button("Merge", () => merge(plan), { picture: "fork", tone: "primary" })),
      leftOut,
    ];
  }

  const [plan, changes] = [h("section", { class: "card plan", "aria-label": "Merging" }), h("div", { class: "changes" })];
  const loadPlan = async () => (whyReadOnly ? { refusal: whyReadOnly } : get("conflicts", { path }).catch((error) => {
    if (isOffline(error)) throw error;
    return { refusal: String(error.message) };
  }));
  const panels = [panel(plan, loadPlan, drawPlan), panel(changes, () => get("diff", { path }), (diff) => drawDiff(diff, path))];
  const refresh = () => Promise.all(panels.map((load) => load()));
  fill(element,
    h("header", {},
      h("div", {}, h("h1", {}, name(path)),
        h("p", { class: "muted" }, "Forked ", age(made), " from ",
          fork.origin_key ? h("a", { href: href({ view: "files", path: fork.origin_key }) }, name(fork.origin_key))
            : printed(fork.origin ?? "a directory that is gone, or out of your reach"))),
      h("a", { class: "button", href: href({ view: "files", path }) }, icon("directory"), "Browse"),
      button("Discard", discard, { picture: "trash", refusal: whyReadOnly })),
    plan, changes);
  poll(refresh, 5, signal);
}
