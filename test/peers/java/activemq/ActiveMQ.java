import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.stream.Collectors;
import org.apache.activemq.ActiveMQConnectionMetaData;
import org.apache.activemq.broker.BrokerPlugin;
import org.apache.activemq.broker.BrokerService;
import org.apache.activemq.broker.ConnectionContext;
import org.apache.activemq.broker.region.Destination;
import org.apache.activemq.broker.region.DurableTopicSubscription;
import org.apache.activemq.broker.region.RegionBroker;
import org.apache.activemq.broker.region.Subscription;
import org.apache.activemq.broker.region.TopicRegion;
import org.apache.activemq.command.ActiveMQQueue;
import org.apache.activemq.command.ActiveMQTopic;
import org.apache.activemq.command.ConsumerId;
import org.apache.activemq.command.ConsumerInfo;
import org.apache.activemq.util.IntrospectionSupport;

/**
 * ActiveMQ Classic, in memory. Its config is properties of BrokerService, and those options of the
 * connector's URI that begin with "transport." or "wireFormat.".
 */
final class ActiveMQ extends EmbeddedBroker {
    /** The client id of the subscriptions that subscribe makes. */
    private static final String OWN_CLIENT = "peers";

    private final BrokerService service = new BrokerService();

    public static void main(String[] args) throws Exception {
        // Without these, the generator of ids looks up the host and briefly listens on all interfaces.
        System.setProperty("activemq.idgenerator.hostname", "localhost");
        System.setProperty("activemq.idgenerator.localport", "1");
        new ActiveMQ().serve();
    }

    @Override
    String start(int port, Map<String, String> passwords, Map<String, String> config) throws Exception {
        service.setPersistent(false);
        service.setUseJmx(false);
        service.setUseShutdownHook(false);
        service.getSystemUsage().getMemoryUsage().setPercentOfJvmHeap(70);
        service.setPlugins(new BrokerPlugin[] {next -> new Accounts(next, passwords)});
        var properties = new HashMap<>(config);
        IntrospectionSupport.setProperties(service, properties); // This removes those that it knows.
        String options = properties.entrySet().stream().map(Object::toString).collect(Collectors.joining("&"));
        if (!properties.keySet().stream().allMatch(name -> name.startsWith("transport.") || name.startsWith("wireFormat."))) {
            throw new IllegalArgumentException("there is an unknown property in " + options);
        }
        service.addConnector("amqp://127.0.0.1:" + port + (options.isEmpty() ? "" : "?" + options));
        service.start();
        return ActiveMQConnectionMetaData.PROVIDER_VERSION;
    }

    @Override
    void declareQueue(String name) throws Exception {
        service.getDestination(new ActiveMQQueue(name));
    }

    @Override
    void declareTopic(String name) throws Exception {
        service.getDestination(new ActiveMQTopic(name));
    }

    // A durable subscription is what a consumer with a subscription name leaves behind.
    @Override
    void subscribe(String topic, String name) throws Exception {
        ConnectionContext context = service.getAdminConnectionContext().copy();
        context.setClientId(OWN_CLIENT);
        var consumer = new ConsumerInfo(new ConsumerId(OWN_CLIENT + name + ":0:0"));
        consumer.setDestination(new ActiveMQTopic(topic));
        consumer.setSubscriptionName(name);
        service.getBroker().addConsumer(context, consumer);
        service.getBroker().removeConsumer(context, consumer);
    }

    @Override
    List<String> subscriptions(String topic) {
        Destination destination = service.getRegionBroker().getDestinationMap().get(new ActiveMQTopic(topic));
        return destination == null ? List.of() : destination.getConsumers().stream().map(ActiveMQ::name).toList();
    }

    @Override
    Map<String, Long> depths() {
        var depths = new HashMap<String, Long>();
        var broker = (RegionBroker) service.getRegionBroker();
        broker.getDestinationMap().forEach((name, destination) -> {
            if (name.isQueue()) {
                depths.put(name.getPhysicalName(), destination.getDestinationStatistics().getMessages().getCount());
            }
        });
        for (DurableTopicSubscription subscription : ((TopicRegion) broker.getTopicRegion()).getDurableSubscriptions().values()) {
            depths.put(name(subscription), (long) subscription.getPendingQueueSize() + subscription.getDispatchedQueueSize());
        }
        return depths;
    }

    private static String name(Subscription subscription) {
        if (subscription instanceof DurableTopicSubscription durable) {
            var key = durable.getSubscriptionKey();
            return key.getClientId().equals(OWN_CLIENT) ? key.getSubscriptionName() : key.toString();
        }
        return subscription.getConsumerInfo().getConsumerId().toString();
    }
}
