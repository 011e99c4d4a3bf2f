package test

import (
	"context"
	"go/ast"
	"go/parser"
	"go/token"
	"io"
	"io/fs"
	"maps"
	"net"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/amqp-gw/amqp-gw/header"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/saslframe"
	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/wire"
)

func TestTheConformancePageNamesTestsThatRunInAPlainClone(t *testing.T) {
	t.Parallel()
	repository := os.DirFS("..")
	page, err := fs.ReadFile(repository, "docs/conformance.md")
	named := regexp.MustCompile("`((?:Test|Fuzz)\\w+)").FindAllStringSubmatch(string(page), -1)
	if len(named) == 0 {
		t.Fatalf("the page names no test: %v", err)
	}
	needsShared := testsByNeedOfShared(t, repository)
	for _, match := range named {
		if needs, exists := needsShared[match[1]]; !exists {
			t.Errorf("%s does not exist", match[1])
		} else if needs {
			t.Errorf("%s skips without ../shared; cite a test that does not", match[1])
		}
	}
}

func TestATestThatNeedsSharedIsFoundThroughItsHelpers(t *testing.T) {
	t.Parallel()
	source := func(text string) *fstest.MapFile { return &fstest.MapFile{Data: []byte("package p\n" + text)} }
	got := testsByNeedOfShared(t, fstest.MapFS{
		"test/peers/peers.go": source("func SharedFile() {}; func Captures() { SharedFile() }; func Wait() {}"),
		"a/a_test.go":         source("func TestDirect() { peers.SharedFile() }; func TestIndirect() { run(table) }; func TestPlain() { peers.Wait() }"),
		"a/helpers_test.go":   source("var table = []func(){rig.load}; func (rig) load() { peers.Captures() }"),
		"b/b_test.go":         source("func TestElsewhere() { load() }; func load() { load() }"),
	})
	if want := map[string]bool{"TestDirect": true, "TestIndirect": true, "TestPlain": false, "TestElsewhere": false}; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// testsByNeedOfShared tells of every test whether it can reach peers.SharedFile, the one way to ../shared.
// It goes by names alone, so it may suspect a test wrongly when a local name equals that of such a helper.
func testsByNeedOfShared(t *testing.T, repository fs.FS) map[string]bool {
	const peersDir = "test/peers"
	packages := map[string]mentions{}
	err := fs.WalkDir(repository, ".", func(file string, _ fs.DirEntry, err error) error {
		dir := path.Dir(file)
		if err != nil || path.Ext(file) != ".go" || (dir != peersDir && !strings.HasSuffix(file, "_test.go")) {
			return err
		}
		source, err := fs.ReadFile(repository, file)
		if err != nil {
			return err
		}
		if packages[dir] == nil {
			packages[dir] = mentions{}
		}
		return packages[dir].add(file, source)
	})
	if err != nil {
		t.Fatal(err)
	}
	readers := packages[peersDir].reaching(map[string]bool{"SharedFile": true})
	tests := map[string]bool{}
	for _, declared := range packages {
		needy := declared.reaching(readers)
		for name := range declared {
			if strings.HasPrefix(name, "Test") || strings.HasPrefix(name, "Fuzz") {
				tests[name] = tests[name] || needy[name]
			}
		}
	}
	return tests
}

// mentions holds, for each function, method and variable of a package, the names in its declaration.
type mentions map[string][]string

func (m mentions) add(filename string, source []byte) error {
	file, err := parser.ParseFile(token.NewFileSet(), filename, source, parser.SkipObjectResolution)
	if err != nil {
		return err
	}
	ast.Inspect(file, func(declaration ast.Node) bool {
		var declared []*ast.Ident
		switch declaration := declaration.(type) {
		case *ast.FuncDecl:
			declared = []*ast.Ident{declaration.Name}
		case *ast.ValueSpec:
			declared = declaration.Names
		}
		for _, name := range declared {
			for node := range ast.Preorder(declaration) {
				if mentioned, ok := node.(*ast.Ident); ok {
					m[name.Name] = append(m[name.Name], mentioned.Name)
				}
			}
		}
		return declared == nil
	})
	return nil
}

// reaching returns the targets, and every name from which a chain of mentions leads to one.
func (m mentions) reaching(targets map[string]bool) map[string]bool {
	reached := maps.Clone(targets)
	for before := 0; before != len(reached); {
		before = len(reached)
		for name, mentioned := range m {
			if slices.ContainsFunc(mentioned, func(other string) bool { return reached[other] }) {
				reached[name] = true
			}
		}
	}
	return reached
}

func TestTheGatewaySpeaksFirstToABrokerAndHangsUpOnAnotherHeader(t *testing.T) {
	t.Parallel()
	users := wire.UsersFile(t, "alice")
	for want, settings := range map[header.Layer]peers.Settings{
		header.SASL: {},
		header.TLS:  {"UPSTREAM_CA": peers.CAFile(t, devca.New("broker CA"))},
		header.AMQP: {"UPSTREAM_LOGIN": "none", "USERS_FILE": users},
	} {
		heard := make(chan error, 1)
		settings["UPSTREAM_HEALTH_INTERVAL"] = "0"
		settings["UPSTREAM"] = "amqp://" + peers.Serve(t, func(_ context.Context, conn net.Conn) {
			err := header.Expect(conn, want)
			_, _ = conn.Write([]byte("AMQP\x00\x01\x01\x00"))
			_, _ = io.Copy(io.Discard, conn)
			heard <- err
		})
		wire.DialTLS(t, peers.StartGateway(t, settings)).Try(aliceInit, saslframe.SysPerm).Close()
		peers.Wait(t, "the gateway to hang up", func() bool { return len(heard) > 0 })
		if err := <-heard; err != nil {
			t.Error(err)
		}
	}
}

func TestARouteWithNothingToOfferStillListsAMechanism(t *testing.T) {
	t.Parallel()
	g := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": wire.StartBroker(t).URL, "UPSTREAM_LOGIN": "anonymous", "TLS_CLIENT_CA": peers.CAFile(t, devca.New("client CA")),
	})
	wire.DialTLS(t, g).Try(aliceInit, saslframe.Auth).ExpectRefusal(g, "credentials", "no client certificate")
}
