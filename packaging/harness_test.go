// Package packaging tests what `make dist` and `go install` make, as a user gets it.
package packaging

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/need"
)

// patience bounds a test that waits for something that never happens.
const patience = 3 * time.Minute

var (
	must    = labtest.Must
	scratch string
)

func TestMain(m *testing.M) {
	// A hook of git's sets variables that would lead our git to the project's repository.
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "GIT_") {
			os.Unsetenv(name)
		}
	}
	os.Setenv("GIT_CONFIG_GLOBAL", os.DevNull)
	m.Run()
	os.RemoveAll(scratch)
}

// A release is the work tree, committed to a repository of its own and packed. So it does
// not matter whose the project's repository is, or what state it is in.
type release struct {
	repository, commit string
	binary, deb        string
}

var buildRelease = sync.OnceValues(func() (r release, err error) {
	if scratch, err = os.MkdirTemp("", "rplfwd-release"); err != nil {
		return r, err
	}
	r.repository = filepath.Join(scratch, "source")
	if err := os.CopyFS(r.repository, sources{os.DirFS("..")}); err != nil {
		return r, err
	}
	cmd := exec.Command("sh", "-ec", `git init -q && git add -A && git -c user.name=test -c user.email= commit -qm test
		make dist ARCHES=$0 >&2 && git rev-parse HEAD`, runtime.GOARCH)
	var log strings.Builder
	cmd.Dir, cmd.Stderr, cmd.Env = r.repository, &log, append(os.Environ(), "MAKEFLAGS=")
	commit, err := cmd.Output()
	debs, _ := filepath.Glob(r.repository + "/dist/rplfwd_*_" + runtime.GOARCH + ".deb")
	if err != nil || len(debs) != 1 {
		return r, fmt.Errorf("make dist made %v: %w\n%s", debs, err, &log)
	}
	r.commit, r.deb, r.binary = strings.TrimSpace(string(commit)), debs[0], r.repository+"/dist/rplfwd-linux-"+runtime.GOARCH
	return r, nil
})

// sources is a work tree without git's files, and without what make may be writing.
type sources struct{ fs.FS }

func (s sources) ReadDir(name string) ([]fs.DirEntry, error) {
	entries, err := fs.ReadDir(s.FS, name)
	return slices.DeleteFunc(entries, func(e fs.DirEntry) bool {
		return name == "." && slices.Contains([]string{".git", "bin", "dist"}, e.Name()) || !e.IsDir() && !e.Type().IsRegular()
	}), err
}

func released(t *testing.T) release {
	t.Helper()
	for _, tool := range []string{"git", "make", "dpkg-deb"} {
		need.Tool(t, tool)
	}
	r, err := buildRelease()
	must(t, err)
	return r
}

// run returns all that a program prints, and stops the test if it fails.
func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", program, args, err, out)
	}
	return string(out)
}

// A machine is a network namespace and a mount namespace, with an empty /etc and /run.
type machine struct {
	*lab.Namespace
	t      *testing.T
	ctx    context.Context
	holder string // the PID of a process that keeps the mounts
}

func newMachine(t *testing.T) *machine {
	t.Helper()
	_, namespaces := labtest.New(t, "machine")
	need.Tool(t, "nsenter")
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	sleep := exec.Command("sleep", "infinity")
	sleep.Dir, sleep.SysProcAttr = "/", &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	holder, err := namespaces[0].Start(sleep)
	must(t, err)
	m := &machine{namespaces[0], t, ctx, strconv.Itoa(holder.PID())}
	m.shell(`for dir in /etc /run /var/lib/rplfwd; do [ ! -d $dir ] || mount -n -t tmpfs none $dir; done`)
	return m
}

// shell runs a script in the folder /, returns all that it prints, and stops the test if it fails.
func (m *machine) shell(script string, args ...string) string {
	m.t.Helper()
	p, err := m.Start(exec.Command("nsenter", append([]string{"-m", "-r", "-w", "-t", m.holder, "sh", "-ec", script, "sh"}, args...)...))
	must(m.t, err)
	if err := p.Wait(m.ctx); err != nil {
		m.t.Fatalf("%s %v: %v\n%s", script, args, err, p.Output())
	}
	return p.Output()
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func writeScript(t *testing.T, path, body string) {
	t.Helper()
	// A file that is open for writing during another test's fork cannot be run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	must(t, os.WriteFile(path, []byte("#!/bin/sh\n"+body+"\n"), 0o755))
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}
