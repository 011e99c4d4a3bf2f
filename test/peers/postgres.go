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
	// A schema is made a hundred times faster than a database, and is as empty.
	server, schema := sharedPostgres(t), "test_"+strings.ToLower(rand.Text())
	PostgresExec(t, server.URL, "CREATE SCHEMA "+schema)
	return server.URL + "&search_path=" + schema
}

// PostgresDatabase is Postgres for a test that needs more than a schema of its own.
func PostgresDatabase(t testing.TB) string {
	t.Helper()
	server, database := sharedPostgres(t), "test_"+strings.ToLower(rand.Text())
	PostgresExec(t, server.URL, "CREATE DATABASE "+database)
	return strings.Replace(server.URL, "/postgres?", "/"+database+"?", 1)
}

// PostgresExec runs a statement that must succeed.
func PostgresExec(t testing.TB, url, statement string) {
	t.Helper()
	if err := postgresExec(url, statement); err != nil {
		t.Fatal(err)
	}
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

var sharedPostgres = Once(StartPostgres)

// PostgresServer is a private server.
type PostgresServer struct {
	*Process
	Address string // host:port
	URL     string // of a superuser, with a query

	programs, dir, password string
	port                    int
}

func newPostgres(t testing.TB, password string) *PostgresServer {
	initdb := "initdb"
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(debian) > 0 {
		initdb = debian[len(debian)-1]
	}
	s := &PostgresServer{programs: filepath.Dir(Need(t, initdb)), dir: PublicDir(t), password: password, port: FreePort(t)}
	s.Address = loopback(s.port)
	s.URL = fmt.Sprintf("postgres://test:%s@%s/postgres?sslmode=disable", password, s.Address)
	return s
}

// PublicDir returns a temporary folder that a process of RunAsNobody can reach.
func PublicDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "amqp-gw-test-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	if err := os.Chmod(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	return dir
}

func (s *PostgresServer) write(t testing.TB, name, content string) string {
	path := filepath.Join(s.dir, name)
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func (s *PostgresServer) start(t testing.TB, program string, args ...string) *Process {
	cmd := exec.Command(filepath.Join(s.programs, program), append(args, "-D", "data")...)
	cmd.Dir = s.dir
	RunAsNobody(t, cmd, s.dir)
	return Start(t, cmd)
}

func (s *PostgresServer) setUp(t testing.TB, program string, args ...string) {
	if setup := s.start(t, program, args...); setup.WaitExit(t) != 0 {
		t.Fatalf("%s failed:\n%s", program, setup.Output())
	}
	s.serve(t)
}

func (s *PostgresServer) serve(t testing.TB) {
	s.Process = s.start(t, "postgres", "-h", "127.0.0.1", "-p", strconv.Itoa(s.port),
		"-c", "unix_socket_directories=", "-c", "shared_buffers=16MB", "-c", "max_connections=200")
	s.WaitUntil(t, "PostgreSQL", func() bool { return postgresExec(s.URL, "SELECT 1") == nil })
}

// StartPostgres starts a server for one test.
func StartPostgres(t testing.TB) *PostgresServer {
	t.Helper()
	s := newPostgres(t, rand.Text())
	s.setUp(t, "initdb", "-U", "test", "-A", "md5", "--pwfile", s.write(t, "password", s.password), "-E", "UTF8", "--locale=C", "--no-sync")
	return s
}

// StartStandby starts a server that streams from s.
func (s *PostgresServer) StartStandby(t testing.TB) *PostgresServer {
	t.Helper()
	standby := newPostgres(t, s.password)
	standby.setUp(t, "pg_basebackup", "-d", s.URL, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
	return standby
}

// SwitchOver stops s, promotes its standby, and brings s back at its old address as the standby of that one.
func (s *PostgresServer) SwitchOver(t testing.TB, standby *PostgresServer) {
	t.Helper()
	PostgresExec(t, s.URL, fmt.Sprintf("ALTER SYSTEM SET primary_conninfo = '%s'", standby.URL))
	s.Signal(t, os.Interrupt) // a fast shutdown
	s.WaitExit(t)
	PostgresExec(t, standby.URL, "SELECT pg_promote()")
	s.write(t, "data/standby.signal", "")
	s.serve(t)
}

// StartPgBouncer returns a URL that leads to the same database as url, which has no search_path, through
// PgBouncer in transaction mode. It hands out its three sessions in turn, so a client seldom keeps one.
func StartPgBouncer(t testing.TB, url string) string {
	t.Helper()
	target, err := pgx.ParseConfig(url)
	if err != nil {
		t.Fatal(err)
	}
	files, port := &PostgresServer{dir: PublicDir(t)}, FreePort(t)
	cmd := exec.Command(Need(t, "pgbouncer"), files.write(t, "pgbouncer.ini", fmt.Sprintf(
		"[databases]\n* = host=%s port=%d\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = %d\nunix_socket_dir =\nauth_file = %s\n"+
			"pool_mode = transaction\ndefault_pool_size = 3\nmin_pool_size = 3\nserver_round_robin = 1\n",
		target.Host, target.Port, port, files.write(t, "users", fmt.Sprintf("%q %q\n", target.User, target.Password)))))
	RunAsNobody(t, cmd, files.dir)
	pooler := Start(t, cmd)
	t.Cleanup(pooler.Kill) // Newer releases wait for their clients on SIGTERM.
	pooler.WaitListening(t, loopback(port))
	return strings.Replace(url, HostPort(t, url), loopback(port), 1)
}
