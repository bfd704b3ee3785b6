// Asks before a change, and reports how it went.

import { fill, h } from "./dom.js";
import { icon } from "./icons.js";
import { button, explain } from "./widgets.js";

/** @import { Child } from "./dom.js" */

/**
 * Shows a dialog, and says whether the user chose `verb`. Enter alone never does.
 * @param {string} title @param {Child[]} body @param {string} [verb] @param {string} [tone]
 * @returns {Promise<boolean>}
 */
export function ask(title, body, verb, tone = "primary") {
  const cancel = button(verb ? "Cancel" : "Close", () => dialog.close());
  /** @type {HTMLDialogElement} */
  const dialog = h("dialog", { "aria-label": title }, h("h2", {}, title), h("div", {}, ...body),
    h("footer", {}, cancel, verb && button(verb, () => dialog.close("yes"), { tone })));
  document.body.append(dialog);
  dialog.showModal();
  cancel.focus();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    dialog.remove();
    resolve(dialog.returnValue === "yes");
  }));
}

export const toasts = h("div", { class: "toasts", role: "status" });

/**
 * Makes a change, and says whether it succeeded. A failure stays until it is closed.
 * @param {string} failure @param {() => Promise<Child[]>} change Gives the words for its success.
 */
export async function attempt(failure, change) {
  try {
    const toast = h("div", { class: "toast" }, icon("check"), h("span", {}, ...await change()));
    fill(toasts, toast);
    setTimeout(() => toast.remove(), 8000);
    return true;
  } catch (error) {
    await ask(failure, [explain(error)]);
    return false;
  }
}
