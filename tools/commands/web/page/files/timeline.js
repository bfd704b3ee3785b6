// The time slider, over a chart of how often the store has changed.
//
// The slider has a stop at the start of each bar, before the changes in it, and then one for now.

import { get, isOffline } from "../shared/api.js";
import { fill, h } from "../shared/dom.js";
import { counted, moment } from "../shared/format.js";
import { icon } from "../shared/icons.js";
import { serial } from "../shared/live.js";
import { button, explain } from "../shared/widgets.js";

/** @import { Timeline } from "../shared/answers" */

/** How far back the chart can be told to go, in seconds. */
const SPANS = { "5 min": 300, Hour: 3600, Day: 86_400, Week: 604_800, All: Infinity };

export class TimeSlider {
  /** @type {Timeline["intervals"]} */
  #intervals = [];
  /** @type {string | undefined} */
  #at;
  #span = Infinity;
  #isDragging = false;
  #choose;
  #bars = h("div", { class: "bars" });
  #range = h("input", { type: "range", min: 0, "aria-label": "Time" });
  #exact = h("input", { type: "datetime-local", step: 1, "aria-label": "Exact time" });
  #label = h("strong");
  #axis = h("div", { class: "axis" });
  #spans = h("div", { class: "segments", role: "group", "aria-label": "Span of the chart" });
  #back = button("Back to now", () => this.#choose(undefined));
  element = h("section", { class: "card timeline", "aria-label": "History" },
    h("header", {}, icon("clock"), this.#label, this.#exact, this.#back, this.#spans),
    h("div", { class: "chart" }, this.#bars, this.#range), this.#axis);

  /** @param {(at: string | undefined) => void} choose Is told the time that the user picks. */
  constructor(choose) {
    this.#choose = choose;
    this.#range.addEventListener("input", () => this.#pick(this.#range.valueAsNumber));
    this.#range.addEventListener("pointerdown", () => {
      this.#isDragging = true;
      addEventListener("pointerup", () => (this.#isDragging = false), { once: true });
    });
    this.#range.addEventListener("keydown", (event) => {
      if (event.altKey || !["ArrowLeft", "ArrowRight"].includes(event.key)) return;
      event.preventDefault();
      this.step(event.key === "ArrowLeft" ? -1 : 1);
    });
    this.#exact.addEventListener("change", () => {
      const time = new Date(this.#exact.value);
      if (time.getTime() > 0) choose(time.getTime() < Date.now() ? time.toISOString() : undefined);
    });
    fill(this.#spans, ...Object.entries(SPANS).map(([label, seconds]) => {
      const onclick = () => {
        this.#span = seconds;
        for (const other of this.#spans.children) other.ariaPressed = String(other === choice);
        this.#load();
      };
      const choice = h("button", { "aria-pressed": String(seconds === this.#span), onclick }, label);
      return choice;
    }));
  }

  #load = serial(async () => {
    try {
      const from = this.#span < Infinity ? new Date(Date.now() - this.#span * 1000).toISOString() : undefined;
      const { intervals } = await get("timeline", { from });
      this.#intervals = intervals;
      const [start, middle] = [intervals[0], intervals[intervals.length >> 1]].map((one) => one && moment(one.start));
      fill(this.#axis, ...(start ? [start, middle, "now"] : ["There is no history yet."]).map((words) => h("span", {}, words)));
    } catch (error) {
      if (isOffline(error)) return;
      this.#intervals = [];
      fill(this.#axis, explain(error));
    }
    const most = Math.max(1, ...this.#intervals.map(({ instants }) => instants));
    fill(this.#bars, ...this.#intervals.map(({ instants }) => h("i", { style: `--height: ${Math.sqrt(instants / most)}` })));
    this.#range.max = String(this.#intervals.length);
    this.element.classList.toggle("empty", this.#intervals.length === 0);
    this.show(this.#at);
  });

  /** Loads the chart again, unless that would move it under a user who is in the past. */
  async refresh() {
    if (this.#intervals.length === 0 || !(this.#at || this.#isDragging)) await this.#load();
  }

  /** The stop that the time is in. */
  get #stop() {
    const at = this.#at;
    if (!at) return this.#intervals.length;
    const exact = this.#intervals.findIndex(({ start }) => start === at);
    return exact >= 0 ? exact : Math.max(0, this.#intervals.findLastIndex(({ start }) => Date.parse(start) <= Date.parse(at)));
  }

  /** @param {number} stop */
  #pick(stop) {
    this.#choose(this.#intervals[stop]?.start);
  }

  /** Steps over the nearest bar in which something changed. @param {1 | -1} direction */
  step(direction) {
    let bar = direction < 0 ? this.#stop - 1 : this.#stop;
    while (this.#intervals[bar]?.instants === 0) bar += direction;
    if (bar >= 0) this.#pick(direction < 0 ? bar : bar + 1);
  }

  /** @param {string | undefined} at */
  show(at) {
    this.#at = at;
    const stop = this.#stop;
    const states = this.#intervals.reduce((sum, { instants }) => sum + instants, 0);
    this.#range.value = String(stop);
    this.#range.ariaValueText = at ? moment(at) : "now";
    this.#range.title = `${counted(states, "past state")} of the store`;
    this.#label.textContent = at ? "As it was at" : "Now";
    this.#back.hidden = this.#exact.hidden = !at;
    this.element.classList.toggle("past", Boolean(at));
    [...this.#bars.children].forEach((bar, position) => bar.classList.toggle("later", position >= stop));
    const time = new Date(at ?? NaN);
    if (document.activeElement !== this.#exact && time.getTime() > 0) {
      this.#exact.value = new Date(time.getTime() - time.getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
    }
  }
}
