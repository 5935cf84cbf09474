// The live page: polls the service, and looks users up.

const REFRESH_MS = 2000;
const PATIENCE_MS = 15000;
const SHOWN_SCORES = 40;

const part = (id) => document.getElementById(id);
const main = document.querySelector("main");
let showPictures;
let token = null;
let lookups = 0;

/** Addresses are relative, so the page also works behind a proxy's prefix. */
async function ask(address, body) {
  const headers = { "Content-Type": "application/json" };
  // A header holds bytes, so the token goes in as UTF-8.
  if (token)
    headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  const options = { headers, cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) };
  if (body) Object.assign(options, { method: "POST", body: JSON.stringify(body) });
  const reply = await fetch(address, options).catch(() => {
    throw new Error("The service does not answer.");
  });
  if (reply.ok || reply.status === 401) part("locked").hidden = reply.ok;
  if (reply.status === 401) {
    part("locked").querySelector(".hint").textContent = token ? "That token was refused." : "";
    throw new Error("A token is needed.");
  }
  if (reply.ok) return reply.json();
  const { detail } = await reply.json().catch(() => ({}));
  throw new Error(detail ?? `The service answered ${reply.status}.`);
}

function span(seconds) {
  if (seconds == null) return "–";
  const units = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function showConnection(problem) {
  part("connection").textContent = problem ?? "connected";
  part("connection").classList.toggle("lost", problem != null);
}

function showStatus({ events, users, model, status }) {
  const entries = [
    ["Users", format.whole(users)],
    ["Events", events < 1e8 ? format.whole(events) : format.short(events)],
    ["Events/s", format.whole(status.event_rate)],
    ["Lag", format.whole(status.lag)],
    ["Model", model ? format.whole(model) : "none yet"],
    ["Model age", span(status.model_age)],
  ];
  part("status").replaceChildren(...tiles(entries));
  showConnection(status.problem);
}

async function refresh() {
  try {
    const data = await ask("v1/dashboard");
    showStatus(data);
    (showPictures ??= cards(main, [...MODEL_PANELS, ...HISTORY_PANELS]))(data);
  } catch (error) {
    showConnection(error.message);
  }
}

async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, REFRESH_MS);
}

function describeUser({ user, segment, confidence, events, scores, model, reason }) {
  const place = segment == null ? " has no segment yet" : [" is in segment ", badge(segment)];
  const entries = Object.entries(scores);
  const facts = [
    confidence != null && `Confidence ${format.share(confidence)}`,
    `${format.whole(events)} event${events === 1 ? "" : "s"}`,
    model > 0 && `model ${model}`,
  ];
  const chips = entries
    .slice(0, SHOWN_SCORES)
    .map(([category, score]) =>
      html("li", {}, named(category), html("b", {}, format.three(score))),
    );
  const more = entries.length - chips.length;
  return [
    html("h2", {}, named(user), place),
    reason && html("p", {}, `${reason[0].toUpperCase()}${reason.slice(1)}.`),
    hint(`${facts.filter(Boolean).join(" · ")}. Scores by category:`),
    html(
      "ul",
      { class: "chips" },
      chips,
      more > 0 && html("li", {}, `${format.whole(more)} more`),
    ),
  ].filter(Boolean);
}

async function answerFor(user) {
  try {
    // The batch route takes any id. In a path, a browser would resolve "." and "..".
    const { users } = await ask("v1/users:lookup", { users: [user] });
    if (users.length) return describeUser(users[0]);
    return [html("h2", {}, named(user), " is not a known user")];
  } catch (error) {
    return [html("p", { class: "bad" }, error.message)];
  }
}

part("lookup").addEventListener("submit", async (event) => {
  event.preventDefault();
  const [user, turn] = [event.target.user.value, ++lookups];
  const answer = user ? await answerFor(user) : [];
  if (turn !== lookups) return;
  part("answer").replaceChildren(...answer);
  part("answer").hidden = !user;
});

part("token").addEventListener("submit", (event) => {
  event.preventDefault();
  token = event.target.token.value.trim();
  event.target.reset();
  refresh();
});

poll();
