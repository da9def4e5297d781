package state

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/need"
)

var must = labtest.Must

const (
	table    = 3
	slots    = 100
	batchLen = 7
)

// A model is a Source of one table.
type model struct {
	mu      sync.Mutex
	values  [slots]string
	dirty   []uint32
	changed chan struct{}
}

func newModel() *model { return &model{changed: make(chan struct{}, 1)} }

func (m *model) set(slot uint32, value string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.values[slot], m.dirty = value, append(m.dirty, slot)
	select {
	case m.changed <- struct{}{}:
	default:
	}
}

func (m *model) Changes(b *Batch) (time.Duration, bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for n := 0; n < batchLen && len(m.dirty) > 0; n, m.dirty = n+1, m.dirty[1:] {
		b.Add(table, m.dirty[0], []byte(m.values[m.dirty[0]]))
	}
	return time.Hour, len(m.dirty) > 0, nil
}

func (m *model) All(b *Batch, from uint64) (time.Duration, uint64, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	end := min(from+batchLen, slots)
	for slot := from; slot < end; slot++ {
		b.Add(table, uint32(slot), []byte(m.values[slot]))
	}
	return time.Hour, end % slots, nil
}

func (m *model) isIn(path string) bool {
	saved, err := load(path)
	if err != nil {
		return false
	}
	defer saved.Close()
	m.mu.Lock()
	defer m.mu.Unlock()
	return valuesOf(saved) == m.values
}

func valuesOf(s *Saved) (values [slots]string) {
	for slot := range values {
		values[slot] = string(s.Value(table, uint32(slot)))
	}
	return values
}

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

// The file holds the model after any step that leaves no change waiting, however far a
// rewrite has got.
func TestChangesDuringRewrites(t *testing.T) {
	s, m, random := open(t, t.TempDir()), newModel(), rand.New(rand.NewPCG(1, 2))
	must(t, s.Finish(m, false))
	k := keeper{Store: s, ctx: t.Context(), report: func(err error) { t.Error(err) }}
	files := map[*file]bool{}
	for i := range 1000 {
		for range random.IntN(batchLen + 1) {
			m.set(random.Uint32N(slots), strings.Repeat(fmt.Sprint(i), random.IntN(3)*400))
		}
		k.step(m)
		if files[s.current] = true; (s.next != nil || i%50 == 0) && !m.isIn(s.path) {
			t.Fatalf("step %d: the file differs", i)
		}
		if s.current.size > 3*slack {
			t.Fatalf("the file has grown to %d bytes", s.current.size)
		}
	}
	if len(files) < 3 || !m.isIn(s.path) {
		t.Errorf("after %d files, the last is right: %v", len(files), m.isIn(s.path))
	}
}

// history returns a file with three changes, and the values at each length that it has had.
func history(t *testing.T) (data []byte, values map[int][slots]string) {
	s, m := open(t, t.TempDir()), newModel()
	values = map[int][slots]string{}
	for i, value := range []string{"first", "second", "", "fourth"} {
		if m.set(uint32(i%2), value); i == 0 {
			m.dirty = nil
		}
		must(t, s.Finish(m, false))
		values[int(s.current.size)] = m.values
	}
	must(t, s.Finish(m, true))
	values[int(s.current.size)] = m.values
	data, err := os.ReadFile(s.path)
	must(t, err)
	return data, values
}

func TestTornTailLosesOnlyItself(t *testing.T) {
	data, values := history(t)
	ends := slices.Sorted(maps.Keys(values))
	for n, intact := ends[0], 0; n <= len(data); n++ {
		if slices.Contains(ends, n) {
			intact = n
		}
		// A crash leaves the file short, or with other bytes at its end.
		for _, torn := range [][]byte{data[:n], append(data[:n:n], bytes.Repeat([]byte{^data[n%len(data)]}, 64)...)} {
			s := &Saved{data: torn}
			if err := s.index(); err != nil || valuesOf(s) != values[intact] || s.Torn != len(torn)-intact || s.Complete != (len(torn) == len(data) && n == len(data)) {
				t.Fatalf("cut at %d of %d: %v, torn %d, complete %v", n, len(torn), err, s.Torn, s.Complete)
			}
		}
	}
}

