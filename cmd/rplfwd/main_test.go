package main

import (
	"context"
	"encoding/json"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"rplfwd/internal/control"
)

type outcome struct {
	Status         int
	Stdout, Stderr string
}

// invoke runs a command line as a user who is not root.
func invoke(t *testing.T, args ...string) outcome {
	var stdout, stderr strings.Builder
	status := execute(t.Context(), &env{stdout: &stdout, stderr: &stderr}, args...)
	return outcome{status, stdout.String(), stderr.String()}
}

func (got outcome) expect(t *testing.T, want outcome) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestCheck(t *testing.T) {
	invoke(t, "check", "-c", "../../docs/reference.toml").expect(t, outcome{Stdout: "../../docs/reference.toml: a valid root\n"})

	t.Chdir(t.TempDir())
	text := "role = 'router'\n[[port]]\nname = 'eth1'\nvlan = 0\n[[instance]]\nmop = 1\n"
	if err := os.WriteFile("router.toml", []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, command := range []string{"check", "run"} {
		invoke(t, command, "-c", "router.toml").expect(t, outcome{Status: 1, Stderr: "" +
			"rplfwd: router.toml:4: port.vlan: must be a whole number from 1 to 4094, not 0\n" +
			"rplfwd: router.toml:6: instance.mop: this is for a root, not a router\n"})
	}
}

func TestMistakesSayWhatToDo(t *testing.T) {
	t.Chdir(t.TempDir())
	for line, want := range map[string]string{
		"demo":                         "the demo needs root, to make network namespaces and load XDP programs; run: sudo rplfwd demo",
		"run":                          "name the configuration with -c FILE",
		"check -c missing.toml":        "open missing.toml: no such file or directory",
		"check --file x":               "unknown flag: --file; see rplfwd check --help",
		"show":                         "show takes status, dodag, neighbors, routes, registrations, groups or counters",
		"show weather":                 "show takes status, dodag, neighbors, routes, registrations, groups or counters",
		"show status --socket missing": "no daemon is listening on missing; start `rplfwd run`, or pass --socket",
		"set engine --socket missing":  "say: rplfwd set engine afxdp|xdp",
	} {
		invoke(t, strings.Fields(line)...).expect(t, outcome{Status: 1, Stderr: "rplfwd: " + want + "\n"})
	}
}

func TestShowSortsAndPrintsRoutes(t *testing.T) {
	t.Chdir(t.TempDir())
	socket := filepath.Join("run", "control.sock")
	server, err := control.Listen(socket)
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	go server.Serve(t.Context(), func(_ context.Context, r control.Request, rows *control.Rows) error {
		if r.Key != "routes" {
			return nil
		}
		return control.Send(rows,
			control.Route{Target: netip.MustParsePrefix("2001:db8::10/128"), Via: netip.MustParseAddr("2001:db8::9"), External: true, Reachable: true, Hops: 1, Sequence: 241, LifetimeSeconds: new(int64(90))},
			control.Route{Target: netip.MustParsePrefix("2001:db8::9/128")})
	})
	invoke(t, "show", "routes", "--socket", socket).expect(t, outcome{Stdout: "" +
		"INSTANCE  TARGET            VIA          HOPS  EXTERNAL  REACHABLE  SEQUENCE  LIFETIME\n" +
		"0         2001:db8::9/128   -            0     no        no         0         forever\n" +
		"0         2001:db8::10/128  2001:db8::9  1     yes       yes        241       1m30s\n"})
	invoke(t, "show", "neighbors", "--json", "--socket", socket).expect(t, outcome{Stdout: "[]\n"})

	var document []struct {
		Target   string `json:"target"`
		Lifetime *int   `json:"lifetime_seconds"`
	}
	out := invoke(t, "show", "--json", "routes", "--socket", socket).Stdout
	if err := json.Unmarshal([]byte(out), &document); err != nil || len(document) != 2 ||
		document[0].Lifetime != nil || document[1].Target != "2001:db8::10/128" || *document[1].Lifetime != 90 {
		t.Errorf("%v in:\n%s", err, out)
	}
}
