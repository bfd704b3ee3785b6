// Numbers, sizes and times, for people to read. Times are in the browser's zone.

import { h } from "./dom.js";

/** @param {number} value */
export const number = (value) => Math.round(value).toLocaleString("en");

/** Such as `1 file` or `2 directories`. @param {number} count @param {string} noun @param {string} [plural] */
export const counted = (count, noun, plural = `${noun}s`) => `${number(count)} ${count === 1 ? noun : plural}`;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(6, Math.floor(Math.log2(Math.max(bytes, 1) * 1.024) / 10));
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power > 0 && value < 100 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power]}`;
}

const DATE_AND_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" });
const RELATIVE = new Intl.RelativeTimeFormat("en");
/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["year", 31_557_600], ["month", 2_629_800], ["day", 86_400], ["hour", 3600], ["minute", 60]];

/** @param {string | number} time In RFC 3339, or in milliseconds since 1970. */
export function moment(time) {
  const date = new Date(time);
  return Number.isNaN(date.getTime()) ? "an unknown time" : DATE_AND_TIME.format(date);
}

/** @param {number} milliseconds */
function relative(milliseconds) {
  const seconds = (milliseconds - Date.now()) / 1000;
  const unit = UNITS.find(([, length]) => Math.abs(seconds) >= length);
  if (!unit) return seconds > 5 ? "in under a minute" : "just now";
  return RELATIVE.format(Math.trunc(seconds / unit[1]), unit[0]);
}

/** Such as `3 hours ago`, with the exact time as its tooltip. @param {string | number} time */
export function age(time) {
  const milliseconds = new Date(time).getTime();
  return h("time", { title: moment(time), "data-time": milliseconds }, relative(milliseconds));
}

/** Brings every age on the page up to date. */
export function refreshAges() {
  for (const element of document.querySelectorAll("time")) element.textContent = relative(Number(element.dataset.time));
}
