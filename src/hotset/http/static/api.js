// Requests to the server. The password is kept for this tab alone.

const PATIENCE_MS = 10_000;

export class Refusal extends Error {
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

export function setPassword(password) {
  const bytes = new TextEncoder().encode(`:${password}`);
  sessionStorage.authorization = `Basic ${btoa(String.fromCharCode(...bytes))}`;
}

export function hasPassword() {
  return "authorization" in sessionStorage;
}

export async function request(path, method = "GET") {
  const response = await fetch(path, {
    method,
    headers: hasPassword() ? { Authorization: sessionStorage.authorization } : {},
    credentials: "omit", // or the browser would ask for the password too
    cache: "no-store",
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (!response.ok) throw new Refusal(response.status, (await response.json()).error);
  return response.status === 204 ? null : response.json();
}

export function causeOf(error) {
  return error instanceof Refusal ? `The server says: ${error.message}.` : "The server does not answer.";
}
