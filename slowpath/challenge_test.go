package slowpath_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
	"rplfwd/slowpath/internal/apnd"
)

func edwardsKey(seed byte) crypto.Signer {
	return ed25519.NewKeyFromSeed(slices.Repeat([]byte{seed}, 32))
}

// A prover is a scripted leaf with a Crypto-ID.
type prover struct {
	*station
	id *apnd.Identity
}

func (s *station) withKey(key crypto.Signer) prover {
	id, err := apnd.NewIdentity(key, apnd.DefaultBits, 0)
	s.rig.must(err)
	return prover{s, id}
}

func (p prover) claim(n int, tid uint8) *nd.NS {
	ns := p.ns(address(n), tid)
	ns.EARO.CryptoID, ns.EARO.ROVR = true, p.id.ROVR()
	return ns
}

// signed has ns challenged, and returns it with the proof.
func (p prover) signed(router *station, ns *nd.NS) *nd.NS {
	p.rig.Helper()
	na := p.ask(router, ns)
	p.rig.says(na, nd.StatusValidationRequested, false)
	proof := *ns
	proof.CIPO, proof.Nonce = p.id.CIPO(), []byte("nonce!")
	var err error
	proof.Signature, err = p.id.Sign(apnd.Challenge{Target: ns.Target, NonceLR: na.Nonce, NonceLN: proof.Nonce})
	p.rig.must(err)
	return &proof
}

func TestHostProvesItsAddressesWithEitherKey(t *testing.T) {
	p256, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	for _, key := range []crypto.Signer{p256, edwardsKey(1)} {
		var host, plain *station
		e := newEdge(t, func(e *edge) {
			e.must(err)
			host, plain = e.host("host", e.router), e.host("plain", e.router)
			host.cfg.Key, e.router.cfg.RequireAPND = key, true
		})
		equal(e.rig, "validated", e.router.binding(host.addr).Validated && e.root.entry(host.addr).Validated, true)
		equal(e.rig, "a host without a key", plain.registration("own", plain.linkLocal).State, "refused: Validation Failed")
		e.run(time.Hour)
		equal(e.rig, "in use", host.uses(host.addr) && !plain.uses(plain.addr), true)
		equal(e.rig, "proofs on refresh", slices.ContainsFunc(host.requests(), func(ns nd.NS) bool { return ns.Signature != nil }), false)
	}
}

func TestBadProofsFail(t *testing.T) {
	for name, spoil := range map[string]func(*nd.NS, prover){
		"signature":   func(ns *nd.NS, _ prover) { ns.Signature[0] ^= 1 },
		"nonce":       func(ns *nd.NS, _ prover) { ns.Nonce[0] ^= 1 },
		"key":         func(ns *nd.NS, p prover) { ns.CIPO = p.withKey(edwardsKey(2)).id.CIPO() },
		"Crypto-Type": func(ns *nd.NS, _ prover) { ns.CIPO.Type = nd.CryptoECDSA25519 },
	} {
		t.Run(name, func(t *testing.T) {
			e := newEdge(t, nil)
			p := e.leaf.withKey(edwardsKey(1))
			p.attach(e.router)
			proof := p.signed(e.router, p.claim(1, 1))
			spoil(proof, p)
			e.says(p.ask(e.router, proof), nd.StatusValidationFailed, false)
			equal(e.rig, "EDARs", len(e.router.edars()), 0)
			equal(e.rig, "the binding", e.router.binding(address(1)).State, "")
		})
	}
}

