// Polls /v1/status and shows it. Rates are differences between two polls, so
// the charts begin when the page is opened.

import { call, hasToken, setToken } from "./api.js";
import { draw, roundUp } from "./chart.js";
import { startForms } from "./forms.js";
import { byId, bytes, count, counted, duration, element, percent } from "./text.js";

const pollMilliseconds = 1000;
const chartSpans = [30, 60, 120, 300];
const mostReasons = 4;

let samples = [];
let previous;
let reasonHelp = {};
let timer;

const sum = (counters) => Object.values(counters ?? {}).reduce((a, b) => a + b, 0);
const share = (part, whole) => (whole > 0 ? part / whole : 0);
const line = (...children) => element("div", "line", ...children);
const note = (...facts) => element("div", "note", facts.filter(Boolean).join(" · "));
const pill = (tone, text) => element("span", `pill ${tone}`, text);

function bar(className, filled) {
  const fill = element("div", className);
  fill.style.width = percent(Math.min(filled, 1));
  return element("div", "bar", fill);
}

function addSample({ started, traffic }) {
  const end = performance.now() / 1000;
  // After a restart the counters begin again.
  if (previous?.started === started) {
    const rate = (read) => Math.max(0, (read(traffic) ?? 0) - (read(previous.traffic) ?? 0)) / (end - previous.end);
    samples.push({
      start: previous.end,
      end,
      requests: rate((t) => t.requests),
      bytes: rate((t) => t.body_bytes),
      forwarded: rate((t) => sum(t.forwarded)),
      hits: Object.fromEntries(Object.keys(traffic.hits ?? {}).map((tier) => [tier, rate((t) => t.hits?.[tier])])),
    });
  }
  samples = samples.filter((sample) => end - sample.end < chartSpans.at(-1));
  previous = { started, traffic, end };
}

function showFigures({ traffic }) {
  const latest = samples.at(-1);
  const hits = sum(traffic.hits);
  const lookups = hits + sum(traffic.forwarded);
  const figure = (id, value, remark) => {
    byId(id).textContent = value;
    byId(`${id}-note`).textContent = remark;
  };
  figure("hit-ratio", lookups ? percent(hits / lookups) : "–", `${counted(hits, "hit")} since start`);
  figure("request-rate", latest ? `${count(latest.requests)}/s` : "–", `${count(traffic.requests)} since start`);
  figure("byte-rate", latest ? `${bytes(latest.bytes)}/s` : "–", `${bytes(traffic.body_bytes)} since start`);
  figure("connections", count(traffic.connections), `${count(traffic.fetches_in_flight)} fetching from origins`);
}

function showCharts({ tiers }) {
  const elapsed = samples.length ? samples.at(-1).end - samples[0].start : 0;
  const span = chartSpans.find((seconds) => seconds >= elapsed) ?? chartSpans.at(-1);
  draw(byId("ratio-chart"), {
    samples, span, top: 1, format: percent,
    series: (tiers ?? []).map(({ name }) => ({
      name, className: name, value: (s) => share(s.hits[name] ?? 0, sum(s.hits) + s.forwarded),
    })),
  });
  draw(byId("traffic-chart"), {
    samples, span, top: roundUp(Math.max(0, ...samples.map((s) => s.requests))), format: count,
    series: [
      { name: "hits", className: "memory", value: (s) => sum(s.hits) },
      { name: "to the origin", className: "origin", value: (s) => s.forwarded },
      { name: "purges and refusals", className: "other", value: (s) => Math.max(0, s.requests - sum(s.hits) - s.forwarded) },
    ],
  });
}

// showList leaves an unchanged list alone, so that its text can be selected.
const shown = new Map();
function showList(id, items, ifEmpty, describe) {
  const signature = JSON.stringify(items ?? []);
  if (shown.get(id) === signature) return;
  shown.set(id, signature);
  byId(id).replaceChildren(...(items?.length ? items.map((item) => element("li", "", ...describe(item))) : [element("li", "note", ifEmpty)]));
}

