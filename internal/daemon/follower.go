package daemon

import (
	"log/slog"
	"net/netip"

	"rplfwd/slowpath"
)

type portAddress struct {
	port int
	addr netip.Addr
}

// A follower tells the slow path of the addresses or groups that come and go in Linux.
type follower struct {
	add     func(*slowpath.Engine, portAddress) error // idempotent
	remove  func(*slowpath.Engine, portAddress)
	log     *slog.Logger
	refusal string // what to log, once, if add fails

	taken map[portAddress]bool // of all that were present
}

// update removes first, which may make room for what was refused before.
func (f *follower) update(e *slowpath.Engine, present []portAddress) {
	fresh := map[portAddress]bool{}
	for _, a := range present {
		fresh[a] = false
	}
	for a, taken := range f.taken {
		if _, stays := fresh[a]; taken && !stays {
			f.remove(e, a)
		}
	}
	for _, a := range present {
		err := f.add(e, a)
		if _, seen := f.taken[a]; err != nil && !seen {
			f.log.Warn(f.refusal, "address", a.addr, "error", err)
		}
		fresh[a] = err == nil
	}
	f.taken = fresh
}
