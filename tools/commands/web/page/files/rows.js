// Turns a directory's entries, and what was deleted from it, into one sorted list.

import { text } from "../shared/names.js";

/** @import { Deletion, Key, Kind, Listing } from "../shared/answers" */
/**
 * @typedef {object} Row
 * @property {Key} key From the directory. It has several names only for a deletion further down.
 * @property {Kind} kind
 * @property {string} folded The name in lower case, for the filter.
 * @property {string} order Sorts directories first, and `9` before `10`.
 * @property {Deletion} [deletion]
 */

/** @param {Key} key @param {Kind} kind @param {Deletion} [deletion] @returns {Row} */
function row(key, kind, deletion) {
  const folded = text(key).toLowerCase();
  const group = key.includes("/") ? 2 : Number(kind !== "directory");
  return { key, kind, folded, deletion, order: group + folded.replace(/\d+/g, (digits) => digits.padStart(12, "0")) };
}

/** @param {Row} a @param {Row} b */
const compare = (a, b) => (a.order === b.order ? (a.key < b.key ? -1 : 1) : a.order < b.order ? -1 : 1);

/** @param {Listing} listing */
export const entryRows = (listing) => listing.entries.map(([key, kind]) => row(key, kind)).sort(compare);

/**
 * Adds the last deletion before `at` of each name that `entries` lacks.
 * @param {Row[]} entries @param {Deletion[]} deletions The oldest first. @param {string | undefined} at
 */
export function withDeletions(entries, deletions, at) {
  const end = at ? Date.parse(at) : Infinity;
  const gone = new Map(deletions.filter(({ deleted }) => Date.parse(deleted) <= end).map((one) => [one.path, one]));
  if (gone.size === 0) return entries;
  for (const { key } of entries) gone.delete(key);
  return entries.concat([...gone.values()].map((one) => row(one.path, one.directory ? "directory" : "file", one))).sort(compare);
}
