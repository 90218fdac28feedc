// Asking the peer, again and again, how the overlay looks.

import { get } from "./api.js";

const INTERVAL_MILLISECONDS = 1000;
const TIMEOUT_MILLISECONDS = 10_000;

/** Returns a function that brings the next request forward. A hidden tab asks for nothing. */
export function watchView({ sight, onView, onFailure }) {
  let timer;
  let isAsking = false;
  let isWantedAgain = false;

  async function ask() {
    clearTimeout(timer);
    isWantedAgain = isAsking;
    if (isAsking || document.hidden) return;
    isAsking = true;
    try {
      await get("/view", sight(), AbortSignal.timeout(TIMEOUT_MILLISECONDS)).then(
        onView,
        onFailure,
      );
    } finally {
      isAsking = false;
      timer = setTimeout(ask, isWantedAgain ? 0 : INTERVAL_MILLISECONDS);
    }
  }

  document.addEventListener("visibilitychange", ask);
  ask();
  return ask;
}
