package peers

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"testing"
)

// DeclareQueue makes a durable classic queue in the vhost "/", unless it exists.
func (r *RabbitMQ) DeclareQueue(t testing.TB, name string) {
	t.Helper()
	r.DeclareQueueOfType(t, name, "classic")
}

// DeclareQueueOfType is DeclareQueue for the type classic, quorum or stream.
func (r *RabbitMQ) DeclareQueueOfType(t testing.TB, name, queueType string) {
	t.Helper()
	r.Eval(t, fmt.Sprintf(`{_, _} = rabbit_amqqueue:declare(%s, true, false, [{<<"x-queue-type">>, longstr, %s}], none, <<"test">>), []`,
		resource("/", "queue", name), erlangBinary(queueType)))
}

// DeclareTopic makes a fanout exchange in the vhost "/", unless it exists.
func (r *RabbitMQ) DeclareTopic(t testing.TB, name string) {
	t.Helper()
	r.DeclareExchange(t, name, "fanout")
}

// DeclareExchange is DeclareTopic for the type direct, fanout, headers or topic.
func (r *RabbitMQ) DeclareExchange(t testing.TB, name, exchangeType string) {
	t.Helper()
	r.Eval(t, fmt.Sprintf(`rabbit_exchange:declare(%s, %s, true, false, false, [], <<"test">>), []`, resource("/", "exchange", name), exchangeType))
}

// Subscribe declares a queue and binds it to an exchange with the key "#".
func (r *RabbitMQ) Subscribe(t testing.TB, exchange, queue string) {
	t.Helper()
	r.DeclareQueue(t, queue)
	r.Bind(t, exchange, queue, "#")
}

// Bind binds a queue to an exchange in the vhost "/".
func (r *RabbitMQ) Bind(t testing.TB, exchange, queue, key string) {
	t.Helper()
	r.Eval(t, fmt.Sprintf(`ok = rabbit_binding:add({binding, %s, %s, %s, []}, <<"test">>), []`,
		resource("/", "exchange", exchange), erlangBinary(key), resource("/", "queue", queue)))
}

// Subscriptions returns the destination of each binding of an exchange in the vhost "/".
func (r *RabbitMQ) Subscriptions(t testing.TB, exchange string) []string {
	t.Helper()
	return r.Eval(t, fmt.Sprintf(`[Name || {binding, _, _, {resource, _, _, Name}, _} <- rabbit_binding:list_for_source(%s)]`,
		resource("/", "exchange", exchange)))
}

// Depths counts the messages of every queue in the vhost "/", unacknowledged ones too.
func (r *RabbitMQ) Depths(t testing.TB) map[string]int {
	t.Helper()
	// A queue that is being deleted fails to answer, and the pattern leaves it out.
	return parseDepths(t, r.Eval(t, `[iolist_to_binary([integer_to_list(if is_integer(N) -> N; true -> 0 end), " ", Name]) ||
		Q <- rabbit_amqqueue:list(<<"/">>),
		[{name, {resource, _, _, Name}}, {messages, N}] <- [catch rabbit_amqqueue:info(Q, [name, messages])]]`))
}

const lookupQueue = `case rabbit_amqqueue:lookup(%s) of {error, not_found} -> []; {ok, Q} -> %s end`

// Messages counts a queue's messages, unacknowledged ones too. A missing queue has none.
func (r *RabbitMQ) Messages(t testing.TB, vhost, queue string) int {
	t.Helper()
	count := 0
	for _, text := range r.Eval(t, fmt.Sprintf(lookupQueue, resource(vhost, "queue", queue), `[integer_to_binary(N) || {_, N} <- rabbit_amqqueue:info(Q, [messages])]`)) {
		count, _ = strconv.Atoi(text)
	}
	return count
}

// Consumers returns the broker user behind each receiving link on a queue. It tells whom the
// broker takes one connection for, however many others there are.
func (r *RabbitMQ) Consumers(t testing.TB, vhost, queue string) []string {
	t.Helper()
	return r.Eval(t, fmt.Sprintf(lookupQueue, resource(vhost, "queue", queue), `[element(tuple_size(C), C) || C <- rabbit_amqqueue:consumers(Q)]`))
}

// AddUser adds an account with Password(user) and all rights in the vhosts.
func (r *RabbitMQ) AddUser(t testing.TB, user string, vhosts ...string) {
	t.Helper()
	expressions := fmt.Sprintf(`All = <<".*">>, ok = rabbit_auth_backend_internal:add_user(%s, %s, <<"test">>), `, erlangBinary(user), erlangBinary(Password(user)))
	for _, vhost := range vhosts {
		expressions += fmt.Sprintf(`ok = rabbit_auth_backend_internal:set_permissions(%s, %s, All, All, All, <<"test">>), `, erlangBinary(user), erlangBinary(vhost))
	}
	r.Eval(t, expressions+"[]")
}

// Eval runs Erlang expressions that end in a list of binaries inside the broker. It takes
// milliseconds where rabbitmqctl takes seconds.
func (r *RabbitMQ) Eval(t testing.TB, expressions string) []string {
	t.Helper()
	cmd := exec.Command(r.programs.erlCall, "-address", loopback(r.distPort), "-c", r.cookie,
		"-h", "call"+rand.Text(), "-timeout", strconv.Itoa(int(Patience.Seconds())), "-fetch_stdout", "-no_result_term", "-e")
	// Base64 carries names that are not valid UTF-8.
	cmd.Stdin = strings.NewReader(`io:put_chars(rabbit_json:encode([base64:encode(B) || B <- begin ` + expressions + " end])).\n")
	output, err := cmd.CombinedOutput()
	var binaries [][]byte
	if err = cmp.Or(err, json.Unmarshal(output, &binaries)); err != nil {
		t.Fatalf("in RabbitMQ, %s gave %q, %v", expressions, output, err)
	}
	var result []string
	for _, binary := range binaries {
		result = append(result, string(binary))
	}
	return result
}

func resource(vhost, kind, name string) string {
	return fmt.Sprintf("rabbit_misc:r(%s, %s, %s)", erlangBinary(vhost), kind, erlangBinary(name))
}

// erlangBinary writes any bytes as Erlang source.
func erlangBinary(text string) string {
	var escaped strings.Builder
	for _, b := range []byte(text) {
		if b < ' ' || b > '~' || b == '"' || b == '\\' {
			fmt.Fprintf(&escaped, `\x%02x`, b)
		} else {
			escaped.WriteByte(b)
		}
	}
	return `<<"` + escaped.String() + `">>`
}
