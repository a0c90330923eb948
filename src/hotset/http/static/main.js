// Asks for the figures each second, and shows them.

import { causeOf, hasPassword, request, setPassword } from "./api.js";
import { keyButton, startSearch } from "./browser.js";
import { barRow, drawCurve, drawSparkline } from "./charts.js";
import { showCluster } from "./cluster.js";
import * as format from "./format.js";

const INTERVAL_MS = 1000;
const MOMENTS = 120; // in a sparkline
const SCALES = { 0.125: "⅛×", 0.25: "¼×", 0.5: "½×", 1: "now" };

const $ = (id) => document.getElementById(id);
const main = document.querySelector("main");
const moments = [];
let last; // the previous figures, and when they came

/** Taking requests to be spread evenly over their bucket. */
function quantile(counts, bounds, share) {
  let rank = share * counts.reduce((sum, count) => sum + count);
  if (!rank) return NaN;
  for (const [n, end] of bounds.entries()) {
    const start = bounds[n - 1] ?? 0;
    if (rank <= counts[n]) return start + ((end - start) * rank) / counts[n];
    rank -= counts[n];
  }
  return bounds.at(-1);
}

/** What happened between two sets of figures. */
function momentBetween(old, stats) {
  const elapsed = (stats.at - old.at) / 1000;
  const [hits, misses, requests, evictions] = ["hits", "misses", "requests", "evictions"].map(
    (name) => (stats[name] - old[name]) / elapsed,
  );
  if (Math.min(hits, misses, requests, evictions) < 0) return {}; // a restart, or a reset
  const counts = stats.latency.counts.map((count, n) => count - old.latency.counts[n]);
  const [p50, p99] = [0.5, 0.99].map((share) => quantile(counts, stats.latency.bounds_seconds, share));
  return { hitRate: hits / (hits + misses), reads: hits + misses, requests, evictions, p50, p99 };
}

function showTile(id, figure, detail, series, top) {
  $(id).querySelector("output").textContent = figure;
  $(id).querySelector("p").textContent = detail;
  drawSparkline($(id).querySelector("svg"), moments.map((moment) => moment[series]), top);
}

function showStats(stats) {
  const now = { ...(last && momentBetween(last, stats)), used: stats.used_bytes };
  moments.push(now);
  moments.splice(0, moments.length - MOMENTS);
  last = stats;
  $("facts").textContent = [
    stats.version,
    stats.policy,
    `${format.count(stats.items)} ${stats.items === 1 ? "key" : "keys"}`,
    `${stats.connections} ${stats.connections === 1 ? "connection" : "connections"}`,
    `up ${stats.uptime_seconds ? format.seconds(stats.uptime_seconds) : "0 s"}`,
  ].join(" · ");
  const overall = format.percent(stats.hits / (stats.hits + stats.misses));
  const reads = `${format.count(now.reads)} reads/s from the store`;
  const room = `of ${format.bytes(stats.capacity_bytes)} · ${format.count(now.evictions)} evictions/s`;
  showTile("hit-rate", format.percent(now.hitRate), `${overall} overall`, "hitRate", 1);
  showTile("throughput", `${format.count(now.requests)}/s`, reads, "requests");
  showTile("latency", format.seconds(now.p99), `median ${format.seconds(now.p50)}, in the server`, "p99");
  showTile("memory", format.bytes(now.used), room, "used", stats.capacity_bytes);
}

function showCurve(curve, stats) {
  $("summary").textContent = curve.summary;
  drawCurve(
    $("curve"),
    curve.points.map((point) => ({
      share: point.hit_rate,
      label: SCALES[point.scale] ?? `${point.scale}×`,
      detail: stats.max_entries ? `${format.count(point.entries)} keys` : format.bytes(point.size_bytes),
      isPresent: point.scale === 1,
    })),
  );
  $("policies").tBodies[0].replaceChildren(
    ...Object.entries(curve.policies).map(([name, rate]) =>
      name === stats.policy
        ? barRow(`${name} (in use)`, rate, format.percent(rate), { class: "present" })
        : barRow(name, rate, format.percent(rate)),
    ),
  );
  $("policies-note").textContent = curve.enough_data
    ? `Estimated from ${format.count(curve.sampled_reads)} reads of ${format.percent(curve.sample_rate)} of the keys.`
    : "These come with the curve.";
}

function showHotKeys({ keys }) {
  $("hot-keys-note").textContent = keys.length ? "Shares of recent reads and writes." : "No key has been used lately.";
  if ($("hot-keys").matches(":active, :has(:focus-visible)")) return; // or a click or the focus is lost
  $("hot-keys").tBodies[0].replaceChildren(
    ...keys.map((hot) => {
      const label = keyButton({ ...hot, key: hot.key + (hot.cut ? "…" : "") }, hot.db);
      label.disabled = hot.cut;
      return barRow(label, hot.share / keys[0].share, format.percent(hot.share));
    }),
  );
}

async function curveOrReason() {
  try {
    return await request("v1/curve");
  } catch (error) {
    if (error.status !== 404) throw error;
    return { summary: causeOf(error), points: [], policies: {} };
  }
}

function askForPassword() {
  main.hidden = $("problem").hidden = true;
  $("entry").close();
  $("sign-in").hidden = false;
  $("wrong-password").hidden = !hasPassword();
  $("password").select();
}

async function refresh() {
  try {
    const stats = { ...(await request("v1/stats")), at: performance.now() };
    const [curve, hotKeys] = await Promise.all([curveOrReason(), request("v1/hotkeys")]);
    showCluster(stats.in_cluster ? await request("v1/cluster") : null);
    if (main.hidden) startSearch();
    main.hidden = false;
    showStats(stats);
    showCurve(curve, stats);
    showHotKeys(hotKeys);
    $("problem").hidden = true;
  } catch (error) {
    if (error.status === 401) return askForPassword();
    $("problem").textContent = `${causeOf(error)} Trying again.`;
    $("problem").hidden = false;
  }
  main.classList.toggle("stale", !$("problem").hidden);
  setTimeout(refresh, INTERVAL_MS);
}

$("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setPassword($("password").value);
  $("password").value = "";
  $("sign-in").hidden = true;
  refresh();
});
refresh();
