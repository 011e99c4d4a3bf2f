package peers

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

// Postgres returns the URL of a new, empty database on a server that the tests of one binary share.
func Postgres(t testing.TB) string {
	t.Helper()
	server := postgresServer(t)
	// A schema is made a hundred times faster than a database, and is as empty.
	schema := "test_" + strings.ToLower(rand.Text())
	if err := postgresExec(server, "CREATE SCHEMA "+schema); err != nil {
		t.Fatal(err)
	}
	return server + "&search_path=" + schema
}

func postgresExec(url, statement string) error {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statement)
	return err
}

var postgresServer = Once(func(t testing.TB) string {
	initdb := "initdb"
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(debian) > 0 {
		initdb = debian[len(debian)-1]
	}
	initdb = Need(t, initdb)
	dir, password, port := t.TempDir(), rand.Text(), FreePort(t)
	data, passwordFile := filepath.Join(dir, "data"), filepath.Join(dir, "password")
	if err := os.WriteFile(passwordFile, []byte(password), 0o600); err != nil {
		t.Fatal(err)
	}
	start := func(program string, args ...string) *Process {
		cmd := exec.Command(program, args...)
		cmd.Dir = dir
		runAsNobody(t, cmd, dir, passwordFile)
		return Start(t, cmd)
	}
	setup := start(initdb, "-D", data, "-U", "test", "-A", "md5", "--pwfile", passwordFile, "-E", "UTF8", "--locale=C", "--no-sync")
	if setup.WaitExit(t) != 0 {
		t.Fatalf("initdb failed:\n%s", setup.Output())
	}
	server := start(filepath.Join(filepath.Dir(initdb), "postgres"), "-D", data, "-h", "127.0.0.1", "-p", strconv.Itoa(port),
		"-c", "unix_socket_directories=", "-c", "shared_buffers=16MB", "-c", "max_connections=200")
	url := fmt.Sprintf("postgres://test:%s@%s/postgres?sslmode=disable", password, loopback(port))
	server.WaitUntil(t, "PostgreSQL", func() bool { return postgresExec(url, "SELECT 1") == nil })
	return url
})
