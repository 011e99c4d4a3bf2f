// The answers of the admin API, as far as the page reads them. Times are in RFC 3339.

export interface Rate { messages: number; bytes: number }
export interface Rates { in: Rate; out: Rate }
export interface Busy extends Rates { route: string; vhost?: string; name: string }
export interface Policy { route: string; mode: "enforce" | "audit" | "none"; rules?: number }
export interface Refusal { time: string; address: string; user: string; route: string; kind: string; reason: string }
export interface Audited { user: string; route: string; kind: string; node?: string; reason: string; rule?: string; count: number; last: string }
export interface Upstream { url: string; route: string; problem?: string; connections: number; addresses?: { ip: string; problem?: string }[] }
export interface Certificate { subject: string; route: string; use: string; not_after: string; acme_host?: string }
export interface AcmeHost { host: string; not_after?: string; renewal?: string; failure?: { reason: string; retry: string } }
export interface Totals { admitted: number; refused: number; bytes_in: number; bytes_out: number }
export interface Sample extends Totals { time: string }

export interface Status {
  version: string;
  started: string;
  now: string;
  listeners: string[];
  not_ready?: string;
  reload_problem?: string;
  redis_down: boolean;
  connections: number;
  pending_handshakes: number;
  max_connections: number;
  upstreams: Upstream[];
  certificates: Certificate[];
  acme?: AcmeHost[];
  refusals: Refusal[];
  policies: Policy[];
  would_refuse: Audited[];
  busiest_users: Busy[];
  busiest_nodes: Busy[];
  history: Sample[];
}

export interface Link {
  id: number;
  direction: string;
  type?: string;
  node: string;
  rule?: string;
  would_refuse?: string;
  messages: number;
  bytes: number;
  rate: Rate;
}

export interface Connection {
  id: number;
  since: string;
  address: string;
  listener: string;
  tls: boolean;
  user: string;
  mechanism: string;
  route: string;
  vhost: string;
  upstream: string;
  bytes_in: number;
  bytes_out: number;
  rates: Rates;
  watched: boolean;
  links?: Link[];
  link_count: number;
  would_refuse?: string;
}

export interface ConnectionPage { connections: Connection[]; matching: number; offset: number; next?: number }
