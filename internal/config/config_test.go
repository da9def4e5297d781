package config

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/slowpath"
	"rplfwd/tables"
)

const (
	routerFile = "role = 'router'\n[[port]]\nname = 'eth1'\n"
	hostFile   = "role = 'host'\n[[port]]\nname = 'eth1'\n"
	rootFile   = "role = 'root'\n[[port]]\nname = 'eth1'\n[[instance]]\naddress = '2001:db8:1::1'\nprefix = '2001:db8:1::/64'\n"
)

func parse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("f", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestReferenceShowsTheDefaults(t *testing.T) {
	reference := read(t, "../../docs/reference.toml")
	spelledOut := regexp.MustCompile(`(?m)^#([a-z])`).ReplaceAllString(reference, "$1")
	a, b := parse(t, reference), parse(t, spelledOut)
	if b.written = a.written; !reflect.DeepEqual(a, b) || spelledOut == reference {
		t.Errorf("the defaults are\n%+v, but the reference says\n%+v", a, b)
	}
}

func TestEveryKeyIsDocumented(t *testing.T) {
	reference, manual := read(t, "../../docs/reference.toml"), read(t, "../../docs/configuration.md")
	c := new(Config)
	for _, k := range slices.Concat(c.topKeys(nil), portKeys(new(Port)), instanceKeys(new(slowpath.Instance)),
		c.forwardingKeys(), c.registrationKeys(), timerKeys(new(slowpath.Timers)), c.limitKeys(), c.subscriptionKeys(), tuningKeys(&c.Tuning), exportKeys(&c.Export), groupKeys(new(group))) {
		if !regexp.MustCompile(`(?m)^(#|## )?\[*` + k.name + `( =|\])`).MatchString(reference) {
			t.Errorf("the reference lacks %s", k.name)
		}
		if !regexp.MustCompile("`\\[*" + k.name + "\\]*`").MatchString(manual) {
			t.Errorf("the manual lacks %s", k.name)
		}
	}
}

func TestValuesReachTheirFields(t *testing.T) {
	c := parse(t, "\ufeffengine = 'AFXDP'\r\n"+rootFile+`
		id = 5
		mop = 2
		compression = true
		rpi_type = 0x63
		objective = "mrhof"
		proxy = false
		external = ["2001:DB8:7::/48"]
		[[port]]
		name = "eth1"
		vlan = 7
		framing = "lowpan"
		[[port]]
		name = "eth0"
		side = "uplink"
		[forwarding]
		inline_to_leaves = true
		[registration]
		peers = ["2001:db8::9"]
		[timers]
		probe = "1.5s"
		[limits]
		routes = 4_000_000`)
	if want := []Port{{Name: "eth1"}, {Name: "eth1", VLAN: 7, LoWPAN: true}, {Name: "eth0", Uplink: true}}; !slices.Equal(c.Ports, want) {
		t.Errorf("ports are %+v", c.Ports)
	}
	if want := (tables.Options{Role: tables.RoleRoot, AllToGo: true, InlineToLeaves: true}); c.Forwarding != want {
		t.Errorf("options are %+v", c.Forwarding)
	}
	s, in := c.Signalling, c.Signalling.Instances[0]
	if in.ID != 5 || in.MOP != 2 || !in.Compression || in.RPIType != 0x63 || in.Objective != slowpath.MRHOF || !in.NoProxy ||
		in.External[0] != netip.MustParsePrefix("2001:db8:7::/48") {
		t.Errorf("the instance is %+v", in)
	}
	if s.Peers[0] != netip.MustParsePrefix("2001:db8::9/128") || s.Timers.Probe != 1500*time.Millisecond || s.Limits.Registry != 4e6 {
		t.Errorf("signalling is %+v", s)
	}
	if got := c.TableLimits(); got.Routes != 4e6+1 || got.Paths != 65536 {
		t.Errorf("table limits are %+v", got)
	}
}

func TestRouterJoinsInstanceZeroByDefault(t *testing.T) {
	if in := parse(t, routerFile).Signalling.Instances; len(in) != 1 || in[0].ID != 0 {
		t.Errorf("instances are %+v", in)
	}
}

func TestMistakesNameLineKeyAndCause(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{"", "f:1: role: missing"},
		{"\n\nrole = 'king'", `f:3: role: must be host, leaf, registrar, root or router, not "king"`},
		{"# comment\nrole = root", "f:2: role: "},
		{"role = 'root'\nrole = 'leaf'", "f:2: role: "},
		{"role = 'leaf'", `f:1: port: a leaf needs a [[port]] with side = "mesh"`},
		{"role = 'leaf'\n[port]\nname = 'a'", "f:2: port: must be an array of tables: write [[port]]"},
		{"role = 'leaf'\nport = [\n{name = 'a'},\n{name = 'b', side = 3},\n]", "f:4: port.side: must be a string in quotes, not 3"},
		{"role = 'leaf'\ntimers.probe = 5", `f:2: timers.probe: must be a time from "1ms" to "1h0m0s", not 5`},
		{"role = 'leaf'\n'a/#b' = 1", "f:2: a: unknown key"},
		{"role = 'registrar'", "f:1: registration.peers: missing"},
		{"role = 'root'\n[[port]]\nname = 'a'", "f:1: instance: a root needs an [[instance]]"},
		{"role = 'host'\n[[port]]\nname = 'a'\nframing = 'lowpan'", `f:4: port.framing: must be "ipv6"`},
		{"socket = '" + strings.Repeat("x", 108) + "'\n" + routerFile, "f:1: socket: a socket's path can have 107 bytes"},
		{routerFile + "[[port]]\nnmae = 'eth2'", "f:5: port.nmae: unknown key; did you mean name?"},
		{routerFile + "\n[[port]]\nvlan = 1", "f:5: port.name: missing"},
		{routerFile + "[[port]]\nname = 'eth1'", "f:5: port.name: eth1 is listed twice"},
		{routerFile + "[[port]]\nname = '../all'", "f:5: port.name: \"../all\" is not an interface name"},
		{routerFile + strings.Repeat("[[port]]\n", 32), "f:35: port: there can be 32 ports at most"},
		{routerFile + "vlan = 4095", "f:4: port.vlan: must be a whole number from 1 to 4094, not 4095"},
		{routerFile + "side = 'uplink'", "f:4: port.side: a router has no uplink"},
		{routerFile + "[[instance]]\nmop = 1", "f:5: instance.mop: this is for a root, not a router"},
		{routerFile + "[[instance]]\nid = 128", "f:5: instance.id: must be a whole number from 0 to 127"},
		{routerFile + "[[instance]]\n[[instance]]\nid = 0", "f:6: instance.id: instance 0 is listed twice"},
		{routerFile + "[[instance]]\naddress = 'fe80::1'", `f:5: instance.address: "fe80::1" is not a global IPv6 address`},
		{routerFile + "[[instance]]\nexternal = ['10.0.0.0/8']", `f:5: instance.external: "10.0.0.0/8" is not a global IPv6 prefix`},
		{rootFile + "mop = 4", "f:7: instance.mop: must be 1 (non-storing), 2 (storing), 3"},
		{rootFile + "mop = 5\nmulticast = 'tree'", "f:8: instance.multicast: this is for MOP 1 and 7"},
		{rootFile + "[[port]]\nname = 'b'\nside = 'uplink'\ndrained = true", "f:10: port.drained: only a mesh port"},
		{"metrics = ':9550'\n" + rootFile, `f:1: metrics: ":9550" is not an address and port`},
		{rootFile + "[subscription]\nanycast = ['ff05::1']", `f:8: subscription.anycast: "ff05::1" is not a global IPv6 address`},
		{hostFile + "[subscription]\nanycast = ['2001:db8::/64']", "f:5: subscription.anycast: a host subscribes to addresses"},
		{hostFile + "[[group]]\naddress = 'ff05::1'", "f:4: group.key: missing"},
		{rootFile + "[[group]]\naddress = 'ff05::1'", "f:7: group.rovr: missing"},
		{rootFile + "[[group]]\nrovr = '0011223344556677'", "f:7: group.address: missing"},
		{rootFile + "[[group]]\naddress = 'ff02::5'", `f:8: group.address: "ff02::5" is neither`},
		{rootFile + "[[group]]\nrovr = '0011'", `f:8: group.rovr: "0011" is not 8, 16, 24 or 32 bytes`},
		{rootFile + strings.Repeat("[[group]]\naddress = 'ff05::1'\nrovr = '0011223344556677'\n", 2), "f:11: group.address: ff05::1 is listed twice"},
		{rootFile + "mop = [1]", "f:7: instance.mop: must be 1 (non-storing), 2 (storing), 3 (storing with multicast), 5 (non-storing with multicast) or 7, not a list"},
		{rootFile + "rpi_type = 23", "f:7: instance.rpi_type: must be 0x23 or 0x63"},
		{rootFile + "compression = 'on'", `f:7: instance.compression: must be true or false, not "on"`},
		{rootFile + "[export]\nhosts = true", "f:7: export.table: missing"},
		{rootFile + "[export]\ntable = 254", "f:8: export.table: tables 252 to 255 are Linux's own"},
		{routerFile + "[export]\ntable = 100", "f:4: export: this is for a root"},
		{"active = false\n" + routerFile, "f:1: active: this is for a root"},
		{rootFile + "[limits]\nroutes = 0", "f:8: limits.routes: must be a whole number from 1"},
		{rootFile + "[limits]\npaths = 5_000_000", "f:7: limits: "},
		{rootFile + "[[instance]]\nid = 1", "f:7: instance.address: missing"},
		{strings.Replace(rootFile, "1::1", "2::1", 1), "f:5: instance.address: 2001:db8:2::1 is not within the prefix"},
		{strings.Replace(rootFile, "::/64", "::1/64", 1), "f:6: instance.prefix: \"2001:db8:1::1/64\" has bits set past its length"},
		{routerFile + "zzz = 1\naaa = 1", "f:4: port.zzz: unknown key; here a router can have name, side, framing, vlan, drained, listen, peer, link_address, pan_id, channel, frame_size, mtu, reassemblies or reassembly_timeout\nf:5: port.aaa"},
	} {
		if _, err := Parse("f", []byte(c.text)); !strings.HasPrefix(fmt.Sprint(err), c.want) {
			t.Errorf("%q\n got: %v\nwant: %s", c.text, err, c.want)
		}
	}
}

