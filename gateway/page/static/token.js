// The token that lets this page change its peer. The peer never sends it; the user brings it.

import { byId } from "./dom.js";
import { recall, remember } from "./session.js";

let token = recall("token");

function keep(given) {
  token = given;
  remember("token", given);
}

/** From `/#token=…`. It leaves the address bar at once, so that a shared link has no secret. */
function takeFromAddress() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!given) return;
  history.replaceState(null, "", location.pathname + location.search);
  keep(given);
}

takeFromAddress();
addEventListener("hashchange", takeFromAddress);

export const forgetToken = () => keep(null);

/** Asks the user if there is none yet. It is `null` if they decline. */
export async function requireToken() {
  if (token) return token;
  const [dialog, input] = [byId("token-dialog"), byId("token")];
  dialog.returnValue = "";
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  if (dialog.returnValue === "use") keep(input.value.trim());
  input.value = "";
  return token;
}
