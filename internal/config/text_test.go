package config

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// wide writes text, which has no character above U+FFFF, in units of 2 or 4 bytes.
func wide(text string, size int, bigEndian bool) string {
	var out []byte
	for _, r := range text {
		unit := []byte{byte(r), byte(r >> 8), 0, 0}[:size]
		if bigEndian {
			slices.Reverse(unit)
		}
		out = append(out, unit...)
	}
	return string(out)
}

// savedForms returns a text as various programs would save it.
func savedForms(text string) map[string]string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	forms := map[string]string{
		"byte-order mark": "\ufeff" + text,
		"CRLF":            crlf,
		"CRLF twice":      strings.ReplaceAll(text, "\n", "\r\r\n"),
		"CR":              strings.ReplaceAll(text, "\n", "\r"),
		"DOS":             crlf + "\x1a",
		"Latin-1":         strings.ReplaceAll(text, "é", "\xe9"),
	}
	for _, size := range []int{2, 4} {
		for _, big := range []bool{false, true} {
			name := fmt.Sprintf("UTF-%d, big-endian: %v", 8*size, big)
			forms[name], forms[name+", marked"] = wide(crlf, size, big), wide("\ufeff"+crlf, size, big)
		}
	}
	return forms
}

func TestFilesReadTheSameHoweverTheyAreSaved(t *testing.T) {
	const clean = "# café\n" + rootFile + "rpi_type = '0x23' # é\nobjective = 'mrhof'\n"
	forms := savedForms(clean)
	for old, spellings := range map[string][]string{
		"'root'":          {"'Root'", "'ROOT '"},
		"'mrhof'":         {"'MRHOF'"},
		"'0x23'":          {"0x23", "35", "'0X23'"},
		"2001:db8:1::1":   {"2001:0DB8:0001:0000:0000:0000:0000:0001", "2001:db8:1::0.0.0.1", "[2001:db8:1::1]", " 2001:db8:1:0::1 "},
		"2001:db8:1::/64": {"2001:DB8:1:0:0:0:0:0/64", "[2001:db8:1::]/64"},
	} {
		for _, spelling := range spellings {
			forms[spelling] = strings.Replace(clean, old, spelling, 1)
		}
	}
	want := parse(t, clean)
	for name, text := range forms {
		got, err := Parse("f", []byte(text))
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if got.written = want.written; !reflect.DeepEqual(got, want) {
			t.Errorf("%s reads as %+v", name, got)
		}
	}
	for name, text := range savedForms(clean + "mop = 4\n") {
		if _, err := Parse("f", []byte(text)); !strings.HasPrefix(fmt.Sprint(err), "f:10: instance.mop: ") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestSlipsGetTheirRemedy(t *testing.T) {
	for text, want := range map[string]string{
		"\nRole = 'root'":                       "f:2: Role: unknown key; did you mean role?",
		rootFile + "rpi-type = 0x23":            "f:7: instance.rpi-type: unknown key; did you mean rpi_type?",
		rootFile + "[limits]\nneighbours = 1":   "f:8: limits.neighbours: unknown key; did you mean neighbors?",
		rootFile + "[[ports]]":                  "f:7: ports: unknown key; did you mean port?",
		rootFile + "engine = 'xdp'":             "f:7: instance.engine: unknown key; it belongs above the first table",
		"mop = 1\n" + rootFile:                  "f:1: mop: unknown key; it belongs under [[instance]]",
		"role = root":                           `f:1: role: needs quotes: "root"`,
		"address = 2001:db8::1 # mine":          `f:1: address: needs quotes: "2001:db8::1"`,
		"role = “root”":                         `f:1: role: has curly quotes; write straight ones: "`,
		"role\u00a0= 'root'":                    "f:1: role: has a no-break space or an invisible character; type the line again",
		rootFile + "proxy = True":               "f:7: proxy: write true in lower case",
		rootFile + "proxy = true\nproxy = true": "f:8: proxy: key proxy is already defined",
		rootFile + "rpi_type = 0X23":            "f:7: rpi_type: write 0x23",
		"state_dir = '/caf\xe9'\n" + rootFile:   "f:1: state_dir: has a character that is not UTF-8; save the file as UTF-8",

		strings.Replace(rootFile, "::1'", "::1/64'", 1): `f:5: instance.address: an address has no length here; write "2001:db8:1::1"`,
	} {
		if _, err := Parse("f", []byte(text)); fmt.Sprint(err) != want {
			t.Errorf("%q\n got: %v\nwant: %s", text, err, want)
		}
	}
}

func TestHugeFilesAreRefusedCheaply(t *testing.T) {
	const n = maxFileSize / 16
	var manyKeys strings.Builder
	for i := range n {
		fmt.Fprintf(&manyKeys, "k%d = 1\n", i)
	}
	for text, want := range map[string]string{
		manyKeys.String():                                            "8192 keys at most",
		strings.Repeat("a.", n) + "a = 1":                            "nested too deeply",
		strings.Repeat("a", n) + " = 1":                              "too long",
		"a = " + strings.Repeat("[", 999) + strings.Repeat("]", 999): "nested too deeply",
		"a = " + strings.Repeat("[", maxFileSize-4):                  "f:1: ",
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Parse("f", []byte(text))
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; used > 64<<20 || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.20q took %d bytes: %.200v", text, used, err)
		}
	}
}

func FuzzPrivateKey(f *testing.F) {
	der, err := x509.MarshalPKCS8PrivateKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	if err != nil {
		f.Fatal(err)
	}
	for name, text := range savedForms(string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))) {
		if f.Add(text); parsePrivateKey([]byte(text)) == nil {
			f.Errorf("a key is refused as %s", name)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		if key, ok := parsePrivateKey([]byte(text)).(ed25519.PrivateKey); ok {
			if _, err := key.Sign(rand.Reader, nil, crypto.Hash(0)); err != nil {
				t.Error(err)
			}
		}
	})
}
