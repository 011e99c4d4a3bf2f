package sacred

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/guard"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestEveryOperationAtEverySecurityLevel(t *testing.T) {
	for _, piggybacked := range []bool{false, true} {
		t.Run(fmt.Sprint("piggybacked=", piggybacked), func(t *testing.T) {
			server, ctx := startServer(t), t.Context()
			session := server.cleartext(t)
			var documents [][]byte
			exchange := func(r request) ([]byte, error) {
				proposal := beep.Proposal{URI: profileURI}
				if piggybacked {
					proposal.Piggyback = r.marshal()
				}
				channel, err := session.Start(ctx, proposal)
				want(t, err, nil)
				if piggybacked {
					return channel.Piggyback()
				}
				reply, err := channel.Request(ctx, beep.XML(r.marshal()))
				return reply.Body, err
			}
			verifier := Verifier("alice", DefaultRealm, "pw")
			requests := []request{
				{op: opInfo},
				{op: opCreate, user: "alice", realm: DefaultRealm, verifier: verifier},
				{op: opModify, realm: DefaultRealm, verifier: verifier},
				{op: opUpload, credential: file("k", "secret")},
				{op: opDownload},
				{op: opDelete, selector: "k"},
				{op: opRemove},
			}
			expect := func(codes ...int) {
				t.Helper()
				for i, r := range requests {
					reply, err := exchange(r)
					if wantCode(t, err, codes[i]); codes[i] != 0 {
						continue
					}
					if want(t, err, nil); r.op == opInfo || r.op == opDownload {
						documents = append(documents, reply)
					} else {
						want(t, parseOK(reply), nil)
					}
				}
			}
			alice := digestmd5.Credentials{User: "alice", Password: "pw"}
			expect(0, 538, 538, 538, 538, 538, 538)
			wantCode(t, session.Authenticate(ctx, digest(saslService, "localhost", alice)), 538)
			want(t, session.StartTLS(ctx, clientTLS()), nil)
			expect(0, 0, 530, 530, 530, 530, 530)
			want(t, session.Authenticate(ctx, digest(saslService, "localhost", alice)), nil)
			expect(0, 550, 0, 0, 0, 0, 0)
			expect(0, 0, 530, 530, 530, 530, 530) // a new account of the same name is not this session's
			wantValid(t, documents...)
		})
	}
}

func TestSignup(t *testing.T) {
	ctx := t.Context()
	server := startServer(t, func(o *ServerOptions) { o.Signup = "" })
	client := mustDial(t, server.address)
	token, err := server.store.Invite(ctx, "", time.Hour)
	want(t, err, nil)
	wantCode(t, client.CreateAccount(ctx, NewAccount{User: "a"}), 556)
	wantCode(t, client.CreateAccount(ctx, NewAccount{User: "a", Invitation: "guess"}), 537)
	want(t, client.CreateAccount(ctx, NewAccount{User: "a", Invitation: token, Realm: "other"}), ErrRealm)
	for _, bad := range []request{{user: "a", realm: "other"}, {user: "a\nb", realm: DefaultRealm}, {realm: DefaultRealm}} {
		bad.op, bad.invitation, bad.verifier = opCreate, token, []byte(rawVerifier)
		wantCode(t, client.do(ctx, bad), 553)
	}
	want(t, client.CreateAccount(ctx, NewAccount{User: "zoë", Password: "пароль", Invitation: token}), nil)
	wantCode(t, client.CreateAccount(ctx, NewAccount{User: "b", Invitation: token}), 537)
	want(t, client.Login(ctx, "zoë", "пароль", "other"), ErrRealm)
	want(t, client.Login(ctx, "zoë", "пароль", DefaultRealm), nil)

	if _, err := NewServer(ctx, ServerOptions{Store: server.store, Realm: "other"}); err == nil {
		t.Error("a server started in a realm where no password works")
	}
	closed := startServer(t, func(o *ServerOptions) { o.Signup = SignupClosed })
	token, err = closed.store.Invite(ctx, "", time.Hour)
	want(t, err, nil)
	wantCode(t, mustDial(t, closed.address).CreateAccount(ctx, NewAccount{User: "a", Invitation: token}), 554)
}

