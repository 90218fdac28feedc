// What this tab remembers over a reload. A browser may forbid that, and the page works without.

export function recall(key) {
  try {
    return JSON.parse(sessionStorage.getItem(key));
  } catch {
    return null;
  }
}

export function remember(key, value) {
  try {
    sessionStorage.setItem(key, JSON.stringify(value));
  } catch {
    // It is then asked for, or worked out, again.
  }
}
