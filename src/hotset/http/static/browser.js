// The key browser. Looking at a key here is not a use of it.

import { causeOf, request } from "./api.js";
import { element } from "./charts.js";
import * as format from "./format.js";

const DATABASES = 16;
const PAGE = 50;
const MOST_REQUESTS = 50; // for one page, when few keys match

const $ = (id) => document.getElementById(id);
const form = document.querySelector("#browser form");
const rows = $("keys").tBodies[0];
let search; // the one whose results are shown
let shownEntry;

const timeLeft = (ttl) => (ttl === null ? "never" : format.seconds(ttl / 1000));
const entryPath = ({ id, db }) => `v1/entry?db=${db}&key=${id}`;

/** Clicks are handled for the whole page, since live tables replace their rows. */
export function keyButton({ key, id }, db) {
  const attributes = { class: "key", title: key, "data-id": id, "data-db": db };
  return element("button", attributes, key || "(the empty key)");
}

export function startSearch() {
  const text = form.match.value;
  const match = /[*?]/.test(text) ? text : `*${text.replace(/[[\\]/g, "\\$&")}*`;
  search = { match, db: form.db.value, cursor: 0 };
  rows.replaceChildren();
  return showMore();
}

async function showMore() {
  const own = search;
  const wanted = rows.children.length + PAGE;
  $("more").hidden = true;
  $("keys-note").textContent = "Searching…";
  try {
    for (let n = 0; n < MOST_REQUESTS && rows.children.length < wanted; n++) {
      const page = await request(`v1/keys?${new URLSearchParams({ ...own, count: PAGE })}`);
      if (own !== search) return;
      page.keys.sort((one, other) => one.key.localeCompare(other.key, "en", { numeric: true }));
      rows.append(...page.keys.map((found) => keyRow(found, own.db)));
      own.cursor = page.cursor;
      if (!page.cursor) break;
    }
    const none = own.cursor ? "None so far, but there are more to search." : "No keys match.";
    $("keys-note").textContent = rows.children.length ? "" : none;
  } catch (error) {
    if (own !== search) return;
    $("keys-note").textContent = causeOf(error);
  }
  $("more").hidden = !own.cursor;
}

function keyRow(found, db) {
  const cells = [keyButton(found, db), format.bytes(found.length), timeLeft(found.ttl)];
  return element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
}

async function showEntry(button) {
  const entry = (shownEntry = { ...button.dataset });
  let [facts, found] = ["", null];
  try {
    found = await request(entryPath(entry));
    facts = [
      found.kind,
      format.bytes(found.length) + (found.cut ? ", of which the start is shown" : ""),
      `${format.bytes(found.size_bytes)} in memory`,
      found.ttl === null ? "never expires" : `expires in ${timeLeft(found.ttl)}`,
    ].join(" · ");
  } catch (error) {
    facts = error.status === 404 ? "This key is not in the cache." : causeOf(error);
  }
  if (entry !== shownEntry) return;
  $("entry-key").textContent = button.textContent;
  $("entry-facts").textContent = facts;
  $("entry-value").textContent = found?.preview;
  $("entry-value").hidden = $("delete").hidden = !found;
  $("entry").showModal();
}

async function deleteEntry() {
  const { id, db } = shownEntry;
  try {
    await request(entryPath(shownEntry), "DELETE");
  } catch (error) {
    if (error.status !== 404) {
      $("entry-facts").textContent = causeOf(error);
      return;
    }
  }
  $("entry").close();
  for (const button of rows.querySelectorAll(".key")) {
    if (button.dataset.id === id && button.dataset.db === db) button.closest("tr").remove();
  }
}

form.db.append(...Array.from({ length: DATABASES }, (_, n) => new Option(`db ${n}`, n)));
form.db.addEventListener("change", startSearch);
form.addEventListener("submit", (event) => {
  event.preventDefault();
  startSearch();
});
$("more").addEventListener("click", showMore);
$("delete").addEventListener("click", deleteEntry);
document.addEventListener("click", ({ target }) => target.matches("button.key") && showEntry(target));
