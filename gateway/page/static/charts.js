// Hit rate, requests saved and latency, from the differences between the peer's counters.

import { byId, element, setText, svgElement } from "./dom.js";
import { count, counted, duration, percent } from "./wording.js";

const MAX_SAMPLES = 120;
const SMOOTHED_SAMPLES = 5;
const MIN_SPAN_SECONDS = 20;

/** `null` where no query came between the two samples. */
const perQuery = (counter) => (now, before) =>
  now.queries > before.queries
    ? (now[counter] - before[counter]) / (now.queries - before.queries)
    : null;

const chartsFor = (knowsSavings) => [
  { title: "Hit rate", valueOf: perQuery("hits"), format: percent, top: 1 },
  knowsSavings
    ? { title: "Back-end requests saved", valueOf: (now) => now.saved, format: count }
    : { title: "Answered from caches", valueOf: (now) => now.hits, format: count },
  { title: "Mean latency", valueOf: perQuery("seconds"), format: duration },
];

const START = { queries: 0, hits: 0, seconds: 0 };

export function chartPainter() {
  let painters;
  let samples = [];
  return ({ clock, counters, counted: whose }) => {
    painters ??= chartsFor(counters.saved !== null).map(addChart);
    const last = samples.at(-1);
    if (last && (clock < last.clock || counters.queries < last.queries))
      samples = []; // a restart
    else if (clock === last?.clock) samples.pop();
    samples = [...samples.slice(1 - MAX_SAMPLES), { clock, ...counters }];
    const span = Math.max(clock - samples[0].clock, MIN_SPAN_SECONDS);
    for (const paint of painters) paint(samples, span);
    const total = `${counted(counters.queries, "query", "queries")} to ${whose} so far`;
    setText(byId("charts-caption"), `Last ${duration(span)} · ${total}`);
  };
}

function addChart({ title, valueOf, format, top }) {
  const [figure, scale] = [element("b"), element("span", { className: "scale" })];
  const [under, line] = [
    svgElement("path", { class: "under" }),
    svgElement("path", { class: "line" }),
  ];
  const svg = svgElement(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
    under,
    line,
  );
  const caption = element("figcaption", {}, element("span", { className: "quiet" }, title), figure);
  const plot = element("div", { className: "plot", ariaHidden: "true" }, scale, svg);
  byId("charts").append(element("figure", {}, caption, plot));

  return (samples, span) => {
    const now = samples.at(-1);
    const values = samples.map((sample, at) =>
      valueOf(sample, samples[Math.max(0, at - SMOOTHED_SAMPLES)]),
    );
    const latest = values.findLast((value) => value !== null) ?? valueOf(now, START);
    const highest = top ?? roundedUp(Math.max(...values));
    const runs = [[]];
    values.forEach((value, at) => {
      const x = 100 - (100 * (now.clock - samples[at].clock)) / span;
      if (value === null) runs.push([]);
      else runs.at(-1).push([x, 100 - (100 * Math.max(value, 0)) / (highest || 1)]);
    });
    const drawn = runs.filter((run) => run.length);
    line.setAttribute("d", drawn.map((run) => `M${run.join("L")}h0`).join(""));
    under.setAttribute("d", drawn.map((run) => `M${run[0][0]},100L${run.join("L")}V100z`).join(""));
    setText(figure, latest === null ? "–" : format(latest));
    setText(scale, highest ? format(highest) : "");
  };
}

/** To 1, 2 or 5 times a power of ten, so that a chart's scale seldom changes. */
function roundedUp(value) {
  if (value <= 0) return 0;
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((factor) => power * factor >= value);
}
