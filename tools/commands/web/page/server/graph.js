// The graph of directories, and the garbage collector's work on it.

import { get } from "../shared/api.js";
import { fill, h } from "../shared/dom.js";
import { counted, moment, number } from "../shared/format.js";
import { panel, poll } from "../shared/live.js";
import { printed } from "../shared/names.js";
import { card, facts, figure, legend, note, prose } from "../shared/widgets.js";
import { drawGraph } from "./drawing.js";

/** @import { Graph } from "../shared/answers" */
/** @import { View } from "../shared/route.js" */

const EVENTS_MAX = 12;

/** @type {View} */
export function graph(main, signal) {
  const [figures, picture, collector] = [h("div", { class: "figures" }), h("div", { class: "picture", tabindex: 0 }), h("div", { class: "body" })];
  /** The server only counts what it frees, so this is what the page has seen happen. @type {{ time: number, objects: number, names: string[] }[]} */
  const freed = [];
  /** The garbage that has been drawn, by number, with its names. @type {Map<string, string>} */
  const garbage = new Map();
  /** @type {Graph | undefined} */
  let latest;
  /** @type {number | undefined} */
  let collected;

  const refreshPicture = panel(picture, () => get("graph"), (graph) => {
    latest = graph;
    for (const { id, name, garbage: isGarbage } of graph.nodes) {
      if (isGarbage) garbage.set(id, name ?? `#${id}`);
      else garbage.delete(id);
    }
    const count = (/** @type {number} */ value) => `${graph.partial ? "At least " : ""}${number(value)}`;
    fill(figures, figure("Directories", count(graph.directories)), figure("Stubs", count(graph.stubs)),
      figure("In cycles", count(graph.in_cycles)), figure("Unreachable", graph.partial ? "Unknown" : number(graph.garbage)));
    const part = graph.partial ? "The graph is too large to read whole. " : "";
    return [drawGraph(graph), graph.nodes.length < graph.directories
      && note(prose(`${part}${number(graph.nodes.length)} directories are drawn: garbage, cycles and stubs first. \`granta graph\` prints them all.`))];
  });

  /** The server's counters when the picture was read. It is read again only if they move. */
  let pictured = "";

  async function loadCollector() {
    const { awaits_collector, collector_passes, collected_objects, freed_objects, commits } = await get("activity").catch(async (error) => {
      await refreshPicture();
      throw error;
    });
    const counters = [commits, freed_objects, collector_passes].join();
    if (pictured !== counters) await refreshPicture();
    pictured = counters;
    if (collected !== undefined && collected_objects > collected) {
      const gone = [...garbage].filter(([id]) => !latest?.nodes.some((node) => node.id === id));
      for (const [id] of gone) garbage.delete(id);
      freed.unshift({ time: Date.now(), objects: collected_objects - collected, names: gone.map(([, name]) => name) });
      freed.splice(EVENTS_MAX);
    }
    collected = collected_objects;
    return { awaits_collector, collector_passes, collected_objects, freed_objects };
  }

  const refresh = panel(collector, loadCollector, (counts) => [
    facts([
      ["State", counts.awaits_collector ? "A pass is due, or running" : "Nothing to do"],
      ["Passes", number(counts.collector_passes)],
      ["Collected", counted(counts.collected_objects, "object")],
      ["Freed in all", counted(counts.freed_objects, "object")],
    ]),
    note("These count from when fsd started. Only what a cycle holds needs the collector."),
    h("h3", {}, "Freed while you watched"),
    freed.length === 0 ? note("Nothing yet.") : h("ul", { class: "freed" }, ...freed.map(({ time, objects, names }) =>
      h("li", {}, h("strong", {}, counted(objects, "object")), h("span", { class: "muted" }, moment(time)),
        names.length > 0 && h("span", { class: "muted" }, "Among them: ", printed(names.slice(0, 8).join(", ")))))),
  ]);

  const key = legend([["line", "Home"], ["line stub", "Stub"], ["line cycle", "Cycle"], ["garbage", "Unreachable"]]);
  fill(main, figures, card("Directories", picture, key), card("Collector", collector));
  poll(refresh, 2, signal);
}
