// The frame around the views: the tabs, the server's health, the theme and the keys.

import { files } from "./files/view.js";
import { forks } from "./forks/view.js";
import { activity } from "./server/activity.js";
import { graph } from "./server/graph.js";
import { space } from "./server/space.js";
import { get, isOffline, session } from "./shared/api.js";
import { ask, toasts } from "./shared/dialogs.js";
import { bindKeys, fill, h } from "./shared/dom.js";
import { counted, refreshAges } from "./shared/format.js";
import { icon } from "./shared/icons.js";
import { poll } from "./shared/live.js";
import { text } from "./shared/names.js";
import { current, go, href } from "./shared/route.js";
import { badge, explain, facts } from "./shared/widgets.js";

/** @import { Icon } from "./shared/icons.js" */
/** @import { View } from "./shared/route.js" */

/** @param {string} title @param {Icon} picture @param {View} start */
function tab(title, picture, start) {
  const route = { view: title.toLowerCase(), path: "/" };
  return { title, route, start, link: h("a", { href: href(route) }, icon(picture), h("span", {}, title)) };
}

const HOME = tab("Files", "directory", files);
const TABS = [HOME, tab("Forks", "fork", forks), tab("Graph", "graph", graph), tab("Space", "space", space), tab("Activity", "pulse", activity)];

const main = h("main");
const health = h("a", { class: "health", href: "#activity", title: session.server });
const banner = h("div", { class: "offline", role: "alert" });

/** @type {{ tab: typeof HOME, life: AbortController, update: ReturnType<View> } | undefined} */
let shown;

function navigate() {
  const route = current();
  const tab = TABS.find((tab) => tab.route.view === route.view) ?? HOME;
  if (shown?.tab !== tab) {
    shown?.life.abort();
    main.className = `view-${tab.route.view}`;
    for (const other of TABS) other.link.ariaCurrent = other === tab ? "page" : null;
    const life = new AbortController();
    shown = { tab, life, update: tab.start(main, life.signal) };
  }
  document.title = `${route.path === "/" ? tab.title : text(route.path)} · Granta`;
  shown.update?.(route);
}

async function checkHealth() {
  let [state, words, lost] = ["good", "Healthy", /** @type {unknown} */ (undefined)];
  const patience = setTimeout(() => {
    health.dataset.state = "unknown";
    health.textContent = "Waiting for the server";
  }, 5000);
  try {
    const { problems } = await get("health");
    if (problems.length > 0) [state, words] = ["bad", counted(problems.length, "problem")];
  } catch (error) {
    // A capability for a part of the store may not read the status.
    [state, words, lost] = isOffline(error) ? ["bad", "Disconnected", error] : ["unknown", "Connected", undefined];
  }
  clearTimeout(patience);
  health.dataset.state = state;
  health.textContent = words;
  const cause = lost ? explain(lost) : undefined;
  if (banner.textContent !== (cause?.textContent ?? "")) fill(banner, cause && icon("alert"), cause);
}

function switchTheme() {
  const { style } = document.documentElement;
  const isDark = style.colorScheme ? style.colorScheme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  style.colorScheme = isDark ? "light" : "dark";
  localStorage.setItem("theme", style.colorScheme);
}

const showKeys = () => ask("Keys", [facts([
  ["1 to 5", "Go to a view"],
  ["/", "Filter, and search for deleted files"],
  ["↑ ↓ Home End", "Move through a list"],
  ["Enter or →", "Open a directory"],
  ["Backspace or ←", "Go up"],
  ["r", "Restore what is selected"],
  ["d", "Download it"],
  ["[ and ]", "Go back and forward in time"],
  ["n", "Return to now"],
  ["?", "Show this list"],
])]);

/** @param {Icon} picture @param {string} title @param {() => unknown} onclick */
const tool = (picture, title, onclick) => h("button", { class: "tool", title, "aria-label": title, onclick }, icon(picture));

document.documentElement.style.colorScheme = localStorage.getItem("theme") ?? "";
fill(document.body,
  h("header", { class: "top" },
    h("a", { class: "brand", href: href(HOME.route) }, h("img", { src: "/page/logo.svg", alt: "" }), h("span", {}, "Granta")),
    h("nav", { "aria-label": "Views" }, ...TABS.map((tab) => tab.link)),
    session.rights && badge(`${session.may_write ? "Capability" : "Read-only capability"}: ${session.rights}`),
    health, tool("keys", "Keys", showKeys), tool("theme", "Switch between light and dark", switchTheme)),
  banner, main, toasts);
bindKeys({ "?": showKeys, ...Object.fromEntries(TABS.map((tab, position) => [position + 1, () => go(tab.route)])) });
addEventListener("hashchange", navigate);
navigate();
poll(checkHealth, 3);
setInterval(refreshAges, 10_000);
