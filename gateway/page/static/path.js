// The path of the last query, as arrows on the map and as a list.

import { byId, setText } from "./dom.js";
import * as L from "./leaflet.js";
import { drawnIn, redrawer, toBounds } from "./map.js";
import { counted, duration } from "./wording.js";

export function pathPainter(map) {
  const redraw = redrawer(map);
  return (view, seats) => {
    const query = view.last_query;
    redraw([query, [...seats]], () => {
      list(query, view.peers);
      if (!query) return [];
      // The page's own query would only frame the map.
      const within = query.region
        .map(toBounds)
        .filter((box) => !box.contains(map.getBounds().pad(-0.01)));
      const boxes = within.map((box) => L.rectangle(box, drawnIn("path", "asked")));
      return [...boxes, ...query.hops.flatMap((hop) => arrow(map, hop, seats))];
    });
  };
}

function arrow(map, hop, seats) {
  const [from, to] = [seats.get(hop.asker)?.at, seats.get(hop.asked)?.at];
  if (from && hop.role === "backend")
    return [L.circleMarker(from, { ...drawnIn("path", "fetcher"), radius: 10 })];
  if (!from || !to) return [];
  // The arrowhead sits on a vertex between the two, which Leaflet must not simplify away.
  const [start, end] = [map.project(from), map.project(to)];
  const middle = map.unproject(start.add(end.subtract(start).multiplyBy(0.6)));
  return [
    L.polyline([from, middle, to], { ...drawnIn("path", `hop ${hop.role}`), smoothFactor: 0 }),
  ];
}

function list(query, peers) {
  byId("path").hidden = !query;
  if (!query) {
    setText(byId("path-summary"), "There has been none yet.");
    return;
  }
  const names = new Map(peers.map((peer) => [peer.id, peer.name]));
  function show(id, ids, none) {
    const text = [...new Set(ids)].map((each) => names.get(each) ?? "a peer that left").join(", ");
    Object.assign(byId(id), {
      textContent: text || none,
      title: text,
      className: text ? "" : "none",
    });
  }
  const hopsOf = (role) => query.hops.filter((hop) => hop.role === role);
  const { local, peers: others, backend } = query.origins;
  const features = counted(local + others + backend, query.stale ? "stale feature" : "feature");
  setText(byId("path-summary"), `${features} of ${query.layer}, in ${duration(query.seconds)}`);
  show("path-asker", [query.asker]);
  show(
    "path-owners",
    hopsOf("owner").map((hop) => hop.asked),
    "no other peer",
  );
  show(
    "path-helpers",
    hopsOf("helper").map((hop) => hop.asked),
    "none",
  );
  show(
    "path-fetchers",
    hopsOf("backend").map((hop) => hop.asker),
    "nobody",
  );
}
