import java.nio.file.Files;
import java.nio.file.Path;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.qpid.server.SystemLauncher;
import org.apache.qpid.server.SystemLauncherListener;
import org.apache.qpid.server.model.Binding;
import org.apache.qpid.server.model.Broker;
import org.apache.qpid.server.model.Exchange;
import org.apache.qpid.server.model.Queue;
import org.apache.qpid.server.model.SystemConfig;
import org.apache.qpid.server.model.VirtualHost;
import tools.jackson.databind.ObjectMapper;

/**
 * Qpid Broker-J, in memory, with one virtual host for every hostname. Its config is context
 * variables, and the host's globalAddressDomains as a JSON list.
 */
final class BrokerJ extends EmbeddedBroker {
    private SystemConfig<?> system;
    private VirtualHost<?> host;

    public static void main(String[] args) throws Exception {
        new BrokerJ().serve();
    }

    @Override
    String start(int port, Map<String, String> passwords, Map<String, String> config) throws Exception {
        var users = passwords.entrySet().stream()
                .map(account -> Map.of("name", account.getKey(), "password", account.getValue(), "type", "managed")).toList();
        Path initial = Path.of("initial.json").toAbsolutePath();
        Files.writeString(initial, new ObjectMapper().writeValueAsString(Map.of(
                "name", "broker",
                "modelVersion", "9.0",
                "authenticationproviders", List.of(Map.of(
                        "name", "accounts", "type", "Plain", "secureOnlyMechanisms", List.of(), "users", users)),
                "ports", List.of(Map.of(
                        "name", "amqp", "bindingAddress", "127.0.0.1", "port", port, "authenticationProvider", "accounts",
                        "virtualhostaliases", List.of(
                                Map.of("name", "none", "type", "defaultAlias"),
                                Map.of("name", "any", "type", "patternMatchingAlias", "pattern", ".*", "virtualHostNode", "default")))),
                "virtualhostnodes", List.of(Map.of(
                        "name", "default", "type", "Memory", "defaultVirtualHostNode", true,
                        "virtualHostInitialConfiguration", "{\"type\": \"Memory\", \"globalAddressDomains\": %s}".formatted(
                                config.getOrDefault("globalAddressDomains", "[]")))))));
        var context = new HashMap<>(Map.of(
                "qpid.work_dir", initial.getParent().toString(),
                "virtualhost.connectionThreadPool.size", "4",
                "virtualhost.connectionThreadPool.numberOfSelectors", "1"));
        context.putAll(config);
        new SystemLauncher(new SystemLauncherListener.DefaultSystemLauncherListener() {
            @Override
            public void onContainerResolve(SystemConfig<?> resolved) {
                system = resolved;
            }
        }).startup(Map.of("type", "Memory", "initialConfigurationLocation", initial.toString(), "context", context));
        var broker = (Broker<?>) system.getContainer();
        host = broker.findDefautVirtualHostNode().getVirtualHost();
        return broker.getProductVersion();
    }

    @Override
    void declareQueue(String name) {
        if (host.getChildByName(Queue.class, name) == null) {
            host.createChild(Queue.class, Map.of("name", name));
        }
    }

    @Override
    void declareTopic(String name) {
        if (exchange(name) == null) {
            host.createChild(Exchange.class, Map.of("name", name, "type", "fanout"));
        }
    }

    @Override
    void subscribe(String topic, String name) {
        declareQueue(name);
        exchange(topic).bind(name, "#", Map.of(), false);
    }

    @Override
    List<String> subscriptions(String topic) {
        Exchange<?> exchange = exchange(topic);
        return exchange == null ? List.of() : exchange.getBindings().stream().map(Binding::getDestination).toList();
    }

    @Override
    Map<String, Long> depths() {
        var depths = new HashMap<String, Long>();
        for (Queue<?> queue : host.getChildren(Queue.class)) {
            depths.put(queue.getName(), (long) queue.getQueueDepthMessages());
        }
        return depths;
    }

    private Exchange<?> exchange(String name) {
        return host.getChildByName(Exchange.class, name);
    }
}
