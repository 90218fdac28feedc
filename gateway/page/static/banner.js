// The plain statement, above the map, of what is wrong.

import { byId, element, setText, showKeyed } from "./dom.js";

const TOPICS = ["peer", "backend", "stale", "missing"];
const warnings = new Map();

/** Without a `headline`, the topic's warning is withdrawn. */
export function warn(topic, headline, detail) {
  warnings.set(topic, headline && { topic, headline, detail });
  showKeyed(
    byId("banner"),
    TOPICS.map((each) => warnings.get(each)).filter(Boolean),
    (warning) => warning.topic,
    () => element("p", {}, element("strong"), " ", element("span")),
    (line, warning) => {
      setText(line.firstChild, warning.headline);
      setText(line.lastChild, warning.detail);
    },
  );
}
