// The overlay on the map: ground, foci, links, what is held, and hot spots.

import * as L from "./leaflet.js";
import { drawnIn, redrawer, tag, toBounds, toBox, toLatLng } from "./map.js";

const MAX_NAMED_PEERS = 24; // in sight; more names would hide the map
const NAME_PIXELS = { letter: 7, padding: 14, widest: 158, height: 19 }; // about as map.css has it
const PIECES_PER_EDGE = 8; // an edge that is straight in degrees bends on the map

/** Where to draw each peer: at its focus, or if only its ground is in sight, amid that. */
export function seatsOf(map, peers) {
  const sight = map.getBounds();
  const seats = new Map();
  for (const peer of peers.filter((each) => each.focus)) {
    const focus = toLatLng(peer.focus);
    const visible = sight.contains(focus) ? [] : clipped(peer.ground, sight.pad(-0.06));
    const at = visible.length ? middleOf(visible[0]) : focus;
    seats.set(peer.id, { at, isAway: at !== focus, isInSight: sight.contains(at) });
  }
  return seats;
}

export function overlayPainter(map) {
  const [held, ground, links, spots] = [redrawer(map), redrawer(map), redrawer(map), redrawer(map)];
  return (view, seats) => {
    const around = map.getBounds().pad(1);
    const rings = view.peers.flatMap((peer) => clipped(peer.ground, around));
    const names = view.peers.map(({ id, name, state }) => ({ id, name, state }));
    held([view.cached, view.pinned], () => [
      patches(view.cached, "cached"),
      patches(view.pinned, "pinned"),
    ]);
    ground(rings, () => [
      L.polygon(
        rings.map((ring) => [bent(ring)]),
        drawnIn("ground", "ground"),
      ),
    ]);
    links([[...seats], view.links, view.own_id, names, map.getZoom()], () => [
      linkLines(view.links, seats),
      ...seatMarks(map, view, seats),
    ]);
    spots(view.hot_spots, () => view.hot_spots.flatMap(hotSpot));
  };
}

function clipped(rings, bounds) {
  const [west, south, east, north] = toBox(bounds);
  const frame = L.bounds([west, south], [east, north]);
  return rings
    .map((ring) =>
      L.PolyUtil.clipPolygon(
        ring.slice(1).map((corner) => L.point(corner)),
        frame,
      ),
    )
    .filter((ring) => ring.length > 2)
    .map((ring) => ring.map(({ x, y }) => [x, y]));
}

const middleOf = (ring) =>
  toLatLng([0, 1].map((axis) => ring.reduce((sum, corner) => sum + corner[axis], 0) / ring.length));

function bent(ring) {
  return ring.flatMap(([x, y], index) => {
    const [nextX, nextY] = ring[(index + 1) % ring.length];
    const shares = Array.from({ length: PIECES_PER_EDGE }, (_, piece) => piece / PIECES_PER_EDGE);
    return shares.map((share) => toLatLng([x + share * (nextX - x), y + share * (nextY - y)]));
  });
}

/** One shape for all the boxes, so that no seams show. */
function patches(boxes, className) {
  const corners = (box) => [
    box.getSouthWest(),
    box.getNorthWest(),
    box.getNorthEast(),
    box.getSouthEast(),
  ];
  const rings = boxes.map((box) => [corners(toBounds(box))]);
  return L.polygon(rings, { ...drawnIn("held", className), fillRule: "nonzero", smoothFactor: 0 });
}

function linkLines(links, seats) {
  const ends = links.map((pair) => pair.map((id) => seats.get(id)?.at));
  return L.polyline(
    ends.filter((pair) => pair.every(Boolean)),
    drawnIn("links", "link"),
  );
}

/** A name that would cover another is left out, and this peer's comes first. */
function seatMarks(map, view, seats) {
  const isOwn = (peer) => peer.id === view.own_id;
  const inSight = view.peers.filter((peer) => seats.get(peer.id)?.isInSight);
  inSight.sort((one, other) => isOwn(other) - isOwn(one));
  const isCrowd = inSight.length > MAX_NAMED_PEERS;
  const taken = [];
  return inSight.flatMap((peer) => {
    const { at, isAway } = seats.get(peer.id);
    const dot = L.circleMarker(at, {
      ...drawnIn("links", isAway ? "seat away" : "seat"),
      radius: isCrowd ? 4 : 5.5,
    });
    const room = roomFor(peer.name, map.project(at));
    if ((isCrowd && !isOwn(peer)) || taken.some((other) => other.overlaps(room))) return [dot];
    taken.push(room);
    return [dot, tag(at, peer.name, "links", isOwn(peer) ? "own" : peer.state)];
  });
}

function roomFor(name, pixel) {
  const { letter, padding, widest, height } = NAME_PIXELS;
  const half = [Math.min(letter * name.length + padding, widest) / 2, height / 2];
  return L.bounds(pixel.subtract(half), pixel.add(half));
}

function hotSpot(point) {
  const at = toLatLng(point);
  return [
    L.circleMarker(at, { ...drawnIn("marks", "hot-spot"), radius: 26 }),
    tag(at, "hot spot", "marks", "below"),
  ];
}
