package sim

import (
	"container/heap"
	"time"
)

// A clock is virtual time and what is due in it.
type clock struct {
	now    time.Duration
	agenda agenda
	serial uint64
	halted bool
}

type event struct {
	at     time.Duration
	serial uint64 // orders events that are due at the same time
	do     func()
}

func (c *clock) after(d time.Duration, do func()) {
	c.serial++
	heap.Push(&c.agenda, &event{c.now + d, c.serial, do})
}

// step runs the next event if it is due by end, and otherwise moves on to end.
func (c *clock) step(end time.Duration) bool {
	if c.halted || len(c.agenda) == 0 || c.agenda[0].at > end {
		c.now = end
		return false
	}
	e := heap.Pop(&c.agenda).(*event)
	c.now = e.at
	e.do()
	return true
}

type agenda []*event

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }

func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].serial < a[j].serial
}

func (a *agenda) Push(e any) { *a = append(*a, e.(*event)) }

func (a *agenda) Pop() any {
	last := len(*a) - 1
	e := (*a)[last]
	(*a)[last], *a = nil, (*a)[:last]
	return e
}
