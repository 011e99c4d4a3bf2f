import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.net.URLDecoder;
import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.stream.Collectors;

/**
 * A broker inside this JVM, which answers each line of its input with one line. A line is a list
 * of URL-encoded words. See ../../javabroker.go.
 */
abstract class EmbeddedBroker {
    /** Starts to listen on the loopback port, and returns the broker's version. */
    abstract String start(int port, Map<String, String> passwords, Map<String, String> config) throws Exception;

    abstract void declareQueue(String name) throws Exception;

    abstract void declareTopic(String name) throws Exception;

    /** Adds a subscription that keeps the topic's messages, and appears in depths under this name. */
    abstract void subscribe(String topic, String name) throws Exception;

    abstract List<String> subscriptions(String topic) throws Exception;

    /** Counts the messages of each queue and subscription, unacknowledged ones too. */
    abstract Map<String, Long> depths() throws Exception;

    /** Serves until the input ends, and then ends the JVM. */
    final void serve() throws Exception {
        PrintStream answers = System.out;
        System.setOut(System.err);
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            List<String> words = Arrays.stream(line.split(" ", -1))
                    .map(word -> URLDecoder.decode(word, StandardCharsets.UTF_8)).toList();
            try {
                answers.println("ok" + encode(answer(words.get(0), words.subList(1, words.size()))));
            } catch (Exception e) {
                e.printStackTrace();
                answers.println("error" + encode(List.of(e.toString())));
            }
        }
        Runtime.getRuntime().halt(0);
    }

    private List<String> answer(String operation, List<String> args) throws Exception {
        switch (operation) {
            case "start" -> {
                return List.of(start(Integer.parseInt(args.get(0)), pairs(args.get(1)), pairs(args.get(2))));
            }
            case "subscriptions" -> {
                return subscriptions(args.get(0));
            }
            case "depths" -> {
                return depths().entrySet().stream().map(queue -> queue.getValue() + " " + queue.getKey()).toList();
            }
            case "queue" -> declareQueue(args.get(0));
            case "topic" -> declareTopic(args.get(0));
            case "subscribe" -> subscribe(args.get(0), args.get(1));
            default -> throw new IllegalArgumentException("there is no operation " + operation);
        }
        return List.of();
    }

    private static String encode(List<String> words) {
        return words.stream().map(word -> " " + URLEncoder.encode(word, StandardCharsets.UTF_8)).collect(Collectors.joining());
    }

    /** Reads lines of the form "name = value". */
    private static Map<String, String> pairs(String text) {
        var pairs = new HashMap<String, String>();
        text.lines().forEach(line -> {
            String[] pair = line.split("=", 2);
            if (pair.length != 2) {
                throw new IllegalArgumentException("want name = value, got " + line);
            }
            pairs.put(pair[0].strip(), pair[1].strip());
        });
        return pairs;
    }
}
