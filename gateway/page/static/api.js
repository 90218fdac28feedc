// Requests to the peer that served this page. A failure throws the peer's own sentence.

import { forgetToken, requireToken } from "./token.js";

const LONG_INTEGER = /[:,[]\s*-?\d{16,}\s*[,\]}]/;

class Failure extends Error {
  /** `status` is 0 if no reply came. */
  constructor(status, sentence) {
    super(sentence);
    this.status = status;
  }
}

export const layerPath = (layer) => `/collections/${encodeURIComponent(layer)}`;

export const get = (path, parameters, signal) =>
  request(`${path}?${new URLSearchParams(parameters)}`, { signal });

/** A request that needs the token. */
export async function post(path, body, signal) {
  const token = await requireToken();
  if (!token) throw new Failure(401, "Nothing was changed, as that needs the token.");
  const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
  try {
    return await request(path, { method: "POST", headers, body: JSON.stringify(body), signal });
  } catch (failure) {
    if (failure.status !== 401) throw failure;
    forgetToken();
    throw new Failure(401, "That is not this peer's token; try again with the right one.");
  }
}

// No `cache` option: the browser would send `no-cache`, which asks the peer to fetch anew.
async function request(target, options) {
  let reply, body;
  try {
    reply = await fetch(target, options);
    body = parse(await reply.text());
  } catch {
    throw new Failure(0, "The peer does not answer; check that it still runs.");
  }
  if (!reply.ok) throw new Failure(reply.status, body.description);
  return body;
}

/** An id of 64 bits would be rounded as a number, so it is kept as text. */
function parse(text) {
  const exactly = (_, value, context) =>
    Number.isInteger(value) && !Number.isSafeInteger(value) ? (context?.source ?? value) : value;
  return JSON.parse(text, LONG_INTEGER.test(text) ? exactly : undefined);
}
