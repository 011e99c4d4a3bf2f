package acme

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/amqp-gw/amqp-gw/internal/config"
	"github.com/amqp-gw/amqp-gw/internal/config/setting"
	"github.com/amqp-gw/amqp-gw/internal/loader"
)

// Review notes what stands in the way of certificates, as far as that shows without a network. It changes no file.
// For asService, see reviewPort.
func Review(l *loader.Loader, settings config.ACME, asService bool) {
	if directory, err := url.Parse(settings.Directory); err == nil && strings.HasSuffix(directory.Hostname(), ".api.letsencrypt.org") {
		for _, name := range settings.Hosts {
			if certmagic.SubjectIsInternal(name) && !certmagic.SubjectIsIP(name) || !strings.ContainsAny(name, ".:") {
				l.Check(setting.ACMEHosts, fmt.Errorf("%.300q is not a public name, so Let's Encrypt issues no certificate for it; "+
					"use a name in a domain of yours, or name a private CA in ACME_DIRECTORY", name))
			}
		}
	}
	reviewPort(l, setting.ACMEHTTPListen, settings.HTTPListen, asService)
	reviewPort(l, setting.ACMETLSListen, settings.TLSListen, asService)
	if settings.Storage == "" || !reviewFolder(l, string(settings.Storage)) {
		return
	}
	store := newStore(settings)
	for _, name := range settings.Hosts {
		certificate, err := store.load(name)
		switch {
		case errors.Is(err, fs.ErrNotExist):
		case errors.Is(err, errUnusable):
			l.Warn(setting.ACMEStorage, err.Error()+"; the gateway will order a new one")
		case err != nil:
			l.Warn(setting.ACMEStorage, err.Error()+"; "+storageFix)
		case isOverdue(certificate.Leaf):
			l.Warn(setting.ACMEHosts, fmt.Sprintf("the stored certificate for %s is overdue for renewal, and its last valid moment is %s; "+
				"the log of a running gateway says why it is not renewed", name, certificate.Leaf.NotAfter.Format(time.RFC3339)))
		}
	}
}

// reviewPort only warns, because `check` may run as another user than the gateway. With a state folder
// from systemd or the image it runs as the service, and must fail, or a reload or restart would follow and fail.
func reviewPort(l *loader.Loader, name setting.Name, address string, asService bool) {
	_, port, _ := net.SplitHostPort(address) // "off" has no port, and neither has an address that is refused elsewhere.
	if number, err := strconv.Atoi(port); err != nil || mayListenOn(number) {
		return
	}
	problem := fmt.Errorf("this user may not listen on port %s; %s", port, lowPortFix)
	if asService {
		l.Check(name, problem)
	} else {
		l.Warn(name, problem.Error())
	}
}

// isOverdue reports whether a quarter of the time between renewal and expiry has passed.
func isOverdue(leaf *x509.Certificate) bool {
	return time.Since(renewalTime(leaf)) > leaf.NotAfter.Sub(renewalTime(leaf))/4
}

// reviewFolder reports whether the folder exists. A lack of rights is only a warning,
// because `check` may run as another user or on another machine than the gateway.
func reviewFolder(l *loader.Loader, folder string) (exists bool) {
	nearest := folder
	info, err := os.Stat(nearest)
	for err != nil && nearest != filepath.Dir(nearest) {
		nearest = filepath.Dir(nearest)
		info, err = os.Stat(nearest)
	}
	switch {
	case err != nil:
		l.Check(setting.ACMEStorage, err)
	case !info.IsDir():
		l.Check(setting.ACMEStorage, fmt.Errorf("%s is a file; name a folder", nearest))
	case !isWritable(nearest):
		l.Warn(setting.ACMEStorage, fmt.Sprintf("this user cannot write to %s, so no certificate can be stored; %s", nearest, storageFix))
		return nearest == folder
	case nearest == folder && isOpenToAll(info):
		l.Warn(setting.ACMEStorage, fmt.Sprintf("every user can write to %s, and so replace the gateway's keys; give it the mode 700", folder))
		return true
	default:
		return nearest == folder
	}
	return false
}
