// Choosing an area, and seeding or invalidating it.

import { layerPath, post } from "./api.js";
import { byId, setText } from "./dom.js";
import * as L from "./leaflet.js";
import { drawnIn, redrawer, sizeInMetres, toBox } from "./map.js";
import { pickBounds } from "./picking.js";
import { count, counted, distance } from "./wording.js";

const say = (text) => setText(byId("area-status"), text);
const reveal = () => byId("area-section").scrollIntoView({ block: "nearest" });

export function offerArea(map, currentLayer) {
  const redraw = redrawer(map);
  let area = null;
  let work = null;

  const outline = (bounds) =>
    redraw(bounds, () => (bounds ? [L.rectangle(bounds, drawnIn("marks", "area"))] : []));

  function choose(bounds) {
    area = bounds;
    outline(area);
    byId("area-clear").hidden = !area;
    byId("area-actions").disabled = !area || work !== null;
    setText(byId("area-error"), "");
    say(area ? `The area is ${sizeInMetres(area).map(distance).join(" by ")}.` : "");
  }

  async function run(task, button) {
    work = new AbortController();
    setText(byId("area-error"), "");
    byId("area-progress").removeAttribute("value");
    byId("area-work").hidden = false;
    byId("area-actions").disabled = true;
    byId("area-stop").focus();
    reveal();
    try {
      say(await task(currentLayer(), toBox(area), work.signal));
    } catch (failure) {
      say(work.signal.aborted ? "Stopped. What was done so far stays." : "");
      if (!work.signal.aborted) setText(byId("area-error"), failure.message);
    }
    work = null;
    byId("area-actions").disabled = !area;
    if (document.activeElement === byId("area-stop")) button.focus();
    if (byId("area-section").contains(document.activeElement)) reveal();
    byId("area-work").hidden = true;
  }

  byId("area-draw").onclick = async () => choose((await pickBounds(map, outline)) ?? area);
  byId("area-view").onclick = () => choose(map.getBounds());
  byId("area-clear").onclick = () => {
    choose(null);
    byId("area-draw").focus();
  };
  byId("area-seed").onclick = ({ target }) => run(seed, target);
  byId("area-invalidate").onclick = ({ target }) => run(invalidate, target);
  byId("area-stop").onclick = () => work.abort();
}

/** The peer keeps no job: the page asks for one batch after another, as `parcelmesh seed` does. */
async function seed(layer, bbox, signal) {
  say("Estimating…");
  const { cells } = await post("/seed/cells", { bbox }, signal);
  const label = bbox.map((edge) => edge.toFixed(5)).join(",");
  const order = { layer, cells, label, pin: byId("area-pin").checked };
  const estimate = await post("/seed/estimate", order, signal);
  if (estimate.refusal) throw new Error(estimate.refusal);
  const total = `${estimate.counted ? "about" : "at least"} ${counted(estimate.features, "feature")}`;
  let [position, loaded, fetched, isStale] = [0, 0, 0, false];
  while (position !== null) {
    say(`Loaded ${count(loaded)} of ${total}…`);
    if (estimate.counted)
      byId("area-progress").value = Math.min(loaded / (estimate.features || 1), 0.99);
    const step = await post(
      "/seed/step",
      { order, batch_load: estimate.batch_load, position },
      signal,
    );
    position = step.position;
    loaded += step.features;
    fetched += step.fetched;
    isStale ||= step.stale;
  }
  const outcome = `${order.pin ? "Pinned" : "Seeded"}, with ${counted(fetched, "more feature")} from the back-end.`;
  if (estimate.strict) return `${outcome} The layer is strict, so it is not served offline.`;
  return isStale ? `${outcome} Some of it is stale; seed again later.` : outcome;
}

async function invalidate(layer, bbox, signal) {
  say("Telling the peers…");
  const { confirmed, pending } = await post(`${layerPath(layer)}/invalidate`, { bbox }, signal);
  const outcome = `Invalidated; ${count(confirmed)} of ${counted(confirmed + pending, "peer")} confirmed.`;
  return pending ? `${outcome} The others will as soon as they are back in touch.` : outcome;
}
