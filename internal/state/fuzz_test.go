package state

import (
	"bytes"
	"errors"
	"os"
	"runtime"
	"testing"
)

// FuzzFile is for the header and the frames. FuzzRecords gets past their checksums.
func FuzzFile(f *testing.F) {
	for _, fixture := range fixtures {
		data, err := os.ReadFile("testdata/format1-" + fixture.name)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
		f.Add(data[:len(data)-1])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		s := &Saved{data: data}
		if err := s.index(); err != nil {
			if !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewer) {
				t.Error(err)
			}
			return
		}
		for table := range uint8(maxTables) {
			for value := range s.Values(table) {
				if !bytes.Contains(data[:len(data)-s.Torn], value) {
					t.Errorf("the value %x is not in a whole frame", value)
				}
			}
		}
	})
}

func TestHighSlotsTakeLittleMemory(t *testing.T) {
	var b Batch
	b.reset()
	b.Add(1, maxSlots-1, []byte("last"))
	b.seal(stamp{})
	s := &Saved{data: append(header{}.bytes(), b.frame...)}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	must(t, s.index())
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > 8<<20 || string(s.Value(1, maxSlots-1)) != "last" || s.Value(1, 0) != nil {
		t.Errorf("the index took %d bytes, and has %q", used, s.Value(1, maxSlots-1))
	}
}
