package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// connectTimeout is for each address, unless the URL has connect_timeout.
const connectTimeout = 5 * time.Second

// SQLSTATE codes and classes.
const (
	readOnlyTransaction  = "25006"
	noReplicaIdentity    = "55000" // object_not_in_prerequisite_state
	connectionException  = "08"
	operatorIntervention = "57P"
)

var (
	// passwordInPath finds a password with a bare slash, whose rest would pass for the database's name.
	passwordInPath = regexp.MustCompile(`^\w+://[^/?]*/[^?]*@`)
	account        = regexp.MustCompile(`^\w+://(.*)@`)
)

func (s *Store) connectPostgres(location string) error {
	config, err := pgx.ParseConfig(location)
	if err != nil || passwordInPath.MatchString(location) {
		return explainURL(location, err)
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	// A pooler such as PgBouncer gives each transaction another session, which lacks any named statement.
	if !strings.Contains(location, "default_query_exec_mode=") && config.DescriptionCacheCapacity > 0 {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	p := &connector{config: config}
	p.life, p.end = context.WithCancel(context.Background())
	s.db = sql.OpenDB(p)
	s.name = fmt.Sprintf("postgres://%s:%d/%s", config.Host, config.Port, config.Database)
	s.dialect = dialect{
		writers: maxConnections / 2, // the rest stay free for logins
		beforeWrite: []string{
			`SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`,
		},
		beforeMigration: []string{`SELECT pg_advisory_xact_lock(3767, 1118)`},
		emptyWrite:      []string{`UPDATE sacred_accounts SET locked = locked WHERE FALSE`},
		countTables: `SELECT count(*), 0 FROM pg_catalog.pg_tables
			WHERE tablename = 'sacred_store' AND schemaname = ANY (current_schemas(false))`,
		opened: func(context.Context) error { return nil },
		mend:   func(ctx context.Context, err error) bool { return mendPostgres(ctx, s.db, p, err) },
		fix:    postgresFix,
	}
	return nil
}

// explainURL passes on nothing of the parser's message, which may quote the password.
func explainURL(location string, err error) error {
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("the store's URL names a certificate or key file that cannot be read: %w", file.Err)
	}
	if match := account.FindStringSubmatch(location); match != nil {
		if _, err := url.Parse("//" + match[1] + "@host"); err != nil || strings.ContainsAny(match[1], "/?#") && !strings.Contains(match[1], "=") {
			return errors.New("the store's URL is not valid: percent-encode all but letters and digits in its user and password")
		}
	}
	return errors.New("the store's URL is not valid: write it like postgres://user:password@host:5432/database?sslmode=verify-full")
}

// replicateWholeRow lets the one table without a primary key be updated while a publication includes it.
// It changes nothing that an older amqp-gw would notice, so it needs no version of the schema.
const replicateWholeRow = `ALTER TABLE sacred_store REPLICA IDENTITY FULL`

func sqlState(err error) string {
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok {
		return failure.Code
	}
	return ""
}

func mendPostgres(ctx context.Context, db *sql.DB, connections *connector, err error) (mended bool) {
	state := sqlState(err)
	switch {
	case errors.As(err, new(*pgconn.ConnectError)), errors.Is(err, errStillSearching): // No connection is at fault.
		return false
	case state == noReplicaIdentity:
		_, err := db.ExecContext(ctx, replicateWholeRow)
		return err == nil
	case state == readOnlyTransaction, strings.HasPrefix(state, connectionException), strings.HasPrefix(state, operatorIntervention),
		errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, context.DeadlineExceeded), errors.As(err, new(net.Error)):
		connections.distrust()
		return true
	}
	return false
}

func postgresFix(err error) string {
	switch sqlState(err) {
	case readOnlyTransaction:
		return "the server is a standby or read-only, and the store's URL leads to no primary"
	case noReplicaIdentity:
		if strings.Contains(err.Error(), `"sacred_store"`) {
			return "have the table's owner run " + replicateWholeRow
		}
	}
	return ""
}
