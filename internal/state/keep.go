package state

import (
	"context"
	"errors"
	"time"
)

const (
	// gatherTime lies between two writes. It is all that a killed process loses.
	gatherTime = 20 * time.Millisecond
	// syncDelay is how long a write may wait for the disk. A power cut loses that too.
	syncDelay = 500 * time.Millisecond
	// retryTime lies between a failure and the next attempt at a new file.
	retryTime = 2 * time.Second
)

// Keep saves all of src, and then its changes, until ctx ends. It sleeps until changed
// says that there may be some. It calls report when saving begins to fail, and with nil
// when it works again. src may fail only because ctx has ended.
func (s *Store) Keep(ctx context.Context, src Source, changed <-chan struct{}, report func(error)) {
	k := keeper{Store: s, ctx: ctx, report: report}
	k.note(s.reopen())
	for ctx.Err() == nil {
		if more := k.step(src); more {
			continue
		}
		time.Sleep(gatherTime)
		var due <-chan time.Time
		if deadline := k.deadline(); !deadline.IsZero() {
			due = time.After(time.Until(deadline))
		}
		select {
		case <-changed:
		case <-due:
		case <-ctx.Done():
		}
	}
}

type keeper struct {
	*Store
	ctx    context.Context
	report func(error)

	failing         bool
	syncAt, retryAt time.Time
}

// step does a bounded piece of work. Changes take turns with a rewrite, so that neither
// holds up the other.
func (k *keeper) step(src Source) (more bool) {
	more, err := k.saveChanges(src, false)
	k.note(err)
	now := time.Now()
	if k.needsRewrite() && !now.Before(k.retryAt) {
		k.note(k.beginRewrite())
	}
	if k.next != nil && k.note(k.rewrite(src)) && k.next == nil && k.failing {
		k.failing = false
		k.report(nil)
	}
	switch {
	case k.current.isSynced():
		k.syncAt = time.Time{}
	case k.syncAt.IsZero():
		k.syncAt = now.Add(syncDelay)
	case !now.Before(k.syncAt):
		k.syncAt = time.Time{}
		k.note(k.sync())
	}
	return more || k.next != nil
}

// note takes an outcome, and reports whether that is success.
func (k *keeper) note(err error) bool {
	if err != nil && k.ctx.Err() == nil {
		if !k.failing {
			k.report(err)
		}
		k.failing, k.retryAt = true, time.Now().Add(retryTime)
	}
	return err == nil
}

func (k *keeper) deadline() time.Time {
	if k.syncAt.IsZero() && k.needsRewrite() {
		return k.retryAt
	}
	return k.syncAt
}

// Finish saves what Keep has left, from a src that changes no more. If complete, the next
// Load will say so.
func (s *Store) Finish(src Source, complete bool) (err error) {
	if s.current != nil {
		s.abandonNext()
	} else if s.needsRewrite() {
		err = s.beginRewrite()
	}
	for s.next != nil && err == nil {
		err = s.rewrite(src)
	}
	for more := true; more && err == nil; {
		more, err = s.saveChanges(src, false)
	}
	if complete && err == nil {
		_, err = s.saveChanges(src, true)
	}
	return errors.Join(err, s.sync())
}
