// Calls to the admin API. The token lives in this tab's storage and never in a
// cookie, so no other page can make the browser send it.

const tokenKey = "terrace-token";
const patience = 15_000;

export const hasToken = () => sessionStorage.getItem(tokenKey) !== null;

// A header holds bytes, so the token is kept as those of its UTF-8.
export function setToken(token) {
  sessionStorage.setItem(tokenKey, String.fromCharCode(...new TextEncoder().encode(token)));
}

// call GETs a path, or POSTs a body to it. An error has the reply's status, if there was one.
export async function call(path, body) {
  const request = { headers: {}, signal: AbortSignal.timeout(patience) };
  if (hasToken()) request.headers.Authorization = `Bearer ${sessionStorage.getItem(tokenKey)}`;
  if (body) {
    request.method = "POST";
    request.headers["Content-Type"] = "application/json";
    request.body = JSON.stringify(body);
  }
  const response = await fetch(path, request).catch(() => {
    throw new Error("The node did not answer.");
  });
  const answer = await response.json().catch(() => null);
  if (!response.ok || !answer) {
    throw Object.assign(new Error(answer?.error ?? `The node answered ${response.status}.`), { status: response.status });
  }
  return answer;
}
