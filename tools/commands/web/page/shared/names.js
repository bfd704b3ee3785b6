// Names and paths. The page holds them as keys: their exact bytes, percent-encoded as in key.rs.
// Text is made from a key only to be shown, and is never sent back.

import { h } from "./dom.js";

/** @import { Key } from "./answers" */

const TAIL = "%[89AB][0-9A-F]";
/** The bytes of what may be one character, or else one byte. */
const CHARACTER = new RegExp(`(%[CD].${TAIL}|%E.(?:${TAIL}){2}|%F.(?:${TAIL}){3}|%..)`);
/** Characters that are invisible, end a line, or reorder the text around them. */
const UNPRINTABLE = /[\p{Cc}\u061c\u200b\u200e\u200f\u2028-\u202e\u2066-\u2069\ufeff\ufffe\uffff]/u;

/** The character that `bytes` encode, if it is safe to show. @param {string} bytes */
function printable(bytes) {
  try {
    const character = decodeURIComponent(bytes);
    return UNPRINTABLE.test(character) ? undefined : character;
  } catch {
    return undefined;
  }
}

/**
 * @template T
 * @param {Key} key @param {(escape: string) => T} mark Is given each unprintable byte, as `\xNN`.
 */
const decode = (key, mark) => key.split(CHARACTER).map((part, position) =>
  position % 2 === 0 ? part : printable(part) ?? mark(part.toLowerCase().replaceAll("%", "\\x")));

/** A key as plain text. @param {Key} key */
export const text = (key) => (key.includes("%") ? decode(key, String).join("") : key);

/** A key as an element, where an escaped byte looks unlike a real backslash. @param {Key} key */
export const name = (key) => h("bdi", { class: "name" }, ...decode(key, (escape) => h("span", { class: "escape" }, escape)));

/** A path that the server has already made printable. @param {string} path */
export const printed = (path) => h("bdi", { class: "name" }, path);

/** A file's text, with the characters that could disguise it spelt out. @param {string} content */
export const undisguised = (content) =>
  content.replace(/[\u202a-\u202e\u2066-\u2069]/g, (character) => `\\u${character.charCodeAt(0).toString(16)}`);

/** The key for a part of a URL, which a person may have typed. @param {string} part @returns {Key} */
export const canonical = (part) => part.replace(/%[0-9a-f]{2}|[^\w/.-]/gi, (found) => {
  const byte = found.length === 3 ? parseInt(found.slice(1), 16) : found.charCodeAt(0);
  const character = String.fromCharCode(byte);
  return /[\w/.-]/.test(character) ? character : `%${byte.toString(16).toUpperCase().padStart(2, "0")}`;
});

/** The key of a path that the server has made printable, unless that may have changed it. @param {string} path */
export const keyOf = (path) => (path.includes("\\x") ? undefined : canonical(encodeURIComponent(path)));

/** @param {Key} path */
export const components = (path) => path.split("/").filter(Boolean);
/** @param {Key[]} paths */
export const join = (...paths) => `/${paths.flatMap(components).join("/")}`;
/** @param {Key} path */
export const parent = (path) => join(...components(path).slice(0, -1));
/** @param {Key} path */
export const last = (path) => components(path).at(-1) ?? "/";
