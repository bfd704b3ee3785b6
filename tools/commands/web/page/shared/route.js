// Where the user is, kept in the address after `#`: `#files/a/b?at=TIME&select=NAME`.

import { canonical, join, last, parent } from "./names.js";

/** @import { Key } from "./answers" */
/**
 * @typedef {object} Route
 * @property {string} view
 * @property {Key} path
 * @property {string} [at] A time in the past.
 * @property {Key} [select]
 */
/**
 * Fills `main`, and keeps it live while `signal` lasts. It may return what to call for each route.
 * @typedef {(main: HTMLElement, signal: AbortSignal) => ((route: Route) => void) | void} View
 */

/** @returns {Route} */
export function current() {
  const [place = "", query = ""] = location.hash.slice(1).split("?");
  const [view, ...names] = place.split("/");
  const { at, select } = Object.fromEntries(query.split("&").map((pair) => pair.split("=")));
  return { view: view || "files", path: join(canonical(names.join("/"))), at: at || undefined, select: select && canonical(select) };
}

/** @param {Route} route */
export function href({ view, path, at, select }) {
  const query = [at && `at=${at}`, select && `select=${select}`].filter(Boolean).join("&");
  return `#${view}${path}${query && `?${query}`}`;
}

/** The address that shows a file, selected in its directory. @param {Key} path */
export const fileHref = (path) => href({ view: "files", path: parent(path), select: last(path) });

/** @param {Route} route */
export function go(route) {
  location.hash = href(route);
}

let timer = 0;

/**
 * Records a route that the view already shows, without a step for the Back button. It waits for a
 * pause, because browsers limit how often the address may change.
 * @param {Route} route
 */
export function remember(route) {
  const before = location.hash;
  clearTimeout(timer);
  timer = setTimeout(() => location.hash === before && history.replaceState(null, "", href(route)), 150);
}
