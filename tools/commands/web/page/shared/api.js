// Requests to `granta web`. Each carries the token from the page's own address.

/** @import { Gets, Posts } from "./answers" */
/** @typedef {Record<string, string | undefined>} Parameters */

const token = new URLSearchParams(location.search).get("token") ?? "";

/** A request that failed. Its message is in the server's words. */
export class Failure extends Error {
  /** @param {number} status The HTTP status, or 0 if nothing answered. @param {string} words */
  constructor(status, words) {
    super(words);
    this.status = status;
  }
}

/** Whether a failure was of the connection, and not a refusal. @param {unknown} error */
export const isOffline = (error) => error instanceof Failure && [0, 401, 503].includes(error.status);

/** @param {string} route @param {Parameters} [parameters] */
export function url(route, parameters = {}) {
  const query = new URLSearchParams({ token });
  for (const [name, value] of Object.entries(parameters)) if (value !== undefined) query.set(name, value);
  return `/api/${route}?${query}`;
}

/** @param {string} address @param {RequestInit} [options] */
async function request(address, options) {
  const response = await fetch(address, options).catch(() => {
    throw new Failure(0, "`granta web` does not answer; start it again, and open the address that it prints");
  });
  if (!response.ok) throw new Failure(response.status, await response.text());
  return response.json();
}

/**
 * @template {keyof Gets} R
 * @param {R} route @param {Parameters} [parameters]
 * @returns {Promise<Gets[R]>}
 */
export const get = (route, parameters) => request(url(route, parameters));

/**
 * @template {keyof Posts} R
 * @param {R} route @param {object} body
 * @returns {Promise<Posts[R]>}
 */
export const post = (route, body) =>
  request(url(route), { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) });

/** The server, and the rights of the capability if there is one. */
export const session = await get("session");

/** Why the user cannot change the store, if the capability says so. */
export const whyReadOnly = session.may_write ? undefined : "This capability is read-only: it lacks the right w.";
