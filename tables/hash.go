package tables

import (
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
	position := uint32(h) + i*(uint32(h>>32)|1) + i*i*goldenRatio
	return &s.buckets[uint64(position)*uint64(len(s.buckets))>>32]
}

// find returns key's value in the space want, else in the lowest of a set of
// other spaces, else 0.
func (s *shared) find(key wire.Addr, want, others uint32) uint32 {
	h := hash(key, s.seed)
	b := s.probe(h, 0)
	switch value, n := b.match(key); {
	case n == 1 && value>>spaceShift == want:
		return value
	case n == 0 && atomic.LoadUint32(&b.Overflow) == 0:
		return 0
	}
	return s.search(key, h, want, others)
}

// match counts the slots that hold a key, and returns the value if there is one. Which
// slot that is cannot be predicted, so it takes no branch.
func (b *bucket) match(key wire.Addr) (value, n uint32) {
	for slot := range bucketSlots {
		// The value comes first: it vouches for the key.
		v := atomic.LoadUint32(&b.Values[slot])
		k := b.keyAt(slot)
		difference := (k.Hi ^ key.Hi) | (k.Lo ^ key.Lo)
		same := uint32((difference - 1) &^ difference >> 63)
		value, n = value|v&-same, n+same
	}
	return value, n
}

// keyAt reads a slot's key, which the writer may be filling in.
func (b *bucket) keyAt(slot int) wire.Addr {
	return wire.Addr{Hi: atomic.LoadUint64(&b.Keys[slot].Hi), Lo: atomic.LoadUint64(&b.Keys[slot].Lo)}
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
		if atomic.LoadUint32(&b.Overflow) == 0 {
			break
		}
	}
	return best
}

// A place is where a key lies in its sequence of buckets.
type place struct {
	probe uint32
	value *uint32
}

func (s *shared) locate(key wire.Addr, h uint64, space uint32) (place, bool) {
	for i := range uint32(maxProbes) {
		b := s.probe(h, i)
		for slot := range bucketSlots {
			if b.Values[slot]>>spaceShift == space && b.Keys[slot] == key {
				return place{i, &b.Values[slot]}, true
			}
		}
		if b.Overflow == 0 {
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
				atomic.AddUint32(&w.probe(h, passed).Overflow, 1)
			}
			atomic.StoreUint64(&b.Keys[slot].Hi, key.Hi)
			atomic.StoreUint64(&b.Keys[slot].Lo, key.Lo)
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
	for passed := range p.probe {
		atomic.AddUint32(&w.probe(h, passed).Overflow, ^uint32(0))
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
