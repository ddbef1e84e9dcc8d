
"use strict";
/** @typedef {{button: HTMLElement, left: number, width: number, row: number}} Box */
/** @typedef {(callers: string[]) => void} Narrow */

/** @param {string} selector */
const all = (selector) => /** @type {HTMLElement[]} */ ([...document.querySelectorAll(selector)]);

function setUpTheme() {
  const button = all("#theme")[0];
  const page = document.documentElement.dataset;
  button.hidden = false;
  button.addEventListener("click", () => {
    const isDark = page.theme ? page.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
    page.theme = isDark ? "light" : "dark";
  });
}

/**
 * Returns a function that narrows the findings to those whose allocation went through the given functions.
 * @param {HTMLElement} tools
 * @returns {Narrow}
 */
function setUpFilters(tools) {
  const search = /** @type {HTMLInputElement} */ (all("#search")[0]);
  const kindButtons = all("#tools button");
  const cards = all(".finding").map((card) => ({ card, text: `${card.textContent} ${card.dataset.hosts}`.toLowerCase() }));
  /** @param {HTMLElement} button */
  const isPressed = (button) => button.getAttribute("aria-pressed") === "true";
  /** @type {string[]} */
  let callers = [];

  function update() {
    const words = [...search.value.split(/\s+/), ...callers].map((word) => word.toLowerCase());
    const kinds = kindButtons.filter(isPressed).map((button) => button.dataset.kind);
    for (const { card, text } of cards) {
      const isWanted = kinds.length === 0 || kinds.includes(card.dataset.kind);
      const isOutsideZoom = callers.length > 0 && card.classList.contains("error");
      card.hidden = !isWanted || isOutsideZoom || !words.every((word) => text.includes(word));
    }
    const zoom = callers.length > 0 ? `, under ${callers.at(-1)}` : "";
    const shown = cards.filter(({ card }) => !card.hidden).length;
    all("#shown")[0].textContent = `${shown} of ${cards.length}${zoom}`;
  }

  /** @param {number} step */
  function move(step) {
    const visible = all(".finding:not([hidden])");
    const next = visible[visible.findIndex((card) => card.contains(document.activeElement)) + step];
    next?.querySelector("summary")?.focus();
  }

  search.addEventListener("input", update);
  for (const button of kindButtons) {
    button.addEventListener("click", () => {
      button.setAttribute("aria-pressed", String(!isPressed(button)));
      update();
    });
  }
  document.addEventListener("keydown", (event) => {
    const whileTyping = { Enter: () => move(1), Escape: () => search.blur() };
    const otherwise = { "/": () => search.focus(), j: () => move(1), k: () => move(-1) };
    /** @type {Record<string, (() => void) | undefined>} */
    const actions = event.target === search ? whileTyping : otherwise;
    const action = actions[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  });
  tools.hidden = false;
  update();
  return (names) => {
    callers = names;
    update();
  };
}

/**
 * @param {HTMLElement} flame
 * @param {Narrow} narrow
 */
function setUpFlameGraph(flame, narrow) {
  const boxes = all("#flame > *").map((button) => {
    const [left, width, row] = ["--left", "--width", "--row"].map((name) => +button.style.getPropertyValue(name));
    return { button, left, width, row };
  });
  const rounding = 1e-5;
  /** @type {(a: Box, b: Box) => boolean} */
  const overlap = (a, b) => a.left + rounding < b.left + b.width && b.left + rounding < a.left + a.width;

  /**
   * The graph is one stop for the Tab key; arrow keys move inside it.
   * @param {Box} target
   */
  function makeTabStop(target) {
    for (const box of boxes) box.button.tabIndex = box === target ? 0 : -1;
  }

  /** @param {Box} target */
  function zoom(target) {
    flame.style.setProperty("--from", String(target.left));
    flame.style.setProperty("--span", String(target.width));
    for (const box of boxes) box.button.hidden = !overlap(box, target);
    const path = boxes.filter((box) => !box.button.hidden && box.row > 0 && box.row <= target.row);
    narrow(path.map((box) => box.button.textContent));
  }

  /**
   * @param {Box} box
   * @param {string} key
   */
  function neighbour(box, key) {
    /** @param {number} number */
    const row = (number) => boxes.filter((other) => other.row === number && !other.button.hidden);
    if (key === "ArrowLeft") return row(box.row).findLast((other) => other.left < box.left);
    if (key === "ArrowRight") return row(box.row).find((other) => other.left > box.left);
    return row(box.row + (key === "ArrowUp" ? -1 : 1)).find((other) => overlap(other, box));
  }

  for (const box of boxes) {
    box.button.addEventListener("click", () => zoom(box));
    box.button.addEventListener("focus", () => makeTabStop(box));
    box.button.addEventListener("keydown", (event) => {
      if (event.key === "Escape") zoom(boxes[0]);
      if (!event.key.startsWith("Arrow")) return;
      event.preventDefault();
      neighbour(box, event.key)?.button.focus();
    });
  }
  makeTabStop(boxes[0]);
}

setUpTheme();
const tools = document.getElementById("tools");
const flame = document.getElementById("flame");
if (tools) {
  const narrow = setUpFilters(tools);
  if (flame) setUpFlameGraph(flame, narrow);
}
