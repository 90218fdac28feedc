// The overlay's name, and the table of its peers.

import { applyControl } from "./controls.js";
import { byId, element, setText, showKeyed } from "./dom.js";
import { count, counted, figure } from "./wording.js";

const MAX_LISTED_PEERS = 40;
const ID_DIGITS_SHOWN = 6; // the last ones, as in `parcelmesh status`
const TOPOLOGIES = { can: "CAN zones", delaunay: "Delaunay cells", springs: "grid of springs" };

const byName = new Intl.Collator("en", { numeric: true });

/** Peers on one machine have the same name unless they are given one. */
export function toldApart(peers) {
  const uses = new Map();
  for (const { name } of peers) uses.set(name, (uses.get(name) ?? 0) + 1);
  return peers.map((peer) =>
    uses.get(peer.name) > 1
      ? { ...peer, name: `${peer.name} ${peer.id.slice(-ID_DIGITS_SHOWN)}` }
      : peer,
  );
}

export function showPeers(view) {
  const isOwn = (peer) => peer.id === view.own_id;
  const living = view.peers.filter((peer) => peer.state !== "dead");
  const facts = [counted(living.length, "peer"), TOPOLOGIES[view.topology] ?? view.topology];
  const own = view.peers.find(isOwn);
  setText(byId("overlay-name"), view.overlay);
  setText(byId("overlay-facts"), [...facts, ...(own ? [`seen from ${own.name}`] : [])].join(" · "));
  setText(document.querySelector("title"), `${view.overlay} · parcelmesh`);

  const peers = [...view.peers].sort(
    (one, other) => isOwn(other) - isOwn(one) || byName.compare(one.name, other.name),
  );
  const unlisted = peers.splice(MAX_LISTED_PEERS).length;
  setText(byId("peers-more"), unlisted ? `And ${count(unlisted)} more.` : "");
  const controls = view.controls.filter((control) => control.kind === "peer");
  showKeyed(
    byId("peers"),
    peers,
    (peer) => peer.id,
    emptyRow,
    (row, peer) => {
      row.className = isOwn(peer) ? "own" : peer.state;
      row.cells[0].title = `${peer.name}\n${peer.id}`;
      const figures = [peer.load, peer.gravity].map((number) =>
        peer.state === "dead" ? "–" : figure(number),
      );
      const texts = [peer.name, peer.state, ...figures];
      texts.forEach((text, column) => setText(row.cells[column], text));
      const offered = isOwn(peer) || peer.state === "dead" ? [] : controls;
      showKeyed(
        row.lastChild,
        offered,
        (control) => control.name,
        (control) => buttonFor(control, peer),
      );
    },
  );
}

function emptyRow() {
  const number = () => element("td", { className: "number" });
  return element(
    "tr",
    {},
    element("th", { scope: "row" }),
    element("td"),
    number(),
    number(),
    element("td"),
  );
}

function buttonFor(control, peer) {
  const onclick = () => applyControl(control.name, peer.id);
  return element("button", { onclick, ariaLabel: `${control.label} ${peer.name}` }, control.label);
}
