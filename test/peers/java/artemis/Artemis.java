import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.Set;
import org.apache.activemq.artemis.api.core.QueueConfiguration;
import org.apache.activemq.artemis.api.core.RoutingType;
import org.apache.activemq.artemis.api.core.SimpleString;
import org.apache.activemq.artemis.core.config.impl.ConfigurationImpl;
import org.apache.activemq.artemis.core.postoffice.QueueBinding;
import org.apache.activemq.artemis.core.security.CheckType;
import org.apache.activemq.artemis.core.security.Role;
import org.apache.activemq.artemis.core.server.ActiveMQServer;
import org.apache.activemq.artemis.core.server.ActiveMQServers;
import org.apache.activemq.artemis.core.server.impl.AddressInfo;
import org.apache.activemq.artemis.core.settings.impl.AddressSettings;
import org.apache.activemq.artemis.spi.core.security.ActiveMQSecurityManager;

/** Apache Artemis, in memory. Its config is broker properties, and its acceptor is called amqp. */
final class Artemis extends EmbeddedBroker {
    private ActiveMQServer server;

    public static void main(String[] args) throws Exception {
        new Artemis().serve();
    }

    /** Gives every account every right. */
    private record Accounts(Map<String, String> passwords) implements ActiveMQSecurityManager {
        @Override
        public boolean validateUser(String user, String password) {
            return user != null && password != null && password.equals(passwords.get(user));
        }

        @Override
        public boolean validateUserAndRole(String user, String password, Set<Role> roles, CheckType type) {
            return validateUser(user, password);
        }
    }

    @Override
    String start(int port, Map<String, String> passwords, Map<String, String> config) throws Exception {
        var configuration = new ConfigurationImpl();
        configuration.setPersistenceEnabled(false).setJMXManagementEnabled(false).setMaxDiskUsage(-1);
        configuration.addAcceptorConfiguration("amqp", "tcp://127.0.0.1:" + port + "?protocols=AMQP;remotingThreads=2");
        // As in the broker.xml that `artemis create` writes.
        configuration.addAddressSetting("#", new AddressSettings().setAutoDeleteQueues(false).setAutoDeleteAddresses(false));
        if (!config.isEmpty()) {
            var properties = new Properties();
            properties.putAll(config);
            configuration.parsePrefixedProperties(properties, null);
            if (configuration.getStatus().contains("\"reason\"")) {
                throw new IllegalArgumentException(configuration.getStatus());
            }
        }
        server = ActiveMQServers.newActiveMQServer(configuration, null, new Accounts(passwords), false);
        server.start();
        if (!server.isActive()) {
            throw new IllegalStateException("the broker did not start");
        }
        return server.getVersion().getFullVersion();
    }

    @Override
    void declareQueue(String name) throws Exception {
        server.createQueue(QueueConfiguration.of(name).setRoutingType(RoutingType.ANYCAST), true);
    }

    @Override
    void declareTopic(String name) throws Exception {
        server.addOrUpdateAddressInfo(new AddressInfo(SimpleString.of(name), RoutingType.MULTICAST));
    }

    @Override
    void subscribe(String topic, String name) throws Exception {
        server.createQueue(QueueConfiguration.of(name).setAddress(topic).setRoutingType(RoutingType.MULTICAST), true);
    }

    @Override
    List<String> subscriptions(String topic) {
        return bindings().stream()
                .filter(binding -> binding.getAddress().toString().equals(topic))
                .filter(binding -> binding.getQueue().getRoutingType() == RoutingType.MULTICAST)
                .map(binding -> binding.getUniqueName().toString()).toList();
    }

    @Override
    Map<String, Long> depths() {
        var depths = new HashMap<String, Long>();
        bindings().forEach(binding -> depths.put(binding.getUniqueName().toString(), binding.getQueue().getMessageCount()));
        return depths;
    }

    private List<QueueBinding> bindings() {
        return server.getPostOffice().getAllBindings().filter(QueueBinding.class::isInstance).map(QueueBinding.class::cast).toList();
    }
}
