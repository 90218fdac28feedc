// Connects the parts of the page.

import { offerArea } from "./area.js";
import { warn } from "./banner.js";
import { chartPainter } from "./charts.js";
import { showControls } from "./controls.js";
import { byId, setText } from "./dom.js";
import { Drawing } from "./drawing.js";
import { watchView } from "./feed.js";
import { offerFollowing } from "./follow.js";
import { Inspector } from "./inspector.js";
import { offerLayers } from "./layers.js";
import * as L from "./leaflet.js";
import { Loader } from "./loading.js";
import { createMap, fit, openAt, toBox, toLatLng } from "./map.js";
import { overlayPainter, seatsOf } from "./overlay.js";
import { pathPainter } from "./path.js";
import { showPeers, toldApart } from "./peers.js";
import { isPicking } from "./picking.js";

const map = createMap();
const inspector = new Inspector(map);
const drawing = new Drawing(map, (item) => inspector.open(drawing.items, item));
const loader = new Loader(map, drawing);
const painters = [overlayPainter(map), pathPainter(map)];
const paintCharts = chartPainter();
const currentLayer = () => byId("layer").value;

let view = null;
let isCutOff = false;

function paintMap() {
  const seats = seatsOf(map, view.peers);
  for (const paint of painters) paint(view, seats);
}

/** No feature is asked for before the map is where it should be. */
function begin() {
  if (openAt(map, view.overlay, view.home)) loader.closeInIfCrowded();
  map.on("moveend", () => {
    paintMap();
    refresh();
  });
  offerLayers((layer, filter) => {
    inspector.close();
    loader.choose(layer, filter);
    refresh();
  });
}

function onView(latest) {
  const previous = view;
  view = { ...latest, peers: toldApart(latest.peers) };
  loader.offer(view.glimpse);
  if (previous === null) begin();
  else if (previous.own_id !== view.own_id)
    loader.load(); // origins depend on who asks
  else if (isCutOff && !view.outage) loader.retry();
  isCutOff = Boolean(view.outage);
  warn("peer");
  warn(
    "backend",
    view.outage && "The back-end is down.",
    `What the peers hold is still served. ${view.outage}`,
  );
  byId("area-section").hidden = !view.seedable;
  paintMap();
  paintCharts(view);
  showPeers(view);
  showControls(map, view);
}

function onFailure(failure) {
  isCutOff = true;
  warn("peer", "This page is out of date.", failure.message);
}

const sight = () => ({ layer: currentLayer(), bbox: toBox(map.getBounds().pad(0.5)) });
const refresh = watchView({ sight, onView, onFailure });

offerArea(map, currentLayer);
offerFollowing(map);
setText(byId("address"), location.origin);

byId("map").addEventListener("keydown", ({ key, target }) => {
  if (key === "Enter" && target === byId("map") && !isPicking()) inspector.open(drawing.items);
});

byId("show-peers").addEventListener("click", () => {
  const foci = (view?.peers ?? []).filter((peer) => peer.focus).map((peer) => toLatLng(peer.focus));
  if (foci.length) fit(map, L.latLngBounds(foci).pad(0.15));
});
