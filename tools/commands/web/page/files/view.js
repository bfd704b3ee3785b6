// The files of one directory, now or at a time in the past, with the deleted ones among them.

import { Failure, get, isOffline, post, session, whyReadOnly } from "../shared/api.js";
import { bindKeys, fill, h } from "../shared/dom.js";
import { counted, number } from "../shared/format.js";
import { icon } from "../shared/icons.js";
import { poll, serial } from "../shared/live.js";
import { components, join, last, name, parent } from "../shared/names.js";
import { current, go, href, remember } from "../shared/route.js";
import { button, explain, failed, loading, notice } from "../shared/widgets.js";
import { Details } from "./details.js";
import { List } from "./list.js";
import { restore } from "./restoring.js";
import { entryRows, withDeletions } from "./rows.js";
import { TimeSlider } from "./timeline.js";

/** @import { Deleted, Key } from "../shared/answers" */
/** @import { Route, View } from "../shared/route.js" */
/** @import { Row } from "./rows.js" */
/**
 * What was read of a directory. It has a stamp unless it has an error.
 * @typedef {{ path: Key, at?: string, stamp?: string, entries: Row[], omitted: number, error?: unknown }} Directory
 */

/** @type {Deleted} */
const NONE_DELETED = { deleted: [], omitted: 0, unsearched: 0 };
const TYPING_PAUSE_MS = 250;

class Files {
  #route = current();
  /** @type {Directory | undefined} */
  #directory;
  /** The directory's stamp when its rows were last refreshed. @type {string | undefined} */
  #stamp;
  /** The deletions for a path and the text of a search. @type {{ of: string, found: Deleted, error?: unknown } | undefined} */
  #deletions;
  /** Whether to scroll to the selected row when it appears. */
  #isSeeking = true;
  #typing = 0;

