package decode

import (
	"net/netip"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
)

// A trust ranks the sources of a fact. None is replaced from a lesser one.
type trust uint8

const (
	unknown trust = iota
	damaged       // a message with a bad checksum, as some stacks always send
	implied       // a prefix, which by custom is context 0
	stated        // a 6CO or a DIO
	given         // by the user
)

type fact[T any] struct {
	value T
	trust trust
}

func (f *fact[T]) learn(value T, t trust, keepFirst bool) {
	if t > f.trust || t == f.trust && !keepFirst {
		*f = fact[T]{value, t}
	}
}

type dodag struct {
	root    fact[wire.Addr]
	rpiType fact[uint8]
}

// knowledge is what compression leaves out of packets.
type knowledge struct {
	contexts  [lowpan.MaxContexts]fact[lowpan.Context]
	instances [256]dodag
	latest    dodag // of any instance, for packets that name none that is known

	contextFrom uint8 // the instance whose prefix was taken for context 0
	keepFirst   bool  // of facts that are trusted alike
}

func knowledgeFrom(o Options) (k knowledge) {
	for id, prefix := range o.Contexts {
		k.learnContext(uint8(id), prefix, given)
	}
	if o.Root.IsValid() {
		k.latest.root.learn(wire.AddrFrom(o.Root), given, false)
	}
	k.latest.rpiType.value = wire.RPIDiscard
	if o.RPIType != 0 {
		k.latest.rpiType.learn(o.RPIType, given, false)
	}
	return k
}

func (k *knowledge) learnContext(id uint8, p netip.Prefix, t trust) {
	if p.IsValid() {
		k.contexts[id].learn(lowpan.NewContext(p), t, k.keepFirst)
	}
}

// learnRA keeps a context whose lifetime is 0, since packets under way still use it.
func (k *knowledge) learnRA(m *nd.RA, atMost trust) {
	for _, c := range m.Contexts {
		k.learnContext(c.ID, c.Prefix, atMost)
	}
	// A router with on-link prefixes is that of some other network, such as the uplink.
	if len(m.Prefixes) > 0 && !m.Prefixes[0].OnLink {
		k.learnContext(0, m.Prefixes[0].Prefix, min(atMost, implied))
	}
}

func (k *knowledge) learnDIO(m *rpl.DIO, atMost trust) {
	for _, d := range []*dodag{&k.instances[m.Instance], &k.latest} {
		d.root.learn(wire.AddrFrom(m.DODAGID), atMost, k.keepFirst)
		if m.MOP == rpl.MOPExtended || m.Config != nil && m.Config.RPI23 { // RFC 9008 §4.1.3
			d.rpiType.learn(wire.RPISkip, atMost, k.keepFirst)
		} else if m.Config != nil {
			d.rpiType.learn(wire.RPIDiscard, atMost, k.keepFirst)
		}
	}
	// Instances may have prefixes of their own, but there is one context 0.
	if len(m.Prefixes) > 0 && (k.contexts[0].trust < implied || m.Instance == k.contextFrom) {
		k.contextFrom = m.Instance
		k.learnContext(0, m.Prefixes[0].Prefix, min(atMost, implied))
	}
}

// linkFor returns what it takes to expand a packet, but for the link's addresses.
func (k *knowledge) linkFor(packet []byte) (link lowpan.Link, knowsRoot bool) {
	d := k.latest
	var chain lowpan.Chain
	if chain.ParseFirst(packet) == nil && chain.RPI.Len > 0 {
		own := k.instances[lowpan.ReadRPI(chain.RPI.In(packet)).Instance]
		if own.root.trust != unknown && d.root.trust != given {
			d.root = own.root
		}
		if own.rpiType.trust != unknown && d.rpiType.trust != given {
			d.rpiType = own.rpiType
		}
	}
	link = lowpan.Link{Contexts: make([]lowpan.Context, len(k.contexts)), Root: d.root.value, RPIType: d.rpiType.value}
	for id, c := range k.contexts {
		link.Contexts[id] = c.value
	}
	return link, d.root.trust != unknown
}
