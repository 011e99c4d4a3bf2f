// Sends a plan's messages with rhea, without waiting for outcomes. See ../burst_test.go.
'use strict';

const rhea = require('../../peers/drivers/node_modules/rhea');

const plan = JSON.parse(require('node:fs').readFileSync(0, 'utf8'));
const report = { Outcomes: plan.Messages.map(() => ''), Closed: plan.Links.map(() => '') };
const { Host: host, Port: port, User: username, Password: password } = plan;
const connection = rhea.connect({ host, port, username, password, reconnect: false });
const links = plan.Links.map((address) => connection.open_sender({ target: { address: address || undefined } }));
let next = 0;
let unsettled = 0;

function pump() {
  // rhea cuts messages to the size in the broker's open, and has no option for a lower one.
  if (plan.FrameSize) connection.remote.open.max_frame_size = plan.FrameSize;
  for (; next < plan.Messages.length; next++) {
    const m = plan.Messages[next];
    const link = links[m.Link];
    if (report.Closed[m.Link]) continue;
    if (!link.sendable()) return;
    const body = rhea.message.data_section(Buffer.alloc(m.Size));
    const delivery = link.send({ to: m.To || undefined, subject: m.Subject || undefined, message_id: 'i'.repeat(m.IDSize), body });
    delivery.index = next;
    if (m.Settled) delivery.settled = true;
    else unsettled++;
  }
  if (unsettled === 0) connection.close();
}

function settled(outcome) {
  return ({ delivery }) => {
    report.Outcomes[delivery.index] = delivery.remote_state.error?.condition ?? outcome;
    unsettled--;
    setImmediate(pump);
  };
}

rhea.on('sendable', pump);
for (const outcome of ['accepted', 'rejected', 'released']) rhea.on(outcome, settled(outcome));
rhea.on('sender_close', ({ sender }) => {
  report.Closed[links.indexOf(sender)] = sender.error?.condition ?? 'closed';
  setImmediate(pump);
});
rhea.on('connection_close', () => {
  if (connection.error) throw new Error(connection.error.description);
  process.stdout.write(`${JSON.stringify(report)}\n`, () => process.exit(0));
});