func TestDamageIsFound(t *testing.T) {
	data, values := history(t)
	ends := slices.Sorted(maps.Keys(values))
	for at := range ends[len(ends)-2] { // Damage to the last frame is a torn tail.
		damaged := bytes.Clone(data)
		damaged[at] ^= 0x10
		if err := (&Saved{data: damaged}).index(); err == nil {
			t.Errorf("damage at byte %d went unseen", at)
		}
	}
	for n := range ends[0] {
		if err := (&Saved{data: data[:n]}).index(); !errors.Is(err, ErrDamaged) {
			t.Errorf("cut at %d, before it was whole: %v", n, err)
		}
	}
}

func TestUnusableFilesAreSetAside(t *testing.T) {
	s := open(t, t.TempDir())
	files := []struct{ content, aside, message string }{
		{"", "state.damaged.1", "is damaged: it does not begin as a state file does"},
		{"rplfwd state\x01\x00\x00\x00 and no more", "state.damaged.2", "is damaged in its header"},
		{"rplfwd state\x09\x00\x00\x00", "state.newer.1", "is from a newer rplfwd: its format is 9"},
	}
	for _, f := range files {
		must(t, os.WriteFile(s.path, []byte(f.content), 0o600))
		if saved, err := s.Load(); saved != nil || !strings.Contains(fmt.Sprint(err), f.message) || !strings.HasSuffix(err.Error(), f.aside) {
			t.Errorf("%q: %v", f.content, err)
		}
	}
	must(t, s.Finish(newModel(), true))
	for _, f := range files {
		if kept, err := os.ReadFile(filepath.Join(s.dir.Name(), f.aside)); err != nil || string(kept) != f.content {
			t.Errorf("%s holds %q (%v)", f.aside, kept, err)
		}
	}
}

func TestClockRunsOnWhileDown(t *testing.T) {
	data, _ := history(t)
	s := &Saved{data: data}
	must(t, s.index())
	for down, want := range map[time.Duration]time.Duration{time.Minute: time.Minute, -24 * time.Hour: 0} {
		if clock, age := s.Clock(s.last.wall.Add(down)); clock != time.Hour || age != want {
			t.Errorf("after %v: %v at %v, want %v at an hour", down, age, clock, want)
		}
	}
}

func TestOneOwner(t *testing.T) {
	dir := t.TempDir()
	open(t, dir)
	if _, err := Open(dir); !errors.Is(err, ErrLocked) {
		t.Errorf("a second owner got %v", err)
	}
}

// smallDisk returns a file system of 64 KiB that is mounted nowhere.
func smallDisk(t *testing.T) string {
	need.Root(t)
	config, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	must(t, err)
	defer unix.Close(config)
	must(t, errors.Join(unix.FsconfigSetString(config, "size", "64k"), unix.FsconfigCreate(config)))
	mount, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	must(t, err)
	t.Cleanup(func() { unix.Close(mount) })
	return fmt.Sprintf("/proc/self/fd/%d", mount)
}

func TestFullDiskIsReportedAndOutlasted(t *testing.T) {
	dir := smallDisk(t)
	s, m, reports := open(t, dir), newModel(), make(chan error, 10)
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	var keeping sync.WaitGroup
	defer keeping.Wait()
	defer stop()
	keeping.Go(func() {
		defer close(reports)
		s.Keep(ctx, m, m.changed, func(err error) { reports <- err })
	})
	m.set(1, "before")
	must(t, lab.WaitFor(ctx, func() bool { return m.isIn(s.path) }))

	if err := os.WriteFile(dir+"/filler", make([]byte, 64<<10), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	m.set(2, strings.Repeat("x", 8<<10))
	if err := <-reports; !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("the report is %v", err)
	}
	m.set(3, "while full")
	saved, err := load(s.path)
	must(t, err)
	defer saved.Close()
	if got := valuesOf(saved); got != [slots]string{1: "before"} {
		t.Errorf("the file holds %q", got)
	}

	must(t, os.Remove(dir+"/filler"))
	if err := <-reports; err != nil || !m.isIn(s.path) {
		t.Errorf("with room again, the report is %v, and the file right: %v", err, m.isIn(s.path))
	}
}

