import java.security.Principal;
import java.security.cert.X509Certificate;
import java.util.Map;
import java.util.Set;
import org.apache.activemq.broker.Broker;
import org.apache.activemq.broker.ConnectionContext;
import org.apache.activemq.command.ConnectionInfo;
import org.apache.activemq.security.AbstractAuthenticationBroker;
import org.apache.activemq.security.SecurityContext;

/** Checks passwords. ActiveMQ's own plugin for that needs activemq-jaas, which cannot be installed everywhere. */
final class Accounts extends AbstractAuthenticationBroker {
    private final Map<String, String> passwords;

    Accounts(Broker next, Map<String, String> passwords) {
        super(next);
        this.passwords = passwords;
    }

    @Override
    public SecurityContext authenticate(String user, String password, X509Certificate[] certificates) {
        if (user == null || password == null || !password.equals(passwords.get(user))) {
            throw new SecurityException("the name or the password is wrong");
        }
        return new SecurityContext(user) {
            @Override
            public Set<Principal> getPrincipals() {
                return Set.of();
            }
        };
    }

    @Override
    public void addConnection(ConnectionContext context, ConnectionInfo info) throws Exception {
        if (context.getSecurityContext() == null) {
            context.setSecurityContext(authenticate(info.getUserName(), info.getPassword(), null));
        }
        super.addConnection(context, info);
    }
}
