// Keeps the page current: fetches it again and changes only what differs, so that scroll
// positions, focus and selected text survive. It never turns text into markup.
"use strict";

const POLL_MS = 2000;
// The server gives up on a survey after 5 s, and says so.
const TIMEOUT_MS = 6000;
// Two polls that a frozen region has slowed down still fit in this.
const STALE_MS = 9000;
const TYPING_MS = 200;

const byId = (id) => document.getElementById(id);
let updated = Date.now();
let title = document.title;
let failure = null; // why the last request failed, and what to do
let request = null;
let timer = 0;

const keyOf = (node) => (node.nodeType === Node.ELEMENT_NODE && (node.id || node.dataset.key)) || "";
const identity = (node) => `${node.nodeName} ${keyOf(node)}`;

function inUse(node) {
  const selection = getSelection();
  return node.contains(document.activeElement) || (!selection.isCollapsed && selection.containsNode(node, true));
}

// patch makes a node equal to its fresh counterpart.
function patch(node, fresh) {
  if (node.isEqualNode(fresh)) return;
  if (node.nodeType !== Node.ELEMENT_NODE) {
    node.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  arrange(node, pair(node, fresh));
}

// pair returns the children that a node should have, reusing those that it has.
function pair(node, fresh) {
  const unused = new Map();
  for (const child of node.childNodes) {
    if (!unused.has(identity(child))) unused.set(identity(child), []);
    unused.get(identity(child)).push(child);
  }
  const children = [...fresh.childNodes].map((wanted) => {
    const child = unused.get(identity(wanted))?.shift();
    if (child) patch(child, wanted);
    return child ?? document.importNode(wanted, true);
  });
  for (const child of [...unused.values()].flat()) child.remove();
  return children;
}

// arrange puts children in order. Moving a node drops its selection, focus and scroll
// position, so text and the nodes that are not in use move around the others.
function arrange(parent, children) {
  let next = parent.firstChild;
  for (const child of children) {
    if (child !== next && child.parentNode === parent && (inUse(child) || onlyTextBetween(next, child))) {
      while (next !== child) {
        const passed = next;
        next = next.nextSibling;
        parent.append(passed);
      }
    }
    if (child === next) next = next.nextSibling;
    else parent.insertBefore(child, next);
  }
}

function onlyTextBetween(from, to) {
  while (from !== to && from.nodeType === Node.TEXT_NODE) from = from.nextSibling;
  return from === to;
}

function apply(fresh) {
  if (fresh.documentElement.dataset.edition !== document.documentElement.dataset.edition) {
    location.reload(); // the server was upgraded
    return;
  }
  for (const part of document.querySelectorAll("[data-live]")) patch(part, fresh.getElementById(part.id));
  [updated, title, failure] = [Date.now(), fresh.title, null];
}

function explain(status) {
  const server = `Server ${byId("server").textContent}`;
  if (status === 401 || status === 403) return [`${server} refuses your login.`, "Reload to log in again."];
  if (status === 0) return [`${server} does not answer.`, "Open another server's console, or run kkv status."];
  return [`${server} sent no console (HTTP ${status}).`, "Open another server's console, or run kkv status."];
}

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// showFreshness takes the verdict down as soon as it cannot be vouched for.
function showFreshness() {
  const stale = failure !== null || Date.now() - updated > STALE_MS;
  document.body.classList.toggle("stale", stale);
  byId("stale").hidden = !stale;
  document.title = stale ? "? Out of date · Kinetic KV" : title;
  if (!stale) return;
  const [cause, advice] = failure ?? ["Waiting for the server.", ""];
  setText(byId("stale-headline"), `Out of date. ${cause}`);
  setText(byId("stale-advice"), `${advice} What follows is from ${byId("taken").textContent}. Still trying.`);
}

// poll uses XMLHttpRequest because it parses a document, inertly, with no HTML string in between.
function poll() {
  clearTimeout(timer);
  request?.abort();
  const mine = (request = new XMLHttpRequest());
  // A relative URL would inherit a login from the page's, which is then sent only after a challenge.
  mine.open("GET", location.origin + location.pathname + location.search);
  mine.setRequestHeader("X-Requested-With", "XMLHttpRequest"); // a refusal then opens no login box
  mine.responseType = "document";
  mine.timeout = TIMEOUT_MS;
  mine.onload = mine.onerror = mine.ontimeout = () => {
    request = null;
    // A hidden tab costs the cluster nothing, and its title soon says that it is out of date.
    if (!document.hidden) timer = setTimeout(poll, POLL_MS);
    if (mine.status === 200 && mine.response?.getElementById("main")) apply(mine.response);
    else failure = explain(mine.status);
    showFreshness();
  };
  mine.send();
}

function filter() {
  const query = new URLSearchParams(location.search);
  query.set("q", byId("filter").value);
  history.replaceState(null, "", `?${query}`);
  clearTimeout(timer);
  timer = setTimeout(poll, TYPING_MS);
}

byId("filter").addEventListener("input", filter);
document.addEventListener("visibilitychange", () => {
  showFreshness();
  if (!document.hidden) poll();
});
setInterval(showFreshness, 1000);
timer = setTimeout(poll, POLL_MS);
// The page shows before this script arrives, so something may have been typed already.
if (byId("filter").value !== byId("filter").defaultValue) filter();
