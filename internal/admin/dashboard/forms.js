// The forms that purge and explain.

import { call } from "./api.js";
import { byId, bytes, counted, duration, element } from "./text.js";

const examples = {
  urls: "https://example.com/page",
  tags: "post-42",
  prefixes: "https://example.com/blog/",
  hosts: "example.com",
  patterns: "\\.css$",
  all: "Every object, on every node",
};

// onSubmit shows what action returns, or why it failed, below the form.
function onSubmit(name, action) {
  byId(name).addEventListener("submit", async (event) => {
    event.preventDefault();
    const [button, result] = [byId(`${name}-send`), byId(`${name}-result`)];
    button.disabled = true;
    result.replaceChildren();
    try {
      result.append(...(await action()));
    } catch (error) {
      result.append(element("span", "bad", error.message));
    }
    button.disabled = false;
  });
}

function showKind() {
  const kind = byId("purge-kind").value;
  Object.assign(byId("purge-values"), { placeholder: examples[kind], disabled: kind === "all" });
}

async function purge() {
  const kind = byId("purge-kind").value;
  if (kind === "all" && !confirm("Purge every object on every node? The origin will take all the traffic for a while.")) return [];
  const lines = byId("purge-values").value.split("\n").map((line) => line.trim()).filter(Boolean);
  const { confirmed, nodes, pending } = await call("v1/purge", { [kind]: kind === "all" || lines, soft: byId("purge-soft").checked });
  const text = `Purged. Confirmed by ${confirmed} of ${counted(nodes, "node")}.`;
  return [pending.length ? element("span", "warn", `${text} Pending: ${pending.join(", ")}.`) : element("span", "good", text)];
}

function facts(pairs) {
  return element("dl", "", ...Object.entries(pairs).filter(([, value]) => value)
    .flatMap(([name, value]) => [element("dt", "", name), element("dd", "code", value)]));
}

async function explain() {
  const found = await call(`v1/explain?url=${encodeURIComponent(byId("explain-url").value)}`);
  return [
    element("strong", found.cached ? "good" : "warn", found.cached ? "Cached. " : "Not cached. "),
    found.reason ? `${found.reason_help} (${found.reason})` : "",
    facts({ Key: found.key, Site: found.site, Rules: found.rules?.join(", "), Vary: found.vary?.join(", ") }),
    ...(found.variants ?? []).map((variant) => facts({
      Variant: variant.key !== found.key && variant.key,
      Stored: `${variant.status}, ${bytes(variant.size)}, in ${variant.tier}`,
      State: `${variant.state}, ${duration(variant.age)} old, ` +
        (variant.ttl < 0 ? `expired ${duration(-variant.ttl)} ago` : `${duration(variant.ttl)} left`),
      Tags: variant.tags?.join(" "),
    })),
  ];
}

export function startForms() {
  onSubmit("purge", purge);
  onSubmit("explain", explain);
  byId("purge-kind").addEventListener("change", showKind);
  showKind();
}
