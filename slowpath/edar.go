package slowpath

import (
	"net/netip"
	"slices"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/timer"
)

// requests holds the EDARs that await an EDAC.
type requests struct {
	byAddress map[netip.Addr][]*request
	waiting   int // callers, of whom several may share an EDAR
}

type request struct {
	dar      nd.DAR
	callers  []func(status nd.Status, answered bool)
	attempts int
	timer    timer.Timer
}

// ask puts a registration to the registrar on behalf of a router, and gives done
// the answer (RFC 6775 §8.2.3, §8.2.6). Where this node is the registrar, that
// happens at once. Past Limits.Pending it reports false, and does nothing.
func (d *dodag) ask(dar nd.DAR, router netip.Addr, done func(status nd.Status, answered bool)) bool {
	e := d.e
	if e.registry != nil {
		done(e.register(&dar, router), true)
		return true
	}
	if e.requests.waiting >= e.cfg.Limits.Pending {
		return false
	}
	if d.authority.legacy { // RFC 8505 §6.4
		dar.ROVR = leftmost64(dar.ROVR)
	}
	e.requests.waiting++
	pending := e.requests.byAddress[dar.Address]
	if i := slices.IndexFunc(pending, func(r *request) bool { return r.dar == dar }); i >= 0 {
		pending[i].callers = append(pending[i].callers, done)
		return true
	}
	r := &request{dar: dar}
	r.callers = append(r.callers, done)
	e.requests.byAddress[dar.Address] = append(pending, r)
	d.sendDAR(r)
	return true
}

func leftmost64(r nd.ROVR) nd.ROVR { return nd.ROVRFrom8([nd.ROVRUnit]byte(r.Append(nil))) }

func (d *dodag) sendDAR(r *request) {
	e := d.e
	if r.attempts == e.cfg.Timers.EDARAttempts {
		e.conclude(r, nd.StatusSuccess, false)
		return
	}
	r.attempts++
	e.clock.After(&r.timer, e.cfg.Timers.EDARTimeout, func() { d.sendDAR(r) })
	if d.joined() {
		d.route(d.authority.abro.Address, &r.dar)
	}
}

func (e *Engine) conclude(r *request, status nd.Status, answered bool) {
	r.timer.Stop()
	pending, addr := e.requests.byAddress, r.dar.Address
	if pending[addr] = without(pending[addr], r); len(pending[addr]) == 0 {
		delete(pending, addr)
	}
	e.requests.waiting -= len(r.callers)
	for _, done := range r.callers {
		done(status, answered)
	}
}

// answers reports whether dac is the reply to r. A refusal with no lifetime is
// the registrar's own news, whatever is pending.
func (r *request) answers(dac *nd.DAC) bool {
	if (dac.Lifetime == 0) != (r.dar.Lifetime == 0) && (dac.Status == nd.StatusSuccess || dac.Status == nd.StatusMoved) {
		return false
	}
	if dac.Legacy {
		return dac.ROVR == leftmost64(r.dar.ROVR)
	}
	return dac.ROVR == r.dar.ROVR && dac.TID == r.dar.TID
}

func (e *Engine) receiveDAC(m *envelope, dac *nd.DAC) verdict {
	isRegistrar := func(d *dodag) bool {
		return d.member && (m.src == d.authority.abro.Address || m.src == d.id && !d.isRoot())
	}
	switch {
	case !e.cfg.Role.routes() || e.registry != nil:
		return notForRole
	case e.findDODAG(isRegistrar) == nil && !e.isPeer(m.src):
		return untrustedSource
	}
	pending := e.requests.byAddress[dac.Address]
	if i := slices.IndexFunc(pending, func(r *request) bool { return r.answers(dac) }); i >= 0 {
		e.conclude(pending[i], dac.Status, true)
		return taken
	}
	if dac.Status == nd.StatusSuccess || !e.takeVerdict(dac) {
		return unexpected
	}
	return taken
}

// takeVerdict acts on a refusal that no EDAR awaits (RFC 9010 §9.1), and reports
// whether it concerned any state here.
func (e *Engine) takeVerdict(dac *nd.DAC) (found bool) {
	if e.takeSubscriptionVerdict(dac) {
		return true
	}
	dropped := false // a route, whose node may have a binding too
	if e.cfg.Role == RoleRoot {
		for _, d := range e.dodags {
			found = d.relayVerdict(dac) || found
			if dac.Status == nd.StatusMoved && e.registry == nil && (d.dropMovedNode(dac) || d.dropMovedMember(dac)) {
				dropped = true
			}
		}
	}
	b := e.binding(bindingKey{addr: dac.Address})
	if found || b == nil || b.earo.ROVR != dac.ROVR || !supersedes(dac, b.earo.TID) {
		return found || dropped
	}
	e.reject(b, dac.Status)
	return true
}