function describeTier(tier) {
  const servers = tier.servers ?? [];
  const up = servers.filter((server) => server.healthy).length;
  const fill = tier.capacity ? `${bytes(tier.bytes)} of ${bytes(tier.capacity)}` : "";
  return [
    line(element("strong", "", tier.name), tier.healthy ? element("span", "", fill) : pill("bad", "failing")),
    bar(tier.name, share(tier.bytes, tier.capacity)),
    note(
      counted(tier.hits, "hit"),
      counted(tier.objects, "object"),
      servers.length && `${up} of ${counted(servers.length, "server")} up`,
      tier.evictions && `${count(tier.evictions)} evicted`,
      tier.errors && counted(tier.errors, "error"),
      ...servers.filter((server) => !server.healthy).map((server) => `${server.address} is down`),
    ),
  ];
}

// topReasons ranks why responses were not stored, beside the plain kinds of miss.
function topReasons({ reasons, forwarded }) {
  const { purge, ...causes } = reasons ?? {};
  const ranked = Object.entries(causes).map(([name, times]) => ({ name, times, help: reasonHelp[name] }));
  // A response that is never stored is a miss too, and is already counted under its reason.
  const ordinary = sum(forwarded) - sum(causes);
  ranked.push({ name: "cold or expired", times: ordinary, help: "Cacheable, but no fresh copy was stored." });
  const top = ranked.filter(({ times }) => times > 0).sort((a, b) => b.times - a.times).slice(0, mostReasons);
  return top.map((reason) => ({ ...reason, part: reason.times / top[0].times }));
}

const describeReason = ({ name, times, help, part }) => [
  line(element("strong", "", name), element("span", "", count(times))),
  bar("origin", part),
  note(help),
];

const describeMember = ({ name, address, state }) => [
  line(element("span", "", `${name} `, element("span", "note", address ?? "")), pill(state === "alive" ? "good" : "bad", state)),
];

const describeOrigin = (origin) => [
  line(element("span", "code", origin.url), origin.healthy ? pill("good", "healthy") : pill("bad", "down")),
  note(
    origin.site,
    counted(origin.requests, "request"),
    origin.requests && `${count((1000 * origin.wait_seconds) / origin.requests)} ms mean wait`,
    origin.failures && `${count(origin.failures)} failed`,
  ),
];

function describePurge({ time, sender, dialect, meaning, soft, receipt }) {
  const pending = receipt.pending ?? [];
  const outcome = receipt.status === "ok" ? pill(pending.length ? "warn" : "good", `${receipt.confirmed} of ${receipt.nodes}`) : pill("bad", receipt.status);
  return [
    line(element("span", "code", meaning), outcome),
    note(new Date(time).toLocaleString(), dialect, sender, soft && "soft", pending.length && `pending: ${pending.join(", ")}`),
  ];
}

function showState(tone, text) {
  const state = byId("state");
  if (state.textContent !== text) Object.assign(state, { className: `pill ${tone}`, textContent: text });
}

function show(node) {
  document.title = `${node.name} · Terrace`;
  byId("identity").textContent = `${node.name} · ${node.version} · up ${duration((Date.now() - new Date(node.started)) / 1000)}`;
  if (node.ready) showState("good", "ready");
  else showState("warn", node.cluster.caught_up ? "draining" : "catching up");
  byId("alerts").hidden = node.ledger.durable;
  showFigures(node);
  showCharts(node);
  showList("tiers", node.tiers, "None.", describeTier);
  showList("reasons", topReasons(node.traffic), "No misses yet.", describeReason);
  showList("members", node.members, "This node runs alone.", describeMember);
  showList("origins", node.origins, "None.", describeOrigin);
  showList("purges", node.recent_purges, "None yet.", describePurge);
}

function askForToken() {
  showState("warn", "locked");
  byId("dashboard").hidden = true;
  byId("sign-in").hidden = false;
  byId("sign-in-result").textContent = hasToken() ? "The node did not accept that token." : "";
  byId("token").focus();
}

async function poll() {
  const node = await call("v1/status").catch((error) => error);
  clearTimeout(timer);
  if (node instanceof Error && node.status === 401) return askForToken();
  timer = setTimeout(poll, pollMilliseconds);
  byId("dashboard").classList.toggle("lost", node instanceof Error);
  if (node instanceof Error) return showState("bad", "unreachable");
  byId("sign-in").hidden = true;
  byId("dashboard").hidden = false;
  addSample(node);
  show(node);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  poll();
});
startForms();
reasonHelp = await call("dashboard/reasons.json").catch(() => ({}));
poll();
