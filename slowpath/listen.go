package slowpath

import (
	"net/netip"
	"time"
)

const (
	minMLDQuery = time.Second
	maxMLDQuery = 31744 * time.Second
)

// Subscribe has this node listen to a target.
func (e *Engine) Subscribe(_ int, target netip.Prefix) error {
	return e.cfg.Role.checkSubscription(target)
}

// Unsubscribe undoes Subscribe.
func (e *Engine) Unsubscribe(int, netip.Prefix) {}

// Groups returns about limit members, and where to go on.
func (e *Engine) Groups(Cursor, int) (page []Member, next Cursor) { return nil, 0 }