func TestRefusedLoginsLookAlike(t *testing.T) {
	server, ctx := startServer(t), t.Context()
	server.signUp(t, "alice")
	locked := server.signUp(t, "locked")
	want(t, server.store.SetLocked(ctx, "locked", true), nil)
	wantCode(t, locked.DeleteAll(ctx), 530)

	client := mustDial(t, server.address)
	wrong := client.Login(ctx, "alice", "wrong", "")
	want(t, wrong, ErrWrongPassword)
	for _, credentials := range []digestmd5.Credentials{
		{User: "nobody"}, {User: "locked"}, {User: strings.Repeat("n", 300)}, {User: "alice", AuthzID: "locked"},
	} {
		credentials.Password = "pw"
		if err := client.loginWith(ctx, digest(saslService, "localhost", credentials)); !reflect.DeepEqual(err, wrong) {
			t.Errorf("%.20s: got %v, want %v", credentials.User, err, wrong)
		}
	}
	wantCode(t, client.DeleteAll(ctx), 530)
	stats := server.Stats()
	if !reflect.DeepEqual(stats.Logins, map[LoginOutcome]uint64{LoginOK: 2, LoginFailed: 4, LoginLocked: 1}) ||
		stats.Requests[RequestKind{"Delete", 530}] != 2 || stats.SessionsOpen != 3 || stats.SessionsTotal != 3 {
		t.Errorf("stats: %+v", stats)
	}
}

func TestDigestURIMustNameThisServer(t *testing.T) {
	config := &tls.Config{Certificates: []tls.Certificate{testCA.Server().TLS(), testCA.Server("*.example.org").TLS()}}
	server := startServer(t, func(o *ServerOptions) {
		o.Hostnames, o.TLS = []string{"Alias"}, func() *tls.Config { return config }
	})
	server.signUp(t, "alice")
	for uri, code := range map[string]int{
		"amqp/localhost": 535, "sacred/elsewhere": 535, "sacred/LOCALHOST": 0, "sacred/alias": 0, "sacred/a.example.org": 0,
	} {
		service, host, _ := strings.Cut(uri, "/")
		wantCode(t, mustDial(t, server.address).loginWith(t.Context(), digest(service, host, digestmd5.Credentials{User: "alice", Password: "pw"})), code)
	}
}

// stickyThrottle makes a block outlast any pause of a loaded machine.
type stickyThrottle struct {
	guard.Backoff
	blocked sync.Map
}

func (s *stickyThrottle) Failed(source netip.Addr, user string) {
	if s.Backoff.Failed(source, user); s.Backoff.Blocked(source, user) > 0 {
		s.blocked.Store(user, true)
	}
}

func (s *stickyThrottle) Blocked(_ netip.Addr, user string) time.Duration {
	if _, blocked := s.blocked.Load(user); blocked {
		return time.Second
	}
	return 0
}

func TestOneUsersFailuresSlowNoOther(t *testing.T) {
	server, ctx := startServer(t, func(o *ServerOptions) { o.Throttle = new(stickyThrottle) }), t.Context()
	server.signUp(t, "alice")
	server.signUp(t, "bob")
	for _, user := range []string{"alice", "nobody"} {
		client := mustDial(t, server.address)
		for range guard.FreeFailures + 1 {
			want(t, client.Login(ctx, user, "guess", ""), ErrWrongPassword)
		}
		err := client.Login(ctx, user, "pw", "")
		want(t, err, ErrThrottled)
		want(t, err, ErrTemporary)
		want(t, client.Login(ctx, "bob", "pw", ""), nil)
	}
}

func TestPasswordChangeEndsOtherSessions(t *testing.T) {
	server, ctx := startServer(t), t.Context()
	changer, other := server.signUp(t, "alice"), mustDial(t, server.address)
	want(t, other.Login(ctx, "alice", "pw", ""), nil)
	want(t, changer.ChangePassword(ctx, "new"), nil)
	want(t, changer.DeleteAll(ctx), nil)
	wantCode(t, other.DeleteAll(ctx), 530)
	next := mustDial(t, server.address)
	want(t, next.Login(ctx, "alice", "pw", ""), ErrWrongPassword)
	want(t, next.Login(ctx, "alice", "new", ""), nil)
}

