package demo

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/gopacket/gopacket/layers"

	"rplfwd/internal/decode"
	"rplfwd/internal/testbed"
)

// A header is a layer of `rplfwd decode --json`, with the fields that the demo shows.
type header struct {
	Layer        string
	Src, Dst     string
	HopLimit     int `json:"hop_limit"`
	Down         bool
	SenderRank   int `json:"sender_rank"`
	SegmentsLeft int `json:"segments_left"`
	Addresses    []string
	Compressed   []string `json:"headers"`
}

func decodeHeaders(frame []byte) ([]header, error) {
	options := decode.Options{Root: testbed.RootAddr}
	options.Contexts[0] = testbed.MeshPrefix
	record := decode.New(options).Decode(decode.Frame{LinkType: layers.LinkTypeEthernet, Data: frame, Length: len(frame)})
	var decoded struct {
		Layers             []header
		Unreadable, Detail string
	}
	if err := json.Unmarshal(record.AppendJSON(nil), &decoded); err != nil {
		return nil, err
	}
	if decoded.Unreadable != "" {
		return nil, fmt.Errorf("%s: %s", decoded.Unreadable, decoded.Detail)
	}
	return decoded.Layers, nil
}

// describe returns one line for the headers of an Ethernet frame, outermost first.
func (d *demo) describe(frame []byte) (string, error) {
	headers, err := decodeHeaders(frame)
	if i := slices.IndexFunc(headers, func(h header) bool { return h.Layer == "6lowpan" }); i >= 0 {
		return strings.Join(d.compressed(headers[i].Compressed, headers[i+1:]), " | "), err
	}
	return strings.Join(d.plain(headers), " | "), err
}

func (d *demo) plain(headers []header) (parts []string) {
	for _, h := range headers {
		switch h.Layer {
		case "ipv6":
			parts = append(parts, "IPv6 "+d.ends(h))
		case "rpi":
			parts = append(parts, "RPI "+h.rpi())
		case "rh3":
			parts = append(parts, fmt.Sprintf("RH3 %s left %d", d.names(h.Addresses...), h.SegmentsLeft))
		}
	}
	return parts
}

// compressed describes each compressed header by what it has expanded to.
func (d *demo) compressed(compressed []string, expanded []header) (parts []string) {
	last := map[string]header{}
	for _, h := range expanded {
		last[h.Layer] = h
	}
	for _, name := range compressed {
		switch outer := expanded[0]; name {
		case "srh":
			parts = append(parts, "SRH-6LoRH "+d.names(slices.Insert(last["rh3"].Addresses, 0, outer.Dst)...))
		case "rpi":
			parts = append(parts, "RPI-6LoRH "+last["rpi"].rpi())
		case "ip_in_ip":
			parts = append(parts, fmt.Sprintf("IP-in-IP-6LoRH from %s hl %d", d.names(outer.Src), outer.HopLimit))
		case "iphc":
			parts = append(parts, "IPHC "+d.ends(last["ipv6"]))
		}
	}
	return parts
}

func (h header) rpi() string {
	if h.Down {
		return fmt.Sprint("down rank ", h.SenderRank)
	}
	return fmt.Sprint("up rank ", h.SenderRank)
}

func (d *demo) ends(ip header) string {
	return fmt.Sprintf("%s→%s hl %d", d.names(ip.Src), d.names(ip.Dst), ip.HopLimit)
}

func (d *demo) names(addrs ...string) string {
	names := make([]string, len(addrs))
	for i, text := range addrs {
		addr, _ := netip.ParseAddr(text) // The decoder has written it.
		names[i] = d.nameOf(addr)
	}
	return strings.Join(names, ",")
}
