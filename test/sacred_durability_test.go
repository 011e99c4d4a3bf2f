package test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/sacred"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func sacredLogin(t *testing.T, server *peers.Sacred, user, password string) (*sacred.Client, error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), peers.Patience)
	defer cancel()
	client, err := sacred.Dial(ctx, server.Address, server.ClientTLS())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client, client.Login(ctx, user, password, "")
}

func sacredAlice(t *testing.T, server *peers.Sacred) *sacred.Client {
	t.Helper()
	client, err := sacredLogin(t, server, "alice", "pw")
	if err != nil {
		t.Fatal(err)
	}
	return client
}

// readCounter returns a credential that holds a number, which is 0 if there is none yet.
func readCounter(ctx context.Context, client *sacred.Client, selector string) (sacred.Credential, int64, error) {
	credential, err := client.Download(ctx, selector)
	if sacred.Code(err) == 550 {
		return sacred.Credential{Selector: selector}, 0, nil
	}
	content, fileErr := credential.Payload.File()
	count, parseErr := strconv.ParseInt(string(content), 10, 64)
	return credential, count, cmp.Or(err, fileErr, parseErr)
}

func counterPayload(count int64) sacred.Payload {
	return sacred.FilePayload(fmt.Appendf(nil, "%05000d", count)) // more than a page of either database
}

func TestSacredKilledDuringUploadsLosesNoAcknowledgedOne(t *testing.T) {
	for name, location := range map[string]func(testing.TB) string{
		"sqlite":   func(t testing.TB) string { return filepath.Join(t.TempDir(), "sacred.db") },
		"postgres": peers.Postgres,
	} {
		t.Run(name, func(t *testing.T) {
			server := peers.StartSacred(t, peers.Settings{"SACRED_STORE": location(t)})
			server.CreateAccount(t, "alice", "pw")
			var acknowledged [4]atomic.Int64
			for range 3 {
				var writers sync.WaitGroup
				var uploads atomic.Int64
				for i := range acknowledged {
					client := sacredAlice(t, server)
					writers.Go(func() {
						for {
							credential, count, err := readCounter(t.Context(), client, strconv.Itoa(i))
							if credential.Payload = counterPayload(count + 1); err == nil {
								err = client.Upload(t.Context(), credential)
							}
							if err != nil {
								if !errors.Is(err, sacred.ErrUnreachable) {
									t.Error(err)
								}
								return
							}
							acknowledged[i].Store(count + 1)
							uploads.Add(1)
						}
					})
				}
				server.Run(t, "", "backup", filepath.Join(t.TempDir(), "backup.db"))
				server.WaitUntil(t, "uploads", func() bool { return uploads.Load() >= 20 || t.Failed() })
				server.Kill()
				writers.Wait()

				server.Restart(t)
				client := sacredAlice(t, server)
				for i := range acknowledged {
					_, stored, err := readCounter(t.Context(), client, strconv.Itoa(i))
					if unacknowledged := stored - acknowledged[i].Swap(stored); err != nil || unacknowledged < 0 || unacknowledged > 1 {
						t.Fatalf("writer %d: the store is %+d uploads from the last acknowledged one, %v", i, unacknowledged, err)
					}
				}
			}
		})
	}
}

// raceUploads has all clients replace the same version at once, several times.
func raceUploads(t *testing.T, clients ...*sacred.Client) {
	for range 5 {
		current, _, err := readCounter(t.Context(), clients[0], "raced")
		if err != nil {
			t.Fatal(err)
		}
		results := make([]error, len(clients))
		var racers sync.WaitGroup
		for i, client := range clients {
			mine := current
			mine.Payload = counterPayload(int64(i))
			racers.Go(func() { results[i] = client.Upload(t.Context(), mine) })
		}
		racers.Wait()
		_, winner, err := readCounter(t.Context(), clients[0], "raced")
		for i, result := range results {
			if won := int64(i) == winner; err != nil || (won && result != nil) || (!won && sacred.Code(result) != sacred.CodeStale) {
				t.Fatalf("stored: %d, %v; replies: %v", winner, err, results)
			}
		}
	}
}

func TestSacredRacingUploadsHaveOneWinner(t *testing.T) {
	server := peers.StartSacred(t, nil)
	server.CreateAccount(t, "alice", "pw")
	raceUploads(t, sacredAlice(t, server), sacredAlice(t, server), sacredAlice(t, server), sacredAlice(t, server))
}

func TestSacredServersShareOnePostgres(t *testing.T) {
	shared := peers.Settings{
		"SACRED_STORE":          peers.Postgres(t),
		"SACRED_STORE_KEY_FILE": peers.WriteFile(t, "key", "a test key that protects nothing at all\n"),
	}
	one, two := peers.StartSacred(t, shared), peers.StartSacred(t, shared)
	token := strings.TrimSpace(one.Run(t, "", "invite"))
	two.Run(t, "pw\n", "create", "-u", "alice", "--invitation", token)
	if again := peers.Run(t, one.Settings, "pw\n", "sacred", "create", "-u", "bob", "--invitation", token); !strings.Contains(again.Stderr, "537") {
		t.Errorf("an invitation worked on both servers: %+v", again)
	}
	onTwo := sacredAlice(t, two)
	raceUploads(t, sacredAlice(t, one), onTwo, sacredAlice(t, one), sacredAlice(t, two))

	one.Run(t, "pw\nnew\n", "passwd", "-u", "alice")
	one.Kill()
	if err := onTwo.DeleteAll(t.Context()); sacred.Code(err) != 530 {
		t.Errorf("a session on the other server kept its rights: %v", err)
	}
	if _, err := sacredLogin(t, two, "alice", "pw"); !errors.Is(err, sacred.ErrWrongPassword) {
		t.Errorf("the old password: %v", err)
	}
	two.Run(t, "new\n", "get", "-u", "alice", "raced")
	if _, account, _ := strings.Cut(shared["SACRED_STORE"], "test:"); strings.Contains(two.Output(), account[:20]) {
		t.Errorf("the database's password is in the log:\n%s", two.Output())
	}
}
