package slowpath_test

import (
	"crypto/ed25519"
	"crypto/sha512"
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/codectest"
	"rplfwd/slowpath"
)

// The nodes of RFC 9010's figures, as the messages spell them.
const (
	hexRoot          = "20010db8 00010000 00000000 00000001"
	hexRegistrar     = "20010db8 ffff0000 00000000 00000002"
	hexRouter        = "20010db8 00010000 000000ff fe000003"
	hexLeaf          = "20010db8 00010000 000000ff fe000004"
	hexLeafLinkLocal = "fe800000 00000000 000000ff fe000004"
	hexLeafEUI64     = "020000ff fe000004"
	hexLeafSLLAO     = "01 01 020000000004" // RFC 4861 §4.6.1

	hexNS            = "87 00 .... 00000000" // RFC 4861 §4.3
	hexNASolicited   = "88 00 .... c0000000" // §4.4: R and S
	hexNAUnsolicited = "88 00 .... 80000000" // R alone
)

type figure struct {
	*rig
	root, registrar, router, leaf *station
}

// newFigure starts all but the leaf.
func newFigure(t *testing.T, change func(*figure)) *figure {
	f := &figure{rig: newRig(t)}
	f.root = f.rig.root()
	f.registrar = f.registrarOf(f.root)
	f.router = f.rig.router("router", f.root)
	f.leaf = f.host("leaf", f.router)
	if f.leaf.off = true; change != nil {
		change(f)
	}
	f.start()
	return f
}

func (f *figure) register() {
	f.leaf.boot()
	f.run(500 * time.Millisecond)
}

// refresh runs to the end of the leaf's next refresh of its global address, and
// leaves only that in the log.
func (f *figure) refresh() {
	f.Helper()
	f.log = nil
	f.lose = func(p *packet) bool {
		if p.from == f.leaf && p.kind() == "NS(EARO)" && strings.Contains(hex.EncodeToString(p.body), strings.ReplaceAll(hexLeaf, " ", "")) {
			f.log, f.lose = []*packet{p}, nil
		}
		return false
	}
	for f.lose != nil {
		f.run(200 * time.Millisecond)
	}
	f.run(200 * time.Millisecond)
}

func TestRouterAdvertisement(t *testing.T) {
	f := newFigure(t, nil)
	f.register()
	f.matches(only(f.rig, f.leaf.sent("RS")), "85 00 .... 00000000", hexLeafSLLAO, "24 01 0002 00000000", "2a 01 .... 00 ... 000") // 6CIO: E
	ra := hex.EncodeToString(only(f.rig, f.router.sent("RA")).body)
	for name, part := range map[string]string{
		"router lifetime":     "0000 0708 00000000 00000000",
		"SLLAO":               "01 01 020000000003",
		"PIO, A without L":    "03 04 40 40 ffffffff ffffffff 00000000 20010db8 00010000 00000000 00000000",
		"6CO, context 0":      "22 02 40 10 0000 ffff 20010db8 00010000",
		"ABRO":                "23 03 0001 0000 0000" + hexRegistrar,
		"6CIO: X, D, L, P, E": "24 01 00b6 00000000",
	} {
		if !strings.Contains(ra, strings.ReplaceAll(part, " ", "")) {
			t.Errorf("the RA %s lacks its %s", ra, name)
		}
	}
}

func TestRootDIO(t *testing.T) {
	r := newRig(t)
	root := r.root()
	root.instance().Compression = true
	root.boot()
	r.run(10 * time.Millisecond)
	r.matches(root.sent("DIO")[0],
		"9b 01 .... 00 f0 0100 88 f0 00 00", hexRoot, // version 240, rank 256, G and MOP 1, DTSN 240
		"04 0e 70 14 03 0a 0c00 0100 0000 00 1e 003c",     // P, T and RPI 0x23; OF0; 30 minutes
		"08 1e 40 60 ffffffff ffffffff 00000000", hexRoot) // PIO with A and R
}

