// The features on the map, and the legend that counts them.

import { byId, element } from "./dom.js";
import * as L from "./leaflet.js";
import { drawnIn } from "./map.js";
import { currentLooks, paintSample, symbolFor } from "./symbols.js";
import { count } from "./wording.js";

const CLICK_TOLERANCE_PIXELS = 3;
const MAX_FILLED_SHARE = 0.25; // of the view; districts, one over another, would drown their houses

export const NO_FEATURES = { features: [], origins: [], cache: {} };

export class Drawing {
  /** Each `{ feature, origin, bounds }`. */
  items = [];
  #map;
  #onChosen;
  #page = NO_FEATURES;
  #renderer = L.canvas({ tolerance: CLICK_TOLERANCE_PIXELS });
  #group = L.layerGroup();

  constructor(map, onChosen) {
    [this.#map, this.#onChosen] = [map, onChosen];
    this.#group.addTo(map);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () =>
      this.show(this.#page),
    );
    this.show(NO_FEATURES);
  }

  /** A page of items, as `explain=true` gives it. */
  show(page) {
    this.#page = page;
    const { x: width, y: height } = this.#map.getSize();
    const pixelsEach = page.isClustered ? 0 : (width * height || 1) / page.features.length;
    const looks = currentLooks(pixelsEach);
    const drawn = page.features.flatMap((feature, index) => {
      const origin = page.origins[index];
      const symbol = feature.geometry && symbolFor(feature.geometry, looks[origin], this.#renderer);
      const bounds = symbol && (symbol.getBounds?.() ?? L.latLngBounds([symbol.getLatLng()]));
      return bounds?.isValid() ? [{ symbol, item: { feature, origin, bounds } }] : [];
    });
    // The small go on top, where they can be clicked.
    drawn.sort((one, other) => extentOf(other.item.bounds) - extentOf(one.item.bounds));
    const maxFilled = MAX_FILLED_SHARE * extentOf(this.#map.getBounds());
    this.items = drawn.map(({ item }) => item);
    this.#group.clearLayers();
    for (const { symbol, item } of drawn) {
      if (extentOf(item.bounds) > maxFilled) symbol.setStyle({ fill: false });
      this.#group.addLayer(symbol.on("click", () => this.#onChosen(item)));
    }
    if (page.partial)
      this.#group.addLayer(L.geoJSON(page.partial.missing, drawnIn("held", "missing")));
    showLegend(page.cache);
  }
}

const extentOf = (bounds) =>
  bounds.getEast() - bounds.getWest() + bounds.getNorth() - bounds.getSouth();

function showLegend(counts) {
  const entries = Object.entries(currentLooks()).map(([origin, look]) => {
    const sample = element("canvas");
    paintSample(sample, look);
    return element(
      "li",
      { className: origin },
      sample,
      look.label,
      element("b", {}, count(counts[origin] ?? 0)),
    );
  });
  byId("origins").replaceChildren(...entries);
}
