package test

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestLinksResolve(t *testing.T) {
	t.Parallel()
	repository := os.DirFS(peers.Root(t))
	top, _ := fs.Glob(repository, "*.md")
	manual, _ := fs.Glob(repository, "docs/*.md")
	guides, _ := fs.Glob(repository, "docs/guides/*.md")
	if manual = append(manual, guides...); len(manual) == 0 {
		t.Fatal("found no pages")
	}
	for _, page := range append(top, manual...) {
		for _, link := range brokenLinks(t, repository, page) {
			t.Errorf("%s: %s leads nowhere", page, link)
		}
	}
	readme := readProse(t, repository, "README.md")
	for _, page := range manual {
		if !strings.Contains(readme, "("+page+") |") {
			t.Errorf("the README's table lacks %s", page)
		}
	}
}

func TestBrokenLinksAreCaught(t *testing.T) {
	t.Parallel()
	files := fstest.MapFS{
		"top.md": {Data: []byte("# A user's `key`\n\n## Twice\n\n## Twice\n\n```sh\n# comment\n```\n")},
		"docs/page.md": {Data: []byte(`# Here
[a](../top.md#a-users-key) [b](../top.md#twice-1) [c](#here) [d](https://example.org/x) [e](../docs)
[f](top.md) [g](#there) [h](../top.md#comment) <img src="gone.png">`)},
	}
	want := []string{"top.md", "#there", "../top.md#comment", "gone.png"}
	if got := brokenLinks(t, files, "docs/page.md"); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

var (
	relativeLink = regexp.MustCompile(`(?:\]\(|\b(?:src|srcset|href)=")([^:)"\s]+)[)"]`)
	pageHeading  = regexp.MustCompile(`(?m)^#+ (.+)$`)
	notInAnchor  = regexp.MustCompile(`[^\pL\pN _-]`)
)

func brokenLinks(t *testing.T, files fs.FS, page string) (broken []string) {
	for _, match := range relativeLink.FindAllStringSubmatch(readProse(t, files, page), -1) {
		file, anchor, _ := strings.Cut(match[1], "#")
		target := page
		if file != "" {
			target = path.Join(path.Dir(page), file)
		}
		if _, err := fs.Stat(files, target); err != nil || anchor != "" && !anchors(readProse(t, files, target))[anchor] {
			broken = append(broken, match[1])
		}
	}
	return broken
}

// anchors names a page's headings as GitHub does.
func anchors(prose string) map[string]bool {
	found := map[string]bool{}
	for _, match := range pageHeading.FindAllStringSubmatch(prose, -1) {
		name := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		anchor := name
		for i := 1; found[anchor]; i++ {
			anchor = fmt.Sprintf("%s-%d", name, i)
		}
		found[anchor] = true
	}
	return found
}

// readProse returns a page without its code blocks.
func readProse(t *testing.T, files fs.FS, page string) string {
	t.Helper()
	content, err := fs.ReadFile(files, page)
	if err != nil {
		t.Fatal(err)
	}
	return fencedBlock.ReplaceAllString(strings.ReplaceAll(string(content), "\r\n", "\n"), "")
}