// Else a crash would bring back a file that is out of date and says that it is not.
func TestFileIsIncompleteOnceItsSuccessorRuns(t *testing.T) {
	dir, m := smallDisk(t), newModel()
	m.set(1, strings.Repeat("x", 40<<10)) // There is no room for two.
	m.dirty = nil
	first := open(t, dir)
	must(t, errors.Join(first.Finish(m, true), first.Close()))
	for _, want := range []bool{true, false} {
		s := open(t, dir)
		saved, err := s.Load()
		must(t, err)
		if saved.Complete != want || saved.Torn > 0 || valuesOf(saved) != m.values {
			t.Errorf("complete: %v, want %v; torn: %d", saved.Complete, want, saved.Torn)
		}
		saved.Close()
		ctx, stop := context.WithTimeout(t.Context(), time.Minute)
		s.Keep(ctx, m, nil, func(error) { stop() })
		stop()
		must(t, s.Close())
	}
}

func FuzzRecords(f *testing.F) {
	f.Add([]byte{table, 1, 2, 'a', 'b', table, 1, 0})
	f.Add([]byte{table, 0xff, 0xff, 0xff, 0xff, 0x0f, 0})
	f.Add([]byte{table, 1, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1})
	f.Fuzz(func(t *testing.T, records []byte) {
		var b Batch
		b.reset()
		b.frame = append(b.frame, records...)
		b.seal(stamp{})
		s := &Saved{data: append(header{}.bytes(), b.frame...)}
		if err := s.index(); err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
		for value := range s.Values(table) {
			if len(value) == 0 || !bytes.Contains(records, value) {
				t.Errorf("the value %x is not in the frame", value)
			}
		}
	})
}

// mapped returns how many bytes of a file's mapping are in this process's memory.
func mapped(t *testing.T, path string) int {
	t.Helper()
	path, err := filepath.EvalSymlinks(path)
	must(t, err)
	smaps, err := os.ReadFile("/proc/self/smaps")
	must(t, err)
	_, rest, _ := strings.Cut(string(smaps), path+"\n")
	_, rest, _ = strings.Cut(rest, "Rss:")
	var kiB int
	_, err = fmt.Sscan(rest, &kiB)
	must(t, err)
	return kiB << 10
}

// A long is a Source of many records, each of which begins with its slot.
type long struct{ *model }

const longSlots, longValueLen = 32 * pageLen, 1000

func (long) All(b *Batch, from uint64) (time.Duration, uint64, error) {
	value := make([]byte, longValueLen)
	for slot := range uint32(pageLen) {
		le.PutUint32(value, uint32(from)+slot)
		b.Add(table, uint32(from)+slot, value)
	}
	return time.Hour, (from + pageLen) % longSlots, nil
}

func TestALongFileIsNeverAllInMemory(t *testing.T) {
	s := open(t, t.TempDir())
	must(t, s.Finish(long{newModel()}, true))
	saved, err := load(s.path)
	must(t, err)
	defer saved.Close()
	slot, most := uint32(0), 0
	for value := range saved.Values(table) {
		if len(value) != longValueLen || le.Uint32(value) != slot {
			t.Fatalf("slot %d has the %d bytes of slot %d", slot, len(value), le.Uint32(value))
		}
		if slot%pageLen == 0 {
			most = max(most, mapped(t, s.path))
		}
		slot++
	}
	if slot != longSlots || most > len(saved.data)/2 {
		t.Errorf("%d slots were read, with up to %d of %d bytes in memory", slot, most, len(saved.data))
	}
}
