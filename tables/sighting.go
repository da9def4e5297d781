package tables

// A Sighting is a frame that an engine has taken in or put out. One that comes in has the
// Reason that it is counted by, and is as it came.
type Sighting struct {
	Port     int // with HostPort, Frame is an IPv6 packet of the node's own
	Outgoing bool
	Reason   Reason
	Frame    []byte // valid only during the call that brings it
}

// A Filter picks Sightings. Each field has a bit for each value that it takes.
type Filter struct{ Ports, Reasons uint64 }

// Takes reports whether the filter picks s.
func (f Filter) Takes(s Sighting) bool { return f.Ports>>s.Port&1 != 0 && f.Reasons>>s.Reason&1 != 0 }
