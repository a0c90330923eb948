// The cluster's nodes, as the one that serves this page sees them.

import * as format from "./format.js";

const $ = (id) => document.getElementById(id);

function summary(cluster) {
  if (!cluster.is_serving) return "This node has no valid lease from etcd, so it serves no keys.";
  if (cluster.unserved_slots) return `${cluster.unserved_slots} slots have no owner.`;
  if (cluster.is_frozen) return "All slots are served, but none can move until etcd is back.";
  return `All slots are served${cluster.is_settled ? "" : ", and some are moving"}.`;
}

function nodeRow(node) {
  const notes = [node.is_self && "this node", node.is_draining && "draining", node.problem && `unreachable: ${node.problem}`].filter(Boolean);
  const row = document.createElement("tr");
  row.classList.toggle("present", node.is_self);
  for (const text of [
    node.address + (notes.length ? ` (${notes.join(", ")})` : ""),
    node.slots.toLocaleString("en"),
    node.copied_slots.toLocaleString("en"),
    node.lag_bytes ? `${format.bytes(node.lag_bytes)}, ${format.seconds(node.lag_seconds)}` : format.bytes(node.lag_bytes),
  ]) {
    row.insertCell().textContent = text;
  }
  return row;
}

export function showCluster(cluster) {
  $("cluster").hidden = !cluster;
  if (!cluster) return;
  $("cluster-note").textContent = `${summary(cluster)} Lag is how far a node's copy of this one's slots is behind.`;
  const nodes = cluster.nodes.toSorted((a, b) => a.address.localeCompare(b.address, "en", { numeric: true }));
  $("nodes").tBodies[0].replaceChildren(...nodes.map(nodeRow));
}
