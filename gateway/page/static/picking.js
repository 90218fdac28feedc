// Letting the user point at the map: a sheet over it takes the pointer until they have.

import { byId, setText } from "./dom.js";
import * as L from "./leaflet.js";

const MIN_DRAG_PIXELS = 6;

let cancel = () => {};

export const isPicking = () => !byId("picker").hidden;

/** Resolves with what `listen` passes to `finish`, with `onEnter()`, or with `null` on Escape. */
function pick(map, prompt, onEnter, listen) {
  cancel();
  const [sheet, opener, listening] = [
    byId("picker"),
    document.activeElement,
    new AbortController(),
  ];
  const on = (target, type, handler) =>
    target.addEventListener(type, handler, { signal: listening.signal });
  sheet.hidden = false;
  setText(byId("prompt"), prompt);
  map.getContainer().focus();
  return new Promise((resolve) => {
    function finish(outcome) {
      listening.abort();
      cancel = () => {};
      sheet.hidden = true;
      setText(byId("prompt"), "");
      opener.focus({ preventScroll: true });
      resolve(outcome);
    }
    cancel = () => finish(null);
    on(document, "keydown", (event) => {
      if (event.key === "Escape") finish(null);
      if (event.key === "Enter" && event.target === map.getContainer()) {
        event.preventDefault(); // or it would press the button that gets the focus back
        finish(onEnter());
      }
    });
    listen((type, handler) => on(sheet, type, handler), finish);
  });
}

export function pickPoint(map) {
  const prompt = "Click a place, or press Enter for the centre. Esc cancels.";
  return pick(
    map,
    prompt,
    () => map.getCenter(),
    (on, finish) => {
      on("click", (event) => finish(map.mouseEventToLatLng(event)));
    },
  );
}

/** `onDrag` gets the bounds so far. */
export function pickBounds(map, onDrag) {
  const prompt = "Drag over an area, or press Enter for the whole view. Esc cancels.";
  return pick(
    map,
    prompt,
    () => map.getBounds(),
    (on, finish) => {
      let start = null;
      const pixelOf = (event) => map.mouseEventToContainerPoint(event);
      const boundsTo = (event) =>
        L.latLngBounds(map.containerPointToLatLng(start), map.mouseEventToLatLng(event));
      on("pointerdown", (event) => {
        event.preventDefault();
        event.target.setPointerCapture(event.pointerId);
        start = pixelOf(event);
      });
      on("pointermove", (event) => start && onDrag(boundsTo(event)));
      on("pointerup", (event) => {
        finish(start?.distanceTo(pixelOf(event)) >= MIN_DRAG_PIXELS ? boundsTo(event) : null);
      });
    },
  );
}
