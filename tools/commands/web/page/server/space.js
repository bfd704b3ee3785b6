// How full the store is, what takes the space, and where in the image it lies.

import { get, session } from "../shared/api.js";
import { fill, h } from "../shared/dom.js";
import { counted, number, size } from "../shared/format.js";
import { panel, poll } from "../shared/live.js";
import { printed } from "../shared/names.js";
import { badge, button, card, facts, figure, legend, note, notice, prose, table } from "../shared/widgets.js";

/** @import { Cells, Consumer, Health, Quota, Usage } from "../shared/answers" */
/** @import { View } from "../shared/route.js" */

/** A store with fewer objects than this is measured as soon as the view opens. */
const SMALL_STORE_OBJECTS = 50_000;

/** @param {[string, number][]} parts The class and the size of each. @param {number} whole */
const meter = (parts, whole) => h("div", { class: "meter" },
  ...parts.map(([kind, bytes]) => bytes > 0 && h("i", { class: kind, style: `width: ${100 * bytes / whole}%` })));

/** @param {Health["status"]} status */
function drawTotals({ capacity_bytes, free_bytes, history_bytes, pinned_bytes, host_limited }) {
  /** @type {[string, string, number, string][]} */
  const parts = [
    ["present", "Files", Math.max(0, capacity_bytes - free_bytes - pinned_bytes), "What exists now"],
    ["pinned", "Pinned history", pinned_bytes, "For snapshots, forks, keeps and clones"],
    ["history", "Automatic history", history_bytes, "Given up when space runs short"],
    ["unused", "Unused", Math.max(0, free_bytes - history_bytes), host_limited ? "Limited by the host's disk" : "Holds neither files nor history"],
  ];
  return [
    h("p", { class: "headline" }, h("strong", {}, size(free_bytes)), ` available of ${size(capacity_bytes)}`),
    meter(parts.map(([kind, , bytes]) => [kind, bytes]), capacity_bytes),
    h("div", { class: "parts" }, ...parts.map(([kind, label, bytes, words]) => figure(label, size(bytes), h("small", {}, words), h("i", { class: kind })))),
  ];
}

/** @param {Quota} quota */
function drawQuota({ bytes, limit_bytes, objects, limit_objects }) {
  if (bytes === null) return [note("No quota applies to this directory.")];
  return [
    h("p", { class: "headline" }, h("strong", {}, size(bytes)), limit_bytes === null ? " used" : ` used of ${size(limit_bytes)}`),
    limit_bytes !== null && meter([["present", bytes]], limit_bytes),
    facts([["Objects", number(objects ?? 0) + (limit_objects === null ? "" : ` of ${number(limit_objects)}`)]]),
  ];
}

/** @param {Cells} map */
function drawMap({ cells, cylinders_per_cell }) {
  const sum = (/** @type {"free_bytes" | "scattered_bytes"} */ field) => cells.reduce((total, cell) => total + cell[field], 0);
  const scattered = Math.floor(100 * sum("scattered_bytes") / Math.max(1, sum("free_bytes")));
  const columns = cells.length > 128 ? 64 : 32;
  return [
    h("div", { class: "cylinders", role: "img", "aria-label": "The use of each cylinder", style: `--columns: ${columns}` },
      ...cells.map(({ bytes, free_bytes, scattered_bytes }, position) => h("div",
        { title: `Cylinder ${position * cylinders_per_cell}: ${size(bytes - free_bytes)} in use, ${size(scattered_bytes)} free in small pieces` },
        scattered_bytes > 0 && h("i", { class: "scattered", style: `height: ${100 * scattered_bytes / bytes}%` }),
        free_bytes < bytes && h("i", { class: "present", style: `height: ${100 * (1 - free_bytes / bytes)}%` })))),
    note(prose(`Each cell is ${counted(cylinders_per_cell, "cylinder")} of the image (${size(Math.max(0, ...cells.map(({ bytes }) => bytes)))}). ${scattered}% of the free space is in pieces under 512 KiB.${scattered >= 25 ? " `granta compact` gathers them." : ""}`)),
  ];
}

/** @param {Usage} usage */
function drawUsage({ entries, omitted, snapshots, forks }) {
  const most = Math.max(1, ...[entries, snapshots, forks].flat().map((one) => one.present_bytes + one.past_bytes));
  /** @param {Consumer[]} consumers @param {string} [kind] */
  const rows = (consumers, kind) => consumers.map(({ name, present_bytes, past_bytes, frees_bytes }) => [
    h("span", { class: "consumer" }, printed(name), kind && badge(kind)),
    meter([["present", present_bytes], [kind ? "pinned" : "history", past_bytes]], most), size(present_bytes), size(past_bytes), size(frees_bytes),
  ]);
  const all = [...rows(entries), ...rows(forks, "fork"), ...rows(snapshots, "snapshot")];
  if (all.length === 0) return [notice("space", "The store is empty")];
  return [table(["Name", "", ">Now", ">Past", ">Deleting frees"], all), omitted > 0 && note(`${counted(omitted, "smaller entry", "smaller entries")} left out.`)];
}

/** @type {View} */
export function space(main, signal) {
  const [totals, quota, map] = [h("div", { class: "body" }), h("div", { class: "body" }), h("div", { class: "body" })];
  const usage = h("div", { class: "usage" }, notice("space", "Not measured yet", "Measuring reads the whole catalog, which takes a while in a large store."));
  let isMeasured = Boolean(session.rights);
  const measure = button("Measure", () => panel(usage, () => get("usage"), drawUsage)(),
    { refusal: session.rights ? "Only the administrator may, and not through a capability." : undefined });
  if (session.rights) fill(usage, notice("lock", "Not permitted", measure.title));
  fill(main, session.rights && card("Quota", quota), card("Store", totals),
    card("Cylinder map", map, legend([["present", "In use"], ["scattered", "Free, in small pieces"]])), card("What takes the space", usage, measure));
  async function loadStatus() {
    const { status } = await get("health");
    if (!isMeasured && status.objects < SMALL_STORE_OBJECTS) measure.click();
    isMeasured = true;
    return status;
  }
  poll(panel(totals, loadStatus, drawTotals), 2, signal);
  // Each reading of the map makes the server write a checkpoint.
  poll(panel(map, () => get("map"), drawMap), 10, signal);
  if (session.rights) poll(panel(quota, () => get("quota"), drawQuota), 2, signal);
}