func TestCopiedCryptoIDTakesNothing(t *testing.T) {
	e := newEdge(t, nil)
	owner, other := e.leaf.withKey(edwardsKey(1)), e.scripted("other", e.router, e.second)
	owner.attach(e.router)
	proof := owner.signed(e.router, owner.claim(1, 1))
	e.says(owner.ask(e.router, proof), nd.StatusSuccess, true)

	for _, c := range []struct {
		router   *station
		flag     bool
		lifetime uint16
		want     []nd.Status // to the same proof, sent again and again
	}{
		{e.router, true, 10, []nd.Status{5, 10}},
		{e.router, true, 0, []nd.Status{5, 10}},
		{e.router, false, 10, []nd.Status{10}},
		{e.second, true, 10, []nd.Status{5, 10}},
		{e.second, false, 10, []nd.Status{5}}, // Only the registrar knows better.
	} {
		other.attach(c.router)
		replay, earo := *proof, *proof.EARO
		replay.SourceLinkAddr, replay.EARO = other.mac, &earo
		earo.TID, earo.CryptoID, earo.Lifetime = 9, c.flag, c.lifetime
		for _, want := range c.want {
			e.says(other.ask(c.router, &replay), want, false)
		}
		e.run(5 * time.Second)
		equal(e.rig, "the binding", e.router.binding(address(1)).Link, owner.link())
		equal(e.rig, "the route", e.root.path(address(1)), "router: router")
		equal(e.rig, "the entry's TID", e.root.entry(address(1)).TID, 1)
	}

	// The owner may come by a new link address, and need not repeat its CIPO.
	moved := other.withKey(edwardsKey(1))
	proof = moved.signed(e.router, moved.claim(1, 2))
	proof.CIPO = nil
	e.says(moved.ask(e.router, proof), nd.StatusSuccess, true)
	neighbor, _ := e.router.tables.Neighbor(address(1))
	equal(e.rig, "the link", neighbor.Link, other.link())
}

func TestRegistrarAsksForAChallenge(t *testing.T) {
	f := newFigure(t, func(f *figure) { f.leaf.cfg.Key = edwardsKey(1) })
	f.register()
	challenged := func(by string, want bool) {
		t.Helper()
		f.run(5 * time.Second)
		asked := slices.ContainsFunc(f.router.answers(), func(na nd.NA) bool { return na.EARO.Status == nd.StatusValidationRequested })
		equal(f.rig, by+": challenged", asked, want)
		if want {
			equal(f.rig, by+": the router tells of the proof", last(f.rig, f.router.edars()).Validated, true)
		}
		f.says(last(f.rig, f.router.answers()), nd.StatusSuccess, true)
		equal(f.rig, by+": the route", f.root.path(f.leaf.addr), "router: router")
		f.log = nil
	}
	f.log = nil
	f.must(f.registrar.Revoke(f.leaf.addr, 5))
	challenged("an EDAC", true)

	// The root cannot vouch for an address until it has seen it challenged.
	f.refresh()
	equal(f.rig, "the DAO-ACK", f.root.daoAcks()[0].Status, 0xc5)
	challenged("a DAO-ACK", true)
	f.refresh()
	challenged("the next refresh", false)

	f.must(f.registrar.Revoke(f.leaf.addr, 5))
	f.run(100 * time.Millisecond)
	equal(f.rig, "the DCO", only(f.rig, f.root.dcos()).Status, 0xc5)
	challenged("a DCO", true)
	equal(f.rig, "notices that the address is down", f.leaf.balance(slowpath.AddressDown, 0, f.leaf.addr), 0)
}

func TestFailedChallengeOfTheRegistrarEndsTheBinding(t *testing.T) {
	e := newEdge(t, nil)
	p := e.leaf.withKey(edwardsKey(1))
	p.attach(e.router)
	e.says(p.ask(e.router, p.signed(e.router, p.claim(1, 1))), nd.StatusSuccess, true)
	e.must(e.root.Revoke(address(1), 5))
	e.run(time.Second)
	proof := p.signed(e.router, p.claim(1, 1))
	equal(e.rig, "the route during the challenge", e.root.path(address(1)), "router: router")
	proof.Signature[0] ^= 1
	e.says(p.ask(e.router, proof), nd.StatusValidationFailed, false)
	equal(e.rig, "the route", e.root.path(address(1)), "none")
}

func TestChallengesAreBounded(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.router.cfg.Limits.Pending = 1 })
	p := e.leaf.withKey(edwardsKey(1))
	p.attach(e.router)
	first := p.ask(e.router, p.claim(1, 1))
	e.says(p.ask(e.router, p.claim(2, 1)), nd.StatusNeighborCacheFull, false)
	e.run(time.Minute)
	second := p.ask(e.router, p.claim(2, 1))
	e.says(second, nd.StatusValidationRequested, false)
	equal(e.rig, "the same nonce", slices.Equal(first.Nonce, second.Nonce), false)
}