func TestFigure7(t *testing.T) {
	f := newFigure(t, nil)
	f.register()
	// EARO: type 33, length 2, status, Opaque, flags (R 02, T 01), TID 240, 30 minutes.
	f.flow(
		step{f.leaf, f.router.linkLocal, []string{hexNS, hexLeafLinkLocal, hexLeafSLLAO, "21 02 00 00 03 f0 001e", hexLeafEUI64}},
		step{f.router, f.leaf.linkLocal, []string{hexNASolicited, hexLeafLinkLocal, "21 02 00 00 01 f0 001e", hexLeafEUI64}},

		step{f.leaf, f.router.linkLocal, []string{hexNS, hexLeaf, hexLeafSLLAO, "21 02 00 00 03 f0 001e", hexLeafEUI64}},
		step{f.router, registrarAddr, []string{"9d 01 .... 00 f0 001e", hexLeafEUI64, hexLeaf}},
		step{f.registrar, f.router.addr, []string{"9e 01 .... 00 f0 001e", hexLeafEUI64, hexLeaf}},
		step{f.router, rootAddr, []string{
			"9b 02 .... 00 80 00 f1",             // K
			"05 1a 01 80", hexLeaf, hexLeafEUI64, // F=0, X=0, ROVRsz 1, /128
			"06 14 80 80 f0 1f", hexRouter, // E; the TID; 31 units of a minute
		}},
		step{f.root, f.router.addr, []string{"9b 03 .... 00 00 f1 00"}},
		step{f.router, f.leaf.linkLocal, []string{hexNASolicited, hexLeaf, "21 02 00 00 03 f0 001e", hexLeafEUI64}},
	)
	equal(f.rig, "the root's path", f.root.path(f.leaf.addr), "router: router")
	neighbor, _ := f.router.tables.Neighbor(f.leaf.addr)
	equal(f.rig, "a leaf in the router's tables", neighbor.Leaf && neighbor.Link == f.leaf.link(), true)
	equal(f.rig, "the leaf uses its address and router", f.leaf.uses(f.leaf.addr) && f.leaf.sendsBy(f.router), true)
}

func TestFigure8(t *testing.T) {
	f := newFigure(t, nil)
	f.register()
	f.refresh()
	f.flow(
		step{f.leaf, f.router.linkLocal, []string{hexNS, hexLeaf, hexLeafSLLAO, "21 02 00 00 03 f1 001e", hexLeafEUI64}},
		step{f.router, rootAddr, []string{
			"9b 02 .... 00 80 00 ..",
			"05 1a 41 80", hexLeaf, hexLeafEUI64, // X=1
			"06 14 80 80 f1 1f", hexRouter,
		}},
		step{f.root, registrarAddr, []string{"9d 01 .... 00 f1 001f", hexLeafEUI64, hexLeaf}},
		step{f.registrar, rootAddr, []string{"9e 01 .... 00 f1 001f", hexLeafEUI64, hexLeaf}},
		step{f.root, f.router.addr, []string{"9b 03 .... 00 00 .. 40"}}, // A, and the EDAC's Success
		step{f.router, f.leaf.linkLocal, []string{hexNASolicited, hexLeaf, "21 02 00 00 03 f1 001e", hexLeafEUI64}},
	)

	// The registrar takes the root for a new router, and tells the old one so.
	f.run(5 * time.Second)
	equal(f.rig, "the EDAC's TID", only(f.rig, f.registrar.edacs()).TID, 0xf1)
	equal(f.rig, "the binding after it", f.router.binding(f.leaf.addr).Routed, true)

	// The same flow ends the registration.
	f.log = nil
	f.leaf.RemoveAddress(f.leaf.addr)
	f.lose = func(p *packet) bool { return p.from == f.leaf && len(f.router.answers()) == 0 && p != f.log[0] }
	f.run(500 * time.Millisecond)
	f.log = append(f.log[:1], f.log[2:]...) // The link-local address ends too.
	f.flow(
		step{f.leaf, f.router.linkLocal, []string{hexNS, hexLeaf, hexLeafSLLAO, "21 02 00 00 03 f2 0000", hexLeafEUI64}},
		step{f.router, rootAddr, []string{"9b 02 .... 00 80 00 ..", "05 1a 41 80", hexLeaf, hexLeafEUI64, "06 14 80 80 f2 00", hexRouter}},
		step{f.root, registrarAddr, []string{"9d 01 .... 00 f2 0000", hexLeafEUI64, hexLeaf}},
		step{f.registrar, rootAddr, []string{"9e 01 .... 00 f2 0000", hexLeafEUI64, hexLeaf}},
		step{f.root, f.router.addr, []string{"9b 03 .... 00 00 .. 40"}},
		step{f.router, f.leaf.linkLocal, []string{hexNASolicited, hexLeaf, "21 02 00 00 01 f2 0000", hexLeafEUI64}},
	)
	equal(f.rig, "the root's path", f.root.path(f.leaf.addr), "none")
	equal(f.rig, "the entry", f.registrar.entry(f.leaf.addr).State, "released")
}

