// Keeps the page up to date by asking again, without ever piling requests on a slow server.

import { isOffline } from "./api.js";
import { fill } from "./dom.js";
import { failed, loading } from "./widgets.js";

/** @import { Child } from "./dom.js" */

/** After each poll, the server is left alone for this many times as long as it took, up to a minute. */
const REST = 9;

/**
 * Wraps `work` so that it never runs twice at once. Calls during a run cause one more run after it.
 * @param {() => Promise<unknown>} work
 */
export function serial(work) {
  /** @type {Promise<void> | undefined} */
  let running;
  let isWanted = false;
  const run = async () => {
    while (isWanted) {
      isWanted = false;
      await work().catch(reportError);
    }
    running = undefined;
  };
  return () => {
    isWanted = true;
    return (running ??= run());
  };
}

/**
 * Runs `work` now, and then at intervals while the page is visible and `signal` lasts.
 * @param {() => Promise<unknown>} work @param {number} seconds @param {AbortSignal} [signal]
 */
export async function poll(work, seconds, signal) {
  while (!signal?.aborted) {
    const start = performance.now();
    await work().catch(reportError);
    const pause = Math.max(seconds * 1000, REST * (performance.now() - start));
    await new Promise((resolve) => setTimeout(resolve, Math.min(pause, 60_000)));
    if (document.hidden) await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
  }
}

/**
 * Returns a function that loads an answer, and draws it or its failure in `element`. An answer that
 * has not changed is not drawn again, so focus and selected text stay.
 * @template T
 * @param {Element} element @param {() => Promise<T>} load @param {(answer: T) => Child[]} draw
 */
export function panel(element, load, draw) {
  let drawn = "";
  fill(element, loading());
  return serial(async () => {
    const result = await load().then((answer) => ({ answer }), (error) => ({ error, words: String(error) }));
    const json = JSON.stringify(result);
    // The banner reports a lost connection, and the last answer is more use than an error.
    if (json === drawn || ("error" in result && drawn && isOffline(result.error))) return;
    drawn = json;
    fill(element, ...("answer" in result ? draw(result.answer) : [failed(result.error)]));
  });
}
