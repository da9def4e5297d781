package state

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// FileName is the name of the file in its folder.
const FileName = "state"

// slack is what a file may grow by beyond doubling, so that a small one is seldom rewritten.
const slack = 1 << 20

// syncLen is how much of a new file is flushed at a time, since changes wait meanwhile.
const syncLen = 4 << 20

// ErrLocked says that another process has the folder.
var ErrLocked = errors.New("a running rplfwd is using it")

// A Source gives the records to save. Each call adds a bounded number, and returns the
// time on the clock that they count by. If it fails, it has done nothing.
type Source interface {
	// Changes adds records that have changed since it last gave them.
	Changes(b *Batch) (clock time.Duration, more bool, err error)
	// All adds records from a cursor on. The first cursor is 0, and so is that after the last.
	All(b *Batch, from uint64) (clock time.Duration, next uint64, err error)
}

// A Store is a folder with a state file. One goroutine at a time may use it.
type Store struct {
	dir     *os.File // holds the lock
	path    string
	blocked bool // by a file that must not be overwritten
	batch   Batch
	// reopenAt is the length of the file that was loaded without its closing frame, or 0.
	reopenAt int64

	// The slots of one run mean nothing to the next, so each begins with a new file.
	current *file // nil until that is whole, and after a change was lost
	next    *file // nil unless one is being written
	cursor  uint64
}

// A file is a state file that is open for writing.
type file struct {
	*os.File
	header
	size, synced int64
}

// Open locks a folder, which it makes if need be.
func Open(dir string) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if lock.Close(); errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrLocked
		}
		return nil, err
	}
	return &Store{dir: lock, path: filepath.Join(dir, FileName)}, nil
}

// Close unlocks the folder. It leaves the file as a crash would.
func (s *Store) Close() error {
	s.abandonNext()
	s.abandonCurrent()
	return s.dir.Close()
}

func (s *Store) abandonCurrent() {
	if s.current != nil {
		s.current.Close()
		s.current = nil
	}
}

func (s *Store) abandonNext() {
	if s.next != nil {
		s.next.Close()
		os.Remove(s.next.Name())
		s.next = nil
	}
}

// reopen takes the closing frame off the file that was loaded, which falls behind from now
// on. That works on a full disk too.
func (s *Store) reopen() error {
	at := s.reopenAt
	if s.reopenAt = 0; at == 0 {
		return nil
	}
	return os.Truncate(s.path, at)
}

// needsRewrite reports whether a new file should be begun.
func (s *Store) needsRewrite() bool {
	return !s.blocked && s.next == nil && (s.current == nil || s.current.size > 2*s.current.whole+slack)
}

func (s *Store) beginRewrite() error {
	f, err := os.OpenFile(s.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	s.next, s.cursor = &file{File: f, size: int64(headerLen)}, 0
	rand.Read(s.next.marker[:])
	return nil
}

// saveChanges appends one batch to both files. One that misses it is of no more use.
func (s *Store) saveChanges(src Source, closing bool) (more bool, err error) {
	s.batch.reset()
	clock, more, err := src.Changes(&s.batch)
	if err != nil || s.batch.isEmpty() && !closing {
		return more, err
	}
	s.batch.seal(stamp{closing, clock, time.Now()})
	currentErr, nextErr := s.current.append(&s.batch), s.next.append(&s.batch)
	if currentErr != nil {
		s.abandonCurrent()
	}
	if nextErr != nil {
		s.abandonNext()
	}
	return more, errors.Join(currentErr, nextErr)
}

// rewrite adds one batch to the next file. After the last, that takes the current one's place.
func (s *Store) rewrite(src Source) error {
	s.batch.reset()
	clock, cursor, err := src.All(&s.batch, s.cursor)
	if err != nil {
		return err
	}
	s.batch.seal(stamp{false, clock, time.Now()})
	if s.cursor, err = cursor, s.next.append(&s.batch); err == nil && cursor == 0 {
		err = s.promote()
	} else if err == nil && s.next.size-s.next.synced > syncLen {
		err = s.next.sync()
	}
	if err != nil {
		s.abandonNext()
	}
	return err
}

func (s *Store) promote() error {
	f := s.next
	f.whole = f.size
	if _, err := f.WriteAt(f.bytes(), 0); err != nil {
		return err
	}
	if err := f.sync(); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), s.path); err != nil {
		return err
	}
	s.abandonCurrent()
	s.current, s.next = f, nil
	return s.dir.Sync()
}

func (s *Store) sync() error {
	err := s.current.sync()
	if err != nil {
		s.abandonCurrent() // Linux may have dropped what it could not write.
	}
	return err
}

func (f *file) append(b *Batch) error {
	if f == nil {
		return nil
	}
	copy(b.frame, f.marker[:])
	n, err := f.WriteAt(b.frame, f.size)
	f.size += int64(n)
	return err
}

func (f *file) isSynced() bool { return f == nil || f.synced == f.size }

func (f *file) sync() error {
	if f.isSynced() {
		return nil
	}
	f.synced = f.size
	return f.Sync()
}
