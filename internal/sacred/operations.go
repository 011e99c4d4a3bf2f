package sacred

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/internal/beep/digestmd5"
	"github.com/amqp-gw/amqp-gw/internal/sacred/store"
)

var storeCodes = map[store.Refusal]int{
	store.ErrRevoked:       beep.CodeAuthRequired,
	store.ErrBadInvitation: beep.CodeNotAuthorized,
	store.ErrNameTaken:     beep.CodeNotTaken,
	store.ErrNoCredential:  beep.CodeNotTaken,
	store.ErrAccountFull:   beep.CodeFailed,
	store.ErrStoreFull:     beep.CodeFailed,
	store.ErrStale:         CodeStale,
}

func (s *session) handle(ctx context.Context, message *beep.Request) (beep.Message, error) {
	s.active.Store(message.Session)
	s.mu.Lock()
	defer s.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()

	r, err := parseRequest(message.Body)
	if insecure := s.checkSecurity(r.op, message.Session); insecure != nil {
		err = insecure
	}
	var reply []byte
	if err == nil {
		reply, err = s.perform(ctx, r)
	}
	if refused, ok := errors.AsType[store.Refusal](err); ok {
		err = &Error{Code: storeCodes[refused], Text: refused.Error()}
	}
	s.record(r, message.Session.Identity(), err)
	if err != nil {
		return beep.Message{}, refusal(err)
	}
	return beep.XML(reply), nil
}

// checkSecurity applies the table of RFC 3767 section 2.3.1.
func (s *session) checkSecurity(op operation, session *beep.Session) error {
	switch {
	case op == opInfo || op == opUnknown:
		return nil
	case session.TLS() == nil:
		return refuse(beep.CodeEncryptionRequired, fmt.Sprintf("%s needs TLS", op))
	case op == opCreate:
		return nil
	case session.Identity() == "":
		return refuse(beep.CodeAuthRequired, fmt.Sprintf("%s needs a login", op))
	}
	return s.server.recheckCertificate(session)
}

func (s *session) record(r request, user string, err error) {
	code, level := beep.CodeSuccess, zap.InfoLevel
	if err != nil {
		code = refusal(err).Code
	}
	s.server.counters.update(func(c *Stats) { c.Requests[RequestKind{string(r.op), code}]++ })
	switch {
	case code == beep.CodeAborted:
		level = zap.ErrorLevel
	case code == beep.CodeSyntax:
		err = errors.New("poorly-formed XML") // the parser quotes the text, which may be a credential's
	case err == nil && (r.op == opInfo || r.op == opDownload):
		level = zap.DebugLevel
	}
	if r.op == opCreate && CheckName("", r.user) == nil {
		user = r.user
	}
	s.server.options.Log.Log(level, "SACRED request", s.address(), zap.String("user", user),
		zap.String("operation", string(r.op)), zap.Int("code", code), zap.Error(err))
}

func (s *session) perform(ctx context.Context, r request) ([]byte, error) {
	accounts := s.server.options.Store
	var err error
	switch r.op {
	case opUnknown:
		err = errors.New("unknown operation")
	case opInfo:
		return s.server.info().marshal(), nil
	case opDownload:
		credentials, err := accounts.Get(ctx, s.grant, r.selector)
		return marshalDownload(credentials), err
	case opCreate:
		err = s.server.createAccount(ctx, r)
	case opModify:
		err = s.modifyAccount(ctx, r)
	case opRemove:
		err = accounts.RemoveOwnAccount(ctx, s.grant)
	case opUpload:
		err = s.upload(ctx, r)
	case opDelete:
		if r.all {
			err = accounts.DeleteAll(ctx, s.grant)
		} else {
			err = accounts.Delete(ctx, s.grant, r.selector, r.modified)
		}
	}
	return []byte(okReply), err
}

func (s *Server) info() Info {
	info := Info{ServerID: "amqp-gw", Realms: []string{s.options.Realm}, Invitations: s.options.Signup != SignupClosed, OTP: true}
	switch s.options.Signup {
	case SignupOpen:
		info.Status = "anybody may create an account"
	case SignupClosed:
		info.Status = "no new accounts are taken"
	case SignupInvite:
		fallthrough
	default:
		info.Status = "a new account needs an invitation"
	}
	return info
}

func (s *Server) checkRealm(r request) error {
	if r.verifier != nil && r.realm != s.options.Realm {
		return refuse(beep.CodeParameterInvalid, fmt.Sprintf("the realm is %s", s.options.Realm))
	}
	return nil
}

func (s *Server) createAccount(ctx context.Context, r request) error {
	if s.options.Signup == SignupClosed {
		return refuse(beep.CodeFailed, s.info().Status)
	}
	if s.options.Signup != SignupOpen && r.invitation == "" {
		return refuse(CodeExtensionMissing, s.info().Status)
	}
	if err := CheckName("UserId", r.user); err != nil {
		return refuse(beep.CodeParameterInvalid, err.Error())
	}
	if err := s.checkRealm(r); err != nil {
		return err
	}
	account := store.NewAccount{Name: r.user, Realm: s.options.Realm, Verifier: r.verifier, Invitation: r.invitation}
	if r.otp != nil {
		account.OTP = *r.otp
	}
	switch {
	case account.OTP != "":
	case r.verifier == nil:
		return refuse(beep.CodeParameterInvalid, "a new account needs a password or a sequence of one-time passwords")
	case !s.options.Dialect.Carries(digestmd5.Name) && s.options.CertificateName == nil:
		return refuse(beep.CodeNotImplemented, "this server speaks BXXP, where no password logs in: create the account with one-time passwords")
	}
	return s.options.Store.CreateAccount(ctx, account)
}

func (s *session) modifyAccount(ctx context.Context, r request) error {
	err := s.server.checkRealm(r)
	if err == nil && r.otp != nil {
		err = s.checkNewSeed(ctx, *r.otp)
	}
	if err == nil {
		s.grant, err = s.server.options.Store.ChangeSecrets(ctx, s.grant, r.verifier, r.otp)
	}
	return err
}

func (s *session) upload(ctx context.Context, r request) error {
	if err := CheckName("CredentialSelector", r.credential.Selector); err != nil {
		return refuse(beep.CodeParameterInvalid, err.Error())
	}
	// With its namespaces declared it must still be within the limits, or it would spoil every download of the account.
	if _, err := parseRequest(r.marshal()); err != nil {
		return err
	}
	return s.server.options.Store.Put(ctx, s.grant,
		store.Credential{Selector: r.credential.Selector, Modified: r.credential.LastModified, Body: []byte(r.credential.marshalBody())})
}
