// The map itself: its panes, where it looks, and the base map.
// The peer speaks of [longitude, latitude] and [west, south, east, north], and Leaflet does not.

import { byId, element } from "./dom.js";
import * as L from "./leaflet.js";
import { recall, remember } from "./session.js";

const MAX_LATITUDE = 85.05; // where Web Mercator ends
const WORLD = [-180, -MAX_LATITUDE, 180, MAX_LATITUDE];
const METRES_PER_DEGREE = 111_200;
const MAX_FITTED_ZOOM = 17;
const TILES = "https://tile.openstreetmap.org/{z}/{x}/{y}.png";
const CREDIT = '© <a href="https://www.openstreetmap.org/copyright">OpenStreetMap</a> contributors';

// Features are drawn at 400.
const PANES = { held: 300, ground: 410, path: 420, links: 430, marks: 440 };

export const toLatLng = ([longitude, latitude]) => L.latLng(latitude, longitude);

export const toBounds = ([west, south, east, north]) =>
  L.latLngBounds([south, west], [north, east]);

/** Cut off at the world's edge. */
export function toBox(bounds) {
  const edges = [bounds.getWest(), bounds.getSouth(), bounds.getEast(), bounds.getNorth()];
  return edges.map((edge, at) => Math.min(Math.max(edge, WORLD[at % 2]), WORLD[2 + (at % 2)]));
}

/** The width and the height. */
export function sizeInMetres(bounds) {
  const [west, south, east, north] = toBox(bounds);
  const narrowing = Math.cos((bounds.getCenter().lat * Math.PI) / 180);
  return [(east - west) * narrowing * METRES_PER_DEGREE, (north - south) * METRES_PER_DEGREE];
}

/** Options for a shape that the style sheet colours, and that takes no clicks. */
export const drawnIn = (pane, className) => ({ pane, className, interactive: false });

/** A few words at a point. */
export function tag(at, text, pane, className) {
  const html = element("span", {}, text); // Leaflet would take a string for markup
  const icon = L.divIcon({ html, className: `tag ${className}`, iconSize: [0, 0] });
  return L.marker(at, { icon, pane, interactive: false, keyboard: false, zIndexOffset: 1000 });
}

/** Returns a function that replaces some shapes with `draw()`, unless its `facts` are as before. */
export function redrawer(map) {
  const group = L.layerGroup().addTo(map);
  let drawn;
  return (facts, draw) => {
    const text = JSON.stringify(facts);
    if (text === drawn) return;
    drawn = text;
    group.clearLayers();
    for (const shape of draw()) group.addLayer(shape);
  };
}

export function fit(map, bounds) {
  map.fitBounds(bounds, { maxZoom: MAX_FITTED_ZOOM, animate: false });
}

export function createMap() {
  const moves = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  const map = L.map("map", {
    attributionControl: false,
    minZoom: 1,
    maxZoom: 21,
    maxBounds: toBounds(WORLD),
    zoomAnimation: moves,
    inertia: moves,
  });
  for (const [name, zIndex] of Object.entries(PANES)) map.createPane(name).style.zIndex = zIndex;
  map.fitWorld();
  new ResizeObserver(() => map.invalidateSize()).observe(map.getContainer());
  byId("shown").addEventListener("change", ({ target }) => {
    map.getPane(target.name).hidden = !target.checked;
  });
  offerBaseMap(map);
  return map;
}

/** Goes to where this tab last looked at this overlay, or else to `home`: then it is true. */
export function openAt(map, overlay, home) {
  const last = recall("place");
  const isKnown = last?.overlay === overlay;
  if (isKnown) map.setView(last.centre, last.zoom, { animate: false });
  else if (home) fit(map, toBounds(home));
  map.on("moveend", () =>
    remember("place", { overlay, centre: map.getCenter(), zoom: map.getZoom() }),
  );
  return !isKnown;
}

/** It takes a reload, since only `/?basemap` is served with leave to ask another host. */
function offerBaseMap(map) {
  const choice = byId("base-map");
  choice.checked = new URLSearchParams(location.search).has("basemap");
  choice.addEventListener("change", () => location.replace(choice.checked ? "/?basemap" : "/"));
  if (!choice.checked) return;
  L.control.attribution({ prefix: false }).addTo(map);
  const within = { bounds: toBounds(WORLD), noWrap: true, maxNativeZoom: 19, maxZoom: 21 };
  L.tileLayer(TILES, { attribution: CREDIT, ...within }).addTo(map);
}
