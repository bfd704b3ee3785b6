// The pane beside the list: one file's attributes, contents and versions, and what can be done to it.

import { get, session, url, whyReadOnly } from "../shared/api.js";
import { fill, h } from "../shared/dom.js";
import { age, counted, moment, size } from "../shared/format.js";
import { icon } from "../shared/icons.js";
import { serial } from "../shared/live.js";
import { last, name, undisguised } from "../shared/names.js";
import { href } from "../shared/route.js";
import { badge, button, explain, failed, note, notice } from "../shared/widgets.js";
import { restore, undelete } from "./restoring.js";

/** @import { Deletion, Gets, Key, Preview } from "../shared/answers" */
/**
 * @typedef {object} Subject
 * @property {Key} path
 * @property {string} [at]
 * @property {Deletion} [deletion]
 * @property {string} [stamp] Differs when the file has changed.
 */

const KINDS = { directory: "Directory", stub: "Directory", file: "File", symlink: "Symlink", other: "Device, FIFO or socket" };

/** @param {Preview} preview @param {string} address */
function contents({ content, target }, address) {
  if (target) return h("div", { class: "preview" }, note("It points to ", name(target)));
  if (!content) return undefined;
  const box = h("div", { class: "preview", tabindex: 0, role: "region", "aria-label": "Preview" });
  const say = (/** @type {string} */ words) => fill(box, note(words));
  if (content.type === "image") fill(box, h("img", { src: address, alt: "", onerror: () => say("This image cannot be shown.") }));
  else if (content.type === "binary") say("It is not text. Download it to open it.");
  else if (content.type === "unreadable") say(content.cause);
  else if (!content.text) say("It is empty.");
  else fill(box, h("pre", {}, undisguised(content.text)), content.cut && note("This is only the start. Download it for the rest."));
  return box;
}

export class Details {
  /** @type {Subject | undefined} */
  #subject;
  /** The time of a version that the user has picked from the list. @type {string | undefined} */
  #version;
  #restored;
  #file = h("div", { class: "file" });
  #versions = h("div", { class: "versions" });
  element = h("aside", { class: "card details", "aria-label": "Details" }, this.#file, this.#versions);

  /** @param {(path: Key) => void} restored */
  constructor(restored) {
    this.#restored = restored;
    this.#load();
  }

  /** @param {Subject | undefined} subject */
  show(subject) {
    const old = this.#subject;
    if (JSON.stringify(subject) === JSON.stringify(old)) return;
    this.#subject = subject;
    if (subject?.path !== old?.path || subject?.at !== old?.at) {
      this.#version = undefined;
      // Until the new file is drawn, the buttons are those of the old one.
      this.element.inert = true;
    }
    this.#load();
  }

  /** Presses a button of the selected file, once that has been drawn. @param {"restore" | "download"} action */
  async press(action) {
    if (this.element.inert) await this.#load();
    this.#file.querySelector(`.icon-${action}`)?.parentElement?.click();
  }

  #load = serial(async () => {
    const [subject, version] = [this.#subject, this.#version];
    if (!subject) {
      this.element.inert = false;
      fill(this.#versions);
      return fill(this.#file, notice("file", "Nothing is selected", "Choose a file to see its contents and its versions."));
    }
    const { path } = subject;
    const at = version ?? subject.deletion?.instant ?? subject.at;
    const [preview, log] = await Promise.allSettled([get("preview", { path, at }), session.may_see_history && get("versions", { path })]);
    if (path !== this.#subject?.path || subject.at !== this.#subject.at) return;
    const hadFocus = this.#versions.contains(document.activeElement);
    const scrolled = this.element.inert ? 0 : this.#file.querySelector(".preview")?.scrollTop;
    if (preview.status === "fulfilled") this.#drawFile(subject, at, preview.value);
    else fill(this.#file, h("h2", {}, name(last(path))), failed(preview.reason));
    this.#file.querySelector(".preview")?.scrollTo({ top: scrolled });
    if (log.status === "rejected") fill(this.#versions, h("h3", {}, "Versions"), note(explain(log.reason)));
    else if (log.value) this.#drawVersions(log.value, at);
    else fill(this.#versions);
    this.element.inert = false;
    if (hadFocus) /** @type {HTMLElement | null} */ (this.#versions.querySelector("[aria-pressed=true]"))?.focus();
  });

  /** @param {Subject} subject @param {string | undefined} at @param {Preview} preview */
  #drawFile({ path, deletion }, at, preview) {
    const { kind } = preview;
    const isDirectory = kind === "directory";
    const address = url("download", { path, at, stamp: preview.stamp });
    const isLastState = deletion && !this.#version;
    const bringBack = async () => {
      // In the past, the name may have been used again since this deletion.
      if (!at || !await (isLastState && !this.#subject?.at ? undelete(path) : restore(path, at, isDirectory))) return;
      this.#version = undefined;
      this.#restored(path);
    };
    const summary = [kind === "file" ? size(preview.size) : KINDS[kind], `mode ${preview.mode.toString(8).padStart(3, "0")}`, `user ${preview.uid}`];
    fill(this.#file,
      h("h2", {}, icon(kind), name(last(path))),
      h("p", { class: "summary" }, `${summary.join(" · ")} · modified `, age(preview.modified * 1000)),
      isLastState ? h("p", { class: "callout bad" }, icon("trash"), `Deleted at ${moment(deletion.deleted)}`)
        : at && h("p", { class: "callout warm" }, icon("clock"), `As it was at ${moment(at)}`),
      h("div", { class: "actions" },
        at && button(isLastState ? "Restore" : "Restore this version", bringBack, { picture: "restore", tone: "primary", refusal: whyReadOnly }),
        kind === "file" && preview.content?.type !== "unreadable" && h("a", { class: "button", href: address, download: true }, icon("download"), "Download"),
        isDirectory && h("a", { class: "button", href: href({ view: "files", path, at }) }, icon("directory"), "Open")),
      at && whyReadOnly && note(whyReadOnly),
      contents(preview, address));
  }

  /** @param {Gets["versions"]} log @param {string | undefined} at */
  #drawVersions({ versions, omitted }, at) {
    const shown = versions.find((version) => version.time === at)
      ?? versions.find((version) => (at ? Date.parse(version.time) <= Date.parse(at) : version.current));
    const items = versions.map((version) => {
      const onclick = () => {
        this.#version = version.current && !this.#subject?.at ? undefined : version.time;
        this.#load();
      };
      return h("button", { "aria-pressed": String(version === shown), onclick },
        h("span", {}, moment(version.time)), version.current && badge("current", "good"),
        h("span", { class: "size" }, !version.directory && size(version.size)));
    });
    fill(this.#versions, h("h3", {}, counted(versions.length + omitted, "version")), ...items,
      omitted > 0 && note("These are the newest. ", h("code", {}, "granta log"), " lists them all."));
  }
}
