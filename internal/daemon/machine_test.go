package daemon

import (
	"testing"

	"rplfwd/slowpath"
)

func TestOnlyForwardingNeedsLinux61(t *testing.T) {
	for release, works := range map[string]bool{
		"4.19.0": false, "5.15.0-91-generic": false, "6.0.19": false,
		"6.1.0-18-amd64": true, "6.10-rc1": true, "7.0.0": true, "10.0": true, "odd": true,
	} {
		if err := checkKernel(slowpath.RoleRouter, release); (err == nil) != works {
			t.Errorf("%s: %v", release, err)
		}
		must(t, checkKernel(slowpath.RoleHost, release))
	}
}
