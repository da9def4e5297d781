package config

import (
	"slices"
	"strings"
	"testing"
)

func with(t *testing.T, c *Config, assignments ...Assignment) *Config {
	t.Helper()
	for _, a := range assignments {
		var err error
		if c, err = c.With(a); err != nil {
			t.Fatal(err)
		}
	}
	return c
}

func TestEachSettingIsItsKeyInTheFile(t *testing.T) {
	plain, tried := parse(t, rootFile), 0
	for text, a := range map[string]Assignment{
		"engine = 'afxdp'\n" + rootFile:                                  {KeyEngine, "", "afxdp"},
		"active = false\n" + rootFile:                                    {KeyActive, "", "off"},
		"log_level = 'debug'\n" + rootFile:                               {KeyLogLevel, "", "debug"},
		rootFile + "compression = true":                                  {KeyCompression, "0", "on"},
		rootFile + "rpi_type = '0x63'":                                   {KeyRPIType, "0", "0x63"},
		rootFile + "proxy = false":                                       {KeyProxy, "0", "off"},
		rootFile + "multicast = 'off'":                                   {KeyMulticast, "0", "off"},
		rootFile + "[registration]\nrequire_apnd = true":                 {KeyRequireAPND, "", "on"},
		strings.Replace(rootFile, "'eth1'", "'eth1'\ndrained = true", 1): {KeyPort, "eth1", "drained"},
	} {
		edited := parse(t, text)
		if changes := plain.Overrides(edited); a.Key == KeyActive {
			if len(changes) > 0 {
				t.Errorf("%v would be saved", changes)
			}
		} else if len(changes) != 1 || changes[0].Assignment != a {
			t.Errorf("the file changes %v, want %v", changes, a)
		}
		if got := with(t, plain, a).Assignments(); !slices.Equal(got, edited.Assignments()) {
			t.Errorf("%v gives %v", a, got)
		}
		if keys := plain.NeedsRestart(parse(t, "tun = 'other'\n"+text)); !slices.Equal(keys, []string{"tun"}) {
			t.Errorf("beside %v, a restart is needed for %v", a, keys)
		}
		tried++
	}
	if tried != len(Settings) || !slices.Equal(plain.Assignments(), parse(t, rootFile).Assignments()) {
		t.Errorf("%d of %d settings are tried, and the original has become %v", tried, len(Settings), plain.Assignments())
	}
}

func TestNeedsRestart(t *testing.T) {
	for text, want := range map[string]string{
		"# a comment\ntun = 'rplfwd0'\n" + rootFile:           "",
		rootFile + "[[port]]\nname = 'eth2'":                  "port.name",
		rootFile + "external = ['2001:db8:7::/48']\nmop = 2":  "instance.external instance.mop",
		rootFile + "[subscription]\nanycast = ['2001:db8::']": "subscription.anycast",
		routerFile: "instance.address instance.prefix role",
	} {
		if got := strings.Join(parse(t, rootFile).NeedsRestart(parse(t, text)), " "); got != want {
			t.Errorf("%q needs a restart for %q, want %q", text, got, want)
		}
	}
}

func TestTheLaterWordWinsAfterARestart(t *testing.T) {
	before := parse(t, rootFile)
	saved := before.Overrides(with(t, before, Assignment{KeyLogLevel, "", "debug"}, Assignment{KeyCompression, "", "on"}, Assignment{KeyPort, "eth1", "drained"}))
	edited := parse(t, "log_level = 'warn'\n"+strings.Replace(rootFile, "eth1", "eth2", 1))
	if got, want := edited.Overrides(edited.Overridden(saved)), []Override{{Assignment{KeyCompression, "0", "on"}, "off"}}; !slices.Equal(got, want) {
		t.Errorf("still in force: %v, want %v", got, want)
	}
}
