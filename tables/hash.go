package tables

import (
	"math"
	"math/bits"
	"sync/atomic"

	"rplfwd/internal/wire"
)

// The primes of XXH64.
const (
	prime1 = 0x9e3779b185ebca87
	prime2 = 0xc2b2ae3d27d4eb4f
	prime3 = 0x165667b19e3779f9
	prime4 = 0x85ebca77c2b2ae63
	prime5 = 0x27d4eb2f165667c5
)

const goldenRatio = 0x9e3779b9

// hash is XXH64 of a key's two halves, each little-endian. It is written out for
// that one size, as it is in the XDP program.
func hash(key wire.Addr, seed uint64) uint64 {
	h := seed + prime5 + wire.AddrLen
	h = bits.RotateLeft64(h^bits.RotateLeft64(key.Hi*prime2, 31)*prime1, 27)*prime1 + prime4
	h = bits.RotateLeft64(h^bits.RotateLeft64(key.Lo*prime2, 31)*prime1, 27)*prime1 + prime4
	h = (h ^ h>>33) * prime2
	h = (h ^ h>>29) * prime3
	return h ^ h>>32
}

// probe returns the i-th bucket of a key's sequence, by double hashing. The square
// term spreads a sequence whose step is less than a bucket.
func (s *shared) probe(h uint64, i uint32) *bucket {
	position := uint32(h>>32) + i*(uint32(h)|1) + i*i*goldenRatio
	return &s.buckets[uint64(position)*uint64(len(s.buckets))>>32]
}

// find returns key's value in the space want, else in the lowest of a set of
// other spaces, else 0.
func (s *shared) find(key wire.Addr, want, others uint32) uint32 {
	h := hash(key, s.seed)
	b := s.probe(h, 0)
	marks := atomic.LoadUint32(&b.Marks)
	if slot := taggedSlot(marks, h); slot < bucketSlots {
		// The value comes first: it vouches for the key.
		if v := atomic.LoadUint32(&b.Values[slot]); v>>spaceShift == want && b.Keys[slot] == key {
			return v
		}
	} else if marks>>overflowShift == 0 {
		return 0
	}
	return s.search(key, h, want, others)
}

// taggedSlot returns the first slot that has a hash's tag, or more than there are. Which
// that is cannot be predicted, so it takes no branch.
func taggedSlot(marks uint32, h uint64) uint {
	const topBits = eachTag << 7
	return uint(bits.TrailingZeros32((topBits-(marks^uint32(h&tagMask)*eachTag))&topBits)) / 8
}

func (b *bucket) setTag(slot int, h uint64) {
	atomic.StoreUint32(&b.Marks, b.Marks&^(0xff<<(8*slot))|uint32(h&tagMask)<<(8*slot))
}

func (b *bucket) hasOverflowed() bool { return atomic.LoadUint32(&b.Marks)>>overflowShift != 0 }

// countOverflow changes the count, unless that has ever reached its most.
func (b *bucket) countOverflow(delta int32) {
	if b.Marks>>overflowShift != math.MaxUint8 {
		atomic.AddUint32(&b.Marks, uint32(delta)<<overflowShift)
	}
}

// search is find for the few keys that their first bucket does not settle.
func (s *shared) search(key wire.Addr, h uint64, want, others uint32) (best uint32) {
	others |= 1 << want
	for i := range uint32(maxProbes) {
		b := s.probe(h, i)
		for slot := range bucketSlots {
			v := atomic.LoadUint32(&b.Values[slot])
			if others>>(v>>spaceShift)&1 == 0 || b.Keys[slot] != key {
				continue
			}
			if v>>spaceShift == want {
				return v
			}
			if best == 0 || v < best {
				best = v
			}
		}
		if !b.hasOverflowed() {
			break
		}
	}
	return best
}

// A place is where a key lies in its sequence of buckets.
type place struct {
	probe uint32
	slot  int
	value *uint32
}

func (s *shared) locate(key wire.Addr, h uint64, space uint32) (place, bool) {
	for i := range uint32(maxProbes) {
		b := s.probe(h, i)
		for slot := range bucketSlots {
			if b.Values[slot]>>spaceShift == space && b.Keys[slot] == key {
				return place{i, slot, &b.Values[slot]}, true
			}
		}
		if !b.hasOverflowed() {
			break
		}
	}
	return place{}, false
}

// get returns the identifier of a key, or 0.
func (w *Writer) get(key wire.Addr, space uint32) uint32 { return w.find(key, space, 0) & idMask }

// put adds a key, or changes its identifier. Keys never move, so that no reader
// can miss one.
func (w *Writer) put(key wire.Addr, space, id uint32) error {
	h, value := hash(key, w.seed), space<<spaceShift|id
	if p, ok := w.locate(key, h, space); ok {
		atomic.StoreUint32(p.value, value)
		return nil
	}
	for i := range uint32(maxProbes) {
		b := w.probe(h, i)
		for slot := range bucketSlots {
			if b.Values[slot] != spaceFree {
				continue
			}
			for passed := range i {
				w.probe(h, passed).countOverflow(+1)
			}
			b.Keys[slot] = key
			b.setTag(slot, h)
			atomic.StoreUint32(&b.Values[slot], value)
			return nil
		}
	}
	return ErrFull
}

// remove deletes a key, and returns the identifier that it had, or 0.
func (w *Writer) remove(key wire.Addr, space uint32) (id uint32) {
	h := hash(key, w.seed)
	p, ok := w.locate(key, h, space)
	if !ok {
		return 0
	}
	id = atomic.SwapUint32(p.value, spaceRetired<<spaceShift) & idMask
	w.probe(h, p.probe).setTag(p.slot, 0)
	for passed := range p.probe {
		w.probe(h, passed).countOverflow(-1)
	}
	w.retiring.slots = append(w.retiring.slots, p.value)
	return id
}

// prefixKey returns the key of a's prefix of under 128 bits: those bits, then a
// one that tells their number.
func prefixKey(a wire.Addr, bits uint8) wire.Addr {
	if bits < 64 {
		one := uint64(1) << (63 - bits)
		return wire.Addr{Hi: a.Hi&-one | one}
	}
	one := uint64(1) << ((127 - bits) & 63)
	return wire.Addr{Hi: a.Hi, Lo: a.Lo&-one | one}
}

// keyPrefix undoes prefixKey.
func keyPrefix(key wire.Addr) (wire.Addr, int) {
	n := 127 - bits.TrailingZeros64(key.Lo)
	if key.Lo == 0 {
		n = 63 - bits.TrailingZeros64(key.Hi)
	}
	return key.And(wire.Mask(n)), n
}
