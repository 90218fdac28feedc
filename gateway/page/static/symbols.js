// How a feature shows its origin: by colour, and also by shape, dashes and fill.

import * as L from "./leaflet.js";

const [MIN_MARK_PIXELS, MAX_MARK_PIXELS] = [2, 4];
const PATTERN_PIXELS = 4;

export const ORIGINS = {
  local: { label: "This peer", sentence: "From this peer's cache", corners: 16, dashes: [] },
  peers: {
    label: "Other peers",
    sentence: "From another peer's cache",
    corners: 4,
    dashes: [6, 4],
  },
  backend: { label: "Back-end", sentence: "Fetched from the back-end", corners: 3, dashes: [1, 4] },
};

/** The look of each origin in the present colour scheme. Marks shrink where there is little room. */
export function currentLooks(pixelsPerFeature = Infinity) {
  const size = Math.min(
    Math.max(Math.sqrt(pixelsPerFeature) / 6, MIN_MARK_PIXELS),
    MAX_MARK_PIXELS,
  );
  const style = getComputedStyle(document.documentElement);
  const looks = Object.entries(ORIGINS).map(([name, origin]) => {
    const color = style.getPropertyValue(`--${name}`).trim();
    return [name, { ...origin, color, size, fill: patternOf(name, color) }];
  });
  return Object.fromEntries(looks);
}

/** Plain for this peer, striped for others, and dense for the back-end. */
function patternOf(name, color) {
  const size = PATTERN_PIXELS;
  const pen = Object.assign(document.createElement("canvas"), {
    width: size,
    height: size,
  }).getContext("2d");
  pen.fillStyle = color;
  pen.globalAlpha = name === "backend" ? 0.45 : 0.16;
  pen.fillRect(0, 0, size, size);
  pen.globalAlpha = 0.9;
  if (name === "peers") for (let at = 0; at < size; at++) pen.fillRect(at, size - 1 - at, 1, 1);
  return pen.createPattern(pen.canvas, "repeat");
}

function traceMark(pen, { x, y }, size, corners) {
  const radius = size * (1 + 3.5 / corners ** 2); // so that all look as large
  pen.beginPath();
  for (let corner = 0; corner < corners; corner++) {
    const angle = ((2 * corner + 1) * Math.PI) / corners;
    pen.lineTo(x + radius * Math.sin(angle), y + radius * Math.cos(angle));
  }
  pen.closePath();
}

// Leaflet's canvas has only circles, and no public way to add a shape.
const Mark = L.CircleMarker.extend({
  _updatePath() {
    const renderer = this._renderer;
    if (!renderer._drawing || this._empty()) return;
    traceMark(renderer._ctx, this._point, this.options.size, this.options.corners);
    renderer._fillStroke(renderer._ctx, this);
  },
});

/** A feature as a Leaflet layer, or `null` if it has nothing to draw. */
export function symbolFor(geometry, { color, fill, dashes, corners, size }, renderer) {
  const common = { renderer, color, bubblingMouseEvents: false };
  const mark = { ...common, corners, size, radius: size + 2, stroke: false, fillOpacity: 1 };
  const style = geometry.type.endsWith("Polygon")
    ? { weight: 0.8, fillColor: fill, fillOpacity: 1 }
    : { weight: 1.5, dashArray: dashes.join(" ") || null };
  try {
    const pointToLayer = (_, at) => new Mark(at, mark);
    return L.GeoJSON.geometryToLayer(geometry, { ...common, ...style, pointToLayer });
  } catch {
    return null; // an empty point, for one
  }
}

/** A point, a line and an area side by side, for the legend. */
export function paintSample(canvas, { color, fill, dashes, corners, size }) {
  [canvas.width, canvas.height] = [104, 28];
  const pen = canvas.getContext("2d");
  pen.scale(2, 2);
  pen.fillStyle = pen.strokeStyle = color;
  traceMark(pen, { x: 6, y: 7.5 }, size, corners);
  pen.fill();
  pen.fillStyle = fill;
  pen.fillRect(39.5, 1.5, 12, 11);
  pen.strokeRect(39.5, 1.5, 12, 11);
  Object.assign(pen, { lineWidth: 1.5, lineCap: "round" });
  pen.setLineDash(dashes);
  pen.stroke(new Path2D("M16 7H34"));
}
