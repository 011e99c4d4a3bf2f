package admin

import (
	"crypto/sha256"
	"embed"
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
	//go:embed page/*.js
	pageScripts embed.FS
)

// page holds no data, so it can be the body of a 401 that asks for the token.
var page = sync.OnceValues(func() (document, policy string) {
	document = strings.Replace(pageHTML, "<style></style>", "<style>"+pageStyle+"</style>", 1)
	return document, "default-src 'none'; script-src 'self'; style-src " + hashSource(pageStyle) +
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

// serveScript answers anybody: a browser sends no token for a script, and the scripts hold no data.
func serveScript(w http.ResponseWriter, r *http.Request) {
	script, err := pageScripts.ReadFile("page/" + r.PathValue("name"))
	if err != nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", "text/javascript; charset=utf-8")
	_, _ = w.Write(script) // fails only if the caller has gone
}