func TestCredentials(t *testing.T) {
	server, ctx := startServer(t), t.Context()
	alice, bob := server.signUp(t, "alice"), server.signUp(t, "bob")
	want(t, alice.Upload(ctx, file("k", "one")), nil)
	first, second := wantFile(t, alice, "one"), file("k", "two")
	second.LastModified = first.LastModified
	want(t, alice.Upload(ctx, second), nil)
	wantCode(t, alice.Upload(ctx, first), 557)
	wantCode(t, alice.Delete(ctx, "k", &first.LastModified), 557)
	wantCode(t, alice.do(ctx, request{op: opDelete}), 550) // unlike a download's, an empty selector is not all
	wantCode(t, alice.do(ctx, request{op: opUpload}), 553)

	_, err := bob.Download(ctx, "k")
	wantCode(t, err, 550)
	if all, err := bob.DownloadAll(ctx); err != nil || len(all) != 0 {
		t.Errorf("bob has %v, %v", all, err)
	}
	want(t, alice.Delete(ctx, "k", new(wantFile(t, alice, "two").LastModified)), nil)
}

func TestRawRequestsArePipelinedInOrder(t *testing.T) {
	alice := startServer(t).signUp(t, "alice")
	type step struct {
		request string
		code    int
		reply   string
	}
	steps := []step{{"<oops", 500, `<error code="500">`}}
	for _, kept := range keptParts {
		steps = append(steps,
			step{kept.upload, 200, okReply}, step{kept.upload, 557, "LastModified"},
			step{"<DownloadRequest/>", 200, kept.want}, step{"<DeleteRequest><All/></DeleteRequest>", 200, okReply})
	}
	calls := make([]*Call, len(steps))
	for i, step := range steps {
		var err error
		calls[i], err = alice.Send(t.Context(), []byte(step.request))
		want(t, err, nil)
	}
	for i, step := range steps {
		if reply, err := calls[i].Wait(t.Context()); err != nil || reply.Code != step.code || !bytes.Contains(reply.XML, []byte(step.reply)) {
			t.Errorf("%s: got %d %s, %v", step.request, reply.Code, reply.XML, err)
		}
	}
}

func TestLimitsLeaveTheSessionUsable(t *testing.T) {
	server, ctx := startServer(t), t.Context()
	alice := server.signUp(t, "alice")
	wantCode(t, alice.Upload(ctx, file("k", strings.Repeat("x", MaxRequestBytes))), 554)
	// Each tag is within the limit, but not the one that has to declare both namespaces.
	long := strings.Repeat("u", maxTagBytes*2/3)
	call, err := alice.Send(ctx, []byte(upload(` xmlns:a="`+long+`"`, `<Payload xmlns:b="`+long+`"><a:K/></Payload>`)))
	want(t, err, nil)
	_, err = call.body(ctx)
	wantCode(t, err, 554)
	largest := strings.Repeat("x", MaxFileBytes)
	want(t, alice.Upload(ctx, file("k", largest)), nil)
	wantFile(t, alice, largest)

	want(t, mustDial(t, server.address).Upload(ctx, file("k", largest)), ErrUnreachable) // too much without a login
}

func TestQuietSessionsAreDropped(t *testing.T) {
	for name, configure := range map[string]func(*ServerOptions){
		"idle":     func(o *ServerOptions) { o.IdleTimeout = 50 * time.Millisecond },
		"no login": func(o *ServerOptions) { o.LoginTimeout = 50 * time.Millisecond },
	} {
		server := startServer(t, configure)
		client, err := Dial(t.Context(), server.address, clientTLS())
		if err == nil {
			peers.Wait(t, "the end of a session with "+name, func() bool { return client.Err() != nil })
			<-client.Done()
			err = client.Err()
		}
		want(t, err, ErrUnreachable)
	}
}

func TestFullServerSaysSo(t *testing.T) {
	server := startServer(t, func(o *ServerOptions) { o.Admit = admitting(1) })
	first := server.signUp(t, "alice")
	_, err := Dial(patient(t), server.address, clientTLS())
	want(t, err, ErrTemporary)
	first.Close()
	peers.Wait(t, "the place to be free", func() bool { return server.Stats().SessionsOpen == 0 })
	want(t, mustDial(t, server.address).Ping(t.Context()), nil)
}

