// Keeping a moving position in view: the browser's own, or one on a simulated route.

import { byId, setText } from "./dom.js";
import * as L from "./leaflet.js";
import { drawnIn } from "./map.js";

const STEP_MILLISECONDS = 100;
const LAP_STEPS = 900;
const SLACK = 0.12; // of the view; every move of the map is a query, so it waits for this much

export function offerFollowing(map) {
  const choice = byId("follow");
  const dot = L.circleMarker([0, 0], { ...drawnIn("marks", "position"), radius: 8 });
  let stop = () => {};

  function moveTo(at) {
    dot.setLatLng(at).addTo(map);
    if (
      !map
        .getBounds()
        .pad(SLACK - 0.5)
        .contains(at)
    )
      map.panTo(at, { animate: map.options.inertia });
  }

  function follow(kind, error = "") {
    stop();
    dot.remove();
    choice.value = kind;
    setText(byId("follow-error"), error);
    const fail = (reason) =>
      follow("", `The browser gives no position (${reason}); allow it, or follow the route.`);
    stop =
      { browser: () => watchBrowser(moveTo, fail), route: () => driveRoute(map, moveTo) }[
        kind
      ]?.() ?? (() => {});
  }

  choice.addEventListener("change", () => follow(choice.value));
  map.on("dragstart", () => follow(""));
}

function watchBrowser(moveTo, fail) {
  const watch = navigator.geolocation.watchPosition(
    ({ coords }) => moveTo(L.latLng(coords.latitude, coords.longitude)),
    // A receiver that loses its signal for a while goes on by itself.
    (error) => (error.code === error.PERMISSION_DENIED ? fail(error.message) : undefined),
    { enableHighAccuracy: true },
  );
  return () => navigator.geolocation.clearWatch(watch);
}

/** A figure of eight through the middle of the view, so that it meets old ground and new. */
function driveRoute(map, moveTo) {
  const zoom = map.getZoom();
  const [middle, reach] = [map.project(map.getCenter(), zoom), map.getSize().multiplyBy(0.6)];
  let step = 0;
  const timer = setInterval(() => {
    if (document.hidden) return;
    const angle = (2 * Math.PI * step++) / LAP_STEPS;
    moveTo(
      map.unproject(
        middle.add([reach.x * Math.sin(angle), (reach.y * Math.sin(2 * angle)) / 2]),
        zoom,
      ),
    );
  }, STEP_MILLISECONDS);
  return () => clearInterval(timer);
}
