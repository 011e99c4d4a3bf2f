package store

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestABackupOfEveryVersionIsRestoredUntouched(t *testing.T) {
	for version := 1; version <= len(migrations); version++ {
		for kind, key := range map[string]string{"plain": "", "encrypted": testKey} {
			content := readFile(t, fmt.Sprintf("testdata/v%d-%s.db", version, kind))
			path := peers.WriteFile(t, "backup.db", content)
			backup, err := Open(t.Context(), Options{Location: path, Key: key, ReadOnly: true})
			want(t, err, nil)
			s := mustOpen(t, sqlitePath(t), otherKey)
			want(t, s.Restore(t.Context(), backup), nil)
			want(t, backup.Close(), nil)
			checkFixture(t, s, version)
			if files, _ := os.ReadDir(filepath.Dir(path)); len(files) != 1 || !bytes.Equal(readFile(t, path), content) {
				t.Errorf("version %d: the backup was changed, or its folder has %v", version, files)
			}
		}
	}
}
