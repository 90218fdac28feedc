// The choice of a layer, and of a filter.

import { get } from "./api.js";
import { byId, element } from "./dom.js";
import { notify } from "./loading.js";
import { recall, remember } from "./session.js";

const RETRY_MILLISECONDS = 5000;

/** Calls `onChoice(layer, filter)` once the layers are known, and after every change. */
export async function offerLayers(onChoice) {
  const [choice, filter] = [byId("layer"), byId("filter")];
  const apply = () => choice.value && onChoice(choice.value, filter.value.trim());
  byId("query").addEventListener("submit", (event) => {
    event.preventDefault();
    apply();
  });
  filter.addEventListener("input", () => filter.value || apply());
  choice.addEventListener("change", () => {
    remember("layer", choice.value);
    filter.value = ""; // it named another layer's properties
    apply();
  });

  const last = recall("layer");
  for (const { id, title } of await layersAtLast()) {
    choice.append(element("option", { value: id, selected: id === last }, title));
  }
  notify(choice.value ? "" : "The back-end has no layers.");
  apply();
}

async function layersAtLast() {
  for (;;) {
    try {
      return (await get("/collections", {})).collections;
    } catch (failure) {
      notify(failure.message);
      await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
    }
  }
}
