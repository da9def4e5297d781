package state

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"runtime/debug"
	"time"

	"golang.org/x/sys/unix"
)

// Saved is what a file holds. The file is mapped, not read, and its pages are given back
// once they have been passed, so that it takes little memory but an index.
type Saved struct {
	// Complete says that the node stopped in good order, with every change saved.
	Complete bool
	// Torn counts the bytes at the end that a crash cut short.
	Torn int

	data   []byte
	whole  int // up to here, the records are mostly in the order of their slots
	latest [maxTables][]*page
	last   stamp

	lastIsEmpty bool
	pages       int
}

// A page has the place of the record of each of some slots, or 0.
type page [pageLen]int

const (
	pageLen = 1024
	// maxPages bounds the index at 512 MiB, which is four tables with every slot in use.
	maxPages = 4 * maxSlots / pageLen
	// releaseLen is how many bytes are read before their pages are given back.
	releaseLen = 1 << 20
)

// Load returns what is saved, or nil. A file that it cannot use is set aside, and the
// error says why and where. If that fails too, the Store will write nothing.
func (s *Store) Load() (*Saved, error) {
	saved, err := load(s.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err != nil:
		return nil, s.SetAside(err)
	case saved.Complete && saved.lastIsEmpty:
		s.reopenAt = int64(len(saved.data) - recordsAt)
	}
	return saved, nil
}

// SetAside renames the file, because of why, and returns an error that says so.
func (s *Store) SetAside(why error) error {
	s.reopenAt = 0
	label := "unused"
	if errors.Is(why, ErrDamaged) {
		label = "damaged"
	} else if errors.Is(why, ErrNewer) {
		label = "newer"
	}
	for n := 1; ; n++ {
		aside := fmt.Sprintf("%s.%s.%d", s.path, label, n)
		if _, err := os.Lstat(aside); err == nil {
			continue
		}
		if err := os.Rename(s.path, aside); err != nil {
			s.blocked = true
			return fmt.Errorf("%s is %w; nothing is saved until it is moved away and rplfwd restarts: %w", s.path, why, err)
		}
		return fmt.Errorf("%s is %w; it is kept as %s", s.path, why, aside)
	}
}

func load(path string) (*Saved, error) {
	data, err := mapFile(path)
	if err != nil {
		return nil, fmt.Errorf("unreadable: %w", err)
	}
	s := &Saved{data: data}
	if err := s.index(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func mapFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil || info.Size() == 0 {
		return nil, err
	}
	return unix.Mmap(int(file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
}

func (s *Saved) index() (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }: // what a read error is in a mapped file
			err = fmt.Errorf("%w: the disk cannot read it", ErrDamaged)
		default:
			panic(cause)
		}
	}()
	h, err := parseHeader(s.data)
	if err != nil {
		return err
	}
	at, released := headerLen, 0
	for {
		n, stamp := h.parseFrame(s.data[at:])
		if n == 0 {
			break
		}
		if !s.indexRecords(at+recordsAt, at+n) {
			return fmt.Errorf("%w in the records at byte %d", ErrDamaged, at)
		}
		at, s.last, s.lastIsEmpty = at+n, stamp, n == recordsAt
		if at-released > releaseLen {
			s.release(at)
			released = at
		}
	}
	// A crash can tear only what was appended, and leaves nothing after that.
	if s.Torn = len(s.data) - at; int64(at) < h.whole || s.Torn > 0 && bytes.Contains(s.data[at+1:], h.marker[:]) {
		return fmt.Errorf("%w at byte %d", ErrDamaged, at)
	}
	s.whole, s.Complete = int(max(h.whole, 0)), s.last.closed && s.Torn == 0
	return nil
}

// release takes the first n bytes out of this process's memory. They can still be read.
func (s *Saved) release(n int) {
	_ = unix.Madvise(s.data[:n], unix.MADV_DONTNEED) // If it fails, they stay until Close.
}

func (s *Saved) indexRecords(at, end int) bool {
	for at < end {
		n, r := parseRecord(s.data[at:end])
		if n == 0 {
			return false
		}
		pages := &s.latest[r.table]
		if missing := int(r.slot/pageLen) + 1 - len(*pages); missing > 0 {
			*pages = append(*pages, make([]*page, missing)...)
		}
		if (*pages)[r.slot/pageLen] == nil {
			if s.pages++; s.pages > maxPages {
				return false
			}
			(*pages)[r.slot/pageLen] = new(page)
		}
		place := &(*pages)[r.slot/pageLen][r.slot%pageLen]
		if *place = at; len(r.value) == 0 {
			*place = 0
		}
		at += n
	}
	return true
}

// Clock returns what the node's clock read at the last write, and how long before now that
// was. If the time has gone back, as on a machine without a battery, none has passed.
func (s *Saved) Clock(now time.Time) (clock, age time.Duration) {
	const century = 100 * 365 * 24 * time.Hour // far from an overflow
	return s.last.clock, min(max(now.Sub(s.last.wall), 0), century)
}

// Values yields the values of a table, in the order of their slots. They are read-only,
// and valid until Close.
func (s *Saved) Values(table uint8) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		read := 0
		for i, page := range s.latest[table] {
			for slot := 0; page != nil && slot < pageLen; slot++ {
				value := s.Value(table, uint32(i*pageLen+slot))
				if read += len(value); value != nil && !yield(value) {
					return
				}
			}
			// What was appended stays: it is in no order, so each record would cost a page fault.
			if read > releaseLen {
				s.release(s.whole)
				read = 0
			}
		}
	}
}

// Value returns the value at one slot, or nil.
func (s *Saved) Value(table uint8, slot uint32) []byte {
	pages := s.latest[table]
	if int(slot/pageLen) >= len(pages) || pages[slot/pageLen] == nil || pages[slot/pageLen][slot%pageLen] == 0 {
		return nil
	}
	_, r := parseRecord(s.data[pages[slot/pageLen][slot%pageLen]:])
	return r.value
}

// Close frees the memory.
func (s *Saved) Close() {
	if s.data != nil {
		_ = unix.Munmap(s.data) // It fails only for what is not mapped.
	}
	*s = Saved{}
}
