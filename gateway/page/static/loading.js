// Loading the features of what the map shows. A newer request cancels the one before.

import { get, layerPath } from "./api.js";
import { warn } from "./banner.js";
import { byId, setText } from "./dom.js";
import { NO_FEATURES } from "./drawing.js";
import { sizeInMetres, toBox } from "./map.js";
import { count, duration } from "./wording.js";

const MAX_FEATURES = 5000;
const MAX_UNASKED_METRES = 6000; // a wider view could cost a slow back-end dearly
const MAX_OPENING_ZOOM = 19;
const ROUNDING = 0.005; // of the view
const SETTLE_MILLISECONDS = 150;
const PATIENCE_MILLISECONDS = 400; // before it says that it is loading

const isCut = (page) => page.links.some((link) => link.rel === "next");

export class Loader {
  #map;
  #drawing;
  #layer = null;
  #filter = "";
  #allowedMetres = MAX_UNASKED_METRES;
  #request = new AbortController();
  #asked = null;
  #timer;
  #isWanting = false;
  #isTooWide = false;
  #glimpse = null;
  #openingZoom = null;

  constructor(map, drawing) {
    [this.#map, this.#drawing] = [map, drawing];
    map.on("moveend", () => {
      // A banner takes room from the map. To load again for that could set the two flickering.
      const asked = this.#asked;
      if (asked?.zoom === map.getZoom() && asked.bounds.pad(ROUNDING).contains(map.getBounds()))
        return;
      this.#cancel();
      this.#timer = setTimeout(() => this.load(), SETTLE_MILLISECONDS);
    });
  }

  choose(layer, filter) {
    if (layer !== this.#layer) {
      this.#allowedMetres = MAX_UNASKED_METRES;
      this.#show(NO_FEATURES);
    }
    [this.#layer, this.#filter] = [layer, filter];
    this.load();
  }

  /** If the first view holds too many features, a closer one is better than a part of them. */
  closeInIfCrowded() {
    this.#openingZoom = this.#map.getZoom();
  }

  /** What to draw while the view is too wide to load. */
  offer(glimpse) {
    this.#glimpse = glimpse && { ...glimpse, isClustered: true };
    if (glimpse && this.#isTooWide) this.#drawing.show(this.#glimpse);
  }

  /** For when the peer or the back-end has come back. */
  retry() {
    if (this.#isWanting) this.load();
  }

  async load() {
    this.#cancel();
    if (this.#layer === null) return;
    const { signal } = this.#request;
    this.#asked = { zoom: this.#map.getZoom(), bounds: this.#map.getBounds() };
    this.#timer = setTimeout(() => notify("Loading…"), PATIENCE_MILLISECONDS);
    byId("map").ariaBusy = "true";
    try {
      const page = await this.#fetch(signal);
      if (signal.aborted) return;
      if (this.#closesIn(page)) return;
      this.#show(page ?? this.#glimpse ?? NO_FEATURES);
      this.#isTooWide = page === null;
      this.#comment(page);
    } catch (failure) {
      if (signal.aborted) return;
      this.#fail(failure);
    }
    clearTimeout(this.#timer);
    byId("map").ariaBusy = "false";
  }

  #closesIn(page) {
    const zoom = this.#map.getZoom();
    const isCrowded = zoom === this.#openingZoom && zoom < MAX_OPENING_ZOOM && page && isCut(page);
    this.#openingZoom = isCrowded ? zoom + 1 : null;
    if (isCrowded) this.#map.setZoom(zoom + 1, { animate: false });
    return isCrowded;
  }

  #cancel() {
    clearTimeout(this.#timer);
    this.#request.abort();
    this.#request = new AbortController();
    this.#asked = null;
  }

  /** `null` if the view is too wide to load unasked. */
  async #fetch(signal) {
    const path = layerPath(this.#layer);
    if (this.#metresAcross() > this.#allowedMetres) {
      const { itemCount = Infinity } = await get(path, {}, signal);
      if (itemCount > MAX_FEATURES) return null;
    }
    const bbox = toBox(this.#map.getBounds());
    const filter = this.#filter && { filter: this.#filter };
    return get(
      `${path}/items`,
      { bbox, limit: MAX_FEATURES, partial: true, explain: true, ...filter },
      signal,
    );
  }

  #metresAcross() {
    return Math.max(...sizeInMetres(this.#map.getBounds()));
  }

  #show(page) {
    this.#drawing.show(page);
    this.#isTooWide = false;
    this.#isWanting = Boolean(page.stale || page.partial);
    showFilterError("");
    warn(
      "stale",
      page.stale && "These features are stale.",
      page.stale && `The oldest were fetched ${duration(page.stale.age)} ago.`,
    );
    warn(
      "missing",
      page.partial && "The grey ground is missing.",
      "No peer holds it, and the back-end did not give it.",
    );
  }

  #comment(page) {
    if (page === null && this.#glimpse) {
      notify("These are the users' latest answers. Zoom in to ask for yourself.");
    } else if (page === null) {
      notify("Zoom in to see features.", "Load them anyway", () => {
        this.#allowedMetres = 1.5 * this.#metresAcross();
        this.#map.getContainer().focus();
        this.load();
      });
    } else if (isCut(page)) {
      notify(
        `Only the first ${count(MAX_FEATURES)} features are shown. Zoom in, or filter, to see all.`,
      );
    } else if (!page.features.length && !page.partial) {
      notify(this.#filter ? "No feature here matches the filter." : "There are no features here.");
    } else {
      notify("");
    }
  }

  #fail(failure) {
    this.#show(NO_FEATURES);
    if (failure.status === 400 && this.#filter) {
      showFilterError(failure.message);
      notify("");
    } else {
      this.#isWanting = true;
      notify(failure.message, "Try again", () => this.load());
    }
  }
}

export function notify(text, label, action) {
  byId("notice").hidden = !text;
  setText(byId("notice-text"), text);
  Object.assign(byId("notice-action"), {
    hidden: !action,
    textContent: label ?? "",
    onclick: action,
  });
}

function showFilterError(sentence) {
  setText(byId("filter-error"), sentence);
  byId("filter").setAttribute("aria-invalid", Boolean(sentence));
}
