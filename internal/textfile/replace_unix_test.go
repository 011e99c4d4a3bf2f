//go:build unix

package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestReplaceFollowsALinkAndSetsTheMode(t *testing.T) {
	for _, c := range []struct {
		access        Access
		before, after fs.FileMode
	}{
		{Private, 0o640, 0o600},
		{KeepOwner, 0o640, 0o640},
		{KeepOwner, 0o644, 0o600},
	} {
		dir := t.TempDir()
		path, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
		err := errors.Join(os.WriteFile(path, []byte("old"), 0o600), os.Chmod(path, c.before), os.Symlink(path, link), Replace(link, []byte("new"), c.access))
		if err != nil {
			t.Fatal(err)
		}
		info, err := os.Stat(path)
		if err != nil {
			t.Fatal(err)
		}
		content, _ := os.ReadFile(path)
		files, _ := os.ReadDir(dir)
		if string(content) != "new" || info.Mode() != c.after || len(files) != 2 {
			t.Errorf("%+v: got %q with mode %v, among %v", c, content, info.Mode(), files)
		}
	}
}
