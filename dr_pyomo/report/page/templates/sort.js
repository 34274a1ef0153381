// A click on a heading sorts by its column, and another reverses it. Blanks stay last.
const collator = new Intl.Collator("en", { numeric: true });

function keyOf(cell, words) {
  if ("key" in cell.dataset) return Number(cell.dataset.key);
  return (words && cell.textContent) || null;
}

function compare(a, b, sign) {
  if (a === null || b === null) return (a === null) - (b === null);
  return sign * (typeof a === "number" ? a - b : collator.compare(a, b));
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const words = heading.classList.contains("words");
  const rows = [...body.rows].map((row) => [keyOf(row.cells[heading.cellIndex], words), row]);
  rows.sort(([a], [b]) => compare(a, b, sign));
  body.replaceChildren(...rows.map(([, row]) => row));
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

for (const heading of document.querySelectorAll("thead th")) {
  heading.tabIndex = 0;
  heading.addEventListener("click", () => sortBy(heading));
  heading.addEventListener("keydown", (event) => event.key === "Enter" && sortBy(heading));
}
