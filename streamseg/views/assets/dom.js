// Elements, numbers and cards. Whatever comes from a log enters the page as a text node or an
// attribute's value, and never as markup.

const NARROWEST = 240;

function fill(node, properties, children) {
  const { style, ...attributes } = properties;
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  for (const [key, value] of Object.entries(style ?? {})) node.style.setProperty(key, value);
  node.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

function html(tag, properties = {}, ...children) {
  return fill(document.createElement(tag), properties, children);
}

function svg(tag, properties = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), properties, children);
}

/** An id, a label or a category: cut to fit, and unable to turn the text around it. */
const named = (text) => html("bdi", { class: "name", title: text }, text);

/** For a sentence with names in it, where a direction override would reverse the numbers too. */
const withoutControls = (text) => text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, "\ufffd");

const hint = (text) => html("p", { class: "hint" }, text);

/** A table whose cells are contents or ready-made `td`s. `text` lists the left-aligned columns. */
function table(headings, rows, { text = [0], kind = "" } = {}) {
  const cell = (tag) => (content, column) => {
    const node = content instanceof HTMLTableCellElement ? content : html(tag, {}, content);
    node.classList.toggle("text", text.includes(column));
    return node;
  };
  return html(
    "table",
    { class: kind },
    html("thead", {}, html("tr", {}, headings.map(cell("th")))),
    html(
      "tbody",
      {},
      rows.map((row) => html("tr", {}, row.map(cell("td")))),
    ),
  );
}

function numberFormat(options) {
  const formatter = new Intl.NumberFormat("en-US", options);
  return (value) => (value == null ? "–" : formatter.format(value).replace("-", "−"));
}

const places = (count) => ({ minimumFractionDigits: count, maximumFractionDigits: count });
const signed = { signDisplay: "exceptZero" };

const multiple = (spell) => (value) => spell(value) + (value == null ? "" : "×");

const format = {
  whole: numberFormat(places(0)),
  short: numberFormat({ notation: "compact", maximumSignificantDigits: 3 }),
  tick: numberFormat({ maximumSignificantDigits: 4 }),
  one: numberFormat(places(1)),
  three: numberFormat(places(3)),
  four: numberFormat(places(4)),
  share: numberFormat({ style: "percent", ...places(1) }),
  wholeShare: numberFormat({ style: "percent", ...places(0) }),
  fineShare: numberFormat({ style: "percent", ...places(2) }),
  times: multiple((value) => (value >= 10 ? format.whole : format.one)(value)),
  fineTimes: multiple(numberFormat(places(2))),
  shareTick: numberFormat({ style: "percent", maximumSignificantDigits: 3 }),
  signedOne: numberFormat({ ...signed, ...places(1) }),
  signedTwo: numberFormat({ ...signed, ...places(2) }),
  signedShare: numberFormat({ style: "percent", ...signed, ...places(1) }),
  signedFineShare: numberFormat({ style: "percent", ...signed, ...places(2) }),
  signedThree: numberFormat({ ...signed, ...places(3) }),
  signedFour: numberFormat({ ...signed, ...places(4) }),
};

const sum = (values) => values.reduce((total, value) => total + value, 0);

function tiles(entries) {
  return entries.map(([label, value]) =>
    html("div", {}, html("dt", {}, label), html("dd", {}, value)),
  );
}

/**
 * Adds a card for each panel to `parent`, and returns a function that shows data in them.
 * A panel is `{title, caption, wide, when(data), draw(data, width)}`; it is hidden unless `when`.
 * `wide` may be a function of the data too.
 */
function cards(parent, panels) {
  let shown;
  const bodies = panels.map(({ title, caption }) => {
    const body = html("div", { class: "body" });
    const heading = [html("h2", {}, title), caption && hint(caption)];
    parent.append(html("section", { class: "card" }, heading, body));
    return body;
  });

  function show(data) {
    shown = data;
    panels.forEach(({ when, wide, draw }, index) => {
      const body = bodies[index];
      body.parentNode.hidden = when?.(data) === false;
      if (body.parentNode.hidden) return;
      body.parentNode.classList.toggle("wide", wide instanceof Function ? wide(data) : !!wide);
      const content = html("div", {}, draw(data, Math.max(body.clientWidth, NARROWEST)));
      // Leaving an unchanged card alone keeps the reader's selection and tooltip.
      if (!content.isEqualNode(body.firstChild)) body.replaceChildren(content);
    });
  }

  addEventListener("resize", () => shown && show(shown));
  return show;
}
