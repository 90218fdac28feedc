// The card that shows one feature's properties, and steps on to its neighbours.

import { byId, element, setText } from "./dom.js";
import * as L from "./leaflet.js";
import { drawnIn } from "./map.js";
import { ORIGINS } from "./symbols.js";

const MAX_PROPERTIES = 500;
const MAX_CHARACTERS = 2000;

export class Inspector {
  #map;
  #outline = L.layerGroup();
  #items = [];
  #index = 0;

  constructor(map) {
    this.#map = map;
    this.#outline.addTo(map);
    byId("feature-previous").addEventListener("click", () => this.#show(this.#index - 1));
    byId("feature-next").addEventListener("click", () => this.#show(this.#index + 1));
    byId("feature-close").addEventListener("click", () => this.close());
    document
      .querySelector("main")
      .addEventListener("keydown", ({ key }) => key === "Escape" && this.close());
    map.on("click", () => this.close());
  }

  /** Starts with `first`, or else with the item nearest to the middle of the map. */
  open(items, first) {
    if (!items.length) return;
    const from = (first?.bounds ?? this.#map).getCenter();
    const metres = (item) => (item === first ? -1 : from.distanceTo(item.bounds.getCenter()));
    const measured = items.map((item) => ({ item, metres: metres(item) }));
    this.#items = measured.sort((one, other) => one.metres - other.metres).map(({ item }) => item);
    this.#show(0);
    byId("inspector").hidden = false;
    byId("inspector").focus({ preventScroll: true });
  }

  close() {
    const card = byId("inspector");
    if (card.contains(document.activeElement))
      this.#map.getContainer().focus({ preventScroll: true });
    card.hidden = true;
    this.#items = [];
    this.#outline.clearLayers();
  }

  #show(index) {
    this.#index = (index + this.#items.length) % this.#items.length;
    const { feature, origin } = this.#items[this.#index];
    const rows = Object.entries(feature.properties ?? {});
    if (rows.length > MAX_PROPERTIES) rows.splice(MAX_PROPERTIES, Infinity, ["…", "and more"]);
    setText(byId("feature-id"), `Feature ${shortened(feature.id ?? "")}`);
    setText(byId("feature-origin"), ORIGINS[origin].sentence);
    byId("feature-properties").replaceChildren(
      ...rows.flatMap(([name, value]) => [
        element("dt", {}, shortened(name)),
        element("dd", {}, shortened(value)),
      ]),
    );
    const style = drawnIn("marks", "chosen");
    const pointToLayer = (_, at) => L.circleMarker(at, { ...style, radius: 9 });
    this.#outline.clearLayers().addLayer(L.geoJSON(feature.geometry, { ...style, pointToLayer }));
  }
}

function shortened(value) {
  const text = typeof value === "string" ? value : JSON.stringify(value);
  return text.length > MAX_CHARACTERS ? `${text.slice(0, MAX_CHARACTERS)}…` : text;
}
