// Brings things back from the past. Each function says whether it changed the store.

import { post } from "../shared/api.js";
import { ask, attempt } from "../shared/dialogs.js";
import { h } from "../shared/dom.js";
import { moment } from "../shared/format.js";
import { name } from "../shared/names.js";

/** @import { Key } from "../shared/answers" */

/** This overwrites nothing, so it does not ask. @param {Key} path */
export const undelete = (path) => attempt("It was not restored", async () => {
  await post("undelete", { path });
  return ["Restored ", name(path)];
});

/** @param {Key} path @param {string} at @param {boolean} isDirectory */
export async function restore(path, at, isDirectory) {
  const isWanted = await ask(isDirectory ? "Restore this directory?" : "Restore this version?", [
    h("p", {}, name(path), ` will be as it was at ${moment(at)}.`, isDirectory && " Anything that was added to it since will be removed."),
    h("p", {}, "What is there now goes into history, from where you can restore it in turn."),
  ], "Restore");
  return isWanted && attempt("It was not restored", async () => {
    const { instant } = await post("restore", { path, at });
    return ["Restored ", name(path), ` as it was at ${moment(instant)}`];
  });
}
