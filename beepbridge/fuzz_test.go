package beepbridge

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/amqp"
	"github.com/amqp-gw/amqp-gw/internal/devca"
	"github.com/amqp-gw/amqp-gw/internal/sacred"
)

func FuzzCredential(f *testing.F) {
	certificate := devca.New("CA").Client("bob")
	f.Add([]byte(`{"user":"a","password":"b"}`))
	f.Add(append(certificate.CertPEM(), certificate.KeyPEM()...))
	f.Fuzz(func(t *testing.T, file []byte) {
		c, err := parseCredential(t.Context(), owner{}, file, "secret")
		if err == nil && ((c.Certificate == nil) == (c.User == "" || c.Password == "") || strings.Contains(c.User+c.Password, "\x00")) {
			t.Fatalf("%q gave %+v", file, c)
		}
	})
}

func FuzzRequest(f *testing.F) {
	properties := amqp.Properties{MessageID: amqp.Ulong(1), ReplyTo: amqp.Text("r")}
	f.Add(amqp.Message{Properties: properties, Body: []amqp.Value{amqp.Described(amqp.CodeValue, amqp.Text("<a/>"))}}.Encode())
	f.Add(amqp.Message{Properties: properties, Body: []amqp.Value{amqp.Described(amqp.CodeData, amqp.Binary([]byte("<a/>")))}}.Encode())
	f.Fuzz(func(t *testing.T, payload []byte) {
		r, refused := parseRequest(payload)
		if refused != nil {
			return
		}
		echo, refused := parseRequest(r.answer(sacred.Reply{Code: 200, XML: r.xml}))
		if refused != nil || string(echo.xml) != string(r.xml) || echo.operation() != r.operation() {
			t.Fatalf("%q came back as %q, %v", r.xml, echo.xml, refused)
		}
	})
}

func FuzzNames(f *testing.F) {
	f.Add("a@b@home", "home", "b")
	f.Fuzz(func(t *testing.T, spelling, home, other string) {
		r := realms{home: home, offered: []string{home, other}}
		user, realm := r.split(spelling)
		if sameUser, sameRealm := r.split(r.name(spelling)); sameUser != user || sameRealm != realm {
			t.Fatalf("%q is named %q, which opens another account", spelling, r.name(spelling))
		}
	})
}