  #crumbs = h("nav", { class: "crumbs", "aria-label": "Path" });
  #search = h("input", { type: "search", placeholder: session.may_see_history ? "Filter, or find deleted files" : "Filter", "aria-label": "Search" });
  #showDeleted = h("input", { type: "checkbox", checked: session.may_see_history, disabled: !session.may_see_history });
  #restoreAll = button("Restore this directory", () => this.#restoreDirectory(), { picture: "restore", refusal: whyReadOnly });
  #empty = h("div", { class: "empty" });
  #footer = h("footer");
  #slider = new TimeSlider((at) => this.#change({ at }));
  #details = new Details((path) => this.#showRestored(path));
  #list = new List({
    select: (row) => this.#change({ select: row.key }),
    open: (row) => this.#open(row),
    up: () => this.#route.path !== "/" && go({ ...this.#route, path: parent(this.#route.path), select: last(this.#route.path) }),
    reveal: () => this.#list.visible.some((row) => !row.deletion && !this.#list.attributes.has(row.key)) && this.#loadAttributes(),
  });

  /** @param {HTMLElement} main @param {AbortSignal} signal */
  constructor(main, signal) {
    fill(main,
      h("div", { class: "toolbar" }, this.#crumbs, this.#restoreAll,
        h("label", { class: "switch" }, this.#showDeleted, "Show deleted"), h("label", { class: "search" }, icon("search"), this.#search)),
      this.#slider.element,
      h("section", { class: "card directory" },
        h("div", { class: "headings", "aria-hidden": "true" }, h("span", {}, "Name"), h("span", {}, "Size"), h("span", {}, "Changed")),
        this.#list.element, this.#empty, this.#footer),
      this.#details.element);
    this.#showDeleted.addEventListener("change", () => this.#filter());
    this.#search.addEventListener("input", () => this.#filter());
    this.#search.addEventListener("keydown", (event) => {
      if (!["ArrowDown", "Enter", "Escape"].includes(event.key)) return;
      event.preventDefault();
      this.#list.element.focus();
      if (event.key !== "Escape") return this.#list.move(0);
      this.#search.value = "";
      this.#filter();
    });
    bindKeys({
      "/": () => this.#search.select(),
      "[": () => this.#slider.step(-1),
      "]": () => this.#slider.step(1),
      n: () => this.#change({ at: undefined }),
      r: () => this.#details.press("restore"),
      d: () => this.#details.press("download"),
    }, signal);
    poll(() => this.#slider.refresh(), 5, signal);
    poll(() => this.#keepLive(), 2, signal);
  }

  /** @param {Route} route */
  show(route) {
    if (route.path !== this.#route.path) this.#search.value = "";
    this.#isSeeking = true;
    this.#route = route;
    this.#drawPlace();
    this.#drawRows();
    this.#reload();
    this.#list.element.focus();
  }

  /** Changes the time or the selection. @param {Partial<Route>} change */
  #change(change) {
    this.#route = { ...this.#route, ...change };
    remember(this.#route);
    if ("select" in change) return this.#drawDetails();
    this.#drawPlace();
    this.#loadDirectory();
  }

  /** @param {Row} row */
  #open(row) {
    const kind = row.deletion ? row.kind : this.#list.attributes.get(row.key)?.kind ?? row.kind;
    if (kind !== "directory" && kind !== "stub") return;
    go({ view: "files", path: join(this.#route.path, row.key), at: row.deletion?.instant ?? this.#route.at });
  }

  async #restoreDirectory() {
    const { path, at } = this.#route;
    if (at && await restore(path, at, true)) go({ view: "files", path });
  }

  /** @param {Key} path */
  #showRestored(path) {
    const route = { view: "files", path: parent(path), select: last(path) };
    this.#search.value = "";
    if (location.hash === href(route)) this.show(route);
    else go(route);
  }

  #filter() {
    this.#list.element.scrollTop = 0;
    this.#drawRows();
    clearTimeout(this.#typing);
    this.#typing = setTimeout(this.#loadDeletions, TYPING_PAUSE_MS);
  }

  get #isLoaded() {
    return this.#directory?.path === this.#route.path && this.#directory.at === this.#route.at;
  }

  /** What `#deletions` must be of, to be those that the user is asking for. */
  get #wanted() {
    return `${this.#route.path}?${this.#search.value}`;
  }

  #reload() {
    return Promise.all([this.#loadDirectory(), this.#loadDeletions()]);
  }

  /** Refreshes the rows on the screen, and reads the directory again only if it has changed. */
  async #keepLive() {
    const directory = this.#directory;
    if (!directory || !this.#isLoaded) return;
    if (!directory.at) await this.#loadAttributes();
    if (directory.error || isOffline(this.#deletions?.error) || this.#stamp !== directory.stamp) await this.#reload();
  }

  #loadDirectory = serial(async () => {
    const { path, at } = this.#route;
    const directory = await get("list", { path, at }).then(
      (listing) => ({ path, at, stamp: listing.stamp, entries: entryRows(listing), omitted: listing.omitted }),
      (error) => ({ path, at, entries: [], omitted: 0, error }));
    if (path !== this.#route.path) return;
    if (this.#directory?.path !== path) this.#list.attributes.clear();
    this.#directory = directory;
    this.#drawRows();
    await this.#loadAttributes();
  });

  #loadDeletions = serial(async () => {
    if (!this.#showDeleted.checked) return;
    const of = this.#wanted;
    this.#deletions = await get("deleted", { path: this.#route.path, text: this.#search.value || undefined })
      .then((found) => ({ of, found }), (error) => ({ of, found: NONE_DELETED, error }));
    this.#drawRows();
  });

  #loadAttributes = serial(async () => {
    const directory = this.#directory;
    if (!directory?.stamp) return;
    const rows = new Set([...this.#list.visible, this.#list.selected]);
    const names = [...rows].flatMap((row) => (row && !row.deletion ? [row.key] : []));
    try {
      const { stamp, attributes } = await post("attributes", { path: directory.path, at: directory.at, names });
      if (directory !== this.#directory) return;
      this.#stamp = stamp;
      this.#list.attributes = new Map(names.map((key, position) => [key, attributes[position] ?? null]));
      this.#list.draw();
      this.#drawDetails();
    } catch (error) {
      if (!isOffline(error)) this.#stamp = undefined;
    }
  });

  #drawPlace() {
    const { path, at } = this.#route;
    const names = components(path);
    /** @param {number} depth @param {Node | string} label */
    const crumb = (depth, label) => h("a", { href: href({ view: "files", path: join(...names.slice(0, depth)), at, select: names[depth] }) }, label);
    fill(this.#crumbs, crumb(0, "Files"), ...names.map((key, depth) => crumb(depth + 1, name(key))));
    this.#restoreAll.hidden = !at || path === "/";
    this.#slider.show(at);
  }

  #drawRows() {
    const directory = this.#directory?.path === this.#route.path ? this.#directory : undefined;
    const deletions = this.#showDeleted.checked && this.#deletions?.of === this.#wanted ? this.#deletions : undefined;
    const text = this.#search.value.toLowerCase();
    const entries = directory?.entries.filter((row) => row.folded.includes(text)) ?? [];
    const { deleted, omitted, unsearched } = deletions?.found ?? NONE_DELETED;
    const rows = directory && !directory.error ? withDeletions(entries, deleted, directory.at) : [];
    const isSearching = this.#showDeleted.checked && !deletions;
    this.#list.show(rows, this.#route.select);
    if (this.#isSeeking && directory) this.#list.scrollToSelected();
    this.#isSeeking &&= !directory || (Boolean(this.#route.select) && !this.#list.selected);
    if (entries.length > 0 && this.#isLoaded) this.#loadAttributes();
    this.#drawDetails();

    fill(this.#empty, rows.length === 0 && (!directory || isSearching ? loading() : this.#whyEmpty(directory)));
    const remarks = [
      directory && !directory.error && counted(entries.length, text ? "match" : "entry", text ? "matches" : "entries"),
      rows.length > entries.length && `${number(rows.length - entries.length)} deleted`,
      isSearching && text && "searching deleted files…",
      Boolean(directory?.omitted) && `${number(directory?.omitted ?? 0)} more are not listed`,
      omitted > 0 && `${counted(omitted, "older deletion")} left out`,
      unsearched > 0 && `${counted(unsearched, "directory", "directories")} could not be searched`,
    ];
    fill(this.#footer, remarks.filter(Boolean).join(" · "),
      Boolean(deletions?.error) && !directory?.error && h("span", {}, " · Deleted files are not shown. ", explain(deletions?.error)));
  }

  /** @param {Directory} directory */
  #whyEmpty({ error, at }) {
    if (error instanceof Failure && error.status === 404) {
      return at ? notice("clock", "This directory did not exist then", "Move the slider to another time.")
        : notice("directory", "There is no such directory", "If it has been deleted, look for it in the directory above.");
    }
    if (error) return failed(error);
    if (!this.#search.value) return notice("directory", at ? "This directory was empty then" : "This directory is empty");
    return notice("search", "Nothing matches", `No name here${this.#showDeleted.checked ? ", and no deleted name below," : ""} has that text in it.`);
  }

  #drawDetails() {
    const row = this.#list.selected;
    const stamp = row && this.#list.attributes.get(row.key)?.stamp;
    this.#details.show(row && { path: join(this.#route.path, row.key), at: this.#directory?.at, deletion: row.deletion, stamp });
  }
}

/** @type {View} */
export function files(main, signal) {
  const view = new Files(main, signal);
  return (route) => view.show(route);
}
