package sim

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
)

// A point is a place in the plane, with the root at the origin. Coordinates are
// integers, so that a seed gives the same layout on every architecture.
type point struct{ x, y int64 }

const (
	radioRange = 1000
	spacing    = 800 // of a line or grid: diagonal neighbours are out of range
)

func (p point) distanceSquared(q point) int64 { return (p.x-q.x)*(p.x-q.x) + (p.y-q.y)*(p.y-q.y) }

func (p point) reaches(q point) bool { return p.distanceSquared(q) <= radioRange*radioRange }

// near returns a random point within radius of p.
func (p point) near(r *rand.Rand, radius int64) point {
	for {
		q := point{p.x + r.Int64N(2*radius+1) - radius, p.y + r.Int64N(2*radius+1) - radius}
		if p.distanceSquared(q) <= radius*radius {
			return q
		}
	}
}

// layOut places the root and n routers, each with a way to the root.
func layOut(shape Shape, n int, r *rand.Rand) []point {
	points := []point{{}}
	switch shape {
	case Line:
		for i := range int64(n) {
			points = append(points, point{(i + 1) * spacing, 0})
		}
	case Grid:
		points = gridAroundOrigin(n + 1)
	case Random:
		const degree = 8
		radius := int64(radioRange * max(math.Sqrt(float64(n)/degree), 1.5))
		for len(points) <= n {
			if p := (point{}).near(r, radius); slices.ContainsFunc(points, p.reaches) {
				points = append(points, p)
			}
		}
	}
	return points
}

// gridAroundOrigin fills a square ring by ring, each from the middle of its
// sides to its corners.
func gridAroundOrigin(n int) []point {
	half := int64(math.Sqrt(float64(n)))/2 + 1
	var points []point
	for x := -half; x <= half; x++ {
		for y := -half; y <= half; y++ {
			points = append(points, point{x * spacing, y * spacing})
		}
	}
	ring := func(p point) int64 { return max(p.x, -p.x, p.y, -p.y) }
	slices.SortStableFunc(points, func(p, q point) int {
		return cmp.Or(cmp.Compare(ring(p), ring(q)), cmp.Compare(p.distanceSquared(point{}), q.distanceSquared(point{})))
	})
	return points[:n]
}

// place puts a station at p, in earshot of the routers in range. Leaves have
// nothing to say to each other.
func (n *network) place(s *station, p point) {
	for _, other := range s.hears {
		other.hears = slices.DeleteFunc(other.hears, func(o *station) bool { return o == s })
	}
	s.at, s.hears = p, nil
	for _, router := range n.routers {
		if router != s && router.at.reaches(p) {
			s.hears = append(s.hears, router)
			router.hears = append(router.hears, s)
		}
	}
}

// attached returns the stations that run and have a chain of running routers to
// the root, nearest first, and the length of the longest such chain.
func (n *network) attached() (found []*station, depth int) {
	if !n.root.isOn() {
		return nil, 0
	}
	found = []*station{n.root}
	hops := map[*station]int{n.root: 0}
	for i := 0; i < len(found); i++ {
		if !found[i].routes() {
			continue
		}
		for _, s := range found[i].hears {
			if _, seen := hops[s]; !seen && s.isOn() {
				depth = hops[found[i]] + 1
				found, hops[s] = append(found, s), depth
			}
		}
	}
	return found, depth
}
