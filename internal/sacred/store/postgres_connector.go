package store

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

const (
	// A connection that has been idle for pingAfter has pingTimeout to show that it is alive.
	pingAfter   = time.Second
	pingTimeout = time.Second
	// A connection lasts only so long, so that the store follows its name even if the old server keeps answering.
	primaryLifetime = time.Minute
	standbyLifetime = 5 * time.Second
)

// connector is the driver.Connector that keeps a store on the primary, wherever the URL's names lead at the moment.
// Without a primary it takes a standby, which still serves logins, downloads and backups.
type connector struct {
	config *pgx.ConnConfig
	life   context.Context
	end    context.CancelFunc

	mu      sync.Mutex
	primary string    // the address that last took writes, or ""
	failed  time.Time // connections from before this are not used again
}

// history is kept with each connection.
type history struct {
	born, used time.Time
	standby    bool
}

const historyKey = "amqp-gw"

func (*connector) Driver() driver.Driver { return stdlib.GetDefaultDriver() }

// Close is called by sql.DB's.
func (p *connector) Close() error {
	p.end()
	return nil
}

// Connect goes on searching if the caller gives up. Otherwise callers with
// less patience than a dead host takes would never get to the one behind it.
func (p *connector) Connect(ctx context.Context) (driver.Conn, error) {
	type result struct {
		conn driver.Conn
		err  error
	}
	found := make(chan result)
	go func() {
		conn, err := p.search()
		select {
		case found <- result{conn, err}:
		case <-ctx.Done():
			if err == nil {
				conn.Close()
			}
		}
	}()
	select {
	case r := <-found:
		return r.conn, r.err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: %w", errStillSearching, ctx.Err())
	}
}

var errStillSearching = errors.New("no server has answered yet")

// search tries the known primary if the URL still leads there, then every address, and then a standby among them.
func (p *connector) search() (conn driver.Conn, err error) {
	p.mu.Lock()
	primary := p.primary
	p.mu.Unlock()
	var standby string
	wantPrimary := func(address string) bool {
		standby = address
		return false
	}
	if primary != "" {
		if conn, err = p.connect(primary, wantPrimary); err == nil {
			return conn, nil
		}
		p.setPrimary("")
	}
	if conn, err = p.connect("", wantPrimary); err != nil && standby != "" {
		return p.connect(standby, func(string) bool { return true })
	}
	return conn, err
}

func (p *connector) setPrimary(address string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.primary = address
}

// connect dials no address but only, if that is set. It asks takeStandby about each server that takes no writes.
func (p *connector) connect(only string, takeStandby func(address string) bool) (driver.Conn, error) {
	config := *p.config
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if only != "" && address != only {
			return nil, errors.New("skipped in favour of another server")
		}
		return p.config.DialFunc(ctx, network, address)
	}
	config.ValidateConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		err := pgconn.ValidateConnectTargetSessionAttrsReadWrite(ctx, conn)
		address, standby := conn.Conn().RemoteAddr().String(), errors.Is(err, pgconn.ErrReadOnlyConnection)
		conn.CustomData()[historyKey] = &history{time.Now(), time.Now(), standby}
		switch {
		case p.config.ValidateConnect != nil: // The URL has target_session_attrs, which decides.
			return p.config.ValidateConnect(ctx, conn)
		case standby && takeStandby(address):
			return nil
		case err == nil:
			p.setPrimary(address)
		}
		return err
	}
	neverPing := stdlib.OptionShouldPing(func(context.Context, stdlib.ShouldPingParams) bool { return false }) // It has no timeout of its own.
	return stdlib.GetConnector(config, neverPing, stdlib.OptionResetSession(p.reuse)).Connect(p.life)
}

// reuse returns driver.ErrBadConn for an idle connection that is to be replaced.
func (p *connector) reuse(ctx context.Context, conn *pgx.Conn) error {
	p.mu.Lock()
	failed := p.failed
	p.mu.Unlock()
	h, known := conn.PgConn().CustomData()[historyKey].(*history)
	if !known || h.born.Before(failed) || time.Since(h.born) > primaryLifetime || h.standby && time.Since(h.born) > standbyLifetime {
		return driver.ErrBadConn
	}
	if time.Since(h.used) > pingAfter {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), pingTimeout)
		defer cancel()
		if conn.Ping(ctx) != nil {
			p.distrust()
			return driver.ErrBadConn
		}
	}
	h.used = time.Now()
	return nil
}

// distrust makes the next use start afresh. What broke one connection has mostly broken the idle ones too.
func (p *connector) distrust() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.primary, p.failed = "", time.Now()
}
