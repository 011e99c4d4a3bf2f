import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintWriter;
import java.io.StringWriter;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.charset.StandardCharsets;

/**
 * Serves the Java client libraries to tests. A test connects to the loopback port, names a library
 * in one line, and then gets one line of JSON for each that it sends. See ../../javaclients.go.
 */
final class Clients {
    private Clients() {}

    public static void main(String[] args) throws IOException {
        try (var listener = new ServerSocket(Integer.parseInt(args[0]), 0, InetAddress.getLoopbackAddress())) {
            System.out.println("listening");
            while (true) {
                Socket socket = listener.accept();
                new Thread(() -> serve(socket)).start();
            }
        }
    }

    private static void serve(Socket socket) {
        try (socket) {
            var input = new BufferedReader(new InputStreamReader(socket.getInputStream(), StandardCharsets.UTF_8));
            var output = new PrintWriter(socket.getOutputStream(), true, StandardCharsets.UTF_8);
            Driver driver = driver(input.readLine());
            try {
                for (String line = input.readLine(); line != null; line = input.readLine()) {
                    output.println(Wire.JSON.toJson(answer(driver, Wire.JSON.fromJson(line, Wire.Command.class))));
                }
            } finally {
                driver.close();
            }
        } catch (Exception e) {
            e.printStackTrace();
        }
    }

    private static Driver driver(String library) {
        return switch (library) {
            case "qpid-jms" -> new JmsDriver();
            case "protonj2" -> new ProtonJ2Driver();
            case "rabbitmq-java" -> new RabbitDriver();
            default -> throw new IllegalArgumentException("there is no library " + library);
        };
    }

    private static Wire.Reply answer(Driver driver, Wire.Command command) {
        try {
            if (command.op().equals("close")) {
                driver.close();
                return Wire.Reply.DONE;
            }
            return driver.run(command);
        } catch (Exception e) {
            Wire.Failure failure = driver.failure(e);
            if (failure != null) {
                return new Wire.Reply(null, failure, null, null);
            }
            var trace = new StringWriter();
            e.printStackTrace(new PrintWriter(trace));
            return new Wire.Reply(trace.toString(), null, null, null);
        }
    }
}
