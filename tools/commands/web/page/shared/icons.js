// Line drawings on a grid of 16 by 16.

import { svg } from "./dom.js";

/** @param {number} x @param {number} y @param {number} r */
const circle = (x, y, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
const FOLDER = "M1.75 4a1 1 0 0 1 1-1H6l1.5 1.75h5.75a1 1 0 0 1 1 1V12a1 1 0 0 1-1 1H2.75a1 1 0 0 1-1-1z";

const PATHS = {
  directory: FOLDER,
  stub: `${FOLDER}M5.5 9h5M9 7.5 10.5 9 9 10.5`,
  file: "M3.5 2.75a1 1 0 0 1 1-1H9l3.5 3.5v8a1 1 0 0 1-1 1h-7a1 1 0 0 1-1-1zM9 2v3.5h3.25",
  symlink: "M3 13V9.5A3.5 3.5 0 0 1 6.5 6H13M10 3l3 3-3 3",
  other: "M8 2l6 6-6 6-6-6z",
  fork: `${circle(4.5, 3.5, 1.5)}${circle(4.5, 12.5, 1.5)}${circle(11.5, 4.5, 1.5)}M4.5 5v6M11.5 6c0 3-7 2-7 5`,
  graph: `${circle(3.5, 8, 1.75)}${circle(12, 3.75, 1.75)}${circle(12, 12.25, 1.75)}M5.1 7.2l5.3-2.7M5.1 8.8l5.3 2.7M12 5.5v5`,
  space: `${circle(8, 8, 6)}M8 2v6l4.25 4.25`,
  pulse: "M1.5 8.5h3l2-5.5 3 10 2-4.5h3",
  clock: `${circle(8, 8, 6)}M8 4.75V8l2.25 1.5`,
  search: `${circle(7, 7, 4.5)}M10.5 10.5 14 14`,
  restore: "M2.5 2.75v3.5H6M2.8 6.2A5.5 5.5 0 1 1 2.7 9.5",
  download: "M8 2v8M4.75 7 8 10.25 11.25 7M2.5 13.5h11",
  trash: "M2.5 4.25h11M6 4V2.25h4V4M4 4.5l.6 9.25h6.8L12 4.5",
  check: `${circle(8, 8, 6)}M5.5 8.25l1.75 1.75 3.25-3.75`,
  alert: "M8 2.25 14.25 13.25H1.75zM8 6.5v3M8 11.3v.1",
  lock: "M3.5 7.25h9v6.5h-9zM5.5 7V5a2.5 2.5 0 0 1 5 0v2",
  theme: `${circle(8, 8, 6)}M8 2v12M8 5h5M8 8h6M8 11h5`,
  keys: "M1.5 4h13v8h-13zM4.5 6.75h.1M8 6.75h.1M11.4 6.75h.1M5 9.5h6",
};

/** @typedef {keyof typeof PATHS} Icon */

/** @param {Icon} name */
export const icon = (name) =>
  svg("svg", { class: `icon icon-${name}`, viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d: PATHS[name] }));