func TestBrokenStoreIsTemporaryAndNotReady(t *testing.T) {
	server, ctx := startServer(t), t.Context()
	alice := server.signUp(t, "alice")
	want(t, server.Ready(ctx), nil)
	want(t, server.store.Close(), nil)
	for _, err := range []error{alice.DeleteAll(ctx), mustDial(t, server.address).Login(ctx, "alice", "pw", "")} {
		if want(t, err, ErrTemporary); strings.Contains(err.Error(), "sql") {
			t.Errorf("the client saw %v", err)
		}
	}
	if server.Ready(ctx) == nil {
		t.Error("ready without a store")
	}
}

func TestStopEndsEverySession(t *testing.T) {
	server := startServer(t)
	alice, silent := server.signUp(t, "alice"), server.cleartext(t)
	server.stop()
	<-silent.Done()
	<-alice.Done()
	want(t, alice.Err(), ErrUnreachable)
	want(t, alice.Ping(t.Context()), ErrUnreachable)
	if server.Ready(t.Context()) == nil || server.Stats().SessionsOpen != 0 {
		t.Errorf("still ready, or sessions are left: %+v", server.Stats())
	}
}

func TestTLSResumesAndCanBeSwapped(t *testing.T) {
	var current atomic.Pointer[tls.Config]
	current.Store(serverTLS(testCA))
	server := startServer(t, func(o *ServerOptions) { o.TLS = current.Load })
	config := clientTLS()
	config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	for _, resumes := range []bool{false, true} {
		client, err := Dial(patient(t), server.address, config)
		want(t, err, nil)
		if client.Close(); client.TLS().DidResume != resumes {
			t.Errorf("DidResume is not %v", resumes)
		}
	}
	alice := server.signUp(t, "alice")
	current.Store(serverTLS(devca.New("another CA")))
	_, err := Dial(patient(t), server.address, config)
	want(t, err, ErrUntrusted)
	want(t, alice.Ping(t.Context()), nil)
}

func TestPoorlyFormedXMLStaysOutOfTheLog(t *testing.T) {
	core, logged := observer.New(zap.DebugLevel)
	alice := startServer(t, func(o *ServerOptions) { o.Log = zap.New(core) }).signUp(t, "alice")
	for _, secret := range []string{"p&hunter2", "p<hunter2>", "p</hunter2>", "p<hunter2/>"} {
		call, err := alice.Send(t.Context(), []byte(upload("", `<Payload><K xmlns="urn:x">`+secret+`</K></Payload>`)))
		want(t, err, nil)
		_, err = call.Wait(t.Context())
		want(t, err, nil)
	}
	if lines := fmt.Sprint(logged.FilterMessage("SACRED request").All()); !strings.Contains(lines, "Upload") || strings.Contains(lines, "hunter2") {
		t.Errorf("logged %s", lines)
	}
}

func TestAFullAccountComesInOneDownload(t *testing.T) {
	server := startServer(t)
	alice := server.signUp(t, "alice")
	_, grant, err := server.store.Secrets(t.Context(), "alice")
	want(t, err, nil)
	const tags = "<TimeToLive></TimeToLive>"
	body := textElement("TimeToLive", strings.Repeat("1", store.MaxAccountBytes/16-len(tags)))
	for i := range 16 {
		want(t, server.store.Put(t.Context(), grant, store.Credential{Selector: fmt.Sprint(i), Body: []byte(body)}), nil)
	}
	wantCode(t, alice.Upload(t.Context(), file("more", "")), 554)
	if all, err := alice.DownloadAll(t.Context()); err != nil || len(all) != 16 {
		t.Errorf("got %d credentials, %v", len(all), err)
	}
}

func TestADownloadWithoutASelectorIsForAll(t *testing.T) {
	alice := startServer(t).signUp(t, "alice")
	want(t, alice.Upload(t.Context(), file("one", "")), nil)
	want(t, alice.Upload(t.Context(), file("two", "")), nil)
	for _, selector := range []string{"", "<CredentialSelector/>"} {
		call, err := alice.Send(t.Context(), message("DownloadRequest", selector))
		want(t, err, nil)
		reply, err := call.body(t.Context())
		want(t, err, nil)
		if all, err := parseDownload(reply); err != nil || len(all) != 2 {
			t.Errorf("%q: got %v, %v", selector, all, err)
		}
	}
}
