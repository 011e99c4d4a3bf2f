package sacred

import (
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/beep"
	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestLimitsOfARequest(t *testing.T) {
	alice := startServer(t).signUp(t, "alice")
	ask := func(t *testing.T, request string) error {
		call, err := alice.Send(t.Context(), []byte(request))
		want(t, err, nil)
		if _, err = call.body(t.Context()); err != nil {
			wantCode(t, err, beep.CodeFailed)
		}
		return err
	}
	upload := func(content string) string {
		return `<UploadRequest><Credential><CredentialSelector>k</CredentialSelector><LastModified>2000-01-01T00:00:00Z</LastModified>` +
			`<Payload><k xmlns="urn:other">` + content + `</k></Payload></Credential></UploadRequest>`
	}
	uploads := func(t *testing.T, content string) error {
		want(t, alice.DeleteAll(t.Context()), nil)
		return ask(t, upload(content))
	}
	peers.TryLimit(t, "size", 3<<19, 6<<20, "1572864", func(t *testing.T, n int) error {
		const header, request = "Content-Type: application/beep+xml\r\n\r\n", "<InfoRequest/>"
		return ask(t, request+strings.Repeat(" ", n-len(header+request)))
	})
	peers.TryLimit(t, "levels", 32, 50_000, "deeper", func(t *testing.T, n int) error {
		const around = 4
		return uploads(t, strings.Repeat("<a>", n-around)+strings.Repeat("</a>", n-around))
	})
	peers.TryLimit(t, "elements and attributes", 2048, 100_000, "2048", func(_ *testing.T, n int) error {
		const around = 7
		// The server would count an upload again, with the namespace declarations that it adds.
		_, err := parseRequest([]byte(upload(strings.Repeat("<a/>", n-around))))
		return err
	})
	peers.TryLimit(t, "a tag", 16<<10, 512<<10, "tag is longer", func(t *testing.T, n int) error {
		return uploads(t, `<a b="`+strings.Repeat("x", n-len(`<a b=""/>`))+`"/>`)
	})
}

func TestLimitsOfAReply(t *testing.T) {
	peers.TryLimit(t, "credentials", 1024, 4096, "1024 credentials", func(_ *testing.T, n int) error {
		_, err := parseDownload([]byte("<DownloadResponse>" + strings.Repeat(Credential{Selector: "k"}.XML(), n) + "</DownloadResponse>"))
		return err
	})
}
