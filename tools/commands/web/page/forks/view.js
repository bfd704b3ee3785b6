// The list of forks, beside the review of one.

import { get } from "../shared/api.js";
import { fill, h } from "../shared/dom.js";
import { age, counted, size } from "../shared/format.js";
import { panel, poll } from "../shared/live.js";
import { name, printed } from "../shared/names.js";
import { current, href } from "../shared/route.js";
import { notice, prose } from "../shared/widgets.js";
import { review } from "./review.js";

/** @import { Fork } from "../shared/answers" */
/** @import { View } from "../shared/route.js" */

/** @param {Fork} fork */
function item({ key, origin, made, changes, bytes }) {
  const amount = changes === null ? "Changes are hidden" : changes === 0 ? "No changes" : `${counted(changes, "change")}, ${size(bytes ?? 0)}`;
  return h("a", { href: href({ view: "forks", path: key }) },
    h("strong", {}, name(key)),
    origin && h("span", {}, "from ", printed(origin)),
    h("span", {}, amount, " · ", age(made)));
}

/** @type {View} */
export function forks(main, signal) {
  const [list, detail] = [h("nav", { class: "card forks", "aria-label": "Forks" }), h("div", { class: "review" })];
  /** @type {Fork[]} */
  let all = [];
  /** The fork under review, and what stops its polling. @type {{ id: string, life: AbortController } | undefined} */
  let shown;

  function choose() {
    const { path } = current();
    const fork = all.find(({ key }) => key === path) ?? (path === "/" || shown ? all[0] : undefined);
    const address = fork ? href({ view: "forks", path: fork.key }) : undefined;
    for (const link of list.querySelectorAll("a")) link.ariaCurrent = link.hash === address ? "true" : null;
    // A fork that appears later must not take the place of the one that is being read.
    if (address && !signal.aborted) history.replaceState(null, "", address);
    const id = `${fork?.key} ${fork?.made}`;
    if (id === shown?.id) return;
    shown?.life.abort();
    shown = fork && { id, life: new AbortController() };
    if (fork && shown) review(detail, fork, fork.key, refresh, AbortSignal.any([signal, shown.life.signal]));
    else fill(detail, all.length > 0 && notice("fork", "There is no such fork", "Choose one from the list."));
  }

  // The age in seconds is left out, or every answer would differ from the last.
  const load = async () => (await get("forks")).map((fork) => ({ ...fork, age_seconds: undefined }));
  const draw = panel(list, load, (forks) => {
    all = forks;
    return forks.length > 0 ? forks.map(item)
      : [notice("fork", "There are no forks", prose("A fork is an instant copy of a directory, which can be merged back. `granta fork FROM PATH` makes one."))];
  });
  async function refresh() {
    const hadFocus = list.contains(document.activeElement) || document.activeElement === document.body;
    await draw();
    if (signal.aborted) return;
    choose();
    if (hadFocus && document.activeElement === document.body) chosen()?.focus({ preventScroll: true });
  }
  const chosen = () => /** @type {HTMLElement | null} */ (list.querySelector("[aria-current]"));

  list.addEventListener("keydown", (event) => {
    const now = document.activeElement;
    const next = { ArrowDown: now?.nextElementSibling, ArrowUp: now?.previousElementSibling, Home: list.firstElementChild, End: list.lastElementChild }[event.key];
    if (!(next instanceof HTMLAnchorElement)) return;
    event.preventDefault();
    next.focus();
    next.click();
  });
  fill(main, list, detail);
  poll(refresh, 3, signal);
  return choose;
}
