// Package lollipop is the sequence counter of RFC 6550 §7.2, which is also the
// TID of RFC 8505 §5.2.1.
package lollipop

import "math"

const (
	// Initial is where a counter starts after a reboot.
	Initial = 256 - window

	window = 16  // SEQUENCE_WINDOW
	circle = 128 // the values below it wrap; those from it up are the stick
)

// Next returns the value that follows s.
func Next(s uint8) uint8 {
	if s == circle-1 {
		return 0
	}
	return s + 1
}

// IsStraight reports whether s is on the stick, where a counter is only after a reboot.
func IsStraight(s uint8) bool { return s >= circle }

// Older reports whether a came before b. Values too far apart to compare are
// older in neither order, so a caller that ignores only older messages gives
// precedence to the one heard last, as rule 4 asks.
func Older(a, b uint8) bool {
	switch {
	case a >= circle && b < circle:
		return 256+int(b)-int(a) <= window
	case a < circle && b >= circle:
		return 256+int(a)-int(b) > window
	case a >= circle:
		return a < b && b-a <= window
	}
	ahead := (b - a) % circle
	return ahead > 0 && ahead <= window
}

// Skip returns the value to count on from when a peer has refused s as too old,
// as it does after a reboot, without saying what it holds. The Next values are 0,
// then 16, and then the foot of the stick. That is older than nothing which a
// counter from Initial can have left, so it also passes peers that disagree.
func Skip(s uint8) uint8 {
	switch {
	case s >= Initial-window:
		return math.MaxUint8
	case s < window || s >= circle:
		return s + window - 1
	}
	return circle
}
