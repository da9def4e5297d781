package slowpath

import (
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/apnd"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// challengeRetransmits is how many times Timers.Retransmit a nonce is good for.
const challengeRetransmits = 20

// A challenge is a nonce that awaits its signature. It is kept apart from the
// binding, which must not change until the proof has come (RFC 8928 §6).
type challenge struct {
	nonce []byte
	timer timer.Timer
}

type challengeKey struct {
	bindingKey
	link tables.Link
}

// A knownCIPO lets a node leave its CIPO out of later proofs (§6.1).
type knownCIPO struct {
	cipo     *nd.CIPO
	bindings int
}

// authenticate is the 6LR of RFC 8928 §6. Unless r passes, it has been answered.
// If r passes by a proof, the CIPO is returned.
func (e *Engine) authenticate(r *registration, b *binding, ns *nd.NS) (proved *nd.CIPO, passed bool) {
	fail := func() (*nd.CIPO, bool) {
		if b != nil && b.doubted && b.from.link == r.from.link {
			b.owed = true
			e.reject(b, nd.StatusValidationFailed)
		} else {
			e.answer(r, outcome{status: nd.StatusValidationFailed, solicited: true})
		}
		return nil, false
	}
	switch {
	case !r.earo.CryptoID && (e.cfg.RequireAPND || r.looksProved() || b != nil && (b.validated || b.doubted)),
		r.earo.CryptoID && ns.CIPO != nil && !apnd.Supports(ns.CIPO.Type):
		return fail()
	case !r.earo.CryptoID, b != nil && b.validated && !b.doubted && r.onlyRefreshes(b):
		return nil, true
	}

	key, cipo := challengeKey{r.bindingKey, r.from.link}, ns.CIPO
	if known := e.cipos[r.earo.ROVR]; cipo == nil && known != nil {
		cipo = known.cipo
	}
	c := e.challenges[key]
	if c == nil || cipo == nil || ns.Signature == nil {
		e.challenge(r, true)
		return nil, false
	}
	c.timer.Stop()
	delete(e.challenges, key)
	if apnd.Verify(cipo, r.earo.ROVR, apnd.Challenge{Target: r.addr, NonceLR: c.nonce, NonceLN: ns.Nonce}, ns.Signature) != nil {
		return fail()
	}
	return cipo, true
}

// looksProved reports whether the root would vouch for r. One that sets the A flag takes
// every ROVR above 64 bits for a validated Crypto-ID, since a DAO does not tell.
func (r *registration) looksProved() bool {
	return r.dodag != nil && r.dodag.authority.protected && r.earo.ROVR.Units() > 1 && !r.isSubscription()
}

// onlyRefreshes reports whether r takes nothing from b. Anyone can forge a link address.
func (r *registration) onlyRefreshes(b *binding) bool {
	return b.from == r.from && b.isLeaf() == r.isLeaf() && b.dodag == r.dodag && r.earo.Lifetime >= b.earo.Lifetime
}

// challenge asks for a proof.
func (e *Engine) challenge(r *registration, solicited bool) {
	if nonce := e.nonceFor(r); nonce != nil {
		e.answer(r, outcome{status: nd.StatusValidationRequested, solicited: solicited, nonce: nonce})
	} else if solicited {
		e.answer(r, outcome{status: nd.StatusNeighborCacheFull, solicited: true})
	}
}

// nonceFor returns nil past Limits.Pending. Until the proof comes, each NS gets the
// same nonce, so that messages which cross do no harm.
func (e *Engine) nonceFor(r *registration) []byte {
	key := challengeKey{r.bindingKey, r.from.link}
	c := e.challenges[key]
	if c == nil {
		if len(e.challenges) >= e.cfg.Limits.Pending {
			return nil
		}
		c = &challenge{nonce: e.nonce()}
		e.challenges[key] = c
		e.clock.After(&c.timer, challengeRetransmits*e.cfg.Timers.Retransmit, func() { delete(e.challenges, key) })
	}
	return c.nonce
}

// validate records a good proof.
func (e *Engine) validate(b *binding, cipo *nd.CIPO) {
	if !b.validated {
		if e.cipos[b.earo.ROVR] == nil {
			e.cipos[b.earo.ROVR] = &knownCIPO{cipo: cipo}
		}
		e.cipos[b.earo.ROVR].bindings++
	}
	b.validated, b.doubted, b.newProof = true, false, true
}

func (e *Engine) releaseCIPO(rovr nd.ROVR) {
	if e.cipos[rovr].bindings--; e.cipos[rovr].bindings == 0 {
		delete(e.cipos, rovr)
	}
}
