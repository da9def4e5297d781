package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"rplfwd/internal/control"
	"rplfwd/internal/need"
)

func TestAnUnfitMachineGetsOneLineOfAdvice(t *testing.T) {
	m := newMesh(t)
	_, root, _ := smallest(m, nil)
	must(t, root.WriteConfig())
	for wrapper, want := range map[string]string{
		"setarch --uname-2.6":                        "which is too old for a root; boot Linux 6.1 or later",
		"setpriv --bounding-set -net_raw":            "; give rplfwd's container or service CAP_NET_RAW",
		"setpriv --bounding-set -net_admin":          "; give rplfwd's container or service CAP_NET_ADMIN",
		"setpriv --bounding-set -sys_admin,-bpf":     "; give rplfwd's container or service CAP_BPF",
		"setpriv --bounding-set -sys_admin,-perfmon": "; give rplfwd's container or service CAP_PERFMON",
	} {
		words := append(strings.Fields(wrapper), binary(t), "run", "-c", root.ConfigPath())
		p, err := root.Start(exec.Command(need.Tool(t, words[0]), words[1:]...))
		must(t, err)
		err = p.Wait(m.ctx)
		_, advice, _ := strings.Cut(p.Output(), "rplfwd: ")
		if fmt.Sprint(err) != "exit status 1" || strings.Count(advice, "\n") != 1 || !strings.Contains(advice, want) {
			t.Errorf("%s: %v, want one line with %q:\n%s", wrapper, err, want, p.Output())
		}
	}

	root.Ports[1].Name = "mseh"
	must(t, root.Launch())
	await(m, root, "running", control.TopicStatus, func([]control.Status) bool { return true })
	p := root.Process
	m.stop(root)
	contains(t, p.Output(), "no such interface; plug it in, or correct port.name to one that `ip link` lists\" port=mseh")
}
