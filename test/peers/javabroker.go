package peers

import (
	"net/url"
	"strconv"
	"strings"
	"testing"
)

// javaBroker talks to java/common/EmbeddedBroker.java.
type javaBroker struct{ *dialogue }

func javaProduct(family Family, dialect, class string) *Product {
	program := newJavaProgram(string(family), "common")
	return newProduct(string(family), family, dialect, func(t testing.TB, config BrokerConfig) *Broker {
		t.Helper()
		if len(config.Plugins) > 0 || config.Advanced != "" {
			t.Fatalf("%s takes only lines of configuration", family)
		}
		j, port := javaBroker{startDialogue(t, program.command(t, class))}, FreePort(t)
		t.Cleanup(j.process.Kill) // It has nothing to save.
		var accounts []string
		for _, user := range Users {
			accounts = append(accounts, user+"="+Password(user))
		}
		version := j.call(t, "start", strconv.Itoa(port), strings.Join(accounts, "\n"), strings.Join(config.Lines, "\n"))
		j.process.WaitListening(t, loopback(port))
		return &Broker{Nodes: j, Version: version[0], Address: loopback(port)}
	})
}

func (j javaBroker) DeclareQueue(t testing.TB, name string) { j.call(t, "queue", name) }

func (j javaBroker) DeclareTopic(t testing.TB, name string) { j.call(t, "topic", name) }

func (j javaBroker) Subscribe(t testing.TB, topic, name string) { j.call(t, "subscribe", topic, name) }

func (j javaBroker) Subscriptions(t testing.TB, topic string) []string {
	return j.call(t, "subscriptions", topic)
}

func (j javaBroker) Depths(t testing.TB) map[string]int { return parseDepths(t, j.call(t, "depths")) }

func (j javaBroker) Log() string { return j.process.Output() }

func (j javaBroker) call(t testing.TB, operation string, args ...string) []string {
	t.Helper()
	request := operation
	for _, arg := range args {
		request += " " + url.QueryEscape(arg)
	}
	words := strings.Split(j.ask(t, "the broker to answer "+operation, request), " ")
	for i, word := range words {
		var err error
		if words[i], err = url.QueryUnescape(word); err != nil {
			t.Fatal(err)
		}
	}
	if words[0] != "ok" {
		t.Fatalf("the broker answered %s %q with %q", operation, args, words)
	}
	return words[1:]
}
