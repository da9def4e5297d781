package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const smallMesh = "sim --shape line --routers 3 --hosts 2 --lifetime 2m "

// simDocument spells out the names that scripts depend on.
type simDocument struct {
	Nodes    int      `json:"nodes"`
	Depth    int      `json:"depth"`
	Converge *float64 `json:"converge_seconds"`
	Recover  *float64 `json:"recover_seconds"`
	Phases   []struct {
		Name     string            `json:"name"`
		Messages map[string]uint64 `json:"messages"`
	} `json:"phases"`
	Violations []string `json:"violations"`
	Digest     string   `json:"digest"`
}

func simulate(t *testing.T, flags string) (document simDocument, out outcome) {
	t.Helper()
	out = invoke(t, strings.Fields(smallMesh+"--json "+flags)...)
	if err := json.Unmarshal([]byte(out.Stdout), &document); err != nil {
		t.Fatalf("%s: %v in %+v", flags, err, out)
	}
	return document, out
}

func TestSimReportsTimeAndMessages(t *testing.T) {
	d, out := simulate(t, "--hosts 0")
	if out.Status != 0 || out.Stderr != "" || d.Nodes != 4 || d.Depth != 3 || d.Converge == nil || d.Recover != nil || d.Violations == nil {
		t.Fatalf("%+v", out)
	}
	if forming := d.Phases[0]; forming.Name != "forming" || forming.Messages["DAO"] < 3 || *d.Converge < 1 || *d.Converge > 10 {
		t.Errorf("three routers that start within a second: %s", out.Stdout)
	}
	if d, out := simulate(t, "--faults 3"); d.Recover == nil {
		t.Errorf("with faults: %s", out.Stdout)
	}

	text := invoke(t, strings.Fields(smallMesh+"--hosts 0")...).Stdout
	want := `^NODES +DEPTH +CONVERGED IN +RECOVERED IN +INVARIANTS HOLD +SEED\n4 +3 +[\d.]+s +- +yes +1\n\n` +
		fmt.Sprintf(`PHASE +TIME +DAO .*FRAMES +BYTES\nforming +[\d.]+s +%d .*\nsteady +2m.*\n$`, d.Phases[0].Messages["DAO"])
	if !regexp.MustCompile(want).MatchString(text) {
		t.Errorf("got:\n%s", text)
	}
}

func TestSimRepeatsItselfAndHeedsEachFlag(t *testing.T) {
	const base = "--leaves 1 --faults 2 "
	first, out := simulate(t, base)
	_, again := simulate(t, base)
	again.expect(t, out)

	seen := map[string]string{first.Digest: "none"}
	for _, flag := range []string{
		"--seed 2", "--shape grid", "--routers 2", "--leaves 2", "--hosts 1", "--host-routers 2", "--instances 2", "--mop 2",
		"--objective mrhof", "--compression", "--no-proxy", "--registrar", "--apnd", "--lifetime 3m", "--delay 20ms",
		"--loss 0.05", "--reorder 0.2", "--duplicate 0.2", "--faults 5", "--fault-kinds root-reboot,command",
		"--groups 1", "--groups 1 --listeners 1", "--groups 1 --listeners 1 --mld", "--groups 1 --listeners 1 --hybrid",
		"--groups 1 --mop 3", "--groups 1 --mop 5", "--groups 1 --churn 5", "--anycast 1",
	} {
		d, out := simulate(t, base+flag)
		if other, same := seen[d.Digest]; same || out.Status != 0 {
			t.Errorf("%s: same run as %q; %s", flag, other, out.Stderr)
		}
		seen[d.Digest] = flag
	}
}

func TestSimFailsAMeshThatDoesNotWork(t *testing.T) {
	d, out := simulate(t, "--loss 0.95")
	if out.Status != 1 || d.Converge != nil || !strings.Contains(out.Stderr, "never in service") {
		t.Errorf("when nearly all is lost: %+v", out)
	}
	// An EDAC that takes 20 seconds always comes too late.
	d, out = simulate(t, "--routers 10 --hosts 10 --delay 1s")
	if out.Status != 1 || len(d.Violations) == 0 || !strings.Contains(out.Stderr, `"reachable" fails`) {
		t.Errorf("when links are too slow: %+v", out)
	}
}

func TestSimRefusesBadFlags(t *testing.T) {
	t.Chdir(t.TempDir())
	for flags, want := range map[string]string{
		"--objective etx":          `the objective is of0 or mrhof, not "etx"`,
		"--mop 4":                  "the MOP is 1, 2, 3 or 5, not 4",
		"--mop 2 --groups 1":       "MOP 2 carries no multicast",
		"--loss 5":                 "a share of frames is at least 0 and less than 1",
		"--fault-kinds move":       "--fault-kinds needs --faults",
		"--trace missing/sim.text": "open missing/sim.text: no such file or directory",
	} {
		invoke(t, strings.Fields(smallMesh+flags)...).expect(t, outcome{Status: 1, Stderr: "rplfwd: " + want + "\n"})
	}
}

func TestSimWritesItsWholeTrace(t *testing.T) {
	t.Chdir(t.TempDir())
	simulate(t, "--trace sim.trace")
	trace, err := os.ReadFile("sim.trace")
	if err != nil || !regexp.MustCompile(`(?s)PHASE forming\n.* router-1 +> root: .* DAO .*PHASE silent\n.*\n$`).Match(trace) {
		t.Errorf("%v, in %d bytes", err, len(trace))
	}
}

func TestSimStopsOnASignal(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var stdout, stderr strings.Builder
	status := execute(ctx, &env{stdout: &stdout, stderr: &stderr}, "sim")
	outcome{status, stdout.String(), stderr.String()}.expect(t, outcome{Status: 1, Stderr: "rplfwd: interrupted\n"})
}

func TestSimDrawsProgressOnATerminal(t *testing.T) {
	screen, terminal := openTerminal(t)
	drawn := make(chan []byte)
	go func() {
		all, _ := io.ReadAll(screen) // It ends in EIO when the terminal closes.
		drawn <- all
	}()
	var stdout strings.Builder
	status := execute(t.Context(), &env{stdout: &stdout, stderr: terminal}, strings.Fields(smallMesh+"--json")...)
	terminal.Close()
	if bar := <-drawn; status != 0 || !json.Valid([]byte(stdout.String())) || !regexp.MustCompile(`(?s)forming +\d+% \|.*\r +\r+$`).Match(bar) {
		t.Errorf("status %d; want a bar that is wiped at the end, got %q", status, bar)
	}
}

// openTerminal returns the two ends of a new pseudoterminal.
func openTerminal(t *testing.T) (screen, terminal *os.File) {
	t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { screen.Close() })
	if err := unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0); err != nil {
		t.Fatal(err)
	}
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	if err == nil {
		terminal, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	}
	if err != nil {
		t.Fatal(err)
	}
	return screen, terminal
}
