//go:build unix

package compat

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var publicPackages = []string{"header", "saslframe", "tlslayer", "policy", "beepbridge"}

// apidiff returns the path of the tool that apidiff.mod pins. Go builds it once and keeps it in its cache.
func apidiff(t *testing.T) string {
	t.Helper()
	return strings.TrimSpace(output(t, ".", "go", "tool", "-modfile=apidiff.mod", "-n", "apidiff"))
}

func recordAPI(t *testing.T, r release) {
	tool := apidiff(t)
	must(t, os.Mkdir(r.path("api"), 0o700))
	for _, name := range publicPackages {
		// Export data names source files, and -trimpath keeps the recording machine's folders out of it.
		output(t, sourceDir, "env", "GOFLAGS=-trimpath", tool, "-w", r.path("api", name+".export"), "./"+name)
	}
}

// incompatibleChanges compares export data with the package in dir. The tool exits 0 whatever it finds.
func incompatibleChanges(t *testing.T, tool, exportFile, dir string) string {
	t.Helper()
	exportFile, err := filepath.Abs(exportFile)
	must(t, err)
	return output(t, dir, tool, "-incompatible", exportFile, ".")
}

func TestThePublicPackagesKeepTheirAPI(t *testing.T) {
	t.Parallel()
	tool := apidiff(t)
	eachRelease(t, func(t *testing.T, r release) {
		exports, err := os.ReadDir(r.path("api"))
		must(t, err)
		for _, export := range exports {
			name := strings.TrimSuffix(export.Name(), ".export")
			if changes := incompatibleChanges(t, tool, r.path("api", export.Name()), filepath.Join(sourceDir, name)); changes != "" {
				t.Errorf("package %s has changed incompatibly:\n%s", name, changes)
			}
		}
	})
}
