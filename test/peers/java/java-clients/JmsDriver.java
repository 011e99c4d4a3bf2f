import jakarta.jms.BytesMessage;
import jakarta.jms.Connection;
import jakarta.jms.DeliveryMode;
import jakarta.jms.Destination;
import jakarta.jms.JMSException;
import jakarta.jms.Message;
import jakarta.jms.MessageConsumer;
import jakarta.jms.MessageProducer;
import jakarta.jms.QueueBrowser;
import jakarta.jms.Session;
import jakarta.jms.TemporaryQueue;
import jakarta.jms.Topic;
import java.util.Enumeration;
import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import org.apache.qpid.jms.JmsConnectionFactory;
import org.apache.qpid.jms.JmsDestination;

/** Qpid JMS. It chooses each message's id itself, and sets a user-id only as the connection's own. */
final class JmsDriver implements Driver {
    /** A consumer or a browser. */
    private record Reader(Callable<Message> next, AutoCloseable link) {}

    private final Map<String, MessageProducer> producers = new HashMap<>();
    private final Map<String, Reader> readers = new HashMap<>();
    /** Temporary queues and reply-to destinations, whose kind a name alone would lose. */
    private final Map<String, Destination> known = new HashMap<>();
    private final CompletableFuture<JMSException> ended = new CompletableFuture<>();
    private Connection connection;
    private Session session;

    @Override
    public Wire.Reply run(Wire.Command command) throws Exception {
        String address = command.address();
        switch (command.op()) {
            case "listen" -> {
                return Wire.Reply.of(listen(address));
            }
            case "receive" -> {
                return Wire.Reply.of(fromJms(readers.get(listen(address)).next().call()));
            }
            case "connect" -> connect(command.dial());
            case "send" -> send(address, command.source().topic(), command.message());
            case "listenTo" -> readers.put(address, reader(address, command.source()));
            case "stopListening" -> readers.remove(address).link().close();
            case "unsubscribe" -> session().unsubscribe(command.source().subscription());
            case "transact" -> session = connection.createSession(Session.SESSION_TRANSACTED);
            case "commit" -> session.commit();
            case "rollback" -> session.rollback();
            case "wait" -> throw ended.get();
            default -> throw new UnsupportedOperationException(command.op());
        }
        return Wire.Reply.DONE;
    }

    @Override
    public Wire.Failure failure(Exception exception) {
        return exception instanceof JMSException ? Wire.Failure.parse(String.valueOf(exception.getMessage())) : null;
    }

    @Override
    public void close() throws JMSException {
        if (connection != null) {
            connection.close();
        }
    }

    private void connect(Wire.Dial dial) throws Exception {
        // Without prefetching, a test decides which consumer gets each message.
        String options = "?amqp.saslMechanisms=PLAIN&jms.forceSyncSend=true&jms.prefetchPolicy.queuePrefetch=0"
                + "&jms.prefetchPolicy.topicPrefetch=0&jms.prefetchPolicy.durableTopicPrefetch=0";
        if (!dial.hostname().isEmpty()) {
            options += "&amqp.vhost=" + dial.hostname();
        }
        var factory = new JmsConnectionFactory(dial.url() + options);
        if (dial.tls()) {
            factory.setSslContext(dial.sslContext());
        }
        Wire.ifSet(dial.containerId(), factory::setClientID);
        factory.setExceptionListener(ended::complete);
        connection = factory.createConnection(dial.user(), dial.password());
        connection.start();
    }

    private Session session() throws JMSException {
        if (session == null) {
            session = connection.createSession();
        }
        return session;
    }

    private Destination destination(String address, boolean topic) throws JMSException {
        if (known.containsKey(address)) {
            return known.get(address);
        }
        return topic ? session().createTopic(address) : session().createQueue(address);
    }

    private void send(String address, boolean topic, Wire.Message message) throws JMSException {
        MessageProducer producer = producers.remove(address);
        if (producer == null) {
            producer = session().createProducer(address.isEmpty() ? null : destination(address, topic));
            producer.setDeliveryMode(DeliveryMode.NON_PERSISTENT); // Broker-J takes no other without a store on disk.
        }
        if (address.isEmpty()) {
            producer.send(destination(message.to(), topic), toJms(message));
        } else {
            producer.send(toJms(message));
        }
        producers.put(address, producer);
    }

    private String listen(String address) throws JMSException {
        if (address.isEmpty()) {
            TemporaryQueue queue = session().createTemporaryQueue();
            return listen(remember(queue));
        }
        if (!readers.containsKey(address)) {
            readers.put(address, reader(address, Wire.Source.PLAIN));
        }
        return address;
    }

    private Reader reader(String address, Wire.Source source) throws JMSException {
        String selector = Wire.orNull(source.selector());
        if (source.offset() != null) {
            throw new UnsupportedOperationException("JMS has no streams");
        }
        if (source.browse()) {
            QueueBrowser browser = session().createBrowser(session().createQueue(address), selector);
            Enumeration<?> messages = browser.getEnumeration();
            return new Reader(() -> (Message) messages.nextElement(), browser);
        }
        MessageConsumer consumer;
        if (source.subscription().isEmpty()) {
            consumer = session().createConsumer(destination(address, source.topic()), selector);
        } else {
            Topic topic = session().createTopic(address);
            if (!source.shared()) {
                consumer = session.createDurableConsumer(topic, source.subscription(), selector, false);
            } else if (source.durable()) {
                consumer = session.createSharedDurableConsumer(topic, source.subscription(), selector);
            } else {
                consumer = session.createSharedConsumer(topic, source.subscription(), selector);
            }
        }
        return new Reader(consumer::receive, consumer);
    }

    private Message toJms(Wire.Message in) throws JMSException {
        if (!in.messageId().isEmpty() || !in.userId().isEmpty()) {
            throw new UnsupportedOperationException("a JMS application sets no message-id or user-id");
        }
        Message out;
        if (in.binary()) {
            BytesMessage bytes = session.createBytesMessage();
            bytes.writeBytes(Wire.bytes(in.body()));
            out = bytes;
        } else {
            out = session.createTextMessage(in.body());
        }
        out.setJMSType(Wire.orNull(in.subject()));
        out.setJMSCorrelationID(Wire.orNull(in.correlationId()));
        out.setJMSReplyTo(in.replyTo().isEmpty() ? null : destination(in.replyTo(), false));
        for (var property : in.properties().entrySet()) {
            out.setStringProperty(property.getKey(), property.getValue());
        }
        return out;
    }

    private Wire.Message fromJms(Message in) throws JMSException {
        if (in == null) {
            throw ended.getNow(new JMSException("the consumer was closed"));
        }
        var properties = new HashMap<String, String>();
        for (Enumeration<?> names = in.getPropertyNames(); names.hasMoreElements();) {
            if (names.nextElement() instanceof String name && !name.startsWith("JMS")) {
                properties.put(name, in.getStringProperty(name));
            }
        }
        return new Wire.Message(
                Wire.text(in.getBody(Object.class)), in instanceof BytesMessage, address(in.getJMSDestination()), in.getJMSType(),
                remember(in.getJMSReplyTo()), in.getJMSMessageID(), in.getJMSCorrelationID(), in.getStringProperty("JMSXUserID"), properties);
    }

    private String remember(Destination destination) {
        if (destination != null) {
            known.put(address(destination), destination);
        }
        return address(destination);
    }

    private static String address(Destination destination) {
        return destination == null ? null : ((JmsDestination) destination).getAddress();
    }
}
