// The server's load, its health, its clients and its grants.

import { get, session } from "../shared/api.js";
import { fill, h, svg } from "../shared/dom.js";
import { age, counted, moment, number, size } from "../shared/format.js";
import { icon } from "../shared/icons.js";
import { panel, poll } from "../shared/live.js";
import { printed } from "../shared/names.js";
import { badge, card, facts, figure, note, notice, prose, table } from "../shared/widgets.js";

/** @import { Activity, Client, Grant, Health } from "../shared/answers" */
/** @import { View } from "../shared/route.js" */
/** @typedef {{ requests: number, read: number, written: number }} Rates */

const SAMPLES_MAX = 60;
const ROWS_MAX = 200;

/** @param {number[]} values */
function sparkline(values) {
  const most = Math.max(1, ...values);
  const left = SAMPLES_MAX - values.length;
  const line = values.map((value, position) => `${left + position},${30 - 28 * value / most}`).join(" ");
  return svg("svg", { class: "sparkline", viewBox: `0 0 ${SAMPLES_MAX - 1} 31`, preserveAspectRatio: "none", "aria-hidden": "true" },
    svg("polygon", { points: `${left},31 ${line} ${SAMPLES_MAX - 1},31` }), svg("polyline", { points: line }));
}

/** @param {Health} health */
function drawHealth({ status, problems, cluster }) {
  const tones = { current: "good", syncing: "warm", failed: "bad" };
  /** @param {[string, Element][]} items */
  const lines = (items) => h("div", { class: "lines" }, ...items.map(([words, state]) => h("div", {}, words && printed(words), state)));
  return [
    problems.length === 0 && h("p", { class: "callout good" }, icon("check"), "The server reports no problems."),
    ...problems.map((problem) => h("p", { class: "callout bad" }, icon("alert"), prose(problem))),
    facts([
      ["Server", `fsd ${status.version} at ${session.server}`],
      ["Images", lines(status.replicas.map(({ image, state }) => [image, badge(state, tones[state])]))],
      ["Members", cluster && lines(cluster.members.map(({ name, reachable }) => [name, reachable ? badge("up", "good") : badge("down", "bad")]))],
      ["Contents", `${counted(Math.max(0, status.objects - status.indices), "file")}, ${counted(status.indices, "directory", "directories")}`],
      ["History", counted(status.instants, "past state") + (status.oldest_instant ? `, back to ${moment(status.oldest_instant)}` : "")],
      ["Retention", h("code", {}, status.ladder)],
      ["Cache", `${size(status.cache_bytes)} of ${size(status.cache_limit_bytes)}`],
      ["Open", `${counted(status.connections, "connection")}, ${counted(status.transactions, "transaction")}`],
    ]),
  ];
}

/** @param {number} count */
const leftOut = (count) => count > ROWS_MAX && note(`${number(count - ROWS_MAX)} more are not shown.`);

/** @param {Grant[]} grants */
function drawGrants(grants) {
  if (grants.length === 0) return [notice("lock", "There are no grants", prose("`granta grant` gives a guest one directory."))];
  return [table(["Grant", "Path", "Rights", "User", "Made", "Expires"], grants.slice(0, ROWS_MAX).map(({ id, path, rights, uid, ticket, made, expires }) => [
    String(id), printed(path.replace(/^\.\/?/, "/")), h("span", {}, h("code", {}, rights), " ", ticket && badge(`${ticket} ticket`)),
    String(uid ?? "any"), age(made), expires ? age(expires) : "never",
  ])), leftOut(grants.length)];
}

/** @param {(Client & Rates)[]} clients */
const drawClients = (clients) => [
  table(["Client", "Path", "User", "Grant", ">Requests/s", ">Read/s", ">Written/s"], clients.slice(0, ROWS_MAX).map((client) => [
    printed(client.peer), printed(client.path ?? "–"), String(client.uid ?? "–"), String(client.grant ?? "–"),
    number(client.requests), size(client.read), size(client.written),
  ])),
  leftOut(clients.length),
];

/** @type {View} */
export function activity(main, signal) {
  const [figures, health, clients, grants] = [h("div", { class: "figures" }), h("div", { class: "body" }), h("div"), h("div")];
  /** @type {(Rates & { commits: number })[]} */
  const samples = [];
  /** The server's counters only grow, so a rate needs the reading before. @type {{ time: number, counters: Activity } | undefined} */
  let before;

  async function loadClients() {
    const [counters, time, old] = [await get("activity"), performance.now(), before];
    before = { time, counters };
    /** @param {number} now @param {number} [then] */
    const rate = (now, then = 0) => (old ? Math.max(0, now - then) * 1000 / (time - old.time) : 0);
    const known = new Map(old?.counters.clients.map((client) => [client.id, client]));
    const rows = counters.clients.map((client) => {
      const then = known.get(client.id);
      return { ...client, requests: rate(client.requests, then?.requests), read: rate(client.read_bytes, then?.read_bytes), written: rate(client.written_bytes, then?.written_bytes) };
    });
    const total = (/** @type {keyof Rates} */ field) => rows.reduce((sum, row) => sum + row[field], 0);
    if (old) samples.push({ requests: total("requests"), read: total("read"), written: total("written"), commits: rate(counters.commits, old.counters.commits) });
    samples.splice(0, samples.length - SAMPLES_MAX);
    /** @param {string} label @param {keyof typeof samples[0]} field @param {(value: number) => string} format */
    const chart = (label, field, format) => {
      const values = samples.map((sample) => sample[field]);
      return figure(label, old ? `${format(values.at(-1) ?? 0)}/s` : "–", sparkline(values));
    };
    fill(figures, chart("Requests", "requests", number), chart("Read", "read", size), chart("Written", "written", size), chart("Commits", "commits", number));
    return rows.sort((a, b) => a.id - b.id);
  }

  fill(main, figures, card("Clients", clients, note("The rates leave out clients that come and go within a second.")), h("div", { class: "pair" }, card("Health", health), card("Grants", grants)));
  poll(panel(clients, loadClients, drawClients), 1, signal);
  poll(panel(health, () => get("health"), drawHealth), 3, signal);
  poll(panel(grants, () => get("grants"), drawGrants), 3, signal);
}
