package packaging

import (
	"debug/elf"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rplfwd/internal/need"
)

// dpkg runs the real one on a root folder.
func (m *machine) dpkg(root string, args ...string) string {
	m.t.Helper()
	need.Tool(m.t, "dpkg")
	return m.shell(`mkdir -p "$1/var/lib/dpkg" && root=$1 && shift
		PATH=/run/stubs:$PATH dpkg --root="$root" --log=/run/dpkg.log --force-script-chrootless --force-bad-path "$@"`, append([]string{root}, args...)...)
}

// fakeSystemd makes systemd seem to run. Its programs and rplfwd, in /run/stubs, write
// their command line to /run/calls, and fail if that matches $FAIL.
func (m *machine) fakeSystemd() {
	m.t.Helper()
	stub := filepath.Join(m.t.TempDir(), "stub")
	writeScript(m.t, stub, `echo "${0##*/} $*" >>/run/calls; case $* in *${FAIL:-nothing}*) exit 1; esac`)
	m.shell(`mkdir -p /run/systemd/system /run/stubs && : >/run/calls
		for name in systemctl deb-systemd-invoke rplfwd; do ln -s "$1" /run/stubs/$name; done`, stub)
}

func (m *machine) runDemo(program string) {
	m.t.Helper()
	contains(m.t, m.shell(`env -i TMPDIR=/run "$1" demo`, program), "SRH-6LoRH", "anycast")
}

func TestDemoRunsFromThePackage(t *testing.T) {
	t.Parallel()
	need.Root(t)
	r, m, root := released(t), newMachine(t), t.TempDir()
	m.dpkg(root, "--install", r.deb)
	program := root + "/usr/bin/rplfwd"
	contains(t, run(t, program, "version"), "rplfwd commit "+r.commit+", go")
	contains(t, run(t, program, "check", "-c", root+"/usr/share/rplfwd/reference.toml"), "a valid root")
	contains(t, m.shell(`cd "$1" && bash -ec '. usr/share/bash-completion/completions/rplfwd; complete -p rplfwd'`, root), "__start_rplfwd")
	contains(t, read(t, root+"/usr/share/zsh/vendor-completions/_rplfwd"), "#compdef rplfwd")
	contains(t, read(t, root+"/usr/share/fish/vendor_completions.d/rplfwd.fish"), "complete -c rplfwd")
	contains(t, run(t, "gzip", "-dc", root+"/usr/share/man/man8/rplfwd.8.gz"), ".TH RPLFWD 8", "rplfwd show routes")
	contains(t, read(t, root+"/usr/share/doc/rplfwd/copyright"), read(t, "../LICENSE"), "== github.com/spf13/cobra\n", "Apache License")
	contains(t, read(t, root+"/usr/share/rplfwd/dashboard.json"), read(t, "dashboard.json"))
	contains(t, read(t, root+"/lib/systemd/system/rplfwd.service"), read(t, "rplfwd.service"))
	m.runDemo(program)
}

func TestDemoRunsAfterGoInstall(t *testing.T) {
	t.Parallel()
	need.Root(t)
	r, clone, bin := released(t), t.TempDir(), t.TempDir()
	install := func(flags string) (version string) {
		// These settings only spare it a second compilation of all that make has built.
		run(t, "env", "-C", clone, "CGO_ENABLED=0", "GOFLAGS=-trimpath "+flags, "GOBIN="+bin, "go", "install", "./cmd/rplfwd")
		return run(t, bin+"/rplfwd", "version")
	}
	run(t, "git", "clone", "-q", "file://"+r.repository, clone)
	contains(t, install(""), "rplfwd commit "+r.commit+", go")
	must(t, os.WriteFile(clone+"/README.md", nil, 0o644))
	contains(t, install(""), "rplfwd commit "+r.commit+"-modified, go")
	must(t, os.RemoveAll(clone))
	newMachine(t).runDemo(bin + "/rplfwd")
}

func TestBinaryIsStatic(t *testing.T) {
	t.Parallel()
	file, err := elf.Open(released(t).binary)
	must(t, err)
	defer file.Close()
	if slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP || p.Type == elf.PT_DYNAMIC }) {
		t.Error("it needs a dynamic linker")
	}
}

func TestInstallUpgradeRemoveAndPurge(t *testing.T) {
	t.Parallel()
	need.Root(t)
	r, m, root := released(t), newMachine(t), t.TempDir()
	m.fakeSystemd()
	const config, state, enabled = "etc/rplfwd/rplfwd.toml", "var/lib/rplfwd/state", "etc/systemd/system/multi-user.target.wants/rplfwd.service"
	expect := func(after string, want ...string) {
		t.Helper()
		got := strings.Fields(m.shell(`cd "$1" && find * ! -type d ! -path 'var/lib/dpkg/*' \
			! -path 'usr/share/*' ! -path 'lib/*' | sort`, root))
		if !slices.Equal(got, want) {
			t.Errorf("after %s there is %v, not %v", after, got, want)
		}
	}
	m.dpkg(root, "--install", r.deb)
	expect("an install", "usr/bin/rplfwd")
	m.shell(`cd "$1" && shift && for file; do install -D /dev/null $file; done`, root, config, state, enabled)
	m.dpkg(root, "--install", r.deb)
	expect("an upgrade", config, enabled, "usr/bin/rplfwd", state)
	m.dpkg(root, "--remove", "rplfwd")
	expect("a removal", config, state)
	m.dpkg(root, "--purge", "rplfwd")
	expect("a purge", config)
	if calls := m.shell(`cat /run/calls`); calls != "" {
		t.Errorf("work on a root folder has reached the running system:\n%s", calls)
	}
}

func TestWhatTheScriptsAskOfSystemd(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.fakeSystemd()
	m.shell(`install -D /dev/null /etc/rplfwd/rplfwd.toml`)
	scripts, err := filepath.Abs("debian")
	must(t, err)
	const (
		reload  = "systemctl daemon-reload\n"
		ask     = "systemctl --quiet is-active rplfwd.service\n"
		check   = "rplfwd check -c /etc/rplfwd/rplfwd.toml\n"
		restart = "deb-systemd-invoke try-restart rplfwd.service\n"
		stop    = "deb-systemd-invoke stop rplfwd.service\n"
		unload  = "rplfwd unload -c /etc/rplfwd/rplfwd.toml\n"
	)
	for _, c := range []struct{ script, failing, calls, says string }{
		{"postinst configure", "", reload, ""},
		{"prerm upgrade 2", "", "", ""},
		{"postrm upgrade 2", "", "", ""},
		{"postinst configure 1", "", reload + ask + check + restart, ""},
		{"postinst configure 1", "is-active", reload + ask, ""},
		{"postinst configure 1", "check", reload + ask + check, "the old daemon runs on"},
		{"prerm remove", "", stop + unload, ""},
		{"prerm remove", "unload", stop + unload, "XDP may forward on"},
		{"postrm remove", "", reload, ""},
	} {
		contains(t, m.shell(`: >/run/calls; PATH=/run/stubs:$PATH FAIL=$3 "$1"/$2`, scripts, c.script, c.failing), c.says)
		if calls := m.shell(`cat /run/calls`); calls != c.calls {
			t.Errorf("%s, with %q failing, ran:\n%swant:\n%s", c.script, c.failing, calls, c.calls)
		}
	}
}