func TestAPNDKeys(t *testing.T) {
	_, edwards, _ := ed25519.GenerateKey(nil)
	p256, _ := ecdsa.GenerateKey(elliptic.P256(), nil)
	p384, _ := ecdsa.GenerateKey(elliptic.P384(), nil)
	for i, key := range []crypto.Signer{edwards, p256, p384} {
		path := filepath.Join(t.TempDir(), "key.pem")
		der, err := x509.MarshalPKCS8PrivateKey(key)
		if err := errors.Join(err, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), 0o600)); err != nil {
			t.Fatal(err)
		}
		c, err := Parse("f", fmt.Appendf(nil, "%s[registration]\napnd_key = %q", routerFile, path))
		if usable := i < 2; usable && (err != nil || !reflect.DeepEqual(c.Signalling.Key.Public(), key.Public())) {
			t.Errorf("%T: %v", key, err)
		} else if !usable && !strings.Contains(fmt.Sprint(err), "f:5: registration.apnd_key: "+path+" is not an Ed25519 or P-256") {
			t.Errorf("P-384: %v", err)
		}
	}
}

func TestLoadBoundsTheFile(t *testing.T) {
	if _, err := Load("/dev/zero"); !strings.Contains(fmt.Sprint(err), "larger than") {
		t.Error(err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(rootFile)
	f.Add(wide("\ufeff"+rootFile, 2, false))
	f.Add(routerFile + "# caf\xe9\r\nnmae = eth1\r\n")
	f.Add("role = 'leaf'\nport = [{name = 'a'}, 1]\n[[instance]]\n[instance.x]\n[[instance.y]]\n''.'/' = [[{}]]")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := Parse("f", []byte(text)); err != nil {
			if e, ok := errors.AsType[*Error](err); !ok || e.Line < 1 || e.Line > strings.Count(text, "\n")+strings.Count(text, "\r")+1 {
				t.Errorf("no line of the file is blamed: %v", err)
			}
		}
	})
}
