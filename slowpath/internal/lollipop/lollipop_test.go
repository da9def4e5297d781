package lollipop

import "testing"

// The model counts increments, where Older does arithmetic.
func TestAllPairs(t *testing.T) {
	follows := func(a, b int) bool { // b is 1 to 16 increments after a
		for range 16 {
			if a++; a == 128 || a == 256 {
				a = 0
			}
			if a == b {
				return true
			}
		}
		return false
	}
	for a := range 256 {
		for b := range 256 {
			want := follows(a, b)
			if a < 128 && b >= 128 { // Rule 3.1: the stick is newer, unless a has just left it.
				want = !follows(b, a)
			}
			if got := Older(uint8(a), uint8(b)); got != want {
				t.Fatalf("Older(%d, %d) = %v", a, b, got)
			}
		}
	}
}

func TestExamplesOfTheRFC(t *testing.T) {
	if Initial != 240 || Next(255) != 0 || Next(127) != 0 || Next(240) != 241 {
		t.Error("the counter does not start at 240, or wrap to 0")
	}
	if !Older(5, 240) || !Older(250, 5) {
		t.Error("240 is greater than 5, and 250 less")
	}
}

func TestSkipsPassWhateverAnEarlierRunLeft(t *testing.T) {
	for held, i := uint8(Initial), 0; i < 16+128; held, i = Next(held), i+1 {
		s, skips := uint8(Initial), 0
		for ; Older(s, held); skips++ {
			if s = Next(Skip(s)); skips == 3 {
				t.Fatalf("three skips do not pass %d", held)
			}
		}
	}
}
