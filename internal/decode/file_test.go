package decode

import (
	"bytes"
	"compress/gzip"
	"errors"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func gzipped(b []byte) []byte {
	var out bytes.Buffer
	w, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed)
	_, _ = w.Write(b)
	w.Close()
	return out.Bytes()
}

const (
	pcapHeader = "4d3cb2a1 0200 0400 00000000 00000000 ffffffff 65000000"
	pcapRecord = "00f15365 05000000 04000000 04000000 aabbccdd"
)

// files each hold the same frame twice.
func files(t testing.TB) map[string][]byte {
	f := raw(hex("aabbccdd"))
	const bigRecord = "6553f100 00000005 00000004 00000004 aabbccdd"
	all := map[string][]byte{
		"pcap":            hex(pcapHeader, pcapRecord, pcapRecord),
		"big-endian pcap": hex("a1b23c4d 0002 0004 00000000 00000000 0000ffff 00000065", bigRecord, bigRecord),
		"pcapng":          pcapng(t, f, f),
		"two sections":    slices.Concat(pcapng(t, f), pcapng(t, f)),
	}
	all["gzipped pcap"], all["gzipped pcapng"] = gzipped(all["pcap"]), gzipped(all["pcapng"])
	return all
}

func TestFileFormats(t *testing.T) {
	f := raw(hex("aabbccdd"))
	for name, file := range files(t) {
		got, err := readAll(file)
		if diff := cmp.Diff([]Frame{f, f}, got); diff != "" || err != nil {
			t.Errorf("%s: %v (-want +got):\n%s", name, err, diff)
		}
		for cut := 1; cut < 20; cut++ {
			if got, err := readAll(file[:len(file)-cut]); !errors.Is(err, errCutShort) || len(got) == 0 && name[0] != 'g' {
				t.Errorf("%s, less %d bytes: %d frames, %v", name, cut, len(got), err)
			}
		}
	}
}

func TestInterfaceAndComment(t *testing.T) {
	f := raw(hex("aabbccdd"))
	f.Interface, f.Comment = "eth1", "forwarded"
	if got, err := readAll(pcapng(t, f)); !cmp.Equal(got, []Frame{f}) || err != nil {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestFilesThatAreRefused(t *testing.T) {
	for name, c := range map[string]struct {
		file []byte
		want error
	}{
		"empty":         {nil, errNotCapture},
		"text":          {[]byte("role = 'root'\n"), errNotCapture},
		"gzipped twice": {gzipped(gzipped(hex(pcapHeader))), errNotCapture},
		"half a header": {hex(pcapHeader)[:12], errCutShort},
		"a huge record": {append(hex(pcapHeader, "00000000 00000000 00000070 00000070"), make([]byte, maxRecordLen+1<<16)...), errRecordLen},
	} {
		if _, err := readAll(c.file); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}

func FuzzFile(f *testing.F) {
	for _, file := range files(f) {
		f.Add(file)
	}
	one := pcapng(f, radio(linkUDP))
	f.Add(slices.Concat(one, hex("04000000 1c000000 0100 0600 7f000001 6100 0000 00000000 1c000000"), one)) // with a name
	f.Fuzz(func(t *testing.T, file []byte) {
		if frames, _ := readAll(file); len(frames) > 0 {
			checkOutputs(t, New(Options{}), frames...)
		}
	})
}
