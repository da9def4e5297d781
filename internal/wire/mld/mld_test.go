package mld

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"rplfwd/internal/codectest"
	"rplfwd/internal/need"
)

const groupHex = "ff050000 00000000 00000000 00001234"

var (
	group  = netip.MustParseAddr("ff05::1234")
	router = netip.MustParseAddr("fe80::1")

	// A record with a source and auxiliary data, one of an unknown type, and a plain one.
	report = codectest.Hex("8f 00 0000 0000 0003", "05 01 0001", groupHex, "20010db8 00000000 00000000 00000001 deadbeef",
		"09 00 0000", groupHex, "04 00 0000 ff030000 00000000 00000000 00000001")
)

var queries = []struct {
	query Query
	bytes string
}{
	{Query{10 * time.Second, netip.Addr{}, 2, 125 * time.Second}, "82 00 0000 2710 0000" + strings.Repeat("00", 16) + "02 7d 0000"},
	{Query{32768 * time.Millisecond, group, 7, 128 * time.Second}, "82 00 0000 8000 0000" + groupHex + "07 80 0000"},
	{Query{0x1234 << 5 * time.Millisecond, group, 1, 0x15 << 4 * time.Second}, "82 00 0000 a234 0000" + groupHex + "01 95 0000"},
	{Query{0x1fff << 10 * time.Millisecond, group, 0, 31744 * time.Second}, "82 00 0000 ffff 0000" + groupHex + "00 ff 0000"},
}

func TestQueriesHaveTheBytesOfTheRFC(t *testing.T) {
	for _, c := range queries {
		want := codectest.Hex(c.bytes)
		if got := c.query.Append(nil); !bytes.Equal(got, want) {
			t.Errorf("%+v: got %x, want %x", c.query, got, want)
		}
		if got, err := ParseQuery(want); err != nil || got != c.query {
			t.Errorf("%x: got %+v, %v", want, got, err)
		}
	}
	if got, err := ParseQuery(codectest.Hex("82 00 0000 8000 0000", groupHex)); err != nil || got != (Query{MaxResponse: 32768 * time.Millisecond, Group: group}) {
		t.Errorf("version 1: got %+v, %v", got, err)
	}
}

func TestTruncatedMessagesAreRefused(t *testing.T) {
	for n := range report {
		if _, err := ParseReport(report[:n]); !errors.Is(err, ErrTruncated) {
			t.Errorf("a report of %d bytes: %v", n, err)
		}
	}
	query := codectest.Hex("82 00 0000 2710 0000", groupHex, "02 7d 0001", groupHex)
	for n := range query {
		if _, err := ParseQuery(query[:n]); errors.Is(err, ErrTruncated) == (n == v1Len) {
			t.Errorf("a query of %d bytes: %v", n, err)
		}
	}
}

func tshark(t *testing.T, msg []byte, fields ...string) string {
	t.Helper()
	var capture bytes.Buffer
	w, packet := pcapgo.NewWriter(&capture), Packet(router, group, msg)
	err := errors.Join(w.WriteFileHeader(1500, layers.LinkTypeIPv6), w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(packet), Length: len(packet)}, packet))
	args := []string{"-n", "-r", "-", "-T", "fields", "-E", "separator=/s"}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	cmd := exec.Command(need.Tool(t, "tshark"), args...)
	cmd.Stdin = &capture
	out, runErr := cmd.Output()
	if err := errors.Join(err, runErr); err != nil {
		t.Fatal(err)
	}
	return strings.TrimSpace(string(out))
}

func TestMessagesAgreeWithTshark(t *testing.T) {
	q := queries[2].query
	got := tshark(t, q.Append(nil), "ipv6.hlim", "ipv6.opt.router_alert", "icmpv6.checksum.status", "icmpv6.mld.maximum_response_code",
		"icmpv6.mld.multicast_address", "icmpv6.mld.flag.qrv", "icmpv6.mld.qqi")
	if want := fmt.Sprint("1 0 1 ", q.MaxResponse.Milliseconds(), q.Group, q.Robustness, q.Interval.Seconds()); got != want {
		t.Errorf("tshark reads the query as %q, want %q", got, want)
	}

	parsed, err := ParseReport(report)
	var types, groups, sources []string
	for _, r := range parsed.Records {
		types, groups, sources = append(types, fmt.Sprint(r.Type)), append(groups, r.Group.String()), append(sources, fmt.Sprint(r.Sources))
	}
	want := strings.Fields(tshark(t, report, "icmpv6.mldr.mar.record_type", "icmpv6.mldr.mar.multicast_address", "icmpv6.mldr.mar.nb_sources"))
	if got := []string{strings.Join(types, ","), strings.Join(groups, ","), strings.Join(sources, ",")}; err != nil || !slices.Equal(got, want) {
		t.Errorf("the report: got %q, %v; tshark reads %q", got, err, want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(report)
	f.Add(codectest.Hex(queries[1].bytes))
	f.Fuzz(func(t *testing.T, msg []byte) {
		if r, _ := ParseReport(msg); len(r.Records)*recordLen > len(msg) {
			t.Errorf("%d records in %d bytes", len(r.Records), len(msg))
		}
		if q, err := ParseQuery(msg); err == nil && len(msg) > v1Len {
			if again, _ := ParseQuery(q.Append(nil)); again != q {
				t.Errorf("%+v becomes %+v", q, again)
			}
		}
	})
}
