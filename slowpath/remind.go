package slowpath

import (
	"slices"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// maxReminders is how often bad news is repeated.
const maxReminders = 3

// A reminder is bad news that a node did not ask for (RFC 9010 §5.1). Nothing
// acknowledges that NA, and a node that misses it stays unreachable until its next
// refresh. So it is sent again whenever the node probes this router.
type reminder struct {
	registration
	news   outcome
	sent   int
	expiry timer.Timer
}

type reminders struct {
	byLink map[tables.Link][]*reminder
	total  int
}

// keepReminder does nothing past Limits.Pending.
func (e *Engine) keepReminder(r *registration, o outcome) {
	all, link := &e.reminders, r.from.link
	if all.total >= e.cfg.Limits.Pending || len(all.byLink[link]) >= e.cfg.Limits.AddressesPerNeighbor {
		return
	}
	if all.byLink == nil {
		all.byLink = map[tables.Link][]*reminder{}
	}
	kept := &reminder{registration: *r, news: o}
	all.byLink[link] = append(all.byLink[link], kept)
	all.total++
	e.clock.After(&kept.expiry, time.Duration(r.earo.Lifetime)*time.Minute, func() { e.dropReminder(&kept.registration) })
}

// dropReminder forgets the news for r's sender about r's address, if there is any.
func (e *Engine) dropReminder(r *registration) {
	all, link := &e.reminders, r.from.link
	i := slices.IndexFunc(all.byLink[link], func(kept *reminder) bool { return kept.addr == r.addr })
	if i < 0 {
		return
	}
	all.byLink[link][i].expiry.Stop()
	all.total--
	if all.byLink[link] = slices.Delete(all.byLink[link], i, i+1); len(all.byLink[link]) == 0 {
		delete(all.byLink, link)
	}
}

func (e *Engine) remind(link tables.Link) {
	for _, kept := range slices.Clone(e.reminders.byLink[link]) {
		if kept.news.status == nd.StatusValidationRequested { // The nonce has expired, as a rule.
			if kept.news.nonce = e.nonceFor(&kept.registration); kept.news.nonce == nil {
				continue
			}
		}
		e.sendAnswer(&kept.registration, kept.news)
		if kept.sent++; kept.sent == maxReminders {
			e.dropReminder(&kept.registration)
		}
	}
}
