// Every page works without this file. It adds copy buttons, and refreshes without a reload.
"use strict";

const REFRESH_MS = 30_000;
const PATIENCE_MS = 15_000;

async function copy(button) {
  const text = button.previousElementSibling;
  let copied = true;
  try {
    await navigator.clipboard.writeText(text.textContent);
  } catch {
    // A page on plain HTTP has no clipboard object.
    getSelection().selectAllChildren(text);
    copied = document.execCommand("copy");
  }
  button.textContent = copied ? "Copied" : "Selected";
  setTimeout(() => (button.textContent = "Copy"), 2000);
}

function offerCopying(part) {
  for (const button of part.querySelectorAll("[data-copy]")) {
    button.hidden = false;
    button.addEventListener("click", () => copy(button));
  }
}

offerCopying(document);

document.addEventListener("keydown", (event) => {
  const asking = document.querySelector(".confirm[open]");
  if (event.key === "Escape" && asking) {
    asking.open = false;
    asking.querySelector("summary").focus();
  }
});

async function fetchThisPage() {
  const answer = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("the receiver does not answer");
  });
  if (answer.redirected) throw new Error("you are signed out; reload to sign in");
  if (!answer.ok) throw new Error(`the receiver answered ${answer.status}`);
  return new DOMParser().parseFromString(await answer.text(), "text/html");
}

function replaceLiveParts(fresh) {
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    if (!next) return location.reload(); // the first machine came, or the last one went
    const focused = part.contains(document.activeElement) && document.activeElement.getAttribute("href");
    const folds = [...part.querySelectorAll("details")];
    next.querySelectorAll("details").forEach((fold, place) => (fold.open = folds[place]?.open ?? false));
    part.replaceWith(next);
    offerCopying(next);
    if (focused) next.querySelector(`[href="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
  }
  document.title = fresh.title;
}

let shownAt = new Date();

async function refresh() {
  const notice = document.getElementById("refresh-failed");
  try {
    replaceLiveParts(await fetchThisPage());
    shownAt = new Date();
    notice.textContent = "";
  } catch (error) {
    const message = `Refreshing failed: ${error.message}. This page is from ${shownAt.toLocaleString()}.`;
    if (notice.textContent !== message) notice.textContent = message;
    document.title = "Out of date · update-agent";
  }
  document.body.classList.toggle("outdated", notice.textContent !== "");
}

if (document.querySelector("[data-live]")) {
  setInterval(refresh, REFRESH_MS);
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
}
