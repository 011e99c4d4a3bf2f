import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import org.apache.qpid.protonj2.client.Client;
import org.apache.qpid.protonj2.client.ClientOptions;
import org.apache.qpid.protonj2.client.Connection;
import org.apache.qpid.protonj2.client.ConnectionOptions;
import org.apache.qpid.protonj2.client.Delivery;
import org.apache.qpid.protonj2.client.DistributionMode;
import org.apache.qpid.protonj2.client.ErrorCondition;
import org.apache.qpid.protonj2.client.Message;
import org.apache.qpid.protonj2.client.Receiver;
import org.apache.qpid.protonj2.client.ReceiverOptions;
import org.apache.qpid.protonj2.client.Sender;
import org.apache.qpid.protonj2.client.Session;
import org.apache.qpid.protonj2.client.Tracker;
import org.apache.qpid.protonj2.client.exceptions.ClientConnectionRemotelyClosedException;
import org.apache.qpid.protonj2.client.exceptions.ClientException;
import org.apache.qpid.protonj2.client.exceptions.ClientResourceRemotelyClosedException;
import org.apache.qpid.protonj2.types.UnknownDescribedType;
import org.apache.qpid.protonj2.types.Symbol;

/** Qpid ProtonJ2's client. */
final class ProtonJ2Driver implements Driver {
    private final Map<String, Sender> senders = new HashMap<>();
    private final Map<String, Receiver> receivers = new HashMap<>();
    private final CompletableFuture<ClientException> ended = new CompletableFuture<>();
    private Client client;
    private Connection connection;
    private boolean transacted;

    @Override
    public Wire.Reply run(Wire.Command command) throws Exception {
        String address = command.address();
        switch (command.op()) {
            case "listen" -> {
                return Wire.Reply.of(listen(address));
            }
            case "receive" -> {
                return Wire.Reply.of(receive(receivers.get(listen(address))));
            }
            case "connect" -> connect(command.dial());
            case "send" -> send(address, command.message());
            case "listenTo" -> receivers.put(address, open(address, command.source()));
            case "stopListening" -> receivers.remove(address).detachAsync().get();
            case "transact" -> {
                transacted = true;
                session().beginTransaction();
            }
            case "commit" -> session().commitTransaction().beginTransaction();
            case "rollback" -> session().rollbackTransaction().beginTransaction();
            case "wait" -> throw ended.get();
            default -> throw new UnsupportedOperationException(command.op());
        }
        return Wire.Reply.DONE;
    }

    @Override
    public Wire.Failure failure(Exception exception) {
        Throwable cause = exception instanceof ExecutionException ? exception.getCause() : exception;
        ErrorCondition error = null;
        if (cause instanceof ClientResourceRemotelyClosedException closed) {
            error = closed.getErrorCondition();
        } else if (cause instanceof ClientConnectionRemotelyClosedException closed) {
            error = closed.getErrorCondition();
        }
        if (error != null) {
            return new Wire.Failure(error.condition(), error.description());
        }
        return cause instanceof ClientException ? new Wire.Failure(null, cause.getMessage()) : null;
    }

    @Override
    public void close() {
        if (client != null) {
            client.close();
        }
    }

    private void connect(Wire.Dial dial) throws Exception {
        var options = new ConnectionOptions().user(dial.user()).password(dial.password()).virtualHost(Wire.orNull(dial.hostname()));
        options.saslOptions().addAllowedMechanism("PLAIN");
        options.disconnectedHandler((lost, event) -> ended.complete(event.failureCause()));
        if (dial.tls()) {
            options.sslEnabled(true).sslOptions().sslContextOverride(dial.sslContext());
        }
        client = dial.containerId().isEmpty() ? Client.create() : Client.create(new ClientOptions().id(dial.containerId()));
        connection = client.connect(dial.url().getHost(), dial.url().getPort(), options);
        connection.openFuture().get();
    }

    private Session session() throws ClientException {
        return connection.defaultSession();
    }

    private void send(String address, Wire.Message in) throws Exception {
        Sender sender = senders.remove(address);
        if (sender == null) {
            sender = (address.isEmpty() ? session().openAnonymousSender() : session().openSender(address)).openFuture().get();
        }
        Message<Object> out = Message.create().body(in.binary() ? Wire.bytes(in.body()) : in.body());
        out.to(Wire.orNull(in.to())).subject(Wire.orNull(in.subject())).replyTo(Wire.orNull(in.replyTo()));
        out.messageId(Wire.orNull(in.messageId())).correlationId(Wire.orNull(in.correlationId()));
        if (!in.userId().isEmpty()) {
            out.userId(Wire.bytes(in.userId()));
        }
        for (var property : in.properties().entrySet()) {
            out.property(property.getKey(), property.getValue());
        }
        Tracker tracker = sender.send(out).awaitSettlement();
        senders.put(address, sender);
        // In a transaction, the commit tells what became of the message.
        if (!transacted && !tracker.remoteState().isAccepted()) {
            throw new ClientException("the outcome is " + tracker.remoteState().getType());
        }
    }

    private String listen(String address) throws Exception {
        if (address.isEmpty()) {
            Receiver receiver = session().openDynamicReceiver(null, new ReceiverOptions().creditWindow(0)).openFuture().get();
            receivers.put(receiver.address(), receiver);
            return receiver.address();
        }
        if (!receivers.containsKey(address)) {
            receivers.put(address, open(address, Wire.Source.PLAIN));
        }
        return address;
    }

    private Receiver open(String address, Wire.Source source) throws Exception {
        if (source.shared()) {
            throw new UnsupportedOperationException("ProtonJ2 has no shared subscriptions");
        }
        var filters = new HashMap<String, Object>();
        Wire.ifSet(source.selector(), selector -> filters.put("selector", filter("apache.org:selector-filter:string", selector)));
        if (source.offset() != null) {
            filters.put("rabbitmq:stream-offset-spec", filter("rabbitmq:stream-offset-spec", source.offset()));
        }
        var options = new ReceiverOptions().creditWindow(0);
        if (!filters.isEmpty()) {
            options.sourceOptions().filters(filters);
        }
        if (source.topic()) {
            options.sourceOptions().capabilities("topic");
        }
        if (source.browse()) {
            options.sourceOptions().distributionMode(DistributionMode.COPY);
        }
        Receiver receiver = source.durable()
                ? session().openDurableReceiver(address, source.subscription(), options)
                : session().openReceiver(address, options);
        return receiver.openFuture().get();
    }

    private static UnknownDescribedType filter(String descriptor, Object value) {
        return new UnknownDescribedType(Symbol.valueOf(descriptor), value);
    }

    private static Wire.Message receive(Receiver receiver) throws ClientException {
        Delivery delivery = receiver.addCredit(1).receive();
        Message<Object> in = delivery.message();
        var properties = new HashMap<String, String>();
        in.forEachProperty((name, value) -> properties.put(name, Wire.text(value)));
        return new Wire.Message(
                Wire.text(in.body()), in.body() instanceof byte[], in.to(), in.subject(), in.replyTo(),
                Wire.text(in.messageId()), Wire.text(in.correlationId()), Wire.text(in.userId()), properties);
    }
}
