package config

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/radio"
	"rplfwd/internal/wire"
)

const (
	bareRadio = "role = 'router'\n[[port]]\nname = 'radio'\nframing = 'zep'\n"
	radioFile = bareRadio + "listen = '[::1]:17754'\nlink_address = '0x7B01'\n"
)

func TestRadioKeys(t *testing.T) {
	addr, _ := wire.LinkAddrFromSlice([]byte{0x7b, 1})
	want := Radio{MTU: 1500, Config: radio.Config{
		Listen: netip.MustParseAddrPort("[::1]:17754"), Peer: netip.MustParseAddrPort("[::1]:9"), Addr: addr,
		PAN: 0xcafe, Channel: 11, FrameSize: 255, Reassemblies: 3, ReassemblyTimeout: time.Second,
	}}
	p := parse(t, radioFile+"peer = '[::1]:9'\npan_id = 0xcafe\nchannel = 11\nframe_size = 255\nmtu = 1500\nreassemblies = 3\nreassembly_timeout = '1s'").Ports[0]
	if !p.ZEP || !p.LoWPAN || p.Radio != want {
		t.Errorf("the port is %#v", p)
	}
}

func TestRadioMistakes(t *testing.T) {
	for text, want := range map[string]string{
		bareRadio:                                           "f:2: port.listen: missing",
		bareRadio + "listen = '[::]:1'":                     "f:5: port.listen: must be the address of one machine",
		bareRadio + "listen = 'localhost:1'":                "f:5: port.listen: \"localhost:1\" is not an address and port",
		bareRadio + "listen = '[::1]:1'":                    "f:2: port.link_address: missing",
		bareRadio + "link_address = 'ff:ff'":                "f:5: port.link_address: \"ff:ff\" is neither",
		bareRadio + "link_address = '80:00'":                "f:5: port.link_address: \"80:00\" is neither",
		bareRadio + "link_address = '00:00'":                "f:5: port.link_address: \"00:00\" is neither",
		bareRadio + "link_address = '0000000000000000'":     "f:5: port.link_address: \"0000000000000000\" is neither",
		bareRadio + "link_address = '02:00:00:00:00:01'":    "f:5: port.link_address: ",
		radioFile + "peer = '192.0.2.1:1'":                  "f:7: port.peer: must be of the same IP version",
		radioFile + "peer = '[::1]:17754'":                  "f:7: port.peer: is the port's own",
		radioFile + "vlan = 1":                              "f:7: port.vlan: a radio has no VLANs",
		radioFile + "frame_size = 256":                      "f:7: port.frame_size: must be a whole number from 80 to 255",
		radioFile + "reassembly_timeout = '61s'":            "f:7: port.reassembly_timeout: must be a time",
		radioFile + "[[port]]\nname = 'radio'\nvlan = 1":    "f:3: port.name: radio is the name of another port's",
		radioFile + "[[port]]\nname = 'eth0'\nchannel = 26": `f:9: port.channel: is only for a port with framing = "zep"`,
		strings.Replace(radioFile, "router", "host", 1):     "f:5: port.listen: this is for a root, router or leaf",
	} {
		if _, err := Parse("f", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, not %s", text, err, want)
		}
	}
}
