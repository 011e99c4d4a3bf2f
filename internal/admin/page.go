package admin

import (
	"crypto/sha256"
	_ "embed" // the page's three files
	"encoding/base64"
	"io"
	"net/http"
	"strings"
	"sync"
)

var (
	//go:embed page/index.html
	pageHTML string
	//go:embed page/style.css
	pageStyle string
	//go:embed page/script.js
	pageScript string
)

// page is one document, so that it can be the body of a 401 that asks for the token.
var page = sync.OnceValues(func() (document, policy string) {
	document = strings.NewReplacer(
		"<style></style>", "<style>"+pageStyle+"</style>",
		`<script type="module"></script>`, `<script type="module">`+pageScript+"</script>",
	).Replace(pageHTML)
	return document, "default-src 'none'; script-src " + hashSource(pageScript) + "; style-src " + hashSource(pageStyle) +
		"; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'" +
		"; require-trusted-types-for 'script'; trusted-types 'none'"
})

// hashSource hashes text as a browser does: without the CRs of a checkout on Windows.
func hashSource(text string) string {
	sum := sha256.Sum256([]byte(strings.ReplaceAll(text, "\r\n", "\n")))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func servePage(w http.ResponseWriter, status int) {
	document, policy := page()
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", policy)
	w.WriteHeader(status)
	_, _ = io.WriteString(w, document) // fails only if the caller has gone
}
