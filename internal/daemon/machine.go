package daemon

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"rplfwd/slowpath"
)

// oldestKernel is the major and minor number of the oldest Linux that forwards.
var oldestKernel = []int{6, 1}

func usesXDP(role slowpath.Role) bool {
	return role != slowpath.RoleHost && role != slowpath.RoleRegistrar
}

func kernelRelease() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // It fails only for a bad pointer.
	return unix.ByteSliceToString(name.Release[:])
}

// checkKernel spares the operator a verifier's log. A release that it cannot read passes.
func checkKernel(role slowpath.Role, release string) error {
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err == nil && usesXDP(role) && slices.Compare([]int{major, minor}, oldestKernel) < 0 {
		return fmt.Errorf("this is Linux %s, which is too old for a %v; boot Linux %d.%d or later", release, role, oldestKernel[0], oldestKernel[1])
	}
	return nil
}

// explainRefusal adds what to do to an error that comes from a lack of privilege.
func explainRefusal(err error, role slowpath.Role) error {
	if !errors.Is(err, os.ErrPermission) {
		return err
	}
	missing, isRoot := strings.Join(missingCapabilities(role), ", "), os.Geteuid() == 0
	switch {
	case missing != "" && isRoot:
		return fmt.Errorf("%w; give rplfwd's container or service %s", err, missing)
	case missing != "":
		return fmt.Errorf("%w; run rplfwd as root, or give it %s", err, missing)
	case !isRoot:
		return fmt.Errorf("%w; run rplfwd as root, or give its user access", err)
	}
	return err
}

// missingCapabilities names those that a role uses and this process lacks.
func missingCapabilities(role slowpath.Role) (names []string) {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return nil
	}
	has := func(bit int) bool { return sets[bit/32].Effective&(1<<(bit%32)) != 0 }
	for _, c := range []struct {
		name   string
		bit    int
		needed bool
	}{
		{"CAP_BPF", unix.CAP_BPF, usesXDP(role) && !has(unix.CAP_SYS_ADMIN)},
		{"CAP_PERFMON", unix.CAP_PERFMON, usesXDP(role) && !has(unix.CAP_SYS_ADMIN)},
		{"CAP_NET_ADMIN", unix.CAP_NET_ADMIN, role != slowpath.RoleRegistrar},
		{"CAP_NET_RAW", unix.CAP_NET_RAW, true},
		{"CAP_IPC_LOCK", unix.CAP_IPC_LOCK, usesXDP(role)},
	} {
		if c.needed && !has(c.bit) {
			names = append(names, c.name)
		}
	}
	return names
}
