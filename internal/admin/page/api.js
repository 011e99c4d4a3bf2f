// Calls to the gateway.

/** @import { Connection, ConnectionPage, Status } from "./types" */

/** An answer other than success. */
export class Refused extends Error {
  /** @param {number} status @param {string} text */
  constructor(status, text) {
    super(text.slice(0, 500).trim());
    this.status = status;
  }
}

/** @param {string} path */
async function call(path, method = "GET") {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : undefined;
  const response = await fetch(`api/${path}`, { method, headers, signal: AbortSignal.timeout(10e3) });
  if (!response.ok) throw new Refused(response.status, await response.text());
  return response;
}

/** @returns {Promise<Status>} */
export const getStatus = async () => (await call("status")).json();

/** @param {Record<string, string>} query @returns {Promise<ConnectionPage>} */
export const getConnections = async (query) => (await call(`connections?${new URLSearchParams(query)}`)).json();

/** Returns nothing for a connection that has ended. @param {number} id @returns {Promise<Connection | undefined>} */
export async function getConnection(id) {
  try {
    return await (await call(`connections/${id}`)).json();
  } catch (error) {
    if (error instanceof Refused && error.status === 404) return undefined;
    throw error;
  }
}

/** @param {number} id */
export const closeConnection = (id) => call(`connections/${id}`, "DELETE");