func TestFigure8WithoutProxy(t *testing.T) {
	f := newFigure(t, func(f *figure) { f.root.instance().NoProxy = true })
	f.register()
	f.refresh()
	f.flow(
		step{f.leaf, f.router.linkLocal, []string{hexNS, hexLeaf, hexLeafSLLAO, "21 02 00 00 03 f1 001e", hexLeafEUI64}},
		step{f.router, registrarAddr, []string{"9d 01 .... 00 f1 001e", hexLeafEUI64, hexLeaf}},
		step{f.registrar, f.router.addr, []string{"9e 01 .... 00 f1 001e", hexLeafEUI64, hexLeaf}},
		step{f.router, rootAddr, []string{"9b 02 .... 00 80 00 ..", "05 1a 01 80", hexLeaf, hexLeafEUI64, "06 14 80 80 f1 1f", hexRouter}},
		step{f.root, f.router.addr, []string{"9b 03 .... 00 00 .. 00"}},
		step{f.router, f.leaf.linkLocal, []string{hexNASolicited, hexLeaf, "21 02 00 00 03 f1 001e", hexLeafEUI64}},
	)
}

const statusRemoved = 4

func TestFigure9(t *testing.T) {
	f := newFigure(t, nil)
	f.register()
	f.refresh()
	f.run(5 * time.Second)
	f.log = nil
	f.must(f.registrar.Revoke(f.leaf.addr, statusRemoved))
	f.run(500 * time.Millisecond)
	f.flow(
		step{f.registrar, rootAddr, []string{"9e 01 .... 04 f1 0000", hexLeafEUI64, hexLeaf}},
		step{f.root, f.router.addr, []string{
			"9b 07 .... 00 80 c4 f0", // K; U, A and Removed
			"05 1a 01 80", hexLeaf, hexLeafEUI64,
			"06 04 80 00 f1 00", // no lifetime and no Parent Address (RFC 9009 §4.3.2, §4.2)
		}},
		step{f.router, f.leaf.linkLocal, []string{hexNAUnsolicited, hexLeaf, "21 02 04 00 01 f1 001e", hexLeafEUI64}},
		step{f.router, rootAddr, []string{"9b 08 .... 00 00 f0 00"}},
	)
	equal(f.rig, "the root's path", f.root.path(f.leaf.addr), "none")
	equal(f.rig, "the binding", f.router.binding(f.leaf.addr), slowpath.Registration{})
	equal(f.rig, "the leaf uses its address", f.leaf.uses(f.leaf.addr), false)
}

