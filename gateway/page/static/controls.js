// Whatever controls the server lists, as a demo or a simulation does.

import { post } from "./api.js";
import { byId, element, setText, showKeyed } from "./dom.js";
import { pickPoint } from "./picking.js";

export async function applyControl(name, value) {
  setText(byId("controls-error"), "");
  try {
    await post(`/controls/${encodeURIComponent(name)}`, { value });
  } catch (failure) {
    byId("controls-section").open = true;
    setText(byId("controls-error"), failure.message);
  }
}

export function showControls(map, view) {
  byId("controls-section").hidden = !view.controls.length;
  const controls = view.controls.filter((control) => control.kind in MAKERS);
  const make = (control) => MAKERS[control.kind](control, map);
  showKeyed(
    byId("controls"),
    controls,
    (control) => `${control.kind} ${control.name}`,
    make,
    update,
  );
}

const MAKERS = {
  button: ({ name }) =>
    element("button", { onclick: () => applyControl(name, null) }, element("span")),

  place({ name }, map) {
    async function onclick() {
      const at = await pickPoint(map);
      if (at) await applyControl(name, [at.wrap().lng, at.lat]);
    }
    return element("button", { onclick }, element("span"));
  },

  switch({ name }) {
    const input = element("input", {
      type: "checkbox",
      onchange: () => send(input, name, input.checked),
    });
    return element("label", {}, input, element("span"));
  },

  slider({ name, minimum: min, maximum: max, step }) {
    const figure = element("span", { ariaHidden: "true" });
    const input = element("input", { type: "range", min, max, step });
    input.oninput = () => setText(figure, input.value);
    input.onchange = () => send(input, name, input.valueAsNumber);
    return element("label", { className: "slider" }, element("span"), input, figure);
  },
};

/** For each input that the user has changed: its last request, and whether that has ended. */
const changes = new WeakMap();

/** One after another, so that the server ends up with the last value. */
async function send(input, name, value) {
  const before = changes.get(input)?.request ?? Promise.resolve();
  const change = { request: before.then(() => applyControl(name, value)), hasEnded: false };
  changes.set(input, change);
  await change.request;
  change.hasEnded = true;
}

function update(widget, { kind, label, value }) {
  setText(widget.querySelector("span"), label);
  const input = widget.querySelector("input");
  if (!input || input.matches(":active")) return;
  if (changes.has(input)) {
    // Even the first list after the change may have been made before it.
    if (changes.get(input).hasEnded) changes.delete(input);
    return;
  }
  if (kind === "switch") {
    input.checked = value;
  } else {
    input.value = value;
    setText(widget.lastChild, String(Number(value.toPrecision(4))));
  }
}
