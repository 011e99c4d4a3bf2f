// rhea as a broker with in-memory queues. Usage: node rhea_broker.js PORT USER:PASSWORD...
'use strict';

const rhea = require('rhea');

const [port, ...accounts] = process.argv.slice(2);
const queues = new Map();
let dynamicNodes = 0;

function queue(address) {
  if (!queues.has(address)) queues.set(address, { messages: [], consumers: new Set() });
  return queues.get(address);
}

// rhea takes credit off only when it writes, so send one message a turn.
function deliver(q) {
  const consumer = [...q.consumers].find((link) => link.is_open() && link.sendable());
  if (consumer && q.messages.length > 0) {
    consumer.send(q.messages.shift());
    setImmediate(deliver, q);
  }
}

rhea.sasl_server_mechanisms.enable_plain((user, password) => accounts.includes(`${user}:${password}`));
rhea.sasl_server_mechanisms.enable_anonymous();

rhea.on('connection_open', ({ connection }) => console.log('open', connection.hostname ?? ''));
rhea.on('receiver_open', ({ receiver }) => receiver.set_target({ address: receiver.target?.address }));
rhea.on('sender_open', ({ sender }) => {
  const { dynamic } = sender.source;
  const address = dynamic ? `dynamic-${++dynamicNodes}` : sender.source.address;
  sender.set_source({ address, dynamic });
  sender.queue = queue(address);
  sender.queue.consumers.add(sender);
});
rhea.on('sendable', ({ sender }) => setImmediate(deliver, sender.queue));
rhea.on('message', ({ receiver, message }) => {
  const q = queue(receiver.target?.address || message.to);
  q.messages.push(message);
  setImmediate(deliver, q);
});
rhea.on('disconnected', ({ connection }) => connection.each_sender((link) => link.queue?.consumers.delete(link)));
rhea.on('error', (error) => console.log('error', error.message));

rhea.listen({ host: '127.0.0.1', port: Number(port) }).on('listening', () => console.log('listening'));