func TestFigure9WithoutProxy(t *testing.T) {
	f := newFigure(t, func(f *figure) { f.root.instance().NoProxy = true })
	f.register()
	f.log = nil
	f.must(f.registrar.Revoke(f.leaf.addr, statusRemoved))
	f.run(500 * time.Millisecond)
	f.flow(
		step{f.registrar, f.router.addr, []string{"9e 01 .... 04 f0 0000", hexLeafEUI64, hexLeaf}},
		step{f.router, f.leaf.linkLocal, []string{hexNAUnsolicited, hexLeaf, "21 02 04 00 01 f0 001e", hexLeafEUI64}},
		step{f.router, rootAddr, []string{"9b 02 .... 00 80 00 f2", "05 1a 01 80", hexLeaf, hexLeafEUI64, "06 14 80 80 f0 00", hexRouter}},
		step{f.root, f.router.addr, []string{"9b 03 .... 00 00 f2 00"}},
	)
	equal(f.rig, "the root's path", f.root.path(f.leaf.addr), "none")
}

func TestFigure10(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	public := key.Public().(ed25519.PublicKey)
	f := newFigure(t, func(f *figure) { f.leaf.cfg.Key, f.root.cfg.RequireAPND = key, true })

	// RFC 8928 §4.3: type 39, 5 units, a key of 32 bytes, Crypto-Type 1, modifier 0,
	// EARO length 3. The Crypto-ID is the start of its SHA-512 (§4.1, Table 1).
	cipo := "27 05 0020 01 00 03" + hex.EncodeToString(public) + "00"
	digest := sha512.Sum512(codectest.Hex(cipo))
	id := hex.EncodeToString(digest[:16])
	nonce, ndpso := "0e 01 .{12}", "28 09 0040 00000000 .{128}"

	f.register()
	f.log = f.log[len(f.log)-8:] // after the same exchange for the link-local address
	// The EARO's flags now hold C, 0x40 (RFC 9927).
	got := f.flow(
		step{f.leaf, f.router.linkLocal, []string{hexNS, hexLeaf, hexLeafSLLAO, "21 03 00 00 43 f0 001e", id}},
		step{f.router, f.leaf.linkLocal, []string{hexNASolicited, hexLeaf, "21 03 05 00 41 f0 001e", id, nonce}},
		step{f.leaf, f.router.linkLocal, []string{hexNS, hexLeaf, hexLeafSLLAO, "21 03 00 00 43 f0 001e", id, cipo, nonce, ndpso}},
		step{f.router, registrarAddr, []string{"9d 02 .... 05 f0 001e", id, hexLeaf}}, // validated
		step{f.registrar, f.router.addr, []string{"9e 02 .... 00 f0 001e", id, hexLeaf}},
		step{f.router, rootAddr, []string{"9b 02 .... 00 80 00 f1", "05 22 02 80", hexLeaf, id, "06 14 80 80 f0 1f", hexRouter}},
		step{f.root, f.router.addr, []string{"9b 03 .... 00 00 f1 00"}},
		step{f.router, f.leaf.linkLocal, []string{hexNASolicited, hexLeaf, "21 03 00 00 43 f0 001e", id}},
	)
	challenge, proof := got[1].body, got[2].body
	signed := codectest.Hex(
		"870155c8 0ccadd32 6ab7e415 f14884d0", // the tag of §8.1, and then as in §6.2
		cipo, hexLeaf, hex.EncodeToString(challenge[len(challenge)-6:]), hex.EncodeToString(proof[len(proof)-78:][:6]), "03")
	equal(f.rig, "the signature is good", ed25519.Verify(public, signed, proof[len(proof)-64:]), true)

	f.refresh()
	f.flow(
		step{f.leaf, f.router.linkLocal, []string{hexNS, hexLeaf, hexLeafSLLAO, "21 03 00 00 43 f1 001e", id}},
		step{f.router, rootAddr, []string{"9b 02 .... 00 80 00 ..", "05 22 42 80", hexLeaf, id, "06 14 80 80 f1 1f", hexRouter}},
		step{f.root, registrarAddr, []string{"9d 02 .... 05 f1 001f", id, hexLeaf}},
		step{f.registrar, rootAddr, []string{"9e 02 .... 00 f1 001f", id, hexLeaf}},
		step{f.root, f.router.addr, []string{"9b 03 .... 00 00 .. 40"}},
		step{f.router, f.leaf.linkLocal, []string{hexNASolicited, hexLeaf, "21 03 00 00 43 f1 001e", id}},
	)
}
