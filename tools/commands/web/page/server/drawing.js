// Draws the graph as trees that grow to the right, with the other links curving between them.

import { svg } from "../shared/dom.js";
import { counted, number } from "../shared/format.js";

/** @import { Graph, GraphLink, GraphNode } from "../shared/answers" */
/** @typedef {{ x: number, y: number }} Point The middle of a node's left side. */

const [WIDTH, HEIGHT, COLUMN, ROW, MARGIN] = [136, 26, 182, 38, 28];
const LABEL_MAX = 17;

/** Gives each leaf a row, and centres each other node on its children. @param {Graph} graph */
function layOut({ nodes, links }) {
  const tree = links.filter((link) => link.tree);
  const linked = new Set(links.filter((link) => !link.home).flatMap(({ from, to }) => [from, to]));
  for (const { from, to } of tree.toSorted((a, b) => b.to - a.to)) if (linked.has(to)) linked.add(from);
  // Branches with stubs go first and together, so that their links are short.
  tree.sort((a, b) => Number(linked.has(b.to)) - Number(linked.has(a.to)));
  /** @type {Point[]} */
  const points = [];
  let rows = 0;
  /** @param {number} node @param {number} depth @returns {number} */
  const place = (node, depth) => {
    const below = tree.filter(({ from }) => from === node).map(({ to }) => place(to, depth + 1));
    const y = below.length > 0 ? (Math.min(...below) + Math.max(...below)) / 2 : MARGIN + HEIGHT / 2 + ROW * rows++;
    points[node] = { x: MARGIN + depth * COLUMN, y };
    return y;
  };
  // The first top is the root. Garbage goes above it, where it is seen without scrolling.
  const tops = [...nodes.keys()].filter((node) => !tree.some(({ to }) => to === node));
  for (const top of [...tops.slice(1), ...tops.slice(0, 1)]) {
    place(top, 0);
    rows += 0.6;
  }
  return { points, width: Math.max(...points.map(({ x }) => x)) + COLUMN + MARGIN, height: MARGIN + (rows - 0.4) * ROW };
}

/** @param {Point} from @param {Point} to */
function curve(from, to) {
  const [x, y] = [from.x + WIDTH, from.y];
  if (to.x > from.x) return `M${x} ${y}C${x + 32} ${y} ${to.x - 32} ${to.y} ${to.x} ${to.y}`;
  if (to === from) return `M${x} ${y - 6}c40 -16 40 28 0 12`;
  if (to.x === from.x) return `M${x} ${y}C${x + 52} ${y} ${x + 52} ${to.y} ${x} ${to.y}`;
  // A link back to the left goes round the outside.
  const side = to.y < from.y ? 1 : -1;
  const [start, end] = [y + side * HEIGHT / 2, to.y + side * HEIGHT / 2];
  return `M${from.x + 24} ${start}C${from.x + 8} ${start + side * 20} ${to.x + WIDTH - 24} ${start + side * 26} ${to.x + WIDTH - 40} ${end}`;
}

/** @param {GraphLink} link @param {Point[]} points */
function drawLink({ from, to, name, home, in_cycle, tree }, points) {
  const [start, end] = [points[from], points[to]];
  const kind = in_cycle ? "cycle" : home ? "home" : "stub";
  return start && end && svg("path", { class: `link ${kind} ${home ? "" : "dashed"}`, d: curve(start, end), "marker-end": !(tree && kind === "home") && `url(#arrow-${kind})` },
    svg("title", {}, name));
}

/** @param {GraphNode} node @param {Point | undefined} point */
function drawNode({ id, name, entries, open, garbage, in_cycle, hidden }, point) {
  const label = [...name ?? `#${id}`];
  const room = LABEL_MAX - (hidden > 0 ? number(hidden).length + 2 : 0);
  const states = [counted(entries, "entry", "entries"), in_cycle && "in a cycle", garbage && "unreachable", open && "open in a client"];
  return point && svg("g", { class: `node ${in_cycle ? "cycle" : ""} ${garbage ? "garbage" : ""}`, transform: `translate(${point.x} ${point.y})` },
    svg("title", {}, `${label.join("")}: ${states.filter(Boolean).join(", ")}`),
    svg("rect", { y: -HEIGHT / 2, width: WIDTH, height: HEIGHT, rx: 6 }),
    svg("text", { x: 10, y: 4 }, label.length > room ? `${label.slice(0, room - 1).join("")}…` : label.join("")),
    hidden > 0 && svg("text", { class: "more", x: WIDTH - 7, y: 4 }, `+${number(hidden)}`));
}

/** @param {Graph} graph */
export function drawGraph(graph) {
  const { points, width, height } = layOut(graph);
  const arrows = ["home", "stub", "cycle"].map((kind) =>
    svg("marker", { id: `arrow-${kind}`, class: kind, markerUnits: "userSpaceOnUse", markerWidth: 8, markerHeight: 8, refX: 7, refY: 4, orient: "auto" },
      svg("path", { d: "M0 .5 7.5 4 0 7.5z" })));
  return svg("svg", { class: "drawing", width, height, role: "img", "aria-label": "The graph of directories" },
    svg("defs", {}, ...arrows),
    ...graph.links.map((link) => drawLink(link, points)),
    ...graph.nodes.map((node, position) => drawNode(node, points[position])));
}
