// What a reader would trip over on the page as it is laid out now.
() => {
  const faults = [];
  const root = document.documentElement;
  if (root.scrollWidth > root.clientWidth) faults.push("the page scrolls sideways");
  if (/NaN|undefined|Infinity|\[object|\bnull\b/.test(document.querySelector("main").innerHTML))
    faults.push("a value is missing");
  for (const body of document.querySelectorAll(".card:not([hidden]) .body")) {
    if (!body.innerText.trim()) faults.push(`${body.parentNode.innerText}: empty`);
    if (innerWidth >= 920 && body.scrollWidth > body.clientWidth)
      faults.push(`${body.parentNode.firstChild.innerText}: does not fit`);
  }
  for (const cell of document.querySelectorAll("td"))
    if (cell.scrollWidth > cell.clientWidth + 1) faults.push(`${cell.innerText}: spills over`);
  for (const chart of document.querySelectorAll("svg")) {
    const frame = chart.getBoundingClientRect();
    const texts = [...chart.querySelectorAll("text")].map((t) => [
      t.textContent,
      t.getBoundingClientRect(),
    ]);
    texts.forEach(([text, a], index) => {
      if (a.left < frame.left || a.right > frame.right) faults.push(`${text}: cut off`);
      for (const [other, b] of texts.slice(0, index))
        if (a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom)
          faults.push(`${text}: overlaps ${other}`);
    });
  }
  return faults;
};
