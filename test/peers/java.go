package peers

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// javaProgram is a folder of sources in java/, with the jars that its pom.xml names.
type javaProgram struct {
	classPath func(testing.TB) string
}

// These make a JVM start quickly and stay small, at the cost of a peak speed that no test needs.
var jvmOptions = []string{"-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xmx256m"}

// newJavaProgram compiles on first use, so the classes are never older than the sources.
func newJavaProgram(name string, folders ...string) javaProgram {
	return javaProgram{Once(func(t testing.TB) string {
		jars, classes := filepath.Join(installed(t, name), "*"), t.TempDir()
		javac := exec.Command(Need(t, "javac"), "-proc:none", "-encoding", "UTF-8", "-cp", jars, "-d", classes)
		for _, option := range jvmOptions {
			javac.Args = append(javac.Args, "-J"+option)
		}
		for _, folder := range append(folders, name) {
			sources, err := filepath.Glob(filepath.Join(Root(t), "test", "peers", "java", folder, "*.java"))
			if err != nil {
				t.Fatal(err)
			}
			javac.Args = append(javac.Args, sources...)
		}
		Build(t, javac)
		return classes + string(os.PathListSeparator) + jars
	})}
}

func (j javaProgram) command(t testing.TB, class string) *exec.Cmd {
	t.Helper()
	classPath := j.classPath(t)
	cmd := exec.Command(Need(t, "java"), jvmOptions...)
	cmd.Dir = t.TempDir()
	cmd.Args = append(cmd.Args, "-Djava.net.preferIPv4Stack=true", "-Djava.io.tmpdir="+cmd.Dir,
		"-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", classPath, class)
	return cmd
}
