package objective

import (
	"testing"

	"rplfwd/internal/wire/rpl"
)

func TestRank(t *testing.T) {
	for _, c := range []struct {
		ocp          uint16
		parent       rpl.Rank
		etx          ETX
		minHop, want uint16
	}{
		{rpl.OCPOF0, 256, 500, 256, 1024}, // three steps, whatever the link
		{rpl.OCPOF0, 65000, Perfect, 256, 0xffff},
		{rpl.OCPOF0, 1, Perfect, 0xffff, 0xffff},
		{rpl.OCPMRHOF, 128, 300, 128, 428},
		{rpl.OCPMRHOF, 256, Perfect, 256, 512}, // at least one hop
		{rpl.OCPMRHOF, 32640, Perfect, 128, 32768},
		{rpl.OCPMRHOF, 32641, Perfect, 128, 0xffff}, // past MAX_PATH_COST
	} {
		f, _ := For(c.ocp)
		if got := Rank(f, c.parent, c.etx, c.minHop); got != rpl.Rank(c.want) {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestETXFollowsTheLink(t *testing.T) {
	f, _ := For(rpl.OCPMRHOF)
	etx := Perfect
	for _, tries := range []int{3, 5, 1} {
		for range 30 {
			etx = etx.Update(tries)
		}
		if want := ETX(tries) * Perfect; etx > want || etx < want-4 || f.Acceptable(etx) != (tries <= 4) {
			t.Errorf("with %d tries the ETX is %d; acceptable: %v", tries, etx, f.Acceptable(etx))
		}
	}
}
