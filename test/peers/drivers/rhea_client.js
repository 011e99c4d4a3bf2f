// rhea, driven by one line of JSON for each operation. See ../client.go.
'use strict';

const fs = require('node:fs');
const readline = require('node:readline');
const rhea = require('rhea');

const FIELDS = { To: 'to', Subject: 'subject', ReplyTo: 'reply_to', MessageID: 'message_id', CorrelationID: 'correlation_id' };

class Failure {
  constructor(scope, error) {
    this.Scope = scope;
    this.Condition = error?.condition;
    this.Description = error?.description ?? error?.message;
  }
}

const senders = new Map();
const receivers = new Map();
let connection, opened, broken;
let wake = () => {};

// on records what an event tells, and lets until look again.
function on(event, record = () => {}) {
  rhea.on(event, (context) => {
    record(context);
    wake();
  });
}

on('connection_open', () => { opened = true; });
on('connection_error', (c) => { broken ??= new Failure(opened ? 'connection' : 'transport', c.error ?? c.connection.error); });
on('connection_close', (c) => { broken ??= new Failure('connection', c.connection.error); });
on('session_close', (c) => { broken ??= new Failure('session', c.session.error); });
on('disconnected', (c) => { broken ??= new Failure('transport', c.error); });
on('error', (error) => { broken ??= new Failure('transport', error); });
on('protocol_error', (error) => { broken ??= new Failure('transport', error); });
on('sender_close', (c) => { c.sender.failure = new Failure('link', c.sender.error); });
on('receiver_close', (c) => { c.receiver.failure = new Failure('link', c.receiver.error); });
on('message', (c) => { c.receiver.arrived.push(c); });
on('accepted', (c) => { c.delivery.result = {}; });
on('rejected', (c) => { c.delivery.result = { Failure: new Failure('delivery', c.delivery.remote_state.error) }; });
on('released', (c) => { c.delivery.result = { Failure: new Failure('delivery') }; });
on('sendable');
on('receiver_open');

async function until(done, link) {
  while (!done()) {
    if (broken ?? link?.failure) throw broken ?? link.failure;
    await new Promise((resolve) => { wake = resolve; });
  }
}

function mechanisms(dial) {
  if (!dial.Mechanism) return undefined;
  const enabled = rhea.sasl.client_mechanisms();
  enabled[`enable_${dial.Mechanism.toLowerCase()}`](dial.User || 'anonymous', dial.Password);
  return enabled;
}

const operations = {
  async connect({ Dial: dial }) {
    const url = new URL(dial.URL);
    const read = (file) => (file ? fs.readFileSync(file) : undefined);
    const tls = { ca: read(dial.CAFile), cert: read(dial.CertFile), key: read(dial.KeyFile), servername: dial.ServerName };
    const options = {
      ...tls,
      host: url.hostname,
      port: url.port,
      transport: url.protocol === 'amqps:' ? 'tls' : 'tcp',
      reconnect: false,
      sasl_mechanisms: mechanisms(dial),
      hostname: dial.Hostname || undefined,
      container_id: dial.ContainerID || undefined,
      max_frame_size: dial.MaxFrameSize || undefined,
    };
    if (url.protocol.startsWith('ws')) {
      const socket = rhea.websocket_connect(require('ws'));
      options.connection_details = socket(dial.URL, [dial.Subprotocol || 'amqp'], { ...tls, origin: dial.Origin || undefined });
    }
    connection = rhea.connect(options);
    await until(() => opened);
  },

  async send({ Address: address, Message: fields }) {
    const link = senders.get(address) ?? connection.open_sender({ target: { address: address || undefined } });
    senders.delete(address);
    const message = {
      body: fields.Binary ? rhea.message.data_section(Buffer.from(fields.Body)) : fields.Body,
      user_id: fields.UserID ? Buffer.from(fields.UserID) : undefined,
      application_properties: fields.Properties ?? undefined,
    };
    for (const [ours, theirs] of Object.entries(FIELDS)) message[theirs] = fields[ours] || undefined;
    await until(() => link.sendable() && !link.failure, link);
    const delivery = link.send(message);
    await until(() => delivery.result, link);
    senders.set(address, link);
    return delivery.result;
  },

  async listen({ Address: address }) {
    if (!receivers.has(address)) {
      const link = connection.open_receiver({ source: address ? { address } : { dynamic: true }, credit_window: 0, autoaccept: false });
      // rhea ignores the sender's initial-delivery-count, so RabbitMQ 4.0 sends more than was asked for.
      link.arrived = [];
      await until(() => link.source?.address, link);
      address ||= link.source.address;
      receivers.set(address, link);
    }
    return { Address: address };
  },

  async receive(command) {
    const { Address: address } = await operations.listen(command);
    const link = receivers.get(address);
    receivers.delete(address);
    link.add_credit(1);
    await until(() => link.arrived.length, link);
    receivers.set(address, link);
    const { message, delivery } = link.arrived.shift();
    delivery.accept();
    const fields = {
      Binary: message.body?.content !== undefined,
      Body: String(message.body?.content ?? message.body ?? ''),
      UserID: message.user_id?.toString(),
      Properties: Object.fromEntries(Object.entries(message.application_properties ?? {}).map(([k, v]) => [k, String(v)])),
    };
    for (const [ours, theirs] of Object.entries(FIELDS)) fields[ours] = message[theirs]?.toString();
    return { Message: fields };
  },

  wait: () => until(() => false),

  close() {
    connection.close();
    return operations.wait();
  },
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const command = JSON.parse(line);
    const answer = await operations[command.Op](command).catch((error) => {
      if (error instanceof Failure) return { Failure: error };
      throw error;
    });
    console.log(JSON.stringify(answer ?? {}));
  }
  process.exit(0);
})();
