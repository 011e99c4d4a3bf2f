import com.rabbitmq.client.amqp.AmqpException;
import com.rabbitmq.client.amqp.Connection;
import com.rabbitmq.client.amqp.ConnectionBuilder;
import com.rabbitmq.client.amqp.ConnectionSettings;
import com.rabbitmq.client.amqp.Consumer;
import com.rabbitmq.client.amqp.ConsumerBuilder;
import com.rabbitmq.client.amqp.Environment;
import com.rabbitmq.client.amqp.Management;
import com.rabbitmq.client.amqp.Message;
import com.rabbitmq.client.amqp.Publisher;
import com.rabbitmq.client.amqp.PublisherBuilder;
import com.rabbitmq.client.amqp.impl.AmqpEnvironmentBuilder;
import java.net.URI;
import java.util.HashMap;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.function.Supplier;

/** RabbitMQ's AMQP 1.0 client for Java. It chooses its container id itself. */
final class RabbitDriver implements Driver {
    private static final Environment ENVIRONMENT = new AmqpEnvironmentBuilder().build();

    private final Map<String, Publisher> publishers = new HashMap<>();
    /** For each address, what has arrived. To take an entry's value accepts the message, or throws. */
    private final Map<String, BlockingQueue<Supplier<Message>>> inboxes = new HashMap<>();
    private Connection connection;

    @Override
    public Wire.Reply run(Wire.Command command) throws Exception {
        String address = command.address();
        Wire.Node node = command.node();
        Wire.Binding binding = command.binding();
        switch (command.op()) {
            case "listen" -> {
                inbox(address);
                return Wire.Reply.of(address);
            }
            case "receive" -> {
                return Wire.Reply.of(fromRabbit(inbox(address).take().get()));
            }
            case "declareQueue" -> {
                return Wire.Reply.of(declareQueue(node));
            }
            case "connect" -> connect(command.dial());
            case "send" -> send(address, command.message());
            case "listenTo" -> consume(address, command.source().offset());
            case "declareExchange" -> connection.management().exchange(node.name()).type(node.type()).declare();
            case "purgeQueue" -> connection.management().queuePurge(node.name());
            case "deleteQueue" -> connection.management().queueDelete(node.name());
            case "deleteExchange" -> connection.management().exchangeDelete(node.name());
            case "bind" -> connection.management().binding()
                    .sourceExchange(binding.exchange()).destinationQueue(binding.queue()).key(binding.key()).bind();
            case "unbind" -> connection.management().unbind()
                    .sourceExchange(binding.exchange()).destinationQueue(binding.queue()).key(binding.key()).unbind();
            default -> throw new UnsupportedOperationException(command.op());
        }
        return Wire.Reply.DONE;
    }

    @Override
    public Wire.Failure failure(Exception exception) {
        if (!(exception instanceof AmqpException)) {
            return null;
        }
        var description = new StringBuilder(String.valueOf(exception.getMessage()));
        for (Throwable cause = exception.getCause(); cause != null; cause = cause.getCause()) {
            description.append(": ").append(cause.getMessage());
        }
        return Wire.Failure.parse(description.toString());
    }

    @Override
    public void close() {
        if (connection != null) {
            connection.close();
        }
    }

    private void connect(Wire.Dial dial) throws Exception {
        ConnectionBuilder builder = ENVIRONMENT.connectionBuilder().host(dial.url().getHost()).port(dial.url().getPort())
                .saslMechanism(ConnectionSettings.SASL_MECHANISM_PLAIN).username(dial.user()).password(dial.password());
        Wire.ifSet(dial.hostname(), hostname -> builder.virtualHost(hostname.replaceFirst("^vhost:", "")));
        if (dial.tls()) {
            builder.tls().sslContext(dial.sslContext());
        }
        builder.recovery().activated(false);
        connection = builder.build();
    }

    private String declareQueue(Wire.Node node) {
        Management.QueueSpecification queue = connection.management().queue();
        Wire.ifSet(node.name(), queue::name);
        Wire.ifSet(node.type(), type -> queue.type(Management.QueueType.valueOf(type.toUpperCase(Locale.ROOT))));
        Wire.ifSet(node.deadLetterExchange(), queue::deadLetterExchange);
        return queue.exclusive(node.exclusive()).autoDelete(node.exclusive()).declare().name();
    }

    /** The client takes names, and makes the address itself. This returns "queues" or "exchanges", the name and any key. */
    private static String[] parts(String address) {
        if (!address.startsWith("/queues/") && !address.startsWith("/exchanges/")) {
            throw new UnsupportedOperationException("the address " + address);
        }
        String[] parts = address.substring(1).split("/", 3);
        for (int i = 0; i < parts.length; i++) {
            parts[i] = URI.create("/" + parts[i]).getPath().substring(1);
        }
        return parts;
    }

    private Publisher openPublisher(String address) {
        PublisherBuilder builder = connection.publisherBuilder();
        if (address.isEmpty()) {
            return builder.build();
        }
        String[] parts = parts(address);
        if (parts[0].equals("queues")) {
            return builder.queue(parts[1]).build();
        }
        return builder.exchange(parts[1]).key(parts.length == 3 ? parts[2] : null).build();
    }

    private void send(String address, Wire.Message in) throws Exception {
        Publisher publisher = publishers.containsKey(address) ? publishers.remove(address) : openPublisher(address);
        Message out = publisher.message(Wire.bytes(in.body()));
        Wire.ifSet(in.to(), out::to);
        Wire.ifSet(in.subject(), out::subject);
        Wire.ifSet(in.replyTo(), out::replyTo);
        Wire.ifSet(in.messageId(), out::messageId);
        Wire.ifSet(in.correlationId(), out::correlationId);
        Wire.ifSet(in.userId(), user -> out.userId(Wire.bytes(user)));
        in.properties().forEach(out::property);
        var settled = new CompletableFuture<Publisher.Context>();
        publisher.publish(out, settled::complete);
        if (settled.get().status() != Publisher.Status.ACCEPTED) {
            throw new AmqpException("the outcome is " + settled.get().status(), settled.get().failureCause());
        }
        publishers.put(address, publisher);
    }

    private BlockingQueue<Supplier<Message>> inbox(String address) {
        if (!inboxes.containsKey(address)) {
            consume(address, null);
        }
        return inboxes.get(address);
    }

    private void consume(String address, Long offset) {
        var inbox = new LinkedBlockingQueue<Supplier<Message>>();
        ConsumerBuilder builder = connection.consumerBuilder().queue(parts(address)[1]).initialCredits(1);
        builder.messageHandler((Consumer.Context context, Message message) -> inbox.add(() -> {
            context.accept();
            return message;
        }));
        builder.listeners(change -> {
            if (change.failureCause() != null) {
                inbox.add(() -> {
                    throw new AmqpException("the consumer was closed", change.failureCause());
                });
            }
        });
        if (offset != null) {
            builder.stream().offset(offset);
        }
        builder.build();
        inboxes.put(address, inbox);
    }

    private static Wire.Message fromRabbit(Message in) {
        var properties = new HashMap<String, String>();
        in.forEachProperty((name, value) -> properties.put(name, Wire.text(value)));
        return new Wire.Message(
                Wire.text(in.body()), true, in.to(), in.subject(), in.replyTo(),
                Wire.text(in.messageId()), Wire.text(in.correlationId()), Wire.text(in.userId()), properties);
    }
}
