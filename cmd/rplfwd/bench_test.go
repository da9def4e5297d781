package main

import (
	"encoding/json"
	"strings"
	"testing"

	"rplfwd/internal/need"
)

func runBench(t *testing.T, root bool, args ...string) (status int, stdout, stderr string) {
	var out, errs strings.Builder
	status = execute(t.Context(), &env{stdout: &out, stderr: &errs, root: root}, append([]string{"bench"}, args...)...)
	return status, out.String(), errs.String()
}

func TestBench(t *testing.T) {
	need.Root(t)
	status, stdout, stderr := runBench(t, true, "transit", "--rounds", "1", "--json")
	var results []benchResult
	if err := json.Unmarshal([]byte(stdout), &results); status != 0 || err != nil || len(results) != 2 {
		t.Fatalf("status %d, %v\n%s%s", status, err, stdout, stderr)
	}
	if r := results[1]; r.Name != "xdp/transit/6lorh" || r.FramesPerSecond <= 0 || r.OfBareXDP <= 0 || r.OfLinux <= 0 {
		t.Errorf("got %+v", r)
	}
	if _, stdout, _ := runBench(t, true, "multicast", "--rounds", "1"); !strings.Contains(stdout, "OF LINUX\nxdp/multicast-64 ") {
		t.Errorf("the table is\n%s", stdout)
	}
}

func TestBenchExplainsRefusals(t *testing.T) {
	for want, args := range map[string][]string{"sudo rplfwd bench": nil, "no row": {"nonsense"}, "at least 1": {"--rounds", "0"}} {
		if status, _, stderr := runBench(t, false, args...); status != 1 || !strings.Contains(stderr, want) {
			t.Errorf("%v: status %d, %q", args, status, stderr)
		}
	}
}
